//! How far a NAS's session has come: its times and its counters, which a further record is held against.

use std::cmp::Ordering;

use format::{state, storable_struct};
use radius::rfc2865;
use types::{Name, Time, Traffic, Usage};

use super::counters::{Growth, NasCounters};
use super::record::{Clocks, NasRecord, Status, is_same_time};
use super::session::RESENDING;
use crate::counters::Restart;

/// A NAS may count a session's time from this long before it makes the Start.
const SETUP_SECONDS: u32 = 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Progress {
    pub user: Name,
    /// At the latest; and by the NAS's own clock.
    pub began: Time,
    pub own_start: Option<u32>,
    pub has_start: bool,
    /// Of its newest record.
    pub last: Clocks,
    /// If its usage comes from those, and not from flows.
    pub counters: Option<Box<NasCounters>>,
}

impl Progress {
    /// As of just before its first record.
    pub fn new(record: &NasRecord<'_>) -> Self {
        let by_address = || record.addresses.prefixes().next().map(Name::of_prefix);
        let user = record.user.clone().or_else(|| record.attributes.name(rfc2865::USER_NAME)).or_else(by_address);
        Self {
            user: user.unwrap_or_else(|| record.id.clone()),
            began: record.clocks.began(),
            own_start: record.clocks.own_start(),
            has_start: record.status == Status::Start,
            last: Clocks { at: record.clocks.began(), age: None, stamp: None },
            counters: record.counts_usage().then(Box::default),
        }
    }

    pub fn has_other_user_than(&self, record: &NasRecord<'_>) -> bool {
        record.user.as_ref().is_some_and(|user| *user != self.user)
    }

    /// Whether the record's session began when this one did, by the NAS's clock. `None` if either does not say.
    pub fn has_own_start_of(&self, record: &NasRecord<'_>) -> Option<bool> {
        let theirs = record.clocks.own_start()?;
        let leeway = if record.status == Status::Start && !self.has_start { SETUP_SECONDS } else { 1 };
        let is_near = |own: u32| own.abs_diff(theirs) <= leeway;
        [self.own_start, self.last.own_start()].into_iter().flatten().map(is_near).reduce(|first, last| first || last)
    }

    /// Whether the record's session began when this one did, by our clock.
    pub fn has_beginning_of(&self, record: &NasRecord<'_>) -> bool {
        record.clocks.age.is_some() && is_same_time(record.clocks.began(), self.began)
    }

    /// Whether the record is from before the session, and not only by an Acct-Delay-Time that may be wrong.
    pub fn is_preceded_by(&self, record: &NasRecord<'_>) -> bool {
        let is_older_than_it_seems = |lasted| self.began + RESENDING < record.arrived - lasted;
        record.clocks.at + RESENDING < self.began && record.clocks.lasted().is_some_and(is_older_than_it_seems)
    }

    pub fn is_repeated_by(&self, record: &NasRecord<'_>) -> bool {
        let Clocks { age, stamp, .. } = record.clocks;
        (age, stamp) == (self.last.age, self.last.stamp)
            && self.counters.as_ref().is_some_and(|counters| counters.are_repeated_by(&record.counters))
    }

    /// Whether it has had a record that a Start comes before.
    pub fn is_under_way(&self) -> bool {
        self.last.age > Some(0) || self.counters.as_ref().is_some_and(|counters| !counters.total().is_zero())
    }

    /// The time up to which the record shows that the session lived, however long it was under way.
    pub fn alive_until(&self, record: &NasRecord<'_>) -> Option<Time> {
        Some(record.clocks.at.min(self.began + record.clocks.lasted()?))
    }

    /// How the record lies in time against the last. The session's time tells that best, since a clock may step.
    pub fn order_of(&self, record: &NasRecord<'_>) -> Ordering {
        let (next, last) = (record.clocks, self.last);
        let by_age = next.age.zip(last.age).map(|(next, last)| next.cmp(&last));
        let by_stamp = next.stamp.zip(last.stamp).map(|(next, last)| next.cmp(&last).max(Ordering::Equal));
        match (by_age, by_stamp) {
            (None, None) => next.at.cmp(&last.at),
            _ => by_age.unwrap_or(Ordering::Equal).then(by_stamp.unwrap_or(Ordering::Equal)),
        }
    }

    /// Moves on to the record, unless that is older. Returns what its counters add, in octets.
    pub fn advance(&mut self, record: &NasRecord<'_>, restart: Restart) -> Growth {
        let order = self.order_of(record);
        let next = record.clocks;
        self.has_start |= record.status == Status::Start;
        if order != Ordering::Less {
            self.own_start = self.own_start.or(next.own_start());
            let stamp = if order == Ordering::Equal { self.last.stamp.or(next.stamp) } else { next.stamp };
            self.last = Clocks { at: self.last.at.max(next.at), age: next.age, stamp };
        }
        let Some(counters) = self.counters.as_mut().filter(|_| !record.counters.is_empty()) else {
            return Growth::default();
        };
        if counters.check_replay(&record.counters, next.age, record.status == Status::Stop) {
            return Growth::default();
        }
        // A Stop is the last whatever its times say, so what it shows beyond the others counts.
        let order = if record.status == Status::Stop { order.max(Ordering::Equal) } else { order };
        let growth = counters.advance(&record.counters, order, restart, next.age);
        let unit = record.source.records.counter_unit.octets();
        let [upload, download] = [growth.usage.upload, growth.usage.download]
            .map(|traffic| Traffic { octets: traffic.octets.saturating_mul(unit), ..traffic });
        Growth { usage: Usage { upload, download }, ..growth }
    }
}

storable_struct!(Progress => state::NasProgress { user, began, own_start, has_start, last, counters });
storable_struct!(Clocks => state::NasClocks { at, age, stamp });
