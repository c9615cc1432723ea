//! Usage that comes after its holder's Stop has gone.

use std::time::Duration;

use types::{Name, StopReason, Unbilled};

use super::Engine;
use crate::portion::Portion;
use crate::session::{Payer, Phase, Slot, Stop, StopMode};

/// RouterOS keeps a flow for this long by default, so that a session's last flows come within it.
const LONGEST_GATHERING: Duration = Duration::from_secs(30 * 60);

impl Engine {
    /// The user's present session, or else one that gathers late usage. `None` at a limit.
    ///
    /// That one has no address, so that billing takes nothing from the address's next holder.
    pub(super) fn late_session(&mut self, payer: &Payer) -> Option<Slot> {
        let bindings = self.sessions.bindings();
        let present = bindings.by_user(&payer.user).find(|slot| bindings[*slot].has_session());
        if let Some(slot) = present.or_else(|| self.gathering(&payer.user)) {
            return Some(slot);
        }
        self.check_capacity().ok()?;
        let interval = Some(self.settings.accounting.interim_interval).filter(|interval| !interval.is_zero());
        let send_at = self.now.time + interval.map_or(LONGEST_GATHERING, |interval| interval.min(LONGEST_GATHERING));
        let identity = self.sources.identity(payer.source).clone();
        let slot = self.sessions.begin_gathering(payer, identity, send_at, self.now.time);
        self.timers.clear(slot);
        self.schedule(slot);
        Some(slot)
    }

    pub(super) fn charge_late(&mut self, payer: &Payer, portion: Portion) {
        let Some(slot) = self.late_session(payer) else {
            return self.leave_unbilled_at(portion.key, Unbilled::Limit, portion.usage);
        };
        for part in self.divide_at_boundaries(portion) {
            if self.credit(slot, part.usage, &part.groups, part.start) && self.may_hear_of_claims_late() {
                self.note_untold(slot, part);
            }
        }
    }

    /// A NAS has just told of the session's end, so billing hears of it when it would of any other.
    pub(super) fn hasten_late_session(&mut self, user: &Name) {
        if let Some(slot) = self.gathering(user) {
            self.sessions.gather_until(slot, self.now.time + self.settings.accounting.late_flow_wait);
            self.schedule(slot);
        }
    }

    /// Sends what is left of a binding that has ended: its held Stop, or the Start and the Stop of what it has gathered.
    pub(super) fn release_stop(&mut self, slot: Slot) {
        let held_at = self.sessions[slot].session().held_stop().map(|held| held.stop.at);
        self.bill_strays_apart(slot, &self.periods.open_for(slot), held_at);
        let finished = if self.sessions[slot].phase() == Phase::Gathering {
            let stop = Stop::new(StopReason::Unspecified, self.now.time);
            self.sessions.make_due(slot, self.now.time);
            self.sessions.stop(slot, stop, StopMode::AtOnce, &mut self.outbox, self.now).finished
        } else {
            self.sessions.release_stop(slot, &mut self.outbox, self.now)
        };
        self.log_finished(slot, finished);
        self.remove(slot);
    }

    fn gathering(&self, user: &Name) -> Option<Slot> {
        let bindings = self.sessions.bindings();
        bindings.by_user(user).find(|slot| bindings[*slot].phase() == Phase::Gathering)
    }
}
