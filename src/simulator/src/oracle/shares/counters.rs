//! The shares of usage that comes as counters: from a NAS, in running totals, and in batches.

use std::collections::BTreeMap;

use super::{Place, SessionsByUser, Share, is_reported, tolerate_silent_stop};
use crate::oracle::belief::{Belief, EndKind};
use crate::oracle::history::{AddressHistory, Content, ReceivedFlow};
use crate::oracle::{AssignmentId, FlowKind, History, Tolerance};
use crate::usage::Usage;

/// What each record adds to the highest counters before it belongs to the session's user.
pub fn nas_shares(history: &History, address: &AddressHistory, sessions: &SessionsByUser<'_>) -> Vec<Share> {
    let last_belief = Belief::from_messages(history, &address.messages);
    let mut highest = BTreeMap::<AssignmentId, Usage>::new();
    let mut shares = Vec::new();
    for message in &address.messages {
        let (Content::Holds { assignment: id, since, counters: Some(counters), .. }
        | Content::NasStop { assignment: id, since, counters: Some(counters), .. }) = message.content
        else {
            continue;
        };
        let before = highest.get(&id).copied().unwrap_or_default();
        highest.insert(id, before.max(counters));

        let account = history.account(id);
        let moment = message.moment;
        let origin = format!("the NAS's counters at {}", moment.at);
        let mut share = Share::new(before.max(counters) - before, 0, Place::Bill(account.user.clone()), origin);
        if before.is_zero() && since < 0 {
            share.tolerate(history, Place::Unseen, Tolerance::FirstTotal);
        }
        let ends = last_belief.bindings.iter().filter(|binding| binding.user == account.user).flat_map(|own| own.end);
        match ends.into_iter().find(|end| end.heard.order > moment.order) {
            Some(end) if end.kind == EndKind::Silent && is_reported(sessions, account, moment.time, end.until[0]) => {}
            _ => tolerate_silent_stop(history, &mut share, moment),
        }
        shares.push(share);
    }
    shares
}

/// The address has one holder for good, and the last total is sent when the faults are over.
pub fn running_total_shares(history: &History, address: &AddressHistory) -> Vec<Share> {
    let totals = || address.flows.values().filter(|received| received.flow.kind == FlowKind::RunningTotal);
    let Some(last) = totals().next_back() else { return Vec::new() };
    let bill = Place::Bill(history.account(address.assignments[0]).user.clone());

    let kept = totals().filter(|received| !history.may_be_lost(received));
    let first = kept.min_by_key(|received| received.meterings[0].moment.order).expect("the last total is kept");
    let mut baseline = Share::new(first.flow.usage, 0, bill.clone(), "the first running total".into());
    // One that a crash may have lost may just as well have set the baseline.
    let seems_older_than_gateway = |received: &ReceivedFlow| {
        let age = (received.flow.exported - received.flow.start).cast_signed();
        let order = first.meterings[0].moment.order;
        received.meterings.iter().any(|metering| metering.moment.order <= order && metering.dated_arrival() < age)
    };
    if totals().any(seems_older_than_gateway) {
        baseline.tolerate(history, Place::Unseen, Tolerance::FirstTotal);
    }
    vec![baseline, Share::new(last.flow.usage - first.flow.usage, 0, bill, "the later running totals".into())]
}

/// The address has one holder for good.
pub fn batch_shares(history: &History, address: &AddressHistory) -> Vec<Share> {
    let share = |&(group, usage): &(u16, Usage)| {
        Share::new(usage, group, Place::Bill(history.account(address.assignments[0]).user.clone()), "a batch".into())
    };
    address.batches.iter().map(share).collect()
}
