//! The bindings, and the records that their sessions make.
//!
//! Nothing here reads a meter. Whoever asks for an Interim or a Stop has credited the usage first.

mod binding;
mod bindings;
mod boundary;
mod counters;
mod shared_details;
mod state;
mod stored;
#[cfg(test)]
mod tests;
mod timers;
mod untold;

use std::collections::BTreeMap;
use std::ops::{Index, Range};
use std::sync::Arc;
use std::time::Duration;

pub use binding::{Binding, Claim, Details, Grant, HeldAddress, INDEXED_ATTRIBUTES, NasDetails, Origin, Payer};
pub use bindings::{Bindings, Slot};
pub use counters::{Counters, Parts};
use format::Damaged;
use format::state::Manifest;
use state::HeldStop;
pub use state::{Finished, Phase, Session, Stop, StopMode};
pub use stored::RestoredBindings;
pub use timers::{Due, Timeouts, Timers};
use tracing::{debug, warn};
use types::{
    Addresses, Groups, Now, Octets, RatedUsage, RatingGroup, SessionId, SessionIds, SourceId, Stamp, StopReason, Time,
    Unbilled, Usage,
};

use self::untold::UntoldUsage;
use crate::journal::Journaled;
use crate::outbox::{Barrier, Body, Kind, NasIdentity, Outbox, Record, Report, Seq};
use crate::portion::Portion;
use crate::settings::RatingGroups;

/// A stamp further ahead of the clock than this came from a wrong clock, and holds nothing back.
const STAMP_TRUST: u32 = 86_400;

pub struct Sessions {
    /// Billing gets records at the boundaries of periods.
    pub has_rows_by_period: bool,
    bindings: Bindings,
    untold: UntoldUsage,
    ids: SessionIds,
    history: SessionHistory,
    /// The last commit of the process before this one.
    last_run: Now,
}

/// What is kept of all the sessions that there have been.
#[derive(Default)]
pub struct SessionHistory {
    /// The latest Event-Timestamps of a barrier and of a Start.
    barrier_stamp: Stamp,
    start_stamp: Stamp,
    stops: BTreeMap<StopReason, u64>,
}

/// What follows from stopping a session.
#[derive(Debug, Default)]
pub struct Stopped {
    /// The Stop's place in the outbox.
    pub record: Option<Seq>,
    /// What the session held and billing will never hear of.
    pub unbilled: Option<(Unbilled, Octets)>,
    /// `None` if it had not started, or if its Stop is held.
    pub finished: Option<Finished>,
}

impl SessionHistory {
    pub fn restore(manifest: &Manifest) -> Result<Self, Damaged> {
        let stops = manifest.stops.iter().map(|(code, count)| Ok((StopReason::from_code(*code)?, *count)));
        Ok(Self {
            barrier_stamp: Stamp(manifest.barrier_stamp),
            start_stamp: Stamp(manifest.start_stamp),
            stops: stops.collect::<Result<_, Damaged>>()?,
        })
    }
}

impl Sessions {
    pub fn new(bindings: Bindings, history: SessionHistory, last_run: Now, seed: u64) -> Self {
        Self {
            has_rows_by_period: false,
            bindings,
            untold: UntoldUsage::default(),
            ids: SessionIds::new(seed),
            history,
            last_run,
        }
    }

    pub fn save(&self, manifest: &mut Manifest) {
        manifest.barrier_stamp = self.history.barrier_stamp.0;
        manifest.start_stamp = self.history.start_stamp.0;
        manifest.stops = self.history.stops.iter().map(|(reason, count)| (reason.code(), *count)).collect();
    }

    pub fn table(&mut self) -> &mut dyn Journaled {
        &mut self.bindings
    }

    pub fn bindings(&self) -> &Bindings {
        &self.bindings
    }

    pub fn reserve(&mut self, sessions: usize) {
        self.bindings.reserve(sessions);
    }

    pub fn stops(&self, reason: StopReason) -> u64 {
        self.history.stops.get(&reason).copied().unwrap_or(0)
    }

    /// The binding has no session yet.
    pub fn bind(&mut self, claim: Claim, identity: Arc<NasIdentity>, groups: &RatingGroups, now: Time) -> Slot {
        let mut binding = Binding::new(claim, identity, now);
        binding.has_groups = self.may_have_groups(&binding, groups);
        self.bindings.insert(binding)
    }

    /// A binding without addresses, whose session collects late usage until `send_at`.
    pub fn begin_gathering(&mut self, payer: &Payer, identity: Arc<NasIdentity>, send_at: Time, now: Time) -> Slot {
        let Payer { user, source, has_groups, details } = payer.clone();
        let claim = Claim::new(user, Addresses::default(), Origin::Late, source, now);
        let slot = self.bindings.insert(Binding { has_groups, details, ..Binding::new(claim, identity.clone(), now) });
        self.begin(slot, Session::Gathering(Counters::new(send_at)), identity, None);
        slot
    }

    pub fn gather_until(&mut self, slot: Slot, latest: Time) {
        self.bindings.change(slot, |binding| {
            if let Session::Gathering(counters) = &mut binding.session {
                counters.started = counters.started.min(latest);
            }
        });
    }

    /// It must hold no address any longer.
    pub fn remove(&mut self, slot: Slot) {
        self.untold.clear(slot);
        self.bindings.remove(slot);
    }

    /// Changes what a binding is and what its policy is. Its session is out of reach.
    pub fn edit<T>(&mut self, slot: Slot, edit: impl FnOnce(&mut Binding) -> T) -> T {
        self.bindings.change(slot, edit)
    }

    pub fn mark_active(&mut self, slot: Slot, now: Time) {
        self.bindings.count(slot, |binding| binding.last_active = now);
    }

    /// Returns the source that its traffic came from before.
    pub fn set_via(&mut self, slot: Slot, via: Option<SourceId>) -> Option<SourceId> {
        self.bindings.count(slot, |binding| std::mem::replace(&mut binding.via, via))
    }

    /// Whether the binding wants rating groups, and `max_subs` allows that. The log says so if it does not.
    pub fn may_have_groups(&self, binding: &Binding, settings: &RatingGroups) -> bool {
        let wanted = settings.are_on() && binding.wants_groups.unwrap_or(settings.default);
        let fits = binding.has_groups || self.bindings.census().with_groups < settings.max_subs;
        if wanted && !fits {
            warn!(
                "{} gets no rating groups, because rating_groups.max_subs = {} is reached; its totals are billed regardless",
                binding.user, settings.max_subs
            );
        }
        wanted && fits
    }

    /// Gives the binding its next session, which is [`Session::Due`], with a new id and counters at zero.
    pub fn prepare(&mut self, slot: Slot, identity: Arc<NasIdentity>, now: Time) {
        self.begin(slot, Session::Due(Counters::new(now)), identity, None);
    }

    /// The same for a session that must be authorized first. It has no record yet, so `waiting` holds the Stop that
    /// its Access-Request may have to wait for.
    pub fn prepare_authorizing(&mut self, slot: Slot, identity: Arc<NasIdentity>, after: Option<Seq>, now: Time) {
        self.begin(slot, Session::Authorizing(Counters::new(now)), identity, after);
    }

    /// The prepared session may start, as of `at`.
    pub fn make_due(&mut self, slot: Slot, at: Time) {
        self.bindings.change(slot, |binding| {
            if let Session::Authorizing(counters) | Session::Due(counters) | Session::Gathering(counters) =
                &mut binding.session
            {
                counters.started = at;
                binding.session = Session::Due(std::mem::take(counters));
                binding.set_waiting(None);
            }
        });
    }

    /// Leaves the binding in one of the states without a session. Returns what an unstarted one had collected.
    pub fn suspend(&mut self, slot: Slot, session: Session) -> Octets {
        self.untold.clear(slot);
        self.bindings.change(slot, |binding| std::mem::replace(&mut binding.session, session).pending())
    }

    /// Takes what a session that has not started has collected.
    pub fn take_unstarted_usage(&mut self, slot: Slot) -> Counters {
        self.untold.clear(slot);
        self.bindings.change(slot, |binding| match &mut binding.session {
            Session::Authorizing(counters) if binding.identity.billed => {
                std::mem::replace(counters, Counters::new(counters.started))
            }
            _ => Default::default(),
        })
    }

    pub fn clear_groups(&mut self, slot: Slot) {
        self.bindings.change(slot, |binding| {
            if let Some(counters) = binding.session.counters_mut() {
                counters.clear_groups();
            }
        });
    }

    /// Adds usage to the session, or says why it is not billed. It has passed after the open boundary `since`, if any.
    pub fn credit(&mut self, slot: Slot, used: &RatedUsage, since: Option<Time>) -> Result<(), Unbilled> {
        self.bindings.count(slot, |binding| binding.session.add(used.usage, binding.identity.billed))?;
        self.bindings.add_to_groups(slot, &used.groups);
        self.bindings.add_free(slot, &used.free, since);
        if let Some(since) = since {
            self.bindings.note_later(slot, since, used.usage, &used.groups.iter().collect::<Vec<_>>());
        }
        if self.bindings[slot].identity.billed { Ok(()) } else { Err(Unbilled::NoBilling) }
    }

    /// The short way for a meter's reading that changes nothing but counters and `via`. Returns `None` for any other.
    #[inline(always)]
    pub fn credit_usual(
        &mut self,
        slot: Slot,
        usage: Usage,
        groups: &[(RatingGroup, Usage)],
        source: SourceId,
        since: Option<Time>,
        now: Time,
    ) -> Option<Result<(), Unbilled>> {
        let binding = &self.bindings[slot];
        let groups = if binding.has_groups { groups } else { &[] };
        if !(binding.has_session() && binding.takes_flows()) {
            return None;
        }
        let credited = if binding.identity.billed { Ok(()) } else { Err(Unbilled::NoBilling) };
        let grown = self.bindings.grow(slot, usage, groups, source, now);
        if let (Ok(()), Some(since)) = (grown, since) {
            self.bindings.note_later(slot, since, usage, groups);
        }
        Some(grown.and(credited))
    }

    /// Notes when usage passed that has just been credited, so that it can be withdrawn. It must lie on one side of each
    /// of the open `boundaries`.
    pub fn note_untold(&mut self, slot: Slot, portion: Portion, boundaries: &[Time]) {
        self.untold.add(slot, portion, boundaries);
    }

    pub fn untold(&self, slot: Slot) -> impl Iterator<Item = &Portion> {
        self.untold.of(slot)
    }

    /// What the session holds is its own for good.
    pub fn settle_untold(&mut self, slot: Slot) {
        self.untold.clear(slot);
    }

    pub fn settle_all_untold(&mut self) {
        self.untold.clear_all();
    }

    /// Takes the `wanted` untold usage in `time`. Follow it with [`debit`](Self::debit).
    pub fn take_untold(&mut self, slot: Slot, time: &Range<Time>, wanted: impl Fn(&Portion) -> bool) -> Vec<Portion> {
        self.untold.take(slot, time, wanted)
    }

    /// Undoes a [`credit`](Self::credit) that billing has not been told of.
    pub fn debit(&mut self, slot: Slot, used: &RatedUsage, since: Option<Time>) {
        self.bindings.change(slot, |binding| {
            if let Some(counters) = binding.session.counters_mut() {
                counters.subtract(used, since);
            }
        });
    }

    /// Records the Start of a session that is due.
    pub fn announce(&mut self, slot: Slot, outbox: &mut Outbox, now: Now) {
        let Session::Due(Counters { mut started, .. }) = self.bindings[slot].session else { return };
        let stamp = self.stamp_start(now.stamp(started), now);
        if self.has_rows_by_period {
            // The session must lie on the same side of a boundary as its stamp does.
            started = started.max(now.time_of(stamp).min(now.time + Duration::from_secs(1)));
        }
        self.bindings.change(slot, |binding| {
            if let Some(counters) = binding.session.counters_mut() {
                counters.started = started;
            }
            binding.session.start(stamp)
        });
        debug!("started session {} of {}", self.bindings[slot].session_id, self.bindings[slot].user);
        if let Some(record) = self.bindings[slot].record(Kind::Start, started, stamp, now) {
            outbox.push(record);
        }
    }

    /// A barrier closes the rows that began in its own second, should it reach billing a second time.
    fn stamp_start(&mut self, wanted: Stamp, now: Now) -> Stamp {
        let stamp = not_before(wanted, Stamp(self.history.barrier_stamp.0.saturating_add(1)), now);
        self.history.start_stamp = not_before(stamp, self.history.start_stamp, now);
        stamp
    }

    pub fn send_interim(&mut self, slot: Slot, outbox: &mut Outbox, now: Now) {
        self.untold.clear(slot);
        let record = self.bindings[slot].record(Kind::Interim, now.time, now.stamp(now.time), now);
        self.submit(slot, record, outbox);
    }

    /// Stops the session, if there is one. That leaves the binding idle, or closing if the Stop is held.
    pub fn stop(&mut self, slot: Slot, stop: Stop, mode: StopMode, outbox: &mut Outbox, now: Now) -> Stopped {
        // A session that was never announced needs no records, unless it has usage or late flows may bring some.
        if let Session::Due(counters) = &self.bindings[slot].session
            && (matches!(mode, StopMode::Held(_)) || counters.has_traffic())
        {
            self.announce(slot, outbox, now);
        }
        match self.bindings[slot].phase() {
            Phase::Active => self.stop_active(slot, stop, mode, outbox, now),
            Phase::Authorizing => {
                let collected = self.suspend(slot, Session::Idle);
                Stopped { unbilled: Some((Unbilled::NoSession, collected)), ..Stopped::default() }
            }
            _ => Stopped::default(),
        }
    }

    /// Lets a held Stop go, with the late flows that it has collected. The binding is then only to be removed.
    pub fn release_stop(&mut self, slot: Slot, outbox: &mut Outbox, now: Now) -> Option<Finished> {
        let &HeldStop { stop, stamp, .. } = self.bindings[slot].session.held_stop()?;
        let record = self.bindings[slot].record(stop.kind(false), stop.at, stamp, now);
        self.submit(slot, record.map(Record::into_last), outbox);
        self.finish(slot, stop, stamp, true, now)
    }

    /// A session whose Stop is still held turns out to have ended earlier.
    pub fn backdate_stop(&mut self, id: SessionId, at: Time, now: Now) {
        let Some(slot) = self.bindings.by_session(id) else { return };
        if self.bindings[slot].session.held_stop().is_some_and(|held| at < held.stop.at) {
            self.bindings.change(slot, |binding| binding.session.backdate_stop(at, now.stamp(at)));
        }
    }

    /// Records an Accounting-On or Off.
    pub fn raise_barrier(&mut self, identity: Arc<NasIdentity>, barrier: Barrier, outbox: &mut Outbox, now: Now) {
        // It closes only the rows that began no later than its stamp.
        let stamp = not_before(now.stamp(now.time), self.history.start_stamp, now);
        self.history.barrier_stamp = not_before(stamp, self.history.barrier_stamp, now);
        outbox.push(Record { at: now.time, stamp, identity, body: Body::Barrier(barrier) });
    }

    /// Billing holds `total` octets for the session. Returns how many of them were pending in it.
    pub fn confirm(&mut self, id: SessionId, total: u64) -> Octets {
        let Some(slot) = self.bindings.by_session(id) else { return Octets(0) };
        self.bindings.count(slot, |binding| {
            binding.session.counters_mut().map_or(Octets(0), |counters| {
                let growth = total.saturating_sub(counters.confirmed);
                counters.confirmed += growth;
                growth.into()
            })
        })
    }

    /// One of the session's records has left the outbox, so the next needs a place of its own.
    pub fn record_left(&mut self, id: SessionId, seq: Seq) {
        if let Some(slot) = self.bindings.by_session(id).filter(|slot| self.bindings[*slot].waiting() == Some(seq)) {
            self.bindings.count(slot, |binding| binding.set_waiting(None));
        }
    }

    fn begin(&mut self, slot: Slot, session: Session, identity: Arc<NasIdentity>, waiting: Option<Seq>) {
        let id = self.ids.issue();
        self.untold.clear(slot);
        self.bindings.change(slot, |binding| {
            binding.session = session;
            binding.session_id = id;
            binding.identity = identity;
            binding.set_waiting(waiting);
        });
    }

    fn stop_active(&mut self, slot: Slot, stop: Stop, mode: StopMode, outbox: &mut Outbox, now: Now) -> Stopped {
        let binding = &self.bindings[slot];
        // A clock that is ahead at a start must not move the end of a session that a crash has cut off.
        let clock = if stop.at <= self.last_run.time { self.last_run } else { now };
        let stamp = clock.stamp(stop.at).min(now.stamp(stop.at));
        let hold = match mode {
            StopMode::Silent => return self.stop_silently(slot, stop, outbox, now),
            StopMode::Held(wait) if binding.identity.billed => wait,
            StopMode::Held(_) | StopMode::AtOnce => Duration::ZERO,
        };
        debug!("stopped session {} of {}: {}", binding.session_id, binding.user, stop.reason);
        *self.history.stops.entry(stop.reason).or_default() += 1;
        let record = binding.record(stop.kind(!hold.is_zero()), stop.at, stamp, now);
        if hold.is_zero() {
            let record = self.submit(slot, record.map(Record::into_last), outbox);
            return Stopped { record, unbilled: None, finished: self.finish(slot, stop, stamp, true, now) };
        }
        let record = self.submit(slot, record, outbox);
        self.bindings.change(slot, |binding| binding.session.hold_stop(stop, stamp, now.time + hold));
        Stopped { record, ..Stopped::default() }
    }

    /// An Interim that is waiting anyway takes the last counters along.
    fn stop_silently(&mut self, slot: Slot, stop: Stop, outbox: &mut Outbox, now: Now) -> Stopped {
        let binding = &self.bindings[slot];
        let stamp = now.stamp(stop.at);
        let mut unbilled = None;
        if binding.waiting().is_some() {
            let record = binding.record(Kind::Interim, stop.at, stamp, now);
            self.submit(slot, record.map(Record::into_last), outbox);
        } else {
            unbilled = Some((Unbilled::Unreported, binding.session.pending()));
        }
        Stopped { record: None, unbilled, finished: self.finish(slot, stop, stamp, false, now) }
    }

    fn finish(&mut self, slot: Slot, stop: Stop, stamp: Stamp, has_stop: bool, now: Now) -> Option<Finished> {
        let start_stamp = self.bindings[slot].session.start_stamp()?;
        self.untold.clear(slot);
        let has_stop = has_stop && self.bindings[slot].identity.billed;
        let counters = self.bindings.change(slot, |binding| std::mem::take(&mut binding.session).into_counters())?;
        Some(Finished { counters, start_stamp, stop, stop_stamp: not_before(stamp, start_stamp, now), has_stop })
    }

    /// An Interim or Stop takes the place of the session's waiting one.
    fn submit(&mut self, slot: Slot, record: Option<Record>, outbox: &mut Outbox) -> Option<Seq> {
        let record = record?;
        if let Some(waiting) = self.bindings[slot].waiting() {
            outbox.replace(waiting, record);
            return Some(waiting);
        }
        let seq = outbox.push(record);
        self.bindings.count(slot, |binding| binding.set_waiting(Some(seq)));
        Some(seq)
    }
}

impl Index<Slot> for Sessions {
    type Output = Binding;

    fn index(&self, slot: Slot) -> &Binding {
        &self.bindings[slot]
    }
}

impl Binding {
    /// The session as it is now, for billing. `None` if it has not started, or if it started without billing.
    fn record(&self, kind: Kind, at: Time, stamp: Stamp, now: Now) -> Option<Record> {
        self.record_of(self.session.counters()?, kind, at, stamp, now)
    }

    fn record_of(&self, counters: &Counters, kind: Kind, at: Time, stamp: Stamp, now: Now) -> Option<Record> {
        let stamp = not_before(stamp, self.session.start_stamp().filter(|_| self.identity.billed)?, now);
        let has_groups = self.has_groups && !matches!(kind, Kind::Start | Kind::Stop { held: true, .. });
        let mut groups = Groups::default();
        if has_groups {
            groups.clone_from(&counters.groups);
            groups.add_all(&counters.free());
        }
        let report = Report {
            session_time: counters.seconds_until(at),
            usage: if kind == Kind::Start { Usage::default() } else { counters.usage },
            groups,
            confirmed: counters.confirmed,
            ..self.bare_report(kind)
        };
        Some(Record { at, stamp, identity: self.identity.clone(), body: Body::Session(Box::new(report)) })
    }

    /// What each of its records has, without times and counters.
    pub fn description(&self) -> Record {
        let body = Body::Session(Box::new(self.bare_report(Kind::Start)));
        Record { at: self.since, stamp: Stamp::default(), identity: self.identity.clone(), body }
    }

    fn bare_report(&self, kind: Kind) -> Report {
        Report {
            kind,
            id: self.session_id,
            user: self.user.clone(),
            addresses: self.addresses.clone(),
            passed_on: self.passed_on(),
            package: self.package().cloned(),
            nas_session_id: self.nas().map(|nas| nas.session_id.clone()),
            authorized: self.grant().is_some_and(|grant| grant.accepted),
            session_time: 0,
            usage: Usage::default(),
            groups: Groups::default(),
            confirmed: 0,
            is_last: false,
        }
    }
}

fn not_before(stamp: Stamp, floor: Stamp, now: Now) -> Stamp {
    if floor.0 <= now.stamp(now.time).0.saturating_add(STAMP_TRUST) { stamp.max(floor) } else { stamp }
}
