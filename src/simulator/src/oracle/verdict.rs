//! Rules 1, 7, 8 and 10: the bills, the rating groups and the books against the shares.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::history::AddressHistory;
use super::matching::{self, Matching, Mismatch};
use super::shares::{Place, Share, shares};
use super::{History, Reason, SessionLog, Tolerance};
use crate::summary::Summary;
use crate::usage::Usage;

const ANY: RangeInclusive<u64> = 0..=u64::MAX;

/// The gateway's books once nothing is pending, in octets.
#[derive(Debug)]
pub struct Books {
    pub seen: u64,
    pub acknowledged: u64,
    pub unbilled: BTreeMap<Reason, u64>,
}

/// While billing still ignores the `excused` users, all the others must have their whole bills.
pub fn check_bills_so_far(history: &History, sessions: &[SessionLog], excused: &[&String]) {
    check_bills(&shares(history, sessions), &bills(sessions), excused);
}

pub fn check_final_state(history: &History, sessions: &[SessionLog], books: &Books, summary: &mut Summary) {
    let mut shares = shares(history, sessions);
    let bills = bills(sessions);
    check_bills(&shares, &bills, &[]);
    // The books show where most tolerated shares have gone, and their packets and groups must have gone there too.
    let possible = check_books(&shares, &bills, books).possible_places();
    for share in shares.iter_mut().filter(|share| share.usage.total_octets() > 0) {
        share.places = possible[&share.places].clone();
    }
    check_bills(&shares, &bills, &[]);
    for session in sessions {
        check_groups_are_complete(history, session, summary);
    }
    check_groups(&shares, sessions);
    summarize(&shares, &bills, summary);
}

fn bills(sessions: &[SessionLog]) -> BTreeMap<String, Usage> {
    let mut bills = BTreeMap::<String, Usage>::new();
    for session in sessions {
        *bills.entry(session.user.clone()).or_default() += session.billed;
    }
    bills
}

fn check_bills(shares: &[Share], bills: &BTreeMap<String, Usage>, excused: &[&String]) {
    for (counter, name) in Usage::COUNTER_NAMES.into_iter().enumerate() {
        let total_of = |place: &Place| match place {
            Place::Bill(user) if !excused.contains(&user) => {
                exactly(bills.get(user).map_or(0, |bill| bill.counters()[counter]))
            }
            _ => ANY,
        };
        let places = bills.keys().cloned().map(Place::Bill);
        require_match(name, shares.iter(), |usage| usage.counters()[counter], places, total_of);
    }
}

fn check_books<'a>(shares: &'a [Share], bills: &BTreeMap<String, Usage>, books: &Books) -> Matching<'a, Place> {
    let billed: u64 = bills.values().map(|bill| bill.total_octets()).sum();
    let unbilled = |reason| books.unbilled.get(&reason).copied().unwrap_or(0);
    let all_unbilled: u64 = books.unbilled.values().sum();
    assert_eq!(books.seen, books.acknowledged + all_unbilled, "the books do not add up: {books:?}");
    // Billing may have stored an Interim whose answer was lost, before a barrier closed its session.
    let unacknowledged =
        billed.checked_sub(books.acknowledged).filter(|octets| *octets <= unbilled(Reason::Unreported));
    let unacknowledged = unacknowledged.unwrap_or_else(|| panic!("billing has {billed} octets, against {books:?}"));

    let total_of = |place: &Place| match place {
        Place::Bill(user) => exactly(bills.get(user).map_or(0, |bill| bill.total_octets())),
        Place::Unbilled(Reason::Unreported) => exactly(unbilled(Reason::Unreported) - unacknowledged),
        Place::Unbilled(reason) => exactly(unbilled(*reason)),
        Place::Unseen => ANY,
    };
    let places = books.unbilled.keys().copied().map(Place::Unbilled);
    require_match("octets in the books", shares.iter(), Usage::total_octets, places, total_of)
}

/// A session's groups are all of its traffic, or there are none, as the settings say.
fn check_groups_are_complete(history: &History, session: &SessionLog, summary: &mut Summary) {
    let rules = &history.rules;
    let grouped: Usage = session.groups.values().copied().sum();
    assert!(grouped.is_within(session.billed), "the rating groups exceed the bill in {session:?}");
    // Late flows come from any address that the user has had, with its groups or without.
    let was_users =
        |address: &&AddressHistory| address.assignments.iter().any(|id| history.account(*id).user == session.user);
    let own = session.address.and_then(|address| history.addresses.get(&address));
    let is_switched = history.addresses.values().filter(was_users).chain(own).any(|own| own.has_switched_groups);
    if !rules.has_groups_by_default && !is_switched {
        assert!(grouped.is_zero(), "rating groups are off, and there are some in {session:?}");
    } else if grouped == session.billed {
        summary.count("sessions with complete rating groups", (!grouped.is_zero()).into());
    } else {
        let is_excused = rules.can_reach_group_limit || is_switched || !session.has_stop;
        assert!(
            is_excused && !rules.denied.contains(&Tolerance::PartialGroups),
            "the rating groups fall short of the bill in {session:?}"
        );
        summary.count_tolerance(Tolerance::PartialGroups, (session.billed - grouped).total_octets());
    }
}

fn check_groups(shares: &[Share], sessions: &[SessionLog]) {
    let mut ungrouped = BTreeMap::<&String, Usage>::new();
    let mut grouped = BTreeMap::<(&String, u16), Usage>::new();
    for session in sessions {
        *ungrouped.entry(&session.user).or_default() += session.billed - session.groups.values().copied().sum();
        for (group, usage) in &session.groups {
            *grouped.entry((&session.user, *group)).or_default() += *usage;
        }
    }
    let groups: BTreeSet<u16> = grouped.keys().map(|(_, group)| *group).collect();
    for group in groups {
        for (counter, name) in Usage::COUNTER_NAMES.into_iter().enumerate() {
            let count = |usage: Option<&Usage>| usage.map_or(0, |usage| usage.counters()[counter]);
            let total_of = |place: &Place| match place {
                Place::Bill(user) => {
                    let reported = count(grouped.get(&(user, group)));
                    reported..=reported + count(ungrouped.get(user))
                }
                _ => ANY,
            };
            let own = shares.iter().filter(|share| share.group == group);
            let places = grouped.keys().filter(|key| key.1 == group).map(|(user, _)| Place::Bill((*user).clone()));
            let what = format!("{name} in rating group {group}");
            require_match(&what, own, |usage| usage.counters()[counter], places, total_of);
        }
    }
}

/// `places` are those that have something, whether or not a share names them.
fn require_match<'a>(
    what: &str,
    shares: impl Iterator<Item = &'a Share> + Clone,
    amount: impl Fn(Usage) -> u64,
    places: impl Iterator<Item = Place>,
    total_of: impl Fn(&Place) -> RangeInclusive<u64>,
) -> Matching<'a, Place> {
    let all_places = shares.clone().flat_map(|share| share.places.iter().cloned()).chain(places);
    let totals = all_places.map(|place| (place.clone(), total_of(&place))).collect();
    let amounts = shares.clone().map(|share| (&share.places, amount(share.usage)));
    let (complaint, places) = match matching::check(amounts, &totals) {
        Ok(matching) => return matching,
        Err(Mismatch::TooMuch(place, excess)) => (format!("{place:?} has {excess} {what} too many"), vec![place]),
        Err(Mismatch::TooLittle(places, lack)) => (format!("{places:?} lacks {lack} {what}"), places),
    };
    for share in shares {
        let mark = if places.iter().any(|place| share.places.contains(place)) { "" } else { "(elsewhere) " };
        println!("{:>12}  {mark}{}: {:?} {:?}", amount(share.usage), share.origin, share.places, share.tolerances);
    }
    for place in places {
        println!("{:>12}  is what {place:?} has", totals[&place].start());
    }
    panic!("{complaint}");
}

fn exactly(total: u64) -> RangeInclusive<u64> {
    total..=total
}

fn summarize(shares: &[Share], bills: &BTreeMap<String, Usage>, summary: &mut Summary) {
    let mut in_doubt = BTreeSet::new();
    for share in shares {
        let octets = share.usage.total_octets();
        summary.count_octets(octets, share.tolerances.is_empty());
        for tolerance in &share.tolerances {
            summary.count_tolerance(*tolerance, octets);
        }
        if share.places.len() > 1 {
            in_doubt.extend(&share.places);
        }
    }
    for (user, _) in bills.iter().filter(|(_, bill)| !bill.is_zero()) {
        summary.count("accounts billed", 1);
        let is_exact = !in_doubt.contains(&Place::Bill(user.clone()));
        summary.count("accounts judged to the octet and packet", is_exact.into());
    }
}
