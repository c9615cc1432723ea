//! The books: `seen = acknowledged + pending + the sum of unbilled`.
//!
//! No step raises two terms, so that usage which goes missing shows. `seen` is counted where usage comes in, and the
//! terms on the right where it ends up. `pending` is not kept here at all: the meters, the sessions and the outbox each
//! know what they hold.

use std::collections::BTreeMap;
use std::time::Duration;

use format::state::{self, Change};
use format::{Damaged, Storable, periods};
use types::{Books, Name, Octets, Prefix, SessionId, Time, Unbilled};

use crate::journal::{Journaled, StoredEntry};
use crate::recent::RecentMap;

/// Pairs of an address and a reason, of which the latest are kept.
const MAX_ADDRESSES: usize = 20_000;
const MAX_DROPPED_STOPS: usize = 100_000;

#[derive(Default)]
pub struct Ledger {
    books: Books,
    /// What has left `no_session` again, because a claim has covered its time.
    claimed: Octets,
    is_unsaved: bool,
    /// What nobody held is not here, but in `Ownership`.
    by_address: RecentMap<(Prefix, Unbilled), UnbilledUsage>,
    /// The sessions whose Stop an operator has given up on, each with its user.
    dropped_stops: RecentMap<SessionId, Name>,
}

/// With when the first and the last of it was booked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnbilledUsage {
    pub octets: Octets,
    pub from: Time,
    pub to: Time,
}

impl Ledger {
    pub fn resume(&mut self, books: Books, claimed: Octets) {
        self.books = books;
        self.claimed = claimed;
    }

    pub fn restore(&mut self, key: (Prefix, Unbilled), stored: periods::UnbilledUsage, at: Time) {
        let [from, to] = [stored.from, stored.to].map(Time::from_millis);
        self.by_address.put_saved(key, UnbilledUsage { octets: Octets(stored.octets), from, to }, at);
        self.by_address.expire_all(at, Duration::MAX, MAX_ADDRESSES);
    }

    pub fn tables(&mut self) -> [&mut dyn Journaled; 2] {
        [&mut self.by_address, &mut self.dropped_stops]
    }

    pub fn note_dropped_stop(&mut self, session: SessionId, user: Name, now: Time) {
        self.dropped_stops.put(session, user, now);
        self.dropped_stops.expire_all(now, Duration::MAX, MAX_DROPPED_STOPS);
    }

    pub fn restore_dropped_stop(&mut self, session: SessionId, user: Name, at: Time) {
        self.dropped_stops.put_saved(session, user, at);
        self.dropped_stops.expire_all(at, Duration::MAX, MAX_DROPPED_STOPS);
    }

    pub fn dropped_stops(&self) -> impl Iterator<Item = (&SessionId, &Name)> {
        self.dropped_stops.iter()
    }

    pub fn see(&mut self, octets: Octets) {
        self.books.seen += octets;
    }

    /// Takes over what the receive threads have seen, and what they have set aside.
    pub fn add(&mut self, from_ingest: &Books) {
        self.books += from_ingest;
        self.is_unsaved |= from_ingest.total_unbilled() > Octets(0);
    }

    pub fn acknowledge(&mut self, octets: Octets) {
        self.books.acknowledged += octets;
        self.is_unsaved = true;
    }

    pub fn leave_unbilled(&mut self, reason: Unbilled, octets: Octets) {
        self.books.leave_unbilled(reason, octets);
        self.is_unsaved |= octets > Octets(0);
    }

    pub fn leave_unbilled_at(&mut self, prefix: Prefix, reason: Unbilled, octets: Octets, now: Time) {
        if octets == Octets(0) {
            return;
        }
        self.leave_unbilled(reason, octets);
        let key = (prefix, reason);
        let before =
            self.by_address.get(&key).copied().unwrap_or(UnbilledUsage { octets: Octets(0), from: now, to: now });
        self.by_address.put(key, UnbilledUsage { octets: before.octets + octets, to: now, ..before }, now);
        self.by_address.expire_all(now, Duration::MAX, MAX_ADDRESSES);
    }

    /// Usage that nobody held has found its holder.
    pub fn claim(&mut self, octets: Octets) {
        self.reclaim(Unbilled::NoSession, octets);
        self.claimed += octets;
    }

    /// Unbilled usage is to be booked anew.
    pub fn reclaim(&mut self, reason: Unbilled, octets: Octets) {
        self.books.reclaim(reason, octets);
        self.is_unsaved |= octets > Octets(0);
    }

    pub fn claimed(&self) -> Octets {
        self.claimed
    }

    pub fn by_address(&self) -> impl Iterator<Item = (&(Prefix, Unbilled), &UnbilledUsage)> {
        self.by_address.iter()
    }

    /// For the addresses that overlap `prefix`.
    pub fn unbilled_at(&self, prefix: Prefix) -> BTreeMap<Unbilled, Octets> {
        let mut sums = BTreeMap::<Unbilled, Octets>::new();
        for ((own, reason), usage) in self.by_address.iter() {
            if own.overlaps(prefix) {
                *sums.entry(*reason).or_default() += usage.octets;
            }
        }
        sums
    }

    pub fn books(&self, pending: Octets) -> Books {
        let mut books = self.books.clone();
        books.pending = pending;
        books
    }

    pub fn has_unsaved(&self) -> bool {
        self.is_unsaved
    }

    /// `pending` is what the commit holds. What is still `in_meters` dies with a crash, and so is not stored as seen.
    pub fn save(&mut self, pending: Octets, in_meters: Octets) -> state::Books {
        self.is_unsaved = false;
        let mut books = self.books(pending);
        books.seen -= in_meters;
        stored_books(&books, self.claimed)
    }
}

impl StoredEntry<(Prefix, Unbilled)> for UnbilledUsage {
    fn change(&self, (prefix, reason): &(Prefix, Unbilled), at: u64) -> Change {
        let usage = periods::UnbilledUsage { octets: self.octets.0, from: self.from.millis(), to: self.to.millis() };
        Change::Unbilled { address: prefix.to_stored(), reason: reason.code(), at, usage }
    }
}

impl StoredEntry<SessionId> for Name {
    fn change(&self, session: &SessionId, at: u64) -> Change {
        Change::DroppedStop { session: session.to_stored(), user: self.to_stored(), at }
    }
}

pub fn stored_books(books: &Books, claimed: Octets) -> state::Books {
    let unbilled = Unbilled::ALL.into_iter().map(|reason| (reason.code(), books.unbilled(reason).0));
    state::Books {
        seen: books.seen.0,
        acknowledged: books.acknowledged.0,
        pending: books.pending.0,
        unbilled: unbilled.filter(|(_, octets)| *octets > 0).collect(),
        claimed: claimed.0,
    }
}

pub fn books_from(stored: &state::Books) -> Result<Books, Damaged> {
    let mut books = Books::default();
    books.seen = Octets(stored.seen);
    books.acknowledged = Octets(stored.acknowledged);
    books.pending = Octets(stored.pending);
    for (code, octets) in &stored.unbilled {
        books.leave_unbilled(Unbilled::from_code(*code)?, Octets(*octets));
    }
    Ok(books)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, net};

    #[test]
    fn the_books_balance_only_while_every_seen_octet_lies_somewhere() {
        let mut ledger = Ledger::default();
        ledger.see(Octets(100));
        ledger.acknowledge(Octets(60));
        ledger.leave_unbilled(Unbilled::Late, Octets(10));
        assert_eq!([29, 30, 31].map(|pending| ledger.books(Octets(pending)).are_balanced()), [false, true, false]);
    }

    #[test]
    fn usage_that_is_only_in_the_meters_is_not_stored_as_seen() {
        let mut ledger = Ledger::default();
        ledger.see(Octets(100));
        ledger.leave_unbilled(Unbilled::Filtered, Octets(5));
        let stored = ledger.save(Octets(70), Octets(25));
        assert_eq!(stored, state::Books { seen: 75, acknowledged: 0, pending: 70, unbilled: vec![(4, 5)], claimed: 0 });
        assert!(books_from(&stored).unwrap().are_balanced());
    }

    #[test]
    fn unbilled_usage_is_found_by_its_address_or_a_prefix_around_it() {
        let mut ledger = Ledger::default();
        ledger.leave_unbilled_at(net("10.0.0.1"), Unbilled::NoSession, Octets(3), at(0));
        ledger.leave_unbilled_at(net("10.0.0.2"), Unbilled::NoSession, Octets(4), at(0));
        assert_eq!(ledger.unbilled_at(net("10.0.0.1")), [(Unbilled::NoSession, Octets(3))].into());
        assert_eq!(ledger.unbilled_at(net("10.0.0.0/24")), [(Unbilled::NoSession, Octets(7))].into());
    }
}
