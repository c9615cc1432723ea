//! Which claim to an address wins.
//!
//! The latest claim wins, with these exceptions:
//! - Between NASes' sessions, [`NasClaim::against`] decides.
//! - A lease takes only what is free, or what a lease or a first flow took; see [`Ownership::outranks_lease`].
//! - A first flow takes only what is free, or what another first flow took under another login.
//! - An entry of the list yields to a NAS's session of the same user; see [`crate::list`].
//! - An operator must ask to replace a holder; see [`crate::operator`].

use std::time::Duration;

use types::{Name, Prefix, SourceId, StopReason, Time};

use super::{MEMORY, Ownership, PastAssignment};
use crate::nas::{NasId, SLACK};
use crate::portion::Portion;
use crate::session::{Binding, Bindings, HeldAddress, Origin, Slot, StopMode};

/// Sessions that may hold one address at once. A further one takes it from them.
const MAX_HOLDERS: usize = 64;

/// Who takes an address.
#[derive(Clone, Copy)]
pub struct Claimant<'a> {
    pub user: &'a Name,
    /// The source whose NAS makes the claim, if one does.
    pub nas: Option<SourceId>,
}

/// A NAS's record that names an address.
#[derive(Clone, Copy)]
pub struct NasClaim<'a> {
    pub user: &'a Name,
    pub nas: NasId,
    pub novelty: Novelty,
    /// The session's record before this one, or else its beginning. The claim reaches back no further.
    pub previous: Time,
    pub at: Time,
    /// Up to when its session time shows that the session has lived.
    pub alive_until: Option<Time>,
    /// The record is its Stop.
    pub is_over: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Novelty {
    NewSession,
    NewAddress,
    /// The session has named it before.
    Repeated,
}

/// Who holds the address that is claimed.
#[derive(Clone, Copy)]
pub struct Rival<'a> {
    pub binding: &'a Binding,
    pub held: HeldAddress,
    /// Its NAS's last word of it; or when it took the address, if it has no NAS.
    pub last_record: Time,
    /// How many hold the address.
    pub holders: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    Displace,
    /// The same, for a session that we had taken for ended. If the rival does that too, both are alive.
    TakeBack,
    Share,
    Yield,
}

/// What a flow may claim, where flows make bindings.
#[derive(Debug, PartialEq, Eq)]
pub enum FirstFlowClaim {
    Nothing,
    /// It names another login than this binding's, which is over.
    Replaces(Slot),
    Free {
        since: Time,
    },
}

impl Claimant<'_> {
    /// Why the holder's session stops, and how. The same user's late flows go to the new session, so nothing is held.
    pub fn displaces(self, holder: &Binding, late_flow_wait: Duration) -> (StopReason, StopMode) {
        let is_same_user = holder.is_user(self.user);
        let reason = match self.nas.filter(|_| holder.origin == Origin::Nas) {
            Some(source) if holder.source != Some(source) => StopReason::NasSwitch,
            Some(_) if is_same_user => StopReason::ChangeSessionId,
            _ => StopReason::UserRequest,
        };
        (reason, if is_same_user { StopMode::AtOnce } else { StopMode::Held(late_flow_wait) })
    }
}

impl NasClaim<'_> {
    /// The session that took the address last has it, until the other's NAS shows that it has lived on since.
    pub fn against(&self, rival: Rival<'_>) -> Ruling {
        let is_older = match self.novelty {
            Novelty::NewSession => self.previous + SLACK < rival.held.since,
            Novelty::NewAddress if self.is_over => self.at <= rival.held.since + SLACK,
            Novelty::NewAddress => self.at < rival.held.since,
            Novelty::Repeated => true,
        };
        let Some(theirs) = rival.binding.nas() else {
            let stands = outranks_lease(rival.binding) && self.novelty == Novelty::Repeated;
            return if stands { Ruling::Yield } else { Ruling::Displace };
        };
        let is_other_nas = theirs.nas != self.nas;
        // A record may have been kept without saying so. So its arrival proves only an Interim alive, at another NAS.
        let alive_until = self.alive_until.or((is_other_nas && !self.is_over).then_some(self.at));
        let slack = if is_other_nas { SLACK / 2 } else { SLACK };
        if is_older && alive_until.is_none_or(|alive| alive <= rival.held.since + slack) {
            return Ruling::Yield;
        }
        let may_displace = !(is_older && self.is_over);
        if may_displace && (self.has_outlasted(rival) || rival.holders >= MAX_HOLDERS) {
            return Ruling::Displace;
        }
        let has_overlapped = self.novelty == Novelty::NewSession && self.previous + SLACK < rival.last_record;
        match (rival.binding.is_user(self.user), is_older) {
            (false, _) if is_other_nas && (is_older || has_overlapped || rival.held.is_shared) => Ruling::Share,
            (_, false) => Ruling::Displace,
            (false, true) if self.novelty == Novelty::Repeated && rival.held.is_shared => Ruling::Share,
            (false, true) if self.novelty == Novelty::Repeated && may_displace => Ruling::TakeBack,
            (false, true) if may_displace => Ruling::Displace,
            (_, true) => Ruling::Yield,
        }
    }

    /// Whether the rival has been silent for an hour, and for two of this session's intervals.
    pub fn has_outlasted(&self, rival: Rival<'_>) -> bool {
        rival.last_record + MEMORY.max(2 * self.at.since(self.previous)) < self.at
    }

    /// From when it holds the address: no earlier than another holder's last record. A first flow's holder, who is
    /// known only by the address, stood in for want of this claim.
    pub fn since<'a>(&self, prefix: Prefix, earlier: impl Iterator<Item = &'a PastAssignment>) -> Time {
        let nameless = Name::of_prefix(prefix);
        let others = earlier.filter(|past| past.user != *self.user && past.user != nameless && !past.is_shared);
        // When an address was added is only a guess, which is no reason to doubt when the last holder gave it up.
        let last_record = |past: &PastAssignment| past.last_record.filter(|_| self.novelty != Novelty::NewAddress);
        others.map(|past| last_record(past).unwrap_or(past.until).min(past.until)).fold(self.previous, Time::max)
    }
}

impl Ownership {
    /// Whether the list, a command or a NAS names the holder. A client that the list does not know takes nothing out of
    /// a wider prefix of theirs either.
    pub fn outranks_lease(&self, prefix: Prefix, is_listed: bool, bindings: &Bindings) -> bool {
        let contested = self.held_around(prefix).into_iter().filter(|held| *held == prefix || !is_listed);
        contested.flat_map(|held| self.rivals(held, bindings)).any(|slot| outranks_lease(&bindings[slot]))
    }

    /// From when a lease that began at `since` holds its address: no earlier than another holder was last heard of.
    pub fn reach_of_lease(&self, prefix: Prefix, since: Time) -> Time {
        let named = self.past.of(prefix).iter().filter(|past| past.user != Name::of_prefix(prefix));
        named.map(|past| past.last_record.unwrap_or(past.until).min(past.until)).fold(since, Time::max)
    }

    pub fn first_flow_claim(
        &self,
        portion: &Portion,
        login: Option<&Name>,
        bindings: &Bindings,
        now: Time,
    ) -> FirstFlowClaim {
        let prefix = portion.key.prefix();
        if let Some(slot) = self.holder(portion.key) {
            let holder = &bindings[slot];
            let is_own_guess = holder.origin == Origin::FirstFlow && self.holder_of(prefix) == Some(slot);
            let is_another = login.is_some_and(|login| !holder.is_user(login));
            let is_newer = portion.start >= holder.since || *holder.login() == Name::of_prefix(prefix);
            let replaces = is_own_guess && is_another && is_newer;
            return if replaces { FirstFlowClaim::Replaces(slot) } else { FirstFlowClaim::Nothing };
        }
        self.claim_of_free_address(portion, now)
    }

    /// A flow that ended before the last holder left is that holder's, and claims nothing.
    pub fn claim_of_free_address(&self, portion: &Portion, now: Time) -> FirstFlowClaim {
        match self.past.last(portion.key.prefix(), now) {
            Some(last) if portion.end < last.until => FirstFlowClaim::Nothing,
            Some(last) => FirstFlowClaim::Free { since: last.until },
            None => FirstFlowClaim::Free { since: portion.start },
        }
    }
}

fn outranks_lease(binding: &Binding) -> bool {
    matches!(binding.origin, Origin::List | Origin::Operator | Origin::Nas)
}
