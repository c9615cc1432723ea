//! Carrying out what the components decide, on the word of billing, an operator, a timer or a bulk job.

use std::net::SocketAddr;

use analytics::report::Event;
use bytes::Bytes;
use tracing::{debug, info, warn};
use types::{Addresses, SourceId, Space, StopReason, Time, Unbilled};

use super::Engine;
use crate::answers::Received;
use crate::auth::{Accept, AuthAnswer, Policy, SHORTEST_INTERVAL, Service};
use crate::bulk::{CHUNK, Fate, Job, SourceRestart};
use crate::directory::Key;
use crate::dyn_auth::{self, Ack, DynAuthRequest, Known, Nak, Order};
use crate::nas::{NasId, NasRestart};
use crate::operator::{self, Action, CommandError, StartRequest};
use crate::outbox::{self, RecordView, Refused, Seq};
use crate::ownership::Claimant;
use crate::session::{Due, Origin, Phase, Session, Slot, Stop, StopMode};
use crate::settings::{NoAnswer, Settings};
use crate::view::{BindingState, SessionView};

/// Billing's answers and requests.
impl Engine {
    pub(super) fn follow_outbox(&mut self) {
        let now = self.now.time;
        while let Some(event) = self.outbox.poll_event() {
            match event {
                outbox::Event::Acknowledged { session } => {
                    self.acknowledgements.note(self.sessions.bindings().by_session(session), session, now)
                }
                outbox::Event::Confirmed { session, total, was_pending } => {
                    self.ledger.acknowledge(was_pending + self.sessions.confirm(session, total));
                }
                outbox::Event::Left { session, seq } => self.sessions.record_left(session, seq),
                outbox::Event::Lost { reason, octets } => self.ledger.leave_unbilled(reason, octets),
                outbox::Event::StopSettled { seq } => {
                    self.auth.stop_settled(seq, self.settings.accounting.auth_sync_delay, now)
                }
                outbox::Event::Switched if self.settings.accounting.on_off => {
                    self.bulk.split_all(Stop::new(StopReason::Suspended, now))
                }
                outbox::Event::Switched => {}
                outbox::Event::Crossed { session } => {
                    let slot = self.sessions.bindings().by_session(session);
                    if let Some(slot) = slot.filter(|slot| self.sessions[*slot].has_session()) {
                        warn!(
                            "billing answered session {session} ahead of an unanswered Accounting-On; it starts anew"
                        );
                        self.split_session(slot, StopReason::Suspended);
                    }
                }
            }
        }
    }

    pub(super) fn take_auth_answer(&mut self, AuthAnswer { slot, question, accept }: AuthAnswer) {
        let binding = &self.sessions[slot];
        debug!("billing {} {}", if accept.is_some() { "accepts" } else { "rejects" }, binding.login());
        let space = binding.source.map(|source| self.sources.space(source)).unwrap_or_default();
        let Settings { auth, outbox, .. } = &self.settings;
        match accept.map(|reply| Accept::read(&reply, binding, space, auth, &outbox.vocabulary)) {
            Some(accept) => self.take_accept(slot, &accept, question.reason),
            None if question.has_open_row => self.ask_again_after_stop(slot, question.reason),
            None => self.reject(slot, StopReason::LostService),
        }
        self.schedule(slot);
    }

    pub(super) fn time_out_authorizations(&mut self) {
        while let Some(slot) = self.auth.poll_unanswered(self.settings.outbox.dead_after, self.now.time) {
            let policy =
                if self.settings.can_authorize() { self.settings.auth.on_no_answer } else { NoAnswer::Account };
            let outcome = match policy {
                NoAnswer::Retry => "it is asked again",
                NoAnswer::Account => "it is accounted anyway",
                NoAnswer::Stop => "it gets no session",
            };
            let login = self.sessions[slot].login();
            warn!("the Access-Request for {login} has no valid answer; {outcome}, by auth.on_no_answer");
            match policy {
                NoAnswer::Retry => continue,
                NoAnswer::Stop => {
                    self.auth.give_up(slot);
                    self.reject(slot, StopReason::NoAuthResponse);
                }
                NoAnswer::Account => {
                    self.auth.give_up(slot);
                    let again = self.now.time + self.settings.auth.remember_rejects.max(SHORTEST_INTERVAL);
                    self.sessions.edit(slot, |binding| binding.details_mut().ask_again = Some(again));
                    self.admit(slot);
                }
            }
            self.schedule(slot);
        }
    }

    pub(super) fn take_dyn_auth_request(&mut self, from: SocketAddr, datagram: &[u8]) -> Option<Bytes> {
        match self.dyn_auth.receive(from, datagram, &self.settings, self.now) {
            Received::Dropped => None,
            Received::Answered(answer) => Some(answer),
            Received::New(request) => {
                let outcome = self.obey(&request);
                Some(self.dyn_auth.answer(&request, outcome, self.now.time))
            }
        }
    }

    fn take_accept(&mut self, slot: Slot, accept: &Accept, asked_for: StopReason) {
        let binding = &self.sessions[slot];
        let mut last_stop = None;
        if let Some(reason) = accept.stop_reason(binding, asked_for).filter(|_| binding.has_session()) {
            last_stop = self.stop_session_now(slot, reason);
            self.prepare_authorizing(slot, None);
        }
        self.absorb_first_flows(slot, &accept.addresses);
        self.reassign(slot, accept.user.clone(), accept.addresses.clone(), last_stop);
        self.sessions.edit(slot, |binding| accept.grant(binding.details_mut(), self.now.time));
        if let Some(service) = accept.service {
            self.set_service(slot, service);
        }
        if accept.service != Some(Service::Off) {
            self.admit(slot);
        }
    }

    /// The subscriber's other addresses may be waiting for answers of their own. Their traffic joins this session.
    fn absorb_first_flows(&mut self, slot: Slot, addresses: &Addresses) {
        for prefix in addresses.prefixes() {
            let Some(other) = self.ownership.holder_of(prefix).filter(|other| *other != slot) else { continue };
            if (self.sessions[other].phase(), self.sessions[other].origin) == (Phase::Authorizing, Origin::FirstFlow) {
                self.flush(other);
                let open = self.periods.open_for(other);
                let times = [Time::ZERO].into_iter().chain(open.iter().map(|boundary| boundary.at));
                for (part, time) in self.sessions.take_unstarted_usage(other).parts(&open).into_iter().zip(times) {
                    let octets = part.usage.octets();
                    let refusal = self.credit_rated(slot, part, time).err();
                    self.book_refusal(slot, refusal, octets);
                }
                // So that it is not remembered as an earlier holder.
                self.suspend(other, Session::Rejected, Unbilled::Rejected);
                self.end_now(other, StopReason::UserRequest);
            }
        }
    }

    fn obey(&mut self, request: &DynAuthRequest) -> Result<Ack, Nak> {
        let vocabulary = &self.settings.outbox.vocabulary;
        let order = Order::read(&request.packet, vocabulary)?;
        let spaces: Vec<Space> = self.settings.all_spaces().map(|(space, _)| space).collect();
        let known =
            Known { directory: self.directory(), vocabulary, editions: self.outbox.editions(), spaces: &spaces };
        let slots = dyn_auth::identify(&request.packet.attributes, known)?;
        match order {
            Order::AuthorizeOnly if !self.settings.can_authorize() => return Err(Nak::UnsupportedService),
            Order::Reauthorize if !self.settings.can_authorize() => return Err(Nak::MissingAttribute),
            _ => {}
        }
        for &slot in &slots {
            // Traffic that came before the request is billed by the rules from before it.
            self.flush_and_wake(slot);
            match order {
                Order::Check => {}
                Order::Disconnect => {
                    info!("billing disconnects {}", self.sessions[slot].user);
                    self.disconnect(slot);
                }
                Order::Apply(policy) => self.apply_policy(slot, policy),
                Order::Reauthorize => self.authorize(slot, StopReason::CoaReauth, true),
                Order::AuthorizeOnly => {
                    self.authorize(slot, StopReason::CoaReauth, true);
                    self.auth.echo(slot, request.state());
                }
            }
        }
        match order {
            Order::Check => {
                let found = slots.iter().map(|slot| &self.sessions[*slot]).find(|binding| binding.has_session());
                Ok(Ack(Some(found.ok_or(Nak::NoSuchSession)?.session_id())))
            }
            Order::AuthorizeOnly => Err(Nak::RequestInitiated),
            _ => Ok(Ack(None)),
        }
    }

    fn apply_policy(&mut self, slot: Slot, policy: Policy) {
        let now = self.now.time;
        self.sessions.edit(slot, |binding| policy.amend_timers(binding.details_mut(), now));
        if policy.interim_interval.is_some() {
            self.timers.skip_interims(slot, now);
        }
        if let Some(service) = policy.service {
            self.set_service(slot, service);
            if service != Service::Off && matches!(self.sessions[slot].phase(), Phase::Off | Phase::Rejected) {
                self.admit(slot);
            }
        }
        self.schedule(slot);
    }
}

/// An operator's commands.
impl Engine {
    pub fn start_session(&mut self, request: &StartRequest) -> Result<SessionView, CommandError> {
        let now = self.now.time;
        let claim = request.claim(&self.settings, &self.classifier, self.directory(), now)?;
        self.check_capacity()?;
        if request.authorize && self.auth.len() >= self.settings.limits.pending_authorizations {
            return Err(CommandError::Full("limits.pending_authorizations"));
        }
        self.evict(&claim.addresses, Claimant { user: &claim.user, nas: None }, None, now);
        let slot = self.bind(claim);
        if request.authorize {
            self.authorize(slot, StopReason::Callback, true);
        } else {
            self.open(slot, now);
        }
        Ok(self.view().session(slot))
    }

    /// Returns each binding as it is afterwards; or, if its session is over, with the final counters.
    pub fn act(&mut self, key: &Key, action: Action) -> Result<Vec<SessionView>, CommandError> {
        let found = operator::find_of_one_user(key, self.directory())?;
        if action == Action::Reauthorize {
            operator::check_can_authorize(&self.settings)?;
        }
        for &slot in &found {
            self.flush_and_wake(slot);
        }
        let mut views = Vec::new();
        for slot in operator::select(&found, self.directory(), |binding| action.applies_to(binding))? {
            let before = self.view().session(slot);
            self.act_on(slot, action);
            views.push(match self.sessions.bindings().get(slot).map(|binding| binding.phase()) {
                None => SessionView { state: BindingState::Stopped, ..before },
                Some(Phase::Idle) => SessionView { state: BindingState::Idle, ..before },
                Some(_) => self.view().session(slot),
            });
        }
        Ok(views)
    }

    /// For a source that sends no RADIUS. Returns how many sessions stop.
    pub fn switch_source(&mut self, name: &str, on: bool) -> Result<usize, CommandError> {
        let source = operator::find_source(name, &self.sources)?;
        let restart = NasRestart { on, at: self.now.time };
        self.nas.restart(source, None, restart, self.now.time);
        Ok(self.restart_source(source, None, restart, StopMode::AtOnce))
    }

    /// Ends the back-off of one record, or of every parked one. Returns how many.
    pub fn retry_records(&mut self, seq: Option<Seq>) -> Result<usize, Refused> {
        let retried = self.outbox.retry(seq, self.now.time);
        self.follow_outbox();
        retried
    }

    pub fn drop_record(&mut self, seq: Seq) -> Result<RecordView, Refused> {
        let (dropped, stop) = self.outbox.drop_parked(seq, self.now)?;
        if let Some((session, user)) = stop {
            self.ledger.note_dropped_stop(session, user, self.now.time);
        }
        self.follow_outbox();
        Ok(dropped)
    }

    fn act_on(&mut self, slot: Slot, action: Action) {
        match action {
            Action::Stop(reason) => {
                info!("an operator stops {}", self.sessions[slot].user);
                self.end_now(slot, reason);
            }
            Action::Restart => {
                self.sessions.mark_active(slot, self.now.time);
                self.split_session(slot, StopReason::ChangeSessionId);
            }
            Action::Idle => self.go_idle(slot),
            Action::Interim => self.send_interim(slot),
            Action::Reauthorize => self.authorize(slot, StopReason::Callback, true),
        }
    }
}

/// Timers.
impl Engine {
    pub(super) fn meet_deadlines(&mut self) {
        for _ in 0..CHUNK {
            let Some(slot) = self.timers.poll(self.now.time) else { return };
            if self.sessions.bindings().get(slot).is_some() {
                self.meet_deadline(slot);
            }
            if self.sessions.bindings().get(slot).is_some() {
                self.schedule(slot);
            }
        }
    }

    fn meet_deadline(&mut self, slot: Slot) {
        self.flush(slot);
        match self.timers.what_is_due(slot, &self.timeouts(slot)) {
            None => {}
            Some(Due::ReleaseStop) => {
                self.defer_doubted_flows(slot);
                self.release_stop(slot);
            }
            Some(Due::Expire) => self.end_now(slot, StopReason::SessionExpired),
            Some(Due::GoIdle) => self.go_idle(slot),
            Some(Due::RenewAuthorization) => self.renew_authorization(slot),
            Some(Due::Interim) => {
                self.timers.skip_interims(slot, self.now.time);
                if !self.is_in_doubt(slot) {
                    self.send_interim(slot);
                }
            }
        }
    }

    /// The binding's authorization has run out, or its rejection is forgotten.
    fn renew_authorization(&mut self, slot: Slot) {
        match (self.sessions[slot].phase(), self.sessions[slot].origin) {
            (Phase::Rejected, Origin::FirstFlow) => self.end_now(slot, StopReason::LostService),
            // Its next traffic asks again.
            (Phase::Rejected, _) => self.suspend(slot, Session::Idle, Unbilled::Rejected),
            _ if self.settings.can_authorize() => self.authorize(slot, StopReason::SessionExpired, false),
            _ => self.sessions.edit(slot, |binding| binding.details_mut().ask_again = None),
        }
    }
}

/// Bulk jobs.
impl Engine {
    pub(super) fn do_bulk_work(&mut self) {
        if self.cut_deadline().is_some_and(|due| due <= self.now.time) {
            self.bulk.read_for_reports();
        }
        if let Some((job, from)) = self.bulk.next() {
            let (slots, next) = job.chunk(from, self.sessions.bindings());
            for slot in slots {
                self.warm_from(slot);
                if self.sessions.bindings().get(slot).is_some() {
                    self.do_job(job, slot);
                }
            }
            self.bulk.advance(job, next);
            if next.is_none() {
                self.finish_job(job);
            }
        } else if let Some(plan) = self.bulk.take_list() {
            self.apply_list_chunk(plan);
        } else if self.bulk.has_leases() {
            self.apply_lease_chunk();
        }
    }

    /// Returns how many sessions the source has. One with few bindings is done with at once.
    ///
    /// With a `nas`, only that one of its NASes has restarted. Billing knows them under one name, and is not told.
    pub(super) fn restart_source(
        &mut self,
        source: SourceId,
        nas: Option<NasId>,
        restart: NasRestart,
        mode: StopMode,
    ) -> usize {
        let accounting = self.settings.accounting;
        self.follow_nas_notices();
        let bindings = self.sessions.bindings();
        let nas_ip = self.sources.identity(Some(source)).ip;
        let is_shared =
            nas.is_some() || self.sources.shares_nas_ip(source) || bindings.census().is_shared(nas_ip, source);
        let barrier = (accounting.on_off && !is_shared).then_some(nas_ip);
        let NasRestart { on, at } = restart;
        let job = SourceRestart { source, nas, on, at, mode, barrier, always_stop: accounting.source_session_stop };
        let sessions = bindings.census().sessions_of(source);
        let name = self.sources.name(source);
        let state = if on { "on" } else { "off" };
        match nas.and_then(|nas| self.nas.name(nas)) {
            Some(nas) => info!("the NAS {nas} behind the source {name} is {state}: its sessions stopped"),
            None => info!("the source {name} is {state}: {sessions} sessions stopped"),
        }

        let (slots, next) = Job::RestartSource(job).chunk(0, bindings);
        if next.is_some() || self.bulk.is_restarting_source() {
            self.bulk.restart_source(job);
            return sessions;
        }
        let mut split = Vec::new();
        for slot in slots {
            if self.stop_for_restart(slot, &job) {
                split.push(slot);
            }
        }
        self.finish_job(Job::RestartSource(job));
        for slot in split {
            self.open(slot, self.now.time);
        }
        sessions
    }

    /// Returns whether the binding's next session is to start.
    fn stop_for_restart(&mut self, slot: Slot, restart: &SourceRestart) -> bool {
        let fate = restart.fate(&self.sessions[slot], self.now.time);
        match fate {
            Fate::Ends(stop, mode) => self.end(slot, stop, mode),
            Fate::Splits(stop, mode) => _ = self.stop_session(slot, stop, mode),
            Fate::Stays => {}
        }
        matches!(fate, Fate::Splits(..))
    }

    fn do_job(&mut self, job: Job, slot: Slot) {
        match job {
            Job::RestartSource(restart) => {
                if self.stop_for_restart(slot, &restart) {
                    self.open(slot, self.now.time);
                }
            }
            Job::ReadForReports if self.is_in_doubt(slot) => {}
            Job::ReadForReports => {
                self.log_reading(slot);
                self.sessions.settle_untold(slot);
            }
            Job::Review => self.review(slot),
            Job::StartAll => self.start_due_session(slot),
            Job::StopAll(_) | Job::ReportAll if self.bulk.is_shutting_down() && self.sessions[slot].is_closing() => {
                self.release_stop(slot)
            }
            Job::ReportAll => {
                self.announce_last_usage(slot);
                self.send_interim(slot);
            }
            Job::StopAll(stop) => {
                if self.bulk.is_shutting_down() {
                    self.announce_last_usage(slot);
                }
                if self.sessions[slot].phase() == Phase::Active {
                    self.stop_session(slot, stop, StopMode::AtOnce);
                    // It has had its place in the outbox, so the backlog's limit does not cost it the next session.
                    self.prepare_session(slot);
                }
            }
        }
    }

    fn finish_job(&mut self, job: Job) {
        match job {
            Job::RestartSource(restart) => {
                if restart.barrier.is_some() {
                    self.raise_barrier(Some(restart.source), restart.on);
                }
                self.commit_soon();
            }
            Job::ReadForReports => self.events.cut(self.reports_now()),
            Job::StopAll(_) => self.raise_barrier(None, !self.bulk.is_shutting_down()),
            Job::ReportAll | Job::StartAll | Job::Review => {}
        }
        if self.bulk.is_shutting_down() && matches!(job, Job::StopAll(_) | Job::ReportAll) {
            self.log_slices();
            self.events.log(|| Event::ShutDown);
        }
    }

    /// At a shutdown, usage must not stay behind in a session that billing has not heard of.
    fn announce_last_usage(&mut self, slot: Slot) {
        self.flush_and_wake(slot);
        if matches!(self.sessions[slot].session(), Session::Due(counters) if counters.has_traffic()) {
            self.sessions.announce(slot, &mut self.outbox, self.now);
        }
    }

    fn start_due_session(&mut self, slot: Slot) {
        let binding = &self.sessions[slot];
        match binding.session() {
            Session::Active(..) if binding.identity().billed != self.settings.has_billing() => {
                self.split_session(slot, StopReason::Suspended)
            }
            Session::Due(counters) => {
                if !counters.has_traffic() && binding.identity() != self.sources.identity(binding.source) {
                    self.prepare_session(slot);
                }
                self.sessions.make_due(slot, self.now.time);
                self.sessions.announce(slot, &mut self.outbox, self.now);
                self.schedule(slot);
            }
            _ => {}
        }
    }

    /// Holds a binding against the settings as they are now.
    fn review(&mut self, slot: Slot) {
        if self.sessions[slot].is_closing() {
            return;
        }
        self.take_addresses(slot);
        let is_metered = self.held_prefixes(slot).iter().any(|prefix| self.classifier.is_metered(*prefix));
        if is_metered || self.sessions[slot].addresses.is_empty() {
            self.review_groups(slot);
            if self.classifier.asks_for_packages() {
                self.update_meters(slot);
            }
            if !self.sessions[slot].details().restrictions.is_empty() {
                self.enforce(slot);
            }
            self.schedule(slot);
        } else {
            self.end_now(slot, StopReason::AdminReset);
        }
    }
}
