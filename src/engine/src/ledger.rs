//! The books: `seen = acknowledged + pending + the sum of unbilled`.
//!
//! No step raises two terms, so that usage which goes missing shows. `seen` is counted where usage comes in, and the
//! terms on the right where it ends up. `pending` is not kept here at all: the meters, the sessions and the outbox each
//! know what they hold.

use std::collections::BTreeMap;
use std::time::Duration;

use format::{Damaged, state};
use types::{Books, Octets, Prefix, Time, Unbilled};

use crate::recent::RecentMap;

/// Pairs of an address and a reason, of which the latest are remembered for `explain`. They are not stored.
const MAX_REMEMBERED: usize = 20_000;

#[derive(Default)]
pub struct Ledger {
    books: Books,
    /// What has left `no_session` again, because a claim has covered its time.
    claimed: Octets,
    is_unsaved: bool,
    by_address: RecentMap<(Prefix, Unbilled), Octets>,
}

impl Ledger {
    pub fn new(books: Books, claimed: Octets) -> Self {
        Self { books, claimed, ..Self::default() }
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
        let before = self.by_address.get(&(prefix, reason)).copied().unwrap_or_default();
        self.by_address.put_saved((prefix, reason), before + octets, now);
        self.by_address.expire_all(now, Duration::MAX, MAX_REMEMBERED);
    }

    /// Usage that nobody held has found its holder.
    pub fn claim(&mut self, prefix: Prefix, octets: Octets, now: Time) {
        self.books.reclaim(Unbilled::NoSession, octets);
        self.claimed += octets;
        self.is_unsaved = true;
        let key = (prefix, Unbilled::NoSession);
        let left = self.by_address.remove_saved(&key).unwrap_or_default() - octets;
        if left > Octets(0) {
            self.by_address.put_saved(key, left, now);
        }
    }

    pub fn claimed(&self) -> Octets {
        self.claimed
    }

    /// Since this start, for the addresses that overlap `prefix`.
    pub fn unbilled_at(&self, prefix: Prefix) -> BTreeMap<Unbilled, Octets> {
        let mut sums = BTreeMap::<Unbilled, Octets>::new();
        for ((own, reason), octets) in self.by_address.iter() {
            if own.overlaps(prefix) {
                *sums.entry(*reason).or_default() += *octets;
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
        assert!(Ledger::new(books_from(&stored).unwrap(), Octets(0)).books(Octets(70)).are_balanced());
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
