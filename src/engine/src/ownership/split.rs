//! Whose share of a flow is whose: each octet goes to whoever held the address when it passed.

use std::cmp::Reverse;

use smallvec::SmallVec;
use types::{ExporterId, Name, Prefix, Time, Unbilled};

use super::{LateUsage, Ownership, PastAssignment};
use crate::nas::SLACK;
use crate::portion::Portion;
use crate::session::{Bindings, Payer, Slot};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ChargeTarget {
    Binding(Slot),
    /// Its holder has left, and the Stop has gone.
    Late(Box<Payer>),
    Unbilled(Unbilled),
    Nobody,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Share {
    pub target: ChargeTarget,
    pub portion: Portion,
}

/// What becomes of the time that no assignment covers.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    /// For a flow as it arrives, whose times may be off. The user whom its source names outranks them.
    Arrival { login: Option<&'a Name> },
    /// For usage that was nobody's, or somebody else's. It goes only to a claim that covers its time.
    Exact,
}

/// A present or an earlier holder.
struct Assignment<'a> {
    length: u8,
    from: Time,
    until: Time,
    user: &'a Name,
    exporter: Option<ExporterId>,
    is_shared: bool,
    holder: Holder<'a>,
}

#[derive(Clone, Copy)]
enum Holder<'a> {
    Present(Slot),
    Past(&'a PastAssignment),
}

impl Ownership {
    /// Divides a portion among its holders by time. The shares add up exactly.
    pub fn split(&self, portion: &Portion, reach: Reach<'_>, bindings: &Bindings, now: Time) -> SmallVec<[Share; 2]> {
        let prefix = portion.key.prefix();
        let mut assignments = self.assignments(prefix, bindings, now);
        // Where NASes share an address, the flows that one of them exports are of no other's subscriber.
        let is_exporter = |own: &Assignment<'_>| own.is_shared && own.exporter == Some(portion.exporter);
        if assignments.iter().any(is_exporter) {
            assignments.retain(|own| !own.is_shared || is_exporter(own));
        }
        let share = |assignment: Option<&Assignment<'_>>, from, until| {
            let target = match assignment.map(|own| own.holder) {
                Some(Holder::Present(slot)) => ChargeTarget::Binding(slot),
                Some(Holder::Past(past)) => self.late_target(prefix, past, bindings, now),
                None => ChargeTarget::Nobody,
            };
            Share { target, portion: portion.part(from, until) }
        };
        if let Reach::Arrival { login: Some(login) } = reach
            && let Some(named) = assignments.iter().filter(|own| own.user == login).max_by_key(|own| own.until)
        {
            return [share(Some(named), portion.start, portion.end)].into_iter().collect();
        }

        let mut cuts: SmallVec<[Time; 8]> = assignments.iter().flat_map(|own| [own.from, own.until]).collect();
        cuts.retain(|cut| portion.start < *cut && *cut < portion.end);
        cuts.push(portion.end);
        cuts.sort_unstable();
        let nameless = (assignments.len() > 1).then(|| Name::of_prefix(prefix));
        let mut shares = SmallVec::new();
        let mut from = portion.start;
        for until in cuts {
            let covering: SmallVec<[_; 2]> =
                assignments.iter().filter(|own| (own.from..own.until).contains(&from)).collect();
            let assignment = match reach {
                Reach::Arrival { .. } if covering.is_empty() => nearest(&assignments, from, portion),
                _ => choose(&covering, nameless.as_ref()),
            };
            shares.push(share(assignment, from, until));
            from = until;
        }
        shares.retain(|share: &mut Share| !share.portion.usage.is_zero());
        shares
    }

    fn assignments<'a>(&'a self, prefix: Prefix, bindings: &'a Bindings, now: Time) -> SmallVec<[Assignment<'a>; 4]> {
        let mut assignments = SmallVec::new();
        for held in self.held_around(prefix) {
            assignments.extend(self.holders_of(held).into_iter().map(|slot| Assignment {
                length: held.length(),
                from: bindings[slot].held(held).since,
                until: Time::NEVER,
                user: bindings[slot].login(),
                exporter: bindings[slot].nas().map(|nas| nas.exporter),
                is_shared: bindings[slot].held(held).is_shared,
                holder: Holder::Present(slot),
            }));
        }
        assignments.extend(self.past.around(prefix, now).map(|(length, past)| Assignment {
            length,
            from: past.from,
            until: past.until,
            user: &past.user,
            exporter: past.exporter,
            is_shared: past.is_shared,
            holder: Holder::Past(past),
        }));
        assignments
    }

    /// Where an earlier holder's late flows go.
    fn late_target(&self, prefix: Prefix, past: &PastAssignment, bindings: &Bindings, now: Time) -> ChargeTarget {
        let is_same_user = |slot: &Slot| bindings[*slot].is_user(&past.user);
        let came_back = self.nearest_holders(prefix).into_iter().find(is_same_user);
        // The same user may have held it under several sessions, of which only the last has its Stop held.
        let closing = || {
            let all = self.past.around(prefix, now).map(|(_, other)| other);
            let own = all.filter(|other| other.user == past.user && other.until >= past.until);
            own.filter_map(|own| bindings.by_session(own.session)).find(|slot| bindings[*slot].is_closing())
        };
        match (came_back.or_else(closing), &past.late_usage) {
            (Some(slot), _) => ChargeTarget::Binding(slot),
            (None, LateUsage::Billed(payer)) => ChargeTarget::Late(payer.clone()),
            (None, LateUsage::Unbilled(reason)) => ChargeTarget::Unbilled(*reason),
        }
    }
}

/// Among the assignments that cover one instant. They overlap where NASes share an address, and when news of a session
/// comes late. One that is `nameless` only stood in for want of that news.
fn choose<'a, 'b>(covering: &[&'a Assignment<'b>], nameless: Option<&Name>) -> Option<&'a Assignment<'b>> {
    let rank = |own: &&&Assignment<'_>| (own.length, Some(own.user) != nameless, Reverse(own.until));
    let best = *covering.iter().max_by_key(rank)?;
    let mut sharers = covering.iter().filter(|own| own.is_shared && own.length == best.length);
    (!best.is_shared || sharers.all(|own| own.user == best.user)).then_some(best)
}

/// Who gets a flow's part at a time that nobody is known to have held.
fn nearest<'a, 'b>(assignments: &'a [Assignment<'b>], time: Time, flow: &Portion) -> Option<&'a Assignment<'b>> {
    let before = assignments.iter().filter(|own| own.until <= time).max_by_key(|own| own.until);
    let after = assignments.iter().filter(|own| own.from > time).min_by_key(|own| own.from);
    match (before, after) {
        (None, first) => first,
        (Some(before), Some(after)) if before.user == after.user => Some(after),
        // A flow that ends with its session seems to outlast it, since both are dated in whole seconds.
        (Some(before), _) => Some(before).filter(|last| flow.start <= last.until && flow.end <= last.until + SLACK),
    }
}
