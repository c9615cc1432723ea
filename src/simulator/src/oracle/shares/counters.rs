//! The shares of usage that comes as counters: from a NAS, in running totals, and in batches.

use std::collections::BTreeMap;

use super::{Place, SessionsByAccount, Share, has_session_after, is_reported};
use crate::oracle::belief::{Belief, EndKind};
use crate::oracle::history::{AddressHistory, Content};
use crate::oracle::tolerance::MEMORY;
use crate::oracle::{AssignmentId, FlowKind, History, Reason, Tolerance};
use crate::usage::Usage;

/// What each record adds to the highest counters before it belongs to the session's user.
pub fn nas_shares(history: &History, address: &AddressHistory, sessions: &SessionsByAccount<'_>) -> Vec<Share> {
    let last_belief = Belief::from_messages(history, &address.messages);
    let mut belief = Belief::from_messages(history, []);
    let mut highest = BTreeMap::<AssignmentId, Usage>::new();
    let mut shares = Vec::new();
    for message in &address.messages {
        let (id, since, counters, is_stop) = match message.content {
            Content::Holds { assignment, since, counters: Some(counters), .. } => (assignment, since, counters, false),
            Content::NasStop { assignment, since, counters: Some(counters), .. } => (assignment, since, counters, true),
            _ => {
                belief.take(message);
                continue;
            }
        };
        let is_holder = |belief: &Belief<'_>| belief.holder().is_some_and(|holder| holder.assignment == id);
        let was_holder = is_holder(&belief);
        let before = highest.get(&id).copied().unwrap_or_default();
        let is_first_record = belief.last_binding_of(id).is_none() && before.is_zero();
        belief.take(message);
        highest.insert(id, before.max(counters));

        let account = history.account(id);
        let moment = message.moment;
        let origin = format!("the NAS's counters at {}", moment.at);
        let mut share = Share::new(before.max(counters) - before, 0, Place::Bill(account.clone()), origin);
        // A Stop by itself tells all about its session.
        if !(was_holder || is_holder(&belief) || is_stop && is_first_record) {
            share.tolerate(history, Place::Unbilled(Reason::Late), Tolerance::LateCounters);
        }
        if is_first_record && (since < 0 || since + MEMORY.cast_signed() < moment.time) {
            share.tolerate(history, Place::Unseen, Tolerance::FirstTotal);
        }
        let ends = last_belief.bindings.iter().filter(|binding| binding.user == account.user).flat_map(|own| own.end);
        if let Some(end) = ends.into_iter().find(|end| end.heard.order > moment.order)
            && end.kind == EndKind::Silent
            && !is_reported(sessions, account, moment.time, end.until[0])
        {
            share.tolerate(history, Place::Unbilled(Reason::Unreported), Tolerance::SilentStop);
        }
        let is_authorized = belief.last_binding_of(id).is_some_and(|binding| binding.is_authorized);
        if let Some(end) = last_belief.last_binding_of(id).and_then(|binding| binding.end)
            && end.heard.order >= moment.order
            && is_authorized
            && history.rules.auth_sync
            && !has_session_after(sessions, account, moment.time, end.until[0])
        {
            share.tolerate(history, Place::Unbilled(Reason::NoSession), Tolerance::AuthorizationWait);
        }
        shares.push(share);
    }
    shares
}

/// The address has one holder for good, and the last total is sent when the faults are over.
pub fn running_total_shares(history: &History, address: &AddressHistory) -> Vec<Share> {
    let totals = || address.flows.values().filter(|received| received.flow.kind == FlowKind::RunningTotal);
    let Some(last) = totals().next_back() else { return Vec::new() };
    let bill = Place::Bill(history.account(address.assignments[0]).clone());

    let kept = totals().filter(|received| !history.may_be_lost(received));
    let first = kept.min_by_key(|received| received.meterings[0].moment.order).expect("the last total is kept");
    let mut baseline = Share::new(first.flow.usage, 0, bill.clone(), "the first running total".into());
    let dating = first.meterings[0].moment.time - (first.flow.exported - first.flow.start).cast_signed();
    if dating < 0 {
        baseline.tolerate(history, Place::Unseen, Tolerance::FirstTotal);
    }
    vec![baseline, Share::new(last.flow.usage - first.flow.usage, 0, bill, "the later running totals".into())]
}

/// The address has one holder for good.
pub fn batch_shares(history: &History, address: &AddressHistory) -> Vec<Share> {
    let share = |&(group, usage): &(u16, Usage)| {
        Share::new(usage, group, Place::Bill(history.account(address.assignments[0]).clone()), "a batch".into())
    };
    address.batches.iter().map(share).collect()
}
