//! The statements against the times at which traffic really passed, and against billing's rows.

use std::collections::{BTreeMap, BTreeSet};

use super::{Flow, true_unix_millis};
use crate::usage::Usage;
use crate::world::Row;
use crate::{Millis, SECOND};

#[derive(Debug)]
pub struct Statement {
    pub user: String,
    /// In Unix seconds.
    pub start: u64,
    pub end: u64,
    pub usage: Usage,
}

pub struct TimedFlow {
    pub flow: Flow,
    /// When its last copy arrived, or was read by a gateway that had been paused.
    pub read: Millis,
    /// A standby may have the only copy, and reads that whenever it takes over.
    pub may_be_replayed: bool,
}

/// A closed period never changes, so nothing may be added to it in a second record.
pub fn check_one_statement_a_period(statements: &[Statement], period: Millis) {
    let mut seen = BTreeSet::new();
    for own in statements {
        assert!(
            (own.start * SECOND).is_multiple_of(period) && (own.end - own.start) * SECOND == period,
            "{own:?} is for no period"
        );
        assert!(seen.insert((&own.user, own.start)), "{own:?} is not the first for its period");
    }
}

/// At each boundary, neither side has more than can have passed on it. A flow is dated by its arrival, so it moves by
/// as long as it was under way, and one that arrives after the closing is wholly on the later side.
///
/// `flows` are all of one user. Returns how many of them a boundary divides.
pub fn check_dates<'a>(
    statements: &[&Statement],
    flows: impl Iterator<Item = &'a TimedFlow> + Clone,
    period: Millis,
    late_flow_wait: Millis,
) -> u64 {
    let true_time = |stamp: u64| (stamp * SECOND).saturating_sub(true_unix_millis(0));
    for boundary in statements.iter().map(|own| true_time(own.end)) {
        let mut most = [0, 0];
        for TimedFlow { flow, read, may_be_replayed } in flows.clone() {
            let octets = flow.usage.total_octets();
            let is_late = *may_be_replayed || *read >= boundary + late_flow_wait;
            // A division rounds each direction.
            most[0] += octets_before(flow, boundary) + 2;
            most[1] += octets + 2
                - if is_late { 0 } else { octets_before(flow, boundary.saturating_sub(read - flow.exported)) };
        }
        let mut stated = [0, 0];
        for own in statements {
            stated[usize::from(true_time(own.end) > boundary)] += own.usage.total_octets();
        }
        assert!(
            stated[0] <= most[0] && stated[1] <= most[1],
            "around {boundary} ms are {stated:?} octets, of at most {most:?}"
        );
    }
    flows.filter(|own| own.flow.start / period != own.flow.end / period).count() as u64
}

/// Under `boundary = "split"`, each row lies in one period, and a period's rows add up to its statement.
pub fn check_rows_against_statements<'a>(
    rows: impl Iterator<Item = (&'a String, &'a Row)>,
    statements: &[Statement],
    period: Millis,
) {
    let length = period / SECOND;
    let mut billed = BTreeMap::<(&String, u64), u64>::new();
    for (user, row) in rows.filter(|(_, row)| !row.usage.is_zero()) {
        let start = row.started - row.started % length;
        assert!(row.stopped.is_none_or(|stopped| stopped <= start + length), "{row:?} of {user} lies in two periods");
        *billed.entry((user, start)).or_default() += row.usage.total_octets();
    }
    let stated: BTreeMap<(&String, u64), u64> =
        statements.iter().map(|own| ((&own.user, own.start), own.usage.total_octets())).collect();
    for key in billed.keys().chain(stated.keys()) {
        assert_eq!(billed.get(key), stated.get(key), "billing's rows and the statement differ for {key:?}");
    }
}

fn octets_before(flow: &Flow, time: Millis) -> u64 {
    let octets = flow.usage.total_octets();
    match time {
        _ if time <= flow.start => 0,
        _ if time >= flow.end => octets,
        _ => octets * (time - flow.start) / (flow.end - flow.start),
    }
}
