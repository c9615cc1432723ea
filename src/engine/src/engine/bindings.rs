//! The steps in a binding's life, each of which keeps its session in step with its meters.
//!
//! The rule throughout: a binding's meters are read before anything that decides whose their usage is.

use radius::Attributes;
use tracing::warn;
use types::{Addresses, Octets, Prefix, SessionId, SourceId, StopReason, Time, Unbilled};

use super::Engine;
use super::addresses::Release;
use crate::auth::{AfterStop, Question, Service};
use crate::operator::CommandError;
use crate::outbox::{Barrier, Seq};
use crate::session::{Binding, Claim, Grant, NasDetails, Origin, Phase, Session, Slot, Stop, StopMode, Timeouts};

/// Bindings whose addresses are looked up together.
const WARM_SLOTS: u32 = 128;

impl Engine {
    /// Whether a new binding and its session fit the limits. The log says so if not.
    pub(super) fn check_capacity(&self) -> Result<(), CommandError> {
        let limit = self.settings.limits.sessions;
        if self.sessions.bindings().len() >= limit {
            warn!("a new subscriber is refused: there are {limit} already; raise limits.sessions");
            return Err(CommandError::Full("limits.sessions"));
        }
        if self.outbox.has_capacity(self.settings.limits.backlog) {
            Ok(())
        } else {
            Err(CommandError::Full("limits.backlog"))
        }
    }

    /// Nobody may hold the addresses. The binding has no session yet.
    pub(super) fn bind(&mut self, mut claim: Claim) -> Slot {
        claim.details.package = claim.details.package.or_else(|| self.plans.package(&claim.user).cloned());
        self.review_quotas_of(&claim.user);
        let identity = self.sources.identity(claim.source).clone();
        let slot = self.sessions.bind(claim, identity, &self.settings.rating_groups, self.now.time);
        self.timers.clear(slot);
        self.take_addresses(slot);
        slot
    }

    /// Ends a binding with its session.
    pub(super) fn end(&mut self, slot: Slot, stop: Stop, mode: StopMode) {
        self.end_as_last_heard(slot, stop, mode, None);
    }

    /// The same where it may have ended at any time since it was `last_heard` of. A NAS's session knows that itself.
    pub(super) fn end_as_last_heard(&mut self, slot: Slot, stop: Stop, mode: StopMode, last_heard: Option<Time>) {
        let stop = Stop { at: stop.at.max(self.sessions[slot].since), ..stop };
        self.flush_and_wake(slot);
        self.start_unanswered(slot, stop.at);
        let record = self.stop_session(slot, stop, mode);
        self.auth.cancel(slot);
        self.coa_client.cancel(slot);
        let key = self.sessions[slot].nas().map(NasDetails::key);
        let restrictions = self.sessions[slot].details().restrictions.clone();
        let last_record =
            key.and_then(|key| self.nas.unbind(&key, slot, stop, restrictions, self.now.time)).or(last_heard);
        self.give_up_addresses(slot, &Addresses::default(), Release { at: stop.at, last_record, stop: record });
        self.route_via(slot, None);
        if self.sessions[slot].is_closing() {
            self.schedule(slot);
        } else {
            self.remove(slot);
        }
    }

    pub(super) fn remove(&mut self, slot: Slot) {
        self.accounts.unlink(slot);
        self.sessions.remove(slot);
    }

    pub(super) fn end_now(&mut self, slot: Slot, reason: StopReason) {
        self.end(slot, Stop::new(reason, self.now.time), StopMode::AtOnce);
    }

    pub(super) fn held_stop(&self) -> StopMode {
        StopMode::Held(self.settings.accounting.late_flow_wait)
    }

    /// Starts the binding's next session, unless the backlog is at its limit.
    pub(super) fn open(&mut self, slot: Slot, at: Time) {
        if self.sessions[slot].phase() != Phase::Authorizing {
            if !self.outbox.has_capacity(self.settings.limits.backlog) {
                self.suspend(slot, Session::Idle, Unbilled::Limit);
                return self.schedule(slot);
            }
            self.prepare_session(slot);
        }
        self.make_due(slot, at);
        self.review_groups(slot);
        if !self.bulk.holds_starts() {
            self.sessions.announce(slot, &mut self.outbox, self.now);
        }
        self.schedule(slot);
    }

    fn make_due(&mut self, slot: Slot, at: Time) {
        self.count_collected_for_quotas(slot);
        // Its usage goes into a period that is open, and so must its row.
        let at = if self.sessions.has_rows_by_period { at.max(self.periods.closed_until(slot)) } else { at };
        self.sessions.make_due(slot, at);
    }

    pub(super) fn prepare_session(&mut self, slot: Slot) {
        let identity = self.sources.identity(self.sessions[slot].source).clone();
        self.sessions.prepare(slot, identity, self.now.time);
    }

    pub(super) fn prepare_authorizing(&mut self, slot: Slot, after: Option<Seq>) {
        let identity = self.sources.identity(self.sessions[slot].source).clone();
        self.sessions.prepare_authorizing(slot, identity, after, self.now.time);
    }

    /// Traffic for an idle binding starts its next session.
    pub(super) fn wake(&mut self, slot: Slot) {
        if self.sessions[slot].nas().is_none() {
            self.repeat_restrictions(slot);
        }
        let binding = &self.sessions[slot];
        let has_expired = binding.details().ask_again.is_some_and(|at| at <= self.now.time);
        let must_ask = binding.grant().is_some() && (self.settings.accounting.auth_sync || has_expired);
        if must_ask && self.settings.can_authorize() {
            self.authorize(slot, StopReason::Callback, true);
        } else {
            self.open(slot, self.now.time);
        }
    }

    pub(super) fn send_interim(&mut self, slot: Slot) {
        self.flush(slot);
        let binding = &self.sessions[slot];
        if binding.phase() == Phase::Active
            && !self.holds_interims(slot)
            && (binding.waiting().is_some() || self.outbox.has_capacity(self.settings.limits.backlog))
        {
            self.sessions.send_interim(slot, &mut self.outbox, self.now);
        }
    }

    /// Stops the session, if there is one, and keeps the binding. Returns the Stop's place in the outbox.
    pub(super) fn stop_session(&mut self, slot: Slot, stop: Stop, mode: StopMode) -> Option<Seq> {
        self.flush(slot);
        self.cross_boundaries_before_stop(slot, stop.at);
        let stopped = self.sessions.stop(slot, stop, mode, &mut self.outbox, self.now);
        if let Some((reason, octets)) = stopped.unbilled {
            self.leave_unbilled_for(slot, reason, octets);
        }
        self.log_finished(slot, stopped.finished);
        stopped.record
    }

    pub(super) fn stop_session_now(&mut self, slot: Slot, reason: StopReason) -> Option<Seq> {
        self.stop_session(slot, Stop::new(reason, self.now.time), StopMode::AtOnce)
    }

    /// Stops the session with its final counters, and starts the next from zero.
    pub(super) fn split_session(&mut self, slot: Slot, reason: StopReason) {
        self.stop_session_now(slot, reason);
        self.open(slot, self.now.time);
    }

    /// What the idle timeout does depends on who made the binding.
    pub(super) fn go_idle(&mut self, slot: Slot) {
        match self.sessions[slot].origin {
            Origin::Nas | Origin::Late => {}
            Origin::FirstFlow => self.end_now(slot, StopReason::IdleTimeout),
            Origin::List | Origin::Operator | Origin::Dhcp => {
                self.auth.cancel(slot);
                self.stop_session_now(slot, StopReason::IdleTimeout);
            }
        }
    }

    /// Records an Accounting-On or Off for a source, or for the gateway.
    pub(super) fn raise_barrier(&mut self, source: Option<SourceId>, on: bool) {
        if self.settings.accounting.on_off && self.settings.has_billing() {
            let identity = self.sources.identity(source).clone();
            self.sessions.raise_barrier(
                identity,
                Barrier { on, bars_all: source.is_none() },
                &mut self.outbox,
                self.now,
            );
        }
    }

    /// Sends an Access-Request for the binding. Under `auth_sync` its session first stops, for `reason`.
    pub(super) fn authorize(&mut self, slot: Slot, reason: StopReason, is_urgent: bool) {
        self.sessions.edit(slot, |binding| {
            let grant = Grant {
                asks_as: binding.user.clone(),
                own_addresses: binding.addresses.len(),
                passed_on: Attributes::default(),
                accepted: false,
                is_admitted: binding.has_session()
                    || binding.phase() == Phase::Idle && binding.session_id() != SessionId::default(),
            };
            binding.details_mut().grant.get_or_insert(grant);
        });
        if self.settings.accounting.auth_sync && self.sessions[slot].has_session() {
            self.stop_session_now(slot, reason);
        }
        match self.sessions[slot].phase() {
            Phase::Authorizing if self.auth.is_asking(slot) => return,
            Phase::Idle | Phase::Off | Phase::Rejected => {
                self.flush(slot);
                self.prepare_authorizing(slot, self.sessions[slot].waiting());
                self.update_meters(slot);
            }
            _ => {}
        }
        self.ask(slot, reason, is_urgent);
        self.schedule(slot);
    }

    /// Billing may have rejected the binding only for our own open row, as FreeRADIUS does under Simultaneous-Use.
    pub(super) fn ask_again_after_stop(&mut self, slot: Slot, reason: StopReason) {
        if self.sessions[slot].phase() != Phase::Authorizing {
            self.stop_session_now(slot, StopReason::LostService);
            self.prepare_authorizing(slot, self.sessions[slot].waiting());
            self.update_meters(slot);
        }
        self.auth.ask(slot, Question { reason, is_urgent: true, has_open_row: false }, self.last_stop(slot));
    }

    /// A subscriber with a row or a lease stays, and starts the next session with the next traffic.
    pub(super) fn disconnect(&mut self, slot: Slot) {
        let binding = &self.sessions[slot];
        if !matches!(binding.origin, Origin::List | Origin::Dhcp) {
            return self.end_now(slot, StopReason::CoaDisconnect);
        }
        if binding.has_session() {
            self.auth.cancel(slot);
            self.stop_session_now(slot, StopReason::CoaDisconnect);
            if self.sessions[slot].grant().is_some() {
                self.sessions.edit(slot, |binding| binding.details_mut().ask_again = Some(self.now.time));
            }
        }
    }

    /// Starts a session for a binding that has none, on billing's word.
    pub(super) fn admit(&mut self, slot: Slot) {
        self.set_admitted(slot, true);
        if self.sessions[slot].has_session() {
            return;
        }
        self.flush(slot);
        let has_waited = self.sessions[slot].phase() == Phase::Authorizing;
        self.open(slot, self.now.time);
        // If it was idle before it was asked about, the new session gets its full time.
        if !has_waited || self.timeouts(slot).idle().is_some_and(|idle| idle <= self.now.time) {
            self.sessions.mark_active(slot, self.now.time);
        }
        if !self.sessions[slot].has_groups {
            self.sessions.clear_groups(slot);
        }
        self.update_meters(slot);
    }

    /// Leaves the binding without a session, because billing has refused it or has not answered.
    pub(super) fn reject(&mut self, slot: Slot, reason: StopReason) {
        self.withhold(slot, reason, Session::Rejected, Unbilled::Rejected);
        let forget_at = self.now.time + self.settings.auth.remember_rejects;
        self.sessions.edit(slot, |binding| {
            binding.details_mut().ask_again = Some(forget_at);
            binding.has_groups = false;
        });
        self.update_meters(slot);
    }

    /// Turns accounting on or off, and the rating groups with it.
    pub(super) fn set_service(&mut self, slot: Slot, service: Service) {
        match service {
            Service::Off => {
                self.auth.cancel(slot);
                self.withhold(slot, StopReason::LostService, Session::Off, Unbilled::ServiceOff);
                self.update_meters(slot);
            }
            Service::On { rating_groups } => {
                self.sessions.edit(slot, |binding| {
                    binding.wants_groups = Some(rating_groups);
                    binding.details_mut().groups_by_billing = true;
                });
                self.review_groups(slot);
            }
        }
    }

    /// Gives or takes the binding's rating groups, as its wish and `max_subs` allow.
    pub(super) fn review_groups(&mut self, slot: Slot) {
        let is_granted = self.sessions.may_have_groups(&self.sessions[slot], &self.settings.rating_groups);
        if is_granted == self.sessions[slot].has_groups {
            return;
        }
        self.flush(slot);
        if !is_granted && self.sessions[slot].counters().is_some_and(|counters| !counters.groups.is_empty()) {
            // The groups' last figures, since the Stop will not bring them.
            self.send_interim(slot);
        }
        self.sessions.settle_untold(slot);
        self.sessions.edit(slot, |binding| binding.has_groups = is_granted);
        self.update_meters(slot);
    }

    /// Rebuilds what is not stored: who holds which address, the meters, the timers and the Access-Requests.
    pub(super) fn resume_bindings(&mut self) {
        for prefix in self.ownership.past.all().map(|(prefix, _)| prefix).collect::<Vec<Prefix>>() {
            self.update_meter(prefix);
        }
        for slot in (0..self.sessions.bindings().end()).map(Slot) {
            self.warm_from(slot);
            if self.sessions.bindings().get(slot).is_some() {
                self.resume_binding(slot);
            }
        }
    }

    /// Prepares for work on the bindings from `slot` on, whose look-ups would each wait for memory.
    pub(super) fn warm_from(&self, slot: Slot) {
        if slot.0.is_multiple_of(WARM_SLOTS) {
            let (bindings, _) = self.sessions.bindings().page(slot.0, WARM_SLOTS);
            let keys = self.ownership.warm_prefixes(bindings.flat_map(|(_, binding)| binding.addresses.prefixes()));
            self.meters.lock().warm(&keys);
        }
    }

    pub(super) fn route_via(&mut self, slot: Slot, via: Option<SourceId>) {
        if self.sessions[slot].via != via {
            let before = self.sessions.set_via(slot, via);
            self.sources.reroute(before, via);
        }
    }

    pub(super) fn schedule(&mut self, slot: Slot) {
        let timeouts = Timeouts {
            binding: &self.sessions[slot],
            is_asking: self.auth.is_asking(slot),
            interims_wait_until: self.interims_wait_until(slot),
            accounting: &self.settings.accounting,
            sources: &self.sources,
            now: self.now.time,
        };
        self.timers.schedule(slot, &timeouts);
    }

    pub(super) fn timeouts(&self, slot: Slot) -> Timeouts<'_> {
        Timeouts {
            binding: &self.sessions[slot],
            is_asking: self.auth.is_asking(slot),
            interims_wait_until: self.interims_wait_until(slot),
            accounting: &self.settings.accounting,
            sources: &self.sources,
            now: self.now.time,
        }
    }

    /// It stands in the books under the binding's first address.
    pub(super) fn leave_unbilled_for(&mut self, slot: Slot, reason: Unbilled, octets: Octets) {
        match self.sessions[slot].addresses.prefixes().next() {
            Some(first) => self.ledger.leave_unbilled_at(first, reason, octets, self.now.time),
            None => self.ledger.leave_unbilled(reason, octets),
        }
    }

    /// What a session that had not started has collected is left unbilled for `reason`.
    pub(super) fn suspend(&mut self, slot: Slot, session: Session, reason: Unbilled) {
        let collected = self.sessions.suspend(slot, session);
        self.leave_unbilled_for(slot, reason, collected);
    }

    fn withhold(&mut self, slot: Slot, reason: StopReason, session: Session, unbilled: Unbilled) {
        self.flush(slot);
        if self.sessions[slot].has_session() {
            self.stop_session_now(slot, reason);
        }
        self.suspend(slot, session, unbilled);
        self.set_admitted(slot, false);
    }

    /// Under `auth_sync` the request waits until billing has the last Stop for these addresses and this user.
    fn ask(&mut self, slot: Slot, reason: StopReason, is_urgent: bool) {
        let is_waiting = self.sessions[slot].phase() == Phase::Authorizing;
        let last_stop = self.last_stop(slot).filter(|_| is_waiting);
        let after = last_stop.filter(|_| self.settings.accounting.auth_sync);
        let has_open_row = !is_waiting || after.is_none() && last_stop.is_some_and(|last| last.is_unsettled);
        self.auth.ask(slot, Question { reason, is_urgent, has_open_row }, after);
    }

    fn last_stop(&self, slot: Slot) -> Option<AfterStop> {
        let bindings = self.sessions.bindings();
        let binding = &bindings[slot];
        let on_addresses =
            binding.addresses.prefixes().filter_map(|own| self.ownership.past.last(own, self.now.time)?.stop);
        let closing = bindings.by_user(&binding.user).map(|other| &bindings[other]).filter(|other| other.is_closing());
        let stops = on_addresses.chain(closing.filter_map(Binding::waiting)).chain(binding.waiting());
        stops.map(|stop| AfterStop { is_unsettled: self.outbox.is_unsettled(stop), stop }).max()
    }

    /// A subscriber whom billing has been accounting leaves while it is asked again. The traffic since is owed.
    fn start_unanswered(&mut self, slot: Slot, end: Time) {
        let binding = &self.sessions[slot];
        let Session::Authorizing(counters) = binding.session() else { return };
        if binding.is_admitted() && counters.has_traffic() {
            self.make_due(slot, counters.started.min(end));
            if !self.sessions[slot].has_groups {
                self.sessions.clear_groups(slot);
            }
        }
    }

    fn set_admitted(&mut self, slot: Slot, is_admitted: bool) {
        if self.sessions[slot].grant().is_some() {
            self.sessions.edit(slot, |binding| {
                if let Some(grant) = &mut binding.details_mut().grant {
                    grant.is_admitted = is_admitted;
                }
            });
        }
    }

    fn resume_binding(&mut self, slot: Slot) {
        let binding = &self.sessions[slot];
        self.sources.reroute(None, binding.via);
        let phase = binding.phase();
        match phase {
            Phase::Closing | Phase::Gathering => return self.schedule(slot),
            // Its last session was abandoned.
            Phase::Due if binding.session_id() == SessionId::default() => self.prepare_session(slot),
            Phase::Authorizing if binding.session_id() == SessionId::default() => self.prepare_authorizing(slot, None),
            _ => {}
        }
        self.take_addresses(slot);
        if self.timeouts(slot).expiry().is_some_and(|expiry| expiry <= self.now.time) {
            // Its NAS could not be heard meanwhile, or the clock was set forward.
            self.sessions.mark_active(slot, self.now.time);
        }
        if phase == Phase::Authorizing {
            self.ask(slot, StopReason::Callback, false);
        }
    }
}
