//! Which claim to an address wins.
//!
//! The latest claim wins, and ends the binding that held the address, with these exceptions:
//! - A NAS's claim yields to another NAS session that began later.
//! - A first flow takes only what is free, or what another first flow took under another login.
//! - An entry of the list yields to a NAS's session of the same user; see [`crate::list`].
//! - An operator must ask to replace a holder; see [`crate::operator`].

use std::time::Duration;

use types::{Addresses, Name, SourceId, StopReason, Time};

use super::{Ownership, Portion};
use crate::session::{Binding, Bindings, Origin, Slot, StopMode};

/// Who takes an address.
#[derive(Clone, Copy)]
pub struct Claimant<'a> {
    pub user: &'a Name,
    /// The source whose NAS makes the claim, if one does.
    pub nas: Option<SourceId>,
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

impl Ownership {
    /// Whether a NAS session that began after `time` holds one of `addresses`.
    pub fn has_nas_holder_since(&self, addresses: &Addresses, time: Time, bindings: &Bindings) -> bool {
        let mut rivals = addresses.prefixes().filter_map(|prefix| self.rival(prefix, bindings));
        rivals.any(|slot| bindings[slot].origin == Origin::Nas && time < bindings[slot].since)
    }

    pub fn first_flow_claim(&self, portion: &Portion<'_>, bindings: &Bindings, now: Time) -> FirstFlowClaim {
        let prefix = self.meter_size.prefix(portion.key);
        if let Some(slot) = self.holder(portion.key) {
            let holder = &bindings[slot];
            let is_own_guess = holder.origin == Origin::FirstFlow && self.holder_of(prefix) == Some(slot);
            let is_another = portion.login.is_some_and(|login| !holder.is_user(login));
            let is_newer = portion.start >= holder.since || *holder.login() == Name::of_prefix(prefix);
            let replaces = is_own_guess && is_another && is_newer;
            return if replaces { FirstFlowClaim::Replaces(slot) } else { FirstFlowClaim::Nothing };
        }
        self.claim_of_free_address(portion, now)
    }

    /// A flow that ended before the last holder left is that holder's, and claims nothing.
    pub fn claim_of_free_address(&self, portion: &Portion<'_>, now: Time) -> FirstFlowClaim {
        match self.last(self.meter_size.prefix(portion.key), now) {
            Some(last) if portion.end < last.until => FirstFlowClaim::Nothing,
            Some(last) => FirstFlowClaim::Free { since: last.until },
            None => FirstFlowClaim::Free { since: portion.start },
        }
    }
}
