//! The steps in a binding's life, each of which keeps its addresses, its meters and its session in step.
//!
//! The rule throughout: a binding's meters are read before anything that decides whose their usage is.

use ipnet::IpNet;
use radius::Attributes;
use smallvec::SmallVec;
use tracing::warn;
use types::{Addresses, Name, Octets, SessionId, SourceId, StopReason, Time, Unbilled, show_prefix};

use super::Engine;
use crate::auth::{AfterStop, Service};
use crate::events;
use crate::meter::{Assignment, Holder};
use crate::operator::CommandError;
use crate::outbox::{Barrier, Seq};
use crate::ownership::{Claimant, PastAssignment};
use crate::session::{Claim, Finished, Grant, Origin, Phase, Session, Slot, Stop, StopMode, Timeouts};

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
    pub(super) fn bind(&mut self, claim: Claim) -> Slot {
        let identity = self.sources.identity(claim.source).clone();
        let slot = self.sessions.bind(claim, identity, &self.settings.rating_groups, self.now.time);
        self.timers.clear(slot);
        self.take_addresses(slot);
        slot
    }

    /// Ends whoever holds one of `addresses`, but for `except`.
    pub(super) fn evict(&mut self, addresses: &Addresses, claimant: Claimant<'_>, except: Option<Slot>, at: Time) {
        for prefix in addresses.prefixes() {
            let rival = self.ownership.rival(prefix, self.sessions.bindings());
            if let Some(holder) = rival.filter(|holder| Some(*holder) != except) {
                let (reason, mode) =
                    claimant.displaces(&self.sessions[holder], self.settings.accounting.late_flow_wait);
                self.end(holder, Stop::new(reason, at), mode);
            }
        }
    }

    /// Ends a binding with its session.
    pub(super) fn end(&mut self, slot: Slot, stop: Stop, mode: StopMode) {
        let stop = Stop { at: stop.at.max(self.sessions[slot].since), ..stop };
        self.flush_and_wake(slot);
        let really_held = self.sessions[slot].phase() != Phase::Rejected;
        let record = self.stop_session(slot, stop, mode);
        self.auth.cancel(slot);
        let binding = &self.sessions[slot];
        if let Some((source, nas)) = binding.source.zip(binding.nas()) {
            self.nas.binding_ended(source, &nas.session_id, binding.session_id(), stop, self.now.time);
        }
        let past = really_held.then(|| PastAssignment::of(binding, binding.login(), stop.at, record));
        for prefix in self.held_prefixes(slot) {
            self.give_up_address(slot, prefix, past.as_ref());
        }
        self.route_via(slot, None);
        if self.sessions[slot].is_closing() {
            self.schedule(slot);
        } else {
            self.sessions.remove(slot);
        }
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
        self.sessions.make_due(slot, at);
        self.review_groups(slot);
        if !self.bulk.holds_starts() {
            self.sessions.announce(slot, &mut self.outbox, self.now);
        }
        self.schedule(slot);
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
            && (binding.waiting().is_some() || self.outbox.has_capacity(self.settings.limits.backlog))
        {
            self.sessions.send_interim(slot, &mut self.outbox, self.now);
        }
    }

    /// Stops the session, if there is one, and keeps the binding. Returns the Stop's place in the outbox.
    pub(super) fn stop_session(&mut self, slot: Slot, stop: Stop, mode: StopMode) -> Option<Seq> {
        self.flush(slot);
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
            Origin::Nas => {}
            Origin::FirstFlow => self.end_now(slot, StopReason::IdleTimeout),
            Origin::List | Origin::Operator => {
                self.auth.cancel(slot);
                self.stop_session_now(slot, StopReason::IdleTimeout);
            }
        }
    }

    pub(super) fn release_stop(&mut self, slot: Slot) {
        let finished = self.sessions.release_stop(slot, &mut self.outbox, self.now);
        self.log_finished(slot, finished);
        self.sessions.remove(slot);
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

    /// Starts a session for a binding that has none, on billing's word.
    pub(super) fn admit(&mut self, slot: Slot) {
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
        self.sessions.edit(slot, |binding| binding.has_groups = is_granted);
        self.update_meters(slot);
    }

    /// Gives a binding another user or other addresses. Whoever holds those loses them.
    pub(super) fn reassign(&mut self, slot: Slot, user: Name, addresses: Addresses, last_stop: Option<Seq>) {
        let now = self.now.time;
        self.flush(slot);
        self.evict(&addresses, Claimant { user: &user, nas: None }, Some(slot), now);
        let binding = &self.sessions[slot];
        // An Accept that first names the subscriber behind an address brings no new holder.
        let has_new_holder = binding.user != user && binding.user != *binding.login();
        let past = PastAssignment::of(binding, &binding.user, now, last_stop);
        for held in self.held_prefixes(slot) {
            if has_new_holder || !addresses.prefixes().any(|prefix| self.settings.meter_size.widen(prefix) == held) {
                self.give_up_address(slot, held, Some(&past));
            }
        }
        self.sessions.edit(slot, |binding| {
            binding.user = user;
            binding.addresses = addresses;
            if has_new_holder {
                binding.since = now;
            }
        });
        self.take_addresses(slot);
    }

    /// The binding takes those of its addresses that are metered and free.
    pub(super) fn take_addresses(&mut self, slot: Slot) {
        for prefix in self.sessions[slot].addresses.clone().prefixes() {
            if self.classifier.is_metered(prefix) && self.ownership.holder_of(prefix).is_none() {
                self.take_address(slot, self.settings.meter_size.widen(prefix));
            } else if let Some(holder) = self.ownership.neighbour(prefix, self.sessions.bindings())
                && holder != slot
            {
                self.warn_of_shared_meter(prefix, holder, slot);
            }
        }
        self.update_package(slot);
    }

    /// A Stop has come after its addresses passed on, and tells when its session really held them.
    pub(super) fn correct_past(&mut self, addresses: &Addresses, stated: &PastAssignment) {
        self.sessions.backdate_stop(stated.session, stated.until, self.now);
        for prefix in addresses.prefixes().filter(|prefix| self.classifier.is_metered(*prefix)) {
            self.ownership.correct(prefix, stated, self.sessions.bindings(), self.now.time);
            let prefix = self.settings.meter_size.widen(prefix);
            let assignment = match self.ownership.holder_of(prefix) {
                Some(slot) => Assignment { contested: true, ..self.assignment(slot) },
                None => Assignment::released(stated.until),
            };
            self.meters.lock().assign(prefix, assignment);
        }
    }

    /// Rebuilds what is not stored: who holds which address, the meters, the timers and the Access-Requests.
    pub(super) fn resume_bindings(&mut self) {
        for (prefix, past) in self.ownership.all_past() {
            let until = past.last().map_or(self.now.time, |last| last.until);
            self.meters.lock().assign(prefix, Assignment::released(until));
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

    /// Brings the meters up to date with what the binding needs of them.
    pub(super) fn update_meters(&mut self, slot: Slot) {
        let assignment = self.assignment(slot);
        for prefix in self.held_prefixes(slot) {
            self.meters.lock().assign(prefix, assignment);
        }
        self.update_package(slot);
    }

    pub(super) fn held_prefixes(&self, slot: Slot) -> SmallVec<[IpNet; 2]> {
        self.ownership.held_by(slot, &self.sessions[slot].addresses)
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
            accounting: &self.settings.accounting,
            sources: &self.sources,
            now: self.now.time,
        }
    }

    /// It stands in the books under the binding's first address.
    pub(super) fn leave_unbilled_for(&mut self, slot: Slot, reason: Unbilled, octets: Octets) {
        match self.sessions[slot].addresses.prefixes().next() {
            Some(first) => {
                self.ledger.leave_unbilled_at(self.settings.meter_size.widen(first), reason, octets, self.now.time)
            }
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
    }

    /// Under `auth_sync` the request waits until billing has the last Stop for these addresses.
    fn ask(&mut self, slot: Slot, reason: StopReason, is_urgent: bool) {
        let binding = &self.sessions[slot];
        let mut after = None;
        if self.settings.accounting.auth_sync && binding.phase() == Phase::Authorizing {
            let earlier = binding.addresses.prefixes().filter_map(|own| self.ownership.last(own, self.now.time)?.stop);
            let stops = earlier.chain(binding.waiting());
            after = stops.map(|stop| AfterStop { is_unsettled: self.outbox.is_unsettled(stop), stop }).max();
        }
        self.auth.ask(slot, reason, is_urgent, after);
    }

    fn resume_binding(&mut self, slot: Slot) {
        let binding = &self.sessions[slot];
        self.sources.reroute(None, binding.via);
        let phase = binding.phase();
        match phase {
            Phase::Closing => return self.schedule(slot),
            // Its last session was abandoned.
            Phase::Due if binding.session_id() == SessionId::default() => self.prepare_session(slot),
            Phase::Authorizing if binding.session_id() == SessionId::default() => self.prepare_authorizing(slot, None),
            _ => {}
        }
        // Bindings are restored in the order of their slots, and a shared meter belongs to the one that came first.
        for prefix in self.sessions[slot].addresses.prefixes() {
            let neighbour = self.ownership.neighbour(prefix, self.sessions.bindings());
            if let Some(later) = neighbour.filter(|other| self.sessions[*other].since > self.sessions[slot].since) {
                self.ownership.release(prefix);
                self.warn_of_shared_meter(prefix, slot, later);
            }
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

    fn take_address(&mut self, slot: Slot, prefix: IpNet) {
        let is_within_another = self.ownership.nearest_holder(prefix).is_some();
        if is_within_another {
            self.flush_prefix(prefix);
        }
        self.ownership.assign(prefix, slot);
        let contested = is_within_another || self.ownership.was_held(prefix);
        self.meters.lock().assign(prefix, Assignment { contested, ..self.assignment(slot) });
    }

    /// Flush the binding first. Without a `past`, it never really held the address, and nothing is remembered.
    fn give_up_address(&mut self, slot: Slot, prefix: IpNet, past: Option<&PastAssignment>) {
        let now = self.now.time;
        self.ownership.release(prefix);
        self.traffic.release_package(prefix, past.map_or(now, |past| past.until));
        let Some(past) = past else {
            let mut meters = self.meters.lock();
            meters.assign(prefix, Assignment { holder: None, since: now, contested: false });
            meters.forget(prefix);
            return self.traffic.forget_package(prefix);
        };
        self.meters.lock().assign(prefix, Assignment::released(past.until));
        self.events.log(|| events::held(&self.sessions[slot], prefix, past, &self.sources, self.now));
        self.ownership.remember(prefix, past.clone(), now);
    }

    fn assignment(&self, slot: Slot) -> Assignment {
        let binding = &self.sessions[slot];
        let login = (binding.origin == Origin::FirstFlow).then(|| binding.login());
        let holder = Holder::new(binding.keeps_groups(self.settings.rating_groups.are_on()), login);
        Assignment { holder: Some(holder), since: binding.since, contested: false }
    }

    fn update_package(&self, slot: Slot) {
        if !self.settings.traffic.by_package {
            return;
        }
        let binding = &self.sessions[slot];
        for prefix in self.held_prefixes(slot) {
            let others = self.ownership.past(prefix, self.now.time).filter(|(_, past)| past.user != binding.user);
            let from = others.map(|(_, past)| past.until).max().unwrap_or_default();
            self.traffic.assign_package(prefix, binding.package(), from, self.now.time);
        }
    }

    fn log_finished(&mut self, slot: Slot, finished: Option<Finished>) {
        if let Some(finished) = finished {
            self.events.log(|| events::finished(&self.sessions[slot], &finished, &self.sources));
        }
    }

    fn warn_of_shared_meter(&self, prefix: IpNet, holder: Slot, other: Slot) {
        let holder = &self.sessions[holder].user;
        warn!(
            "{holder} and {} have addresses in {}, which is one meter, and all its traffic is billed to {holder}; \
             raise subscribers.ipv6_prefix_length to tell them apart",
            self.sessions[other].user,
            show_prefix(self.settings.meter_size.widen(prefix))
        );
    }
}
