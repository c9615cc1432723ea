//! The steps in the life of a binding and its sessions: bind, open, report, stop, roll over, end.

use ipnet::IpNet;
use tracing::{debug, warn};
use types::{Addresses, Groups, Name, SessionId, SourceId, Stamp, StopReason, Time, Unbilled};

use super::Engine;
use super::binding::{Binding, Closing, Details, NO_RECORD, Origin, Session, State, Stop};
use super::table::Slot;
use crate::outbox::{Barrier, Body, Kind, Record, Report, Seq};

/// A stamp further ahead of the clock than this came from a wrong clock, and holds nothing back.
const STAMP_TRUST: u32 = 86_400;
/// Records that wait for a failing disk before new sessions are refused.
const MAX_UNWRITTEN: usize = 200_000;

/// What a binding is made from.
pub struct Claim {
    pub user: Name,
    pub addresses: Addresses,
    pub origin: Origin,
    pub source: Option<SourceId>,
    pub since: Time,
    pub wants_groups: Option<bool>,
    pub details: Option<Box<Details>>,
}

/// How a binding's last session is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    AtOnce,
    /// The Stop waits for late flows.
    Held,
    /// There is no Stop: a barrier closes the session.
    Silent,
}

impl Engine {
    /// Whether a new binding and its session fit the limits. The log says so if not.
    pub(super) fn has_room_for_binding(&self) -> bool {
        let limit = self.settings.limits.sessions;
        if self.table.len() >= limit {
            warn!("a new subscriber is refused: there are {limit} already; raise limits.sessions");
        }
        self.table.len() < limit && self.has_room_in_outbox()
    }

    /// Nobody may hold the addresses. The binding has no session yet.
    pub(super) fn bind(&mut self, claim: Claim) -> Slot {
        let Claim { user, addresses, origin, source, since, wants_groups, details } = claim;
        let session = Session::new(SessionId::default(), self.sources.nas(source).clone(), since);
        let slot = self.table.insert(Binding {
            user,
            addresses,
            origin,
            source,
            since,
            state: State::Idle,
            session,
            last_active: self.now.time,
            via: None,
            wants_groups,
            has_groups: false,
            details,
            due: 0,
        });
        if self.may_have_groups(&self.table[slot]) {
            self.table.change(slot, |binding| binding.has_groups = true);
        }
        self.take_addresses(slot);
        slot
    }

    /// Ends whoever has bound one of `addresses`, but for `except`. The same user coming back is no change of hands.
    pub(super) fn evict(&mut self, addresses: &Addresses, user: &Name, except: Option<Slot>, at: Time) {
        for prefix in addresses.prefixes() {
            if let Some(holder) = self.rival_for(prefix).filter(|holder| Some(*holder) != except) {
                let manner = if self.table[holder].is_user(user) { Manner::AtOnce } else { Manner::Held };
                self.end(holder, Stop::new(StopReason::UserRequest, at), manner);
            }
        }
    }

    /// Starts the binding's next session, unless the backlog is at its limit.
    pub(super) fn open(&mut self, slot: Slot, at: Time) {
        if self.table[slot].state != State::Authorizing {
            if !self.has_room_in_outbox() {
                self.table.change(slot, |binding| binding.state = State::Idle);
                return self.schedule(slot);
            }
            self.prepare_session(slot, State::Due);
        }
        self.table.change(slot, |binding| (binding.state, binding.session.started) = (State::Due, at));
        self.review_groups(slot);
        if self.chores.lets_sessions_start() {
            self.announce(slot);
        }
        self.schedule(slot);
    }

    /// Gives the binding a new session id, with counters at zero.
    pub(super) fn prepare_session(&mut self, slot: Slot, state: State) {
        let session = Session::new(self.ids.issue(), self.sources.nas(self.table[slot].source).clone(), self.now.time);
        self.table.change(slot, |binding| (binding.state, binding.session) = (state, session));
    }

    /// Records the Start of a session that is due.
    pub(super) fn announce(&mut self, slot: Slot) {
        let started = self.table[slot].session.started;
        // A barrier closes the rows that began in its own second, should it reach billing a second time.
        let stamp = self.not_before(self.now.stamp(started), Stamp(self.head.barrier_stamp.0.saturating_add(1)));
        self.head.start_stamp = self.not_before(stamp, self.head.start_stamp);
        self.table.change(slot, |binding| (binding.state, binding.session.stamp) = (State::Active, stamp));
        debug!("started session {} of {}", self.table[slot].session.id, self.table[slot].user);
        self.record(slot, Kind::Start, started, stamp);
    }

    pub(super) fn send_interim(&mut self, slot: Slot) {
        self.settle(slot);
        let binding = &self.table[slot];
        if binding.state == State::Active && (binding.session.waiting != NO_RECORD || self.has_room_in_outbox()) {
            self.record(slot, Kind::Interim, self.now.time, self.now.stamp(self.now.time));
        }
    }

    /// Stops the session, if there is one, and leaves the binding idle. Returns the Stop's place in the outbox.
    pub(super) fn stop(&mut self, slot: Slot, stop: Stop, manner: Manner) -> Option<Seq> {
        self.settle(slot);
        // A session that was never announced needs no records, unless it has usage or late flows may bring some.
        if self.table[slot].state == State::Due && (manner == Manner::Held || !self.table[slot].session.usage.is_zero())
        {
            self.announce(slot);
        }
        let (binding, stamp) = (&self.table[slot], self.now.stamp(stop.at));
        let session = &binding.session;
        let unconfirmed = session.usage.octets() - session.confirmed.into();
        let mut seq = None;
        match (binding.state, manner) {
            (State::Authorizing, _) => self.write_off(slot, Unbilled::NoSession, unconfirmed),
            (State::Active, Manner::Silent) if session.waiting == NO_RECORD => {
                self.write_off(slot, Unbilled::Unreported, unconfirmed)
            }
            (State::Active, Manner::Silent) => _ = self.record(slot, Kind::Interim, stop.at, stamp),
            (State::Active, _) => {
                debug!("stopped session {} of {}: {}", session.id, binding.user, stop.reason);
                self.head.stops[stop.reason as usize] += 1;
                let held =
                    manner == Manner::Held && session.nas.billed && !self.settings.accounting.late_flow_wait.is_zero();
                seq = self.record(slot, Kind::Stop { reason: stop.reason, cause: stop.cause, held }, stop.at, stamp);
                if held {
                    let closing =
                        Closing { stop, stamp, release_at: self.now.time + self.settings.accounting.late_flow_wait };
                    self.table.change(slot, |binding| {
                        (binding.state, binding.details_mut().closing) = (State::Closing, Some(closing))
                    });
                    return seq;
                }
            }
            _ => return None,
        }
        if self.table[slot].state == State::Active {
            self.log_finished(slot, stop, stamp, manner != Manner::Silent);
        }
        self.table.change(slot, |binding| (binding.state, binding.session.groups) = (State::Idle, Groups::default()));
        seq
    }

    /// Stops the session with its final counters, and starts the next for the same binding.
    pub(super) fn roll_over(&mut self, slot: Slot, reason: StopReason) {
        self.stop(slot, Stop::new(reason, self.now.time), Manner::AtOnce);
        self.open(slot, self.now.time);
    }

    /// Ends a binding with its session.
    pub(super) fn end(&mut self, slot: Slot, stop: Stop, manner: Manner) {
        let stop = Stop { at: stop.at.max(self.table[slot].since), ..stop };
        self.settle_and_wake(slot);
        let really_held = self.table[slot].state != State::Rejected;
        let seq = self.stop(slot, stop, manner);
        self.access.cancel(slot);
        self.remember_nas_session(slot, stop);
        let tenure = really_held.then(|| self.tenure(slot, self.table[slot].login().clone(), stop.at, seq));
        self.give_up_addresses(slot, |_| true, tenure.as_ref());
        let via = self.table[slot].via;
        self.sources.reroute(via, None);
        if self.table[slot].state == State::Closing {
            self.table.count(slot).via = None;
            self.schedule(slot);
        } else {
            self.table.remove(slot);
        }
    }

    /// Lets a held Stop go, with the late flows that it has collected.
    pub(super) fn release_stop(&mut self, slot: Slot) {
        if let Some(Closing { stop, stamp, .. }) = self.table[slot].closing() {
            self.record(slot, Kind::Stop { reason: stop.reason, cause: stop.cause, held: false }, stop.at, stamp);
            self.log_finished(slot, stop, stamp, true);
            self.table.remove(slot);
        }
    }

    /// Records an Accounting-On or Off for a source, or for the gateway.
    pub(super) fn raise_barrier(&mut self, source: Option<SourceId>, on: bool) {
        if self.settings.accounting.on_off && self.settings.has_billing() {
            // It closes only the rows that began no later than its stamp.
            let stamp = self.not_before(self.now.stamp(self.now.time), self.head.start_stamp);
            self.head.barrier_stamp = self.not_before(stamp, self.head.barrier_stamp);
            let body = Body::Barrier(Barrier { on, bars_all: source.is_none() });
            self.outbox.push(Record { at: self.now.time, stamp, nas: self.sources.nas(source).clone(), body });
        }
    }

    /// Gives or takes the binding's rating groups, as its wish and `max_subs` allow.
    pub(super) fn review_groups(&mut self, slot: Slot) {
        let granted = self.may_have_groups(&self.table[slot]);
        if granted != self.table[slot].has_groups {
            self.settle(slot);
            if !granted && !self.table[slot].session.groups.is_empty() {
                // The groups' last figures, since the Stop will not bring them.
                self.send_interim(slot);
            }
            self.table.change(slot, |binding| binding.has_groups = granted);
            self.tell_meters(slot);
        }
    }

    /// Whether any of `prefix` is metered. With no networks at all, usage can only come from counters.
    pub(super) fn is_metered(&self, prefix: IpNet) -> bool {
        self.settings.networks.is_empty() || self.classifier.networks.overlaps(&prefix)
    }

    fn may_have_groups(&self, binding: &Binding) -> bool {
        let settings = &self.settings.rating_groups;
        let wanted = settings.are_on() && binding.wants_groups.unwrap_or(settings.default);
        let fits = binding.has_groups || self.table.census().with_groups < settings.max_subs;
        if wanted && !fits {
            warn!(
                "{} gets no rating groups, because rating_groups.max_subs = {} is reached; its totals are billed regardless",
                binding.user, settings.max_subs
            );
        }
        wanted && fits
    }

    /// A Stop is never refused, so every session has room for its own.
    fn has_room_in_outbox(&self) -> bool {
        let limit = self.settings.limits.backlog;
        if self.outbox.len() >= limit {
            warn!("new sessions are refused: {limit} records wait for billing; mend billing, or raise limits.backlog");
        }
        self.outbox.len() < limit && self.outbox.unwritten() < MAX_UNWRITTEN
    }

    /// Puts the session, as it is now, into the outbox. An Interim or Stop takes the place of a waiting one.
    fn record(&mut self, slot: Slot, kind: Kind, at: Time, stamp: Stamp) -> Option<Seq> {
        let binding = &self.table[slot];
        let session = Some(&binding.session).filter(|session| session.nas.billed)?;
        let final_groups = binding.has_groups && !matches!(kind, Kind::Start | Kind::Stop { held: true, .. });
        let report = Report {
            kind,
            id: session.id,
            user: binding.user.clone(),
            addresses: binding.addresses.clone(),
            passed_on: binding.passed_on(),
            package: binding.package().cloned(),
            authorized: binding.grant().is_some_and(|grant| grant.accepted),
            session_time: session.seconds_until(at),
            usage: if kind == Kind::Start { Default::default() } else { session.usage },
            groups: if final_groups { session.groups.clone() } else { Groups::default() },
            confirmed: session.confirmed,
        };
        let stamp = self.not_before(stamp, session.stamp);
        let record = Record { at, stamp, nas: session.nas.clone(), body: Body::Session(Box::new(report)) };
        match (kind, session.waiting) {
            (Kind::Start, _) => return Some(self.outbox.push(record)),
            (_, NO_RECORD) => self.table.count(slot).session.waiting = self.outbox.push(record),
            (_, waiting) => self.outbox.replace(waiting, record),
        }
        Some(self.table[slot].session.waiting)
    }

    pub(super) fn not_before(&self, stamp: Stamp, floor: Stamp) -> Stamp {
        if floor.0 <= self.now.stamp(self.now.time).0.saturating_add(STAMP_TRUST) { stamp.max(floor) } else { stamp }
    }
}
