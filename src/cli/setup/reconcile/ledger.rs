//! One side's sessions, put together from records that come in any order and any number of times.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use serde::Serialize;
use types::Stamp;

/// In octets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Volume {
    pub input: u64,
    pub output: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reading {
    pub at: Stamp,
    pub volume: Volume,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Stop,
    /// An Accounting-On or Off, or a Stop that `radacct` cannot tell from one: both leave the cause NAS-Reboot.
    Reboot,
}

/// What tells one of billing's rows from another.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Identity {
    pub id: String,
    pub user: String,
    pub nas: Option<IpAddr>,
    /// FreeRADIUS's Acct-Unique-Session-Id.
    pub unique: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    pub identity: Identity,
    pub started: Stamp,
    /// In the order of time. If the session has ended, the last is its total at its end.
    pub readings: Vec<Reading>,
    pub ending: Option<Ending>,
}

/// A packet or a row.
pub struct Entry {
    pub identity: Identity,
    pub started: Stamp,
    pub at: Stamp,
    pub volume: Option<Volume>,
    pub ending: Option<Ending>,
}

pub struct Ledger {
    /// Sessions that ended before it are of no interest.
    pub since: Stamp,
    sessions: HashMap<Identity, PartialSession>,
    barriers: BTreeSet<(Option<IpAddr>, Stamp)>,
}

struct PartialSession {
    user: String,
    started: Stamp,
    readings: Vec<Reading>,
    end: Option<(Ending, Stamp, Option<Volume>)>,
}

impl Ledger {
    pub fn new(since: Stamp) -> Self {
        Self { since, sessions: HashMap::new(), barriers: BTreeSet::new() }
    }

    pub fn add(&mut self, Entry { identity, started, at, volume, ending }: Entry) {
        // The unique id covers the user, whom `radacct` and `detail` may spell differently.
        let user = if identity.unique.is_empty() { identity.user.clone() } else { String::new() };
        let key = Identity { user, ..identity.clone() };
        if ending.is_some() && at < self.since {
            self.sessions.remove(&key);
            return;
        }
        let new = PartialSession { user: identity.user, started, readings: Vec::new(), end: None };
        let session = self.sessions.entry(key).or_insert(new);
        session.started = session.started.min(started).min(at);
        match ending {
            Some(ending) => session.end = Some((ending, at, volume)),
            None => session.readings.extend(volume.map(|volume| Reading { at, volume })),
        }
    }

    /// An Accounting-On or Off, which closes what its NAS has open.
    pub fn add_barrier(&mut self, nas: Option<IpAddr>, at: Stamp) {
        self.barriers.insert((nas, at));
    }

    /// In the order of their starts.
    pub fn into_sessions(self) -> Vec<Session> {
        let complete = |(identity, PartialSession { user, started, mut readings, end }): (Identity, PartialSession)| {
            readings.sort_unstable();
            readings.dedup();
            let mut session = Session { identity: Identity { user, ..identity }, started, readings, ending: None };
            let nas = session.identity.nas;
            let after = session.last().at.max(Stamp(started.0.saturating_add(1)));
            let barrier = self.barriers.range((nas, after)..=(nas, Stamp(u32::MAX))).next();
            if let Some((ending, at, total)) = end.or(barrier.map(|(_, at)| (Ending::Reboot, *at, None))) {
                let volume = total.unwrap_or(session.last().volume);
                session.readings.retain(|reading| reading.at < at);
                session.readings.push(Reading { at, volume });
                session.ending = Some(ending);
            }
            session
        };
        let mut sessions: Vec<Session> = self.sessions.into_iter().map(complete).collect();
        sessions.sort_unstable_by(|a, b| (a.started, &a.identity).cmp(&(b.started, &b.identity)));
        sessions
    }
}

impl Session {
    pub fn last(&self) -> Reading {
        self.readings.last().copied().unwrap_or(Reading { at: self.started, volume: Volume::default() })
    }

    /// The end of time, while it is open.
    pub fn end(&self) -> Stamp {
        if self.ending.is_some() { self.last().at } else { Stamp(u32::MAX) }
    }

    pub fn has_usage(&self) -> bool {
        self.last().volume != Volume::default()
    }
}

impl Ending {
    /// By an Acct-Terminate-Cause's name or number.
    pub fn of(cause: &str) -> Self {
        if cause.eq_ignore_ascii_case("NAS-Reboot") || cause == "11" { Self::Reboot } else { Self::Stop }
    }
}
