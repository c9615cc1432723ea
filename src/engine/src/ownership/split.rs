//! Whose share of a flow is whose: each octet goes to whoever held the address when it passed.

use std::cmp::Reverse;

use smallvec::SmallVec;
use types::{Groups, MeterKey, Name, SourceId, Time, Unbilled, Usage};

use super::{Ownership, PastAssignment};
use crate::session::{Bindings, Slot};

/// Usage of one meter over a stretch of time, on its way to whoever held the meter then.
#[derive(Clone, Copy)]
pub struct Portion<'a> {
    pub key: MeterKey,
    pub usage: Usage,
    pub groups: &'a Groups,
    pub source: SourceId,
    pub start: Time,
    pub end: Time,
    /// The user whom the source names. That outranks the times.
    pub login: Option<&'a Name>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChargeTarget {
    Binding(Slot),
    Unbilled(Unbilled),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Share {
    pub target: ChargeTarget,
    pub usage: Usage,
    pub groups: Groups,
}

/// A present or an earlier holder.
struct Assignment<'a> {
    prefix_length: u8,
    from: Time,
    until: Time,
    user: &'a Name,
    target: ChargeTarget,
}

impl Ownership {
    /// Divides a portion among its holders by time. The shares add up exactly.
    pub fn split(&self, portion: &Portion<'_>, bindings: &Bindings, now: Time) -> SmallVec<[Share; 2]> {
        let assignments = self.assignments(portion.key, bindings, now);
        let named = assignments.iter().filter(|assignment| Some(assignment.user) == portion.login);
        if let Some(named) = named.max_by_key(|assignment| assignment.until) {
            return [portion.share(named.target, portion.start, portion.end)].into_iter().collect();
        }

        let mut cuts: SmallVec<[Time; 8]> = assignments.iter().flat_map(|own| [own.from, own.until]).collect();
        cuts.retain(|cut| portion.start < *cut && *cut < portion.end);
        cuts.push(portion.end);
        cuts.sort_unstable();
        let nameless = (assignments.len() > 1).then(|| Name::of_prefix(self.meter_size.prefix(portion.key)));
        let mut shares = SmallVec::new();
        let mut from = portion.start;
        for until in cuts {
            shares.push(portion.share(target_at(&assignments, from, nameless.as_ref()), from, until));
            from = until;
        }
        shares.retain(|share: &mut Share| !share.usage.is_zero());
        shares
    }

    fn assignments<'a>(&'a self, key: MeterKey, bindings: &'a Bindings, now: Time) -> SmallVec<[Assignment<'a>; 4]> {
        let prefix = self.meter_size.prefix(key);
        let present = self.holders(prefix).map(|(prefix_length, slot)| Assignment {
            prefix_length,
            from: bindings[slot].since,
            until: Time::NEVER,
            user: bindings[slot].login(),
            target: ChargeTarget::Binding(slot),
        });
        let earlier = self.past(prefix, now).map(|(prefix_length, past)| Assignment {
            prefix_length,
            from: past.from,
            until: past.until,
            user: &past.user,
            target: self.late_target(key, past, bindings, now),
        });
        present.chain(earlier).collect()
    }

    /// Where an earlier holder's late flows go.
    fn late_target(&self, key: MeterKey, past: &PastAssignment, bindings: &Bindings, now: Time) -> ChargeTarget {
        let is_same_user = |slot: &Slot| bindings[*slot].is_user(&past.user);
        let came_back = self.holder(key).filter(is_same_user);
        // The same user may have held it under several sessions, of which only the last has its Stop held.
        let closing = || {
            let all = self.past(self.meter_size.prefix(key), now).map(|(_, other)| other);
            let own = all.filter(|other| other.user == past.user && other.until >= past.until);
            own.filter_map(|own| bindings.by_session(own.session)).find(|slot| bindings[*slot].is_closing())
        };
        let kept_other_addresses = || bindings.by_session(past.session).filter(is_same_user);
        match came_back.or_else(closing).or_else(kept_other_addresses) {
            Some(slot) => ChargeTarget::Binding(slot),
            None if past.service_off => ChargeTarget::Unbilled(Unbilled::ServiceOff),
            None => ChargeTarget::Unbilled(Unbilled::Late),
        }
    }
}

impl Portion<'_> {
    /// The part between two times, as if the rate was even.
    fn share(&self, target: ChargeTarget, from: Time, until: Time) -> Share {
        let whole = self.end.millis() - self.start.millis();
        let part = |usage: Usage| {
            let up_to = |time: Time| usage.share(time.millis() - self.start.millis(), whole);
            let end = if until == self.end { usage } else { up_to(until) };
            end.growth_over(up_to(from))
        };
        let groups = self.groups.iter().map(|(group, usage)| (group, part(usage))).collect();
        Share { target, usage: part(self.usage), groups }
    }
}

/// Assignments overlap when news of a session comes late. One that is `nameless` only stood in for want of that news.
fn target_at(assignments: &[Assignment<'_>], time: Time, nameless: Option<&Name>) -> ChargeTarget {
    let covering = assignments.iter().filter(|own| (own.from..own.until).contains(&time));
    let rank = |own: &&Assignment<'_>| (own.prefix_length, Some(own.user) != nameless, Reverse(own.until));
    if let Some(assignment) = covering.max_by_key(rank) {
        return assignment.target;
    }
    let before = assignments.iter().filter(|own| own.until <= time).max_by_key(|own| own.until);
    let after = assignments.iter().filter(|own| own.from > time).min_by_key(|own| own.from);
    let is_same_holder = |before: &Assignment<'_>, after: &Assignment<'_>| {
        before.user == after.user || (before.target == after.target && matches!(after.target, ChargeTarget::Binding(_)))
    };
    match (before, after) {
        (None, Some(first)) => first.target,
        (Some(before), Some(after)) if is_same_holder(before, after) => after.target,
        _ => ChargeTarget::Unbilled(Unbilled::NoSession),
    }
}
