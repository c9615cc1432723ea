//! Sessions that are over. They keep late records from reviving one, and its counters from being billed twice.

use std::cmp::Ordering;

use format::state::{self, Change, id_hash};
use format::{Storable, storable_struct};
use types::{Name, Prefix, SourceId, Time};

use super::NasId;
use super::open::SessionKey;
use super::progress::Progress;
use super::record::{Clocks, NasRecord, SLACK, Status};
use super::session::RESENDING;
use crate::journal::StoredEntry;
use crate::ownership::MEMORY;
use crate::quota::Restriction;
use crate::recent::RecentMap;

pub type EndedSessions = RecentMap<EndedKey, EndedSession>;

/// Several sessions may have had one id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EndedKey {
    pub id_hash: u64,
    pub began: Time,
    pub nas: NasId,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EndedSession {
    pub progress: Progress,
    /// Its first, which tells it from another NAS's session of the same user and id.
    pub address: Option<Prefix>,
    /// When it ended, at the latest.
    pub at: Time,
    pub has_stop: bool,
    pub is_service: bool,
    /// Should it turn out to be alive, its NAS has gone on with these.
    pub restrictions: Vec<Restriction>,
}

impl EndedKey {
    pub fn new(key: &SessionKey, began: Time) -> Self {
        Self { id_hash: id_hash(key.id.bytes()), began, nas: key.nas }
    }
}

impl EndedSessions {
    /// At any NAS, the latest first.
    pub fn with_id(&self, id: &Name) -> impl Iterator<Item = (&EndedKey, &EndedSession)> {
        self.with_hash(id_hash(id.bytes()))
    }

    /// Those that had this Acct-Multi-Session-Id, and were billed as sessions of their own.
    pub fn in_group(&self, id: &Name) -> impl Iterator<Item = (&EndedKey, &EndedSession)> {
        self.with_hash(group_hash(id))
    }

    fn with_hash(&self, id_hash: u64) -> impl Iterator<Item = (&EndedKey, &EndedSession)> {
        let first = EndedKey { id_hash, began: Time::ZERO, nas: NasId { source: SourceId(0), number: 0 } };
        self.range(first..=EndedKey { began: Time::NEVER, ..first }).rev()
    }
}

impl EndedSession {
    /// Whether a record that has its id is its own. `has_restarted` if its NAS has sent an On or Off since.
    pub fn is_named_by(&self, record: &NasRecord<'_>, has_restarted: bool) -> bool {
        let progress = &self.progress;
        let now = record.arrived;
        let same_start = progress.has_own_start_of(record);
        let at = record.clocks.at;
        if progress.has_other_user_than(record) {
            return record.status != Status::Start && (same_start == Some(true) || progress.is_repeated_by(record));
        }
        if record.status == Status::Start {
            let is_overtaken = !progress.has_start && !has_restarted && at < self.at + RESENDING;
            return at < self.at.min(now) && at <= progress.last.at
                || same_start == Some(true) && (self.at + SLACK < now || progress.is_under_way())
                || same_start != Some(false) && is_overtaken;
        }
        let began_in_its_time = match record.clocks.age {
            Some(_) => record.clocks.began() < progress.last.at || progress.has_beginning_of(record),
            None => progress.counters.is_some() || now < self.at + MEMORY,
        };
        let may_be_replay = record.status == Status::Interim
            && self.may_be_replayed_by(record, has_restarted)
            && record.clocks.age <= progress.last.age
            && progress.counters.as_ref().is_some_and(|counters| counters.cover(&record.counters));
        same_start == Some(true)
            || progress.is_repeated_by(record)
            || (began_in_its_time || may_be_replay) && !progress.is_preceded_by(record)
    }

    /// A NAS does not use an id twice between two boots, so what looks like the same session again probably is.
    pub fn may_be_replayed_by(&self, record: &NasRecord<'_>, has_restarted: bool) -> bool {
        self.has_stop
            && !has_restarted
            && !self.progress.has_other_user_than(record)
            && self.progress.has_own_start_of(record) != Some(false)
    }

    /// Whether a session that names this one in Acct-Multi-Session-Id was a part of it. One that begins as this ends is
    /// rather its successor, as when a subscriber roams, unless it is over at once.
    pub fn has_included(&self, other: &Progress, record: &NasRecord<'_>) -> bool {
        let Clocks { at, age, .. } = record.clocks;
        let is_over = match (other.has_start, &self.progress.counters) {
            (false, _) => at <= self.at + RESENDING,
            (true, Some(counters)) => {
                let is_brief = age.is_some() && other.began <= record.clocks.began() + SLACK;
                record.status == Status::Stop && at <= self.at + SLACK && is_brief && counters.cover(&record.counters)
            }
            (true, None) => false,
        };
        other.began + SLACK < self.at || other.began <= self.at + SLACK && is_over
    }

    /// Whether its own record shows that it has gone on after all.
    pub fn is_outlived_by(&self, record: &NasRecord<'_>) -> bool {
        let is_news = record.status == Status::Interim || record.status == Status::Stop && !self.has_stop;
        is_news
            && self.progress.order_of(record) == Ordering::Greater
            && self.progress.alive_until(record).is_some_and(|alive| self.at + SLACK < alive)
    }
}

/// A billed session with an Acct-Multi-Session-Id is remembered under this too.
pub fn group_hash(id: &Name) -> u64 {
    !id_hash(id.bytes())
}

impl StoredEntry<EndedKey> for EndedSession {
    fn change(&self, key: &EndedKey, at: u64) -> Change {
        Change::EndedNasSession { key: key.to_stored(), at, session: Some(Box::new(self.to_stored())) }
    }

    fn removal(key: &EndedKey) -> Option<Change> {
        Some(Change::EndedNasSession { key: key.to_stored(), at: 0, session: None })
    }
}

storable_struct!(EndedKey => state::EndedKey { id_hash, began, nas });
storable_struct!(EndedSession => state::EndedNasSession { progress, address, at, has_stop, is_service, restrictions });
