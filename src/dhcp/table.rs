//! The present leases of all servers, and what each reading of their files changes.
//!
//! A lease ends by a row, by a new client, by its expiry, or by being absent from a file that has all others. The last
//! two are inferences, and wait until its server's file is whole.

use std::sync::Arc;
use std::time::Duration;

use engine::{Lease, LeaseEnd, LeaseNews, LeasePolicy, LeaseView};
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use types::{Address, Networks, Now, Prefix, Stamp, StopReason, Time};

use super::DhcpSettings;
use super::identity::Client;
use super::row::{LeaseRow, Reading, Rows};

/// The files have whole seconds, so what they date happened up to this much later.
const SECOND: Duration = Duration::from_secs(1);
/// dnsmasq writes its file in a small part of this.
const ABSENCE: Duration = Duration::from_secs(5);
/// For bindings without a known expiry, when their file [`looks_lost`].
const LONG_ABSENCE: Duration = Duration::from_secs(3600);
/// So many leases may well end together.
const FEW: usize = 10;

pub struct Leases {
    servers: Vec<Server>,
    max_leases: usize,
    /// When the follower before this one last read the files.
    resumed_from: Time,
    entries: IndexMap<Prefix, Entry, RandomState>,
    absences: IndexMap<Prefix, Absence, RandomState>,
    /// No entry expires sooner.
    next_expiry: Time,
    /// Ends of leases that are not in the table, and that the engine may still have from before.
    earlier_ends: Vec<LeaseEnd>,
    news: Vec<LeaseNews>,
}

struct Server {
    name: String,
    networks: Networks,
    policy: Arc<LeasePolicy>,
    /// When its file was last read whole.
    known_until: Time,
    /// When it was written, if that was just after that reading. An address that has changed its client did so then.
    just_written: Option<Time>,
    has_been_whole: bool,
    is_whole: bool,
    snapshots: u32,
    counts: LeaseCounts,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LeaseCounts {
    pub leases: usize,
    /// Rows that were passed over, since the files were last read from their beginning.
    pub outside_networks: u64,
    pub over_limit: u64,
}

struct Entry {
    client: Client,
    since: Time,
    renewed: Option<Stamp>,
    /// As the file has it, and by the steady clock, which no later step of the wall clock moves.
    expiry_stamp: Option<Stamp>,
    expiry: Time,
    server: u16,
    delegated: bool,
    /// The last that had it.
    snapshot: u32,
}

struct Absence {
    end: LeaseEnd,
    believed_from: Time,
}

impl Leases {
    /// The engine knows of the leases as they were at `known_until`.
    pub fn new(settings: &DhcpSettings, known_until: Time) -> Self {
        let servers = settings.servers.iter().map(|server| Server {
            name: server.name.clone(),
            networks: Networks::new(&server.networks),
            policy: server.policy.clone(),
            known_until,
            just_written: None,
            has_been_whole: false,
            is_whole: false,
            snapshots: 0,
            counts: LeaseCounts::default(),
        });
        Self {
            servers: servers.collect(),
            max_leases: settings.max_leases,
            resumed_from: known_until,
            entries: IndexMap::default(),
            absences: IndexMap::default(),
            next_expiry: Time::NEVER,
            earlier_ends: Vec::new(),
            news: Vec::new(),
        }
    }

    /// The engine has heard of every row that is dated so or earlier. Its last commit may lack the last that were read.
    pub fn heard_until(&self, server: usize, now: Now) -> Stamp {
        let server = &self.servers[server];
        now.stamp(if server.has_been_whole { server.known_until } else { server.known_until - 2 * SECOND })
    }

    pub fn counts(&self, server: usize) -> LeaseCounts {
        self.servers[server].counts
    }

    pub fn has_read_all(&self) -> bool {
        self.servers.iter().all(|server| server.has_been_whole)
    }

    /// The lease of `prefix`, or of the longest one around it.
    pub fn find(&self, prefix: Prefix, now: Now) -> Option<LeaseView> {
        let mut around = (0..=prefix.length()).rev().map(|length| prefix.with_length(length));
        let (address, entry) = around.find_map(|own| self.entries.get_key_value(&own))?;
        Some(LeaseView {
            address: *address,
            server: self.servers[usize::from(entry.server)].name.clone(),
            dhcp_id: entry.client.id.text(),
            since: now.timestamp(entry.since),
            expires: entry.expiry_stamp.map(Into::into),
            list_line: None,
        })
    }

    /// `now` is from before the rows were read.
    pub fn take(&mut self, server: usize, Reading { rows, problem, written, .. }: Reading, now: Now) {
        self.servers[server].note_writing(written, now);
        let is_whole = problem.is_none();
        let mut is_news_of_all = is_whole;
        match rows {
            Rows::Added(rows) => {
                for row in rows {
                    self.take_row(server, row, now);
                }
            }
            Rows::Log(rows) => self.take_all_rows(server, rows, now),
            Rows::Snapshot(rows) => {
                self.servers[server].snapshots = self.servers[server].snapshots.wrapping_add(1);
                let present = rows.len();
                self.take_all_rows(server, rows, now);
                if is_whole {
                    self.note_absences(server, present, now.time);
                }
                // It may have been emptied to be written anew, and then says nothing of when the next lease began.
                is_news_of_all &= present > 0 || self.servers[server].counts.leases == 0;
            }
        }
        let server = &mut self.servers[server];
        server.is_whole = is_whole;
        server.has_been_whole |= is_whole;
        if is_news_of_all {
            server.known_until = now.time;
        }
    }

    /// Ends those of the engine's `bindings` for which no file has a lease. Call it once all files have been read.
    pub fn compare_with(&mut self, bindings: Vec<Prefix>, now: Time) {
        let absent: Vec<Prefix> = bindings.into_iter().filter(|prefix| !self.entries.contains_key(prefix)).collect();
        let wait = match self.servers.as_slice() {
            [] => Duration::ZERO,
            _ if looks_lost(absent.len(), self.entries.len()) => LONG_ABSENCE,
            _ => ABSENCE,
        };
        for prefix in absent {
            let at = if wait == LONG_ABSENCE { now + wait } else { now };
            let end = LeaseEnd { prefix, at, last_seen: self.resumed_from, reason: StopReason::UserRequest };
            self.absences.insert(prefix, Absence { end, believed_from: now + wait });
        }
    }

    /// For when the list has changed, and may name other users for the clients.
    pub fn repeat_all(&mut self, now: Time) {
        self.news.reserve(self.entries.len());
        for (prefix, entry) in &self.entries {
            self.news.push(entry.news(*prefix, &self.servers, now));
        }
    }

    /// What the readings have changed, and the time that has passed. Call it after a reading of every server.
    pub fn poll_news(&mut self, now: Time) -> Vec<LeaseNews> {
        for end in std::mem::take(&mut self.earlier_ends) {
            if !self.entries.contains_key(&end.prefix) {
                self.news.push(LeaseNews::Ended(end));
            }
        }
        self.end_absent(now);
        self.end_expired(now);
        std::mem::take(&mut self.news)
    }

    fn take_all_rows(&mut self, server: usize, rows: Vec<LeaseRow>, now: Now) {
        let heard_until = self.heard_until(server, now);
        let own = &mut self.servers[server];
        own.counts = LeaseCounts { leases: own.counts.leases, ..LeaseCounts::default() };
        self.entries.reserve(rows.len().min(self.max_leases).saturating_sub(self.entries.len()));
        for mut row in rows {
            match self.entries.get(&row.address.prefix) {
                // A log that has lost its end must not bring an earlier holder back.
                Some(entry) if row.renewed.is_some() && row.renewed < entry.renewed => continue,
                Some(_) => {}
                None if row.renewed <= Some(heard_until) && expiry(&row, now) + SECOND <= now.time => row.client = None,
                None => {}
            }
            self.take_row(server, row, now);
        }
    }

    fn take_row(&mut self, server: usize, mut row: LeaseRow, now: Now) {
        let prefix = row.address.prefix;
        let own = &mut self.servers[server];
        if !own.networks.is_empty() && !own.networks.overlaps(&prefix.net) {
            own.counts.outside_networks += u64::from(row.client.is_some());
            return;
        }
        let Some(client) = row.client.take() else { return self.take_end(server, &row, now) };
        let began = own.time_of(row.began, now);
        let new = Entry {
            client,
            since: began,
            renewed: row.renewed,
            expiry_stamp: row.expires,
            expiry: expiry(&row, now),
            server: server as u16,
            delegated: row.address.delegated,
            snapshot: own.snapshots,
        };
        // Any later lease is preceded by the end of the one before.
        let news_since = if own.has_been_whole { Time::ZERO } else { self.resumed_from };
        let absence = self.absences.swap_remove(&prefix);
        let is_full = self.entries.len() >= self.max_leases;
        match self.entries.get_mut(&prefix) {
            Some(entry) if entry.server != new.server && new.expiry <= entry.expiry => {
                self.absences.extend(absence.map(|absence| (prefix, absence)));
            }
            Some(entry) if entry.client.is_renewed_by(&new.client) && entry.expiry_stamp == new.expiry_stamp => {
                entry.snapshot = new.snapshot;
            }
            Some(entry) if entry.client.is_renewed_by(&new.client) && began <= entry.expiry + SECOND => {
                let renewed = Entry { since: entry.since, client: entry.client.clone(), ..new };
                self.insert(prefix, renewed, now.time);
            }
            Some(entry) => {
                let reassigned = self.servers[server].time_of_reassignment(began);
                let at = absence.map_or(reassigned, |absence| absence.end.at.min(reassigned));
                let end = entry.end(prefix, at, now);
                self.end(end);
                self.insert(prefix, Entry { since: reassigned, ..new }, Time::ZERO);
            }
            None if is_full => self.servers[server].counts.over_limit += 1,
            None => self.insert(prefix, new, news_since),
        }
    }

    /// Kea writes no time into the row of a release.
    fn take_end(&mut self, server: usize, row: &LeaseRow, now: Now) {
        let prefix = row.address.prefix;
        let own = &self.servers[server];
        match self.entries.get(&prefix) {
            Some(entry) if usize::from(entry.server) == server => {
                let at = if row.renewed > entry.renewed { own.time_of(row.renewed, now) } else { now.time };
                let end = entry.end(prefix, at, now);
                // The next lease reaches back no further than this.
                let last_seen =
                    own.just_written.map_or(end.last_seen, |written| written.max(end.last_seen).min(end.at));
                self.end(LeaseEnd { last_seen, ..end });
            }
            None if !own.has_been_whole => {
                let at = expiry(row, now).min(now.time);
                let reason = if at < now.time { StopReason::SessionExpired } else { StopReason::UserRequest };
                self.earlier_ends.push(LeaseEnd { prefix, at, last_seen: self.resumed_from.min(at), reason });
            }
            _ => {}
        }
    }

    fn insert(&mut self, prefix: Prefix, entry: Entry, news_since: Time) {
        self.news.push(entry.news(prefix, &self.servers, news_since));
        self.next_expiry = self.next_expiry.min(entry.expiry);
        self.servers[usize::from(entry.server)].counts.leases += 1;
        if let Some(before) = self.entries.insert(prefix, entry) {
            self.servers[usize::from(before.server)].counts.leases -= 1;
        }
    }

    fn end(&mut self, end: LeaseEnd) {
        self.absences.swap_remove(&end.prefix);
        if let Some(entry) = self.entries.swap_remove(&end.prefix) {
            self.servers[usize::from(entry.server)].counts.leases -= 1;
        }
        self.news.push(LeaseNews::Ended(end));
    }

    /// Leases that are lost with their file are still their clients', until they expire.
    fn note_absences(&mut self, server: usize, present: usize, now: Time) {
        let own = &self.servers[server];
        let is_absent = |(prefix, entry): &(&Prefix, &Entry)| {
            (usize::from(entry.server) == server && entry.snapshot != own.snapshots)
                && now + SECOND < entry.expiry
                && !self.absences.contains_key(*prefix)
        };
        let absent: Vec<Prefix> = self.entries.iter().filter(is_absent).map(|(prefix, _)| *prefix).collect();
        let believed_from = if looks_lost(absent.len(), present) { Time::NEVER } else { now + ABSENCE };
        for prefix in absent {
            let at = if believed_from == Time::NEVER { Time::NEVER } else { now };
            let end = LeaseEnd { prefix, at, last_seen: own.known_until, reason: StopReason::UserRequest };
            self.absences.insert(prefix, Absence { end, believed_from });
        }
    }

    fn end_absent(&mut self, now: Time) {
        let is_whole = |prefix| match self.entries.get(prefix) {
            Some(entry) => self.servers[usize::from(entry.server)].is_whole,
            None => self.servers.iter().all(|server| server.is_whole),
        };
        let due = self.absences.iter().filter(|(prefix, absence)| absence.believed_from <= now && is_whole(*prefix));
        for end in due.map(|(_, absence)| absence.end).collect::<Vec<LeaseEnd>>() {
            self.end(end);
        }
    }

    fn end_expired(&mut self, now: Time) {
        if now < self.next_expiry + SECOND {
            return;
        }
        let mut ends = Vec::new();
        self.next_expiry = Time::NEVER;
        for (&prefix, entry) in &self.entries {
            if entry.expiry + SECOND <= now && self.servers[usize::from(entry.server)].is_whole {
                let at = entry.expiry;
                ends.push(LeaseEnd { prefix, at, last_seen: entry.since, reason: StopReason::SessionExpired });
            } else {
                self.next_expiry = self.next_expiry.min(entry.expiry.max(now));
            }
        }
        for end in ends {
            self.end(end);
        }
    }
}

impl Server {
    /// After a longer time, the file may have been written for many other leases since.
    fn note_writing(&mut self, unix_millis: Option<u64>, now: Now) {
        let written = unix_millis.map(|millis| now.time_of_millis(millis).min(now.time));
        self.just_written = written.filter(|written| (self.known_until..self.known_until + SECOND).contains(written));
    }

    /// When an address passed to a client whose lease `began` then by its row.
    fn time_of_reassignment(&self, began: Time) -> Time {
        self.just_written.filter(|_| self.known_until <= began).map_or(began, |written| written.max(began))
    }

    /// When a row was written that was not there at the last reading. Within its second, it was after that reading.
    fn time_of(&self, stamp: Option<Stamp>, now: Now) -> Time {
        let second = stamp.map(|stamp| now.time_of(stamp));
        second
            .filter(|second| !(*second..*second + SECOND).contains(&self.known_until))
            .unwrap_or(self.known_until)
            .min(now.time)
    }
}

impl Entry {
    fn news(&self, prefix: Prefix, servers: &[Server], news_since: Time) -> LeaseNews {
        LeaseNews::Holds(Lease {
            address: Address { prefix, delegated: self.delegated },
            id: self.client.id.clone(),
            since: self.since,
            news_since,
            policy: servers[usize::from(self.server)].policy.clone(),
        })
    }

    /// It was over by `latest`, if it had not expired by then.
    fn end(&self, prefix: Prefix, latest: Time, now: Now) -> LeaseEnd {
        let at = latest.min(self.expiry);
        let reason = if at == self.expiry { StopReason::SessionExpired } else { StopReason::UserRequest };
        let last_seen = self.renewed.map_or(self.since, |renewed| now.time_of(renewed)).max(self.since).min(at);
        LeaseEnd { prefix, at, last_seen, reason }
    }
}

fn expiry(row: &LeaseRow, now: Now) -> Time {
    row.expires.map_or(Time::NEVER, |stamp| now.time_of(stamp))
}

/// Whether so many leases are `absent` at once that the file is more likely to be at fault.
fn looks_lost(absent: usize, present: usize) -> bool {
    absent > 1 && (present == 0 || absent > FEW.max(present))
}
