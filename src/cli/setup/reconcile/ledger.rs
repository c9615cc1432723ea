//! One side's sessions, put together from records that come in any order and any number of times.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use serde::Serialize;
use types::Stamp;

/// In seconds: by so much two records of one session may differ on when it began.
const SLACK: u32 = 2;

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
    /// With the user as it was first written. A NAS that has rebooted uses its ids again, so they may be of several sessions.
    records: HashMap<Identity, (String, Vec<Record>)>,
    barriers: BTreeSet<(Option<IpAddr>, Stamp)>,
}

#[derive(Clone, Copy)]
struct Record {
    started: Stamp,
    at: Stamp,
    volume: Option<Volume>,
    ending: Option<Ending>,
}

impl Ledger {
    pub fn new(since: Stamp) -> Self {
        Self { since, records: HashMap::new(), barriers: BTreeSet::new() }
    }

    pub fn add(&mut self, Entry { identity, started, at, volume, ending }: Entry) {
        // The unique id covers the user, whom `radacct` and `detail` may spell differently.
        let user = if identity.unique.is_empty() { identity.user.clone() } else { String::new() };
        let key = Identity { user, ..identity.clone() };
        if ending.is_none() || self.since <= at {
            let (_, records) = self.records.entry(key).or_insert((identity.user, Vec::new()));
            records.push(Record { started: started.min(at), at, volume, ending });
        } else if let Some((_, records)) = self.records.get_mut(&key) {
            records.retain(|later| at < later.at);
            if records.is_empty() {
                self.records.remove(&key);
            }
        }
    }

    /// An Accounting-On or Off, which closes what its NAS has open.
    pub fn add_barrier(&mut self, nas: Option<IpAddr>, at: Stamp) {
        self.barriers.insert((nas, at));
    }

    /// In the order of their starts.
    pub fn into_sessions(mut self) -> Vec<Session> {
        let mut sessions = Vec::new();
        for (identity, (user, mut records)) in std::mem::take(&mut self.records) {
            let identity = Identity { user, ..identity };
            records.sort_by_key(|record| (record.at, record.started));
            let mut rest = &records[..];
            while !rest.is_empty() {
                let (own, later) = rest.split_at(self.first_session_length(identity.nas, rest));
                sessions.push(self.session(identity.clone(), own));
                rest = later;
            }
        }
        sessions.sort_unstable_by(|a, b| (a.started, &a.identity).cmp(&(b.started, &b.identity)));
        sessions
    }

    /// A record is the next session's if it began after all before it, and those had ended or had counted more.
    fn first_session_length(&self, nas: Option<IpAddr>, records: &[Record]) -> usize {
        let mut volume = Volume::default();
        let mut has_ended = false;
        for (index, pair) in records.windows(2).enumerate() {
            let [last, next] = [pair[0], pair[1]];
            volume = last.volume.unwrap_or(volume);
            has_ended |= last.ending.is_some();
            let began_later = records[0].started.0 < next.started.0.saturating_sub(SLACK)
                && last.at.0 <= next.started.0.saturating_add(SLACK);
            let is_over = has_ended || self.barrier_from(nas, last.at).is_some_and(|barrier| barrier <= next.started);
            let is_repeat = next.ending.is_some() && has_ended && next.volume == Some(volume);
            let has_fallen = next.volume.is_some_and(|own| own.input < volume.input || own.output < volume.output);
            if began_later && !is_repeat && (is_over || has_fallen) {
                return index + 1;
            }
        }
        records.len()
    }

    /// `records` are in the order of time.
    fn session(&self, identity: Identity, records: &[Record]) -> Session {
        let started = records.iter().map(|record| record.started).min().unwrap_or(self.since);
        let running = records.iter().filter(|record| record.ending.is_none());
        let mut readings: Vec<Reading> =
            running.filter_map(|record| Some(Reading { at: record.at, volume: record.volume? })).collect();
        readings.sort_unstable();
        readings.dedup();
        let mut session = Session { identity, started, readings, ending: None };
        let after = session.last().at.max(Stamp(started.0.saturating_add(1)));
        let stop = records.iter().rev().find_map(|record| Some((record.ending?, record.at, record.volume)));
        let barrier = self.barrier_from(session.identity.nas, after).map(|at| (Ending::Reboot, at, None));
        if let Some((ending, at, total)) = stop.or(barrier) {
            let volume = total.unwrap_or(session.last().volume);
            session.readings.retain(|reading| reading.at < at);
            session.readings.push(Reading { at, volume });
            session.ending = Some(ending);
        }
        session
    }

    fn barrier_from(&self, nas: Option<IpAddr>, time: Stamp) -> Option<Stamp> {
        self.barriers.range((nas, time)..=(nas, Stamp(u32::MAX))).next().map(|(_, at)| *at)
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
