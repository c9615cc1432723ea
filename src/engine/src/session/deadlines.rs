//! Each binding's one deadline, and what happens when it comes: an Interim, a timeout, a held Stop's release.

use std::collections::BTreeMap;
use std::time::Duration;

use types::{StopReason, Time, reserve_for};

use super::Engine;
use super::binding::{Binding, Origin, State, Stop};
use super::chores::CHUNK;
use super::life::Manner;
use super::table::Slot;

/// Buckets are a second wide, so that records are committed in groups, and a tenth for what is due within this time.
const SOON: Duration = Duration::from_secs(10);
const TENTH: u64 = 100;
/// A paused idle timer is looked at no more often than this.
const PAUSED_CHECK: Duration = Duration::from_secs(60);
/// No timer fires this late by itself.
const OVERDUE: Duration = Duration::from_secs(10);

pub struct Deadlines {
    origin: Time,
    /// A slot is stale unless its binding's `due` is the bucket's key.
    buckets: BTreeMap<u32, Vec<Slot>>,
    /// For each slot, the time up to which its Interims have been seen to.
    interims_done: Vec<Time>,
}

impl Deadlines {
    pub fn new(now: Time) -> Self {
        Self { origin: now, buckets: BTreeMap::new(), interims_done: Vec::new() }
    }

    pub fn next(&self) -> Option<Time> {
        self.buckets.first_key_value().map(|(bucket, _)| self.time(*bucket))
    }

    fn time(&self, bucket: u32) -> Time {
        self.origin + Duration::from_millis(u64::from(bucket) * TENTH)
    }

    /// The first bucket that is not earlier than `deadline`.
    fn bucket(&self, deadline: Time, now: Time) -> u32 {
        let tenths = (deadline.max(now).millis() - self.origin.millis()).div_ceil(TENTH).max(1);
        u32::try_from(if deadline < now + SOON { tenths } else { tenths.div_ceil(10).saturating_mul(10) })
            .unwrap_or(u32::MAX)
    }

    fn interims_done(&self, slot: Slot) -> Time {
        self.interims_done.get(slot.0 as usize).map_or(self.origin, |done| self.origin.max(*done))
    }

    /// Interims that were due until now are not owed.
    pub fn skip_interims(&mut self, slot: Slot, now: Time) {
        let index = slot.0 as usize;
        if self.interims_done.len() <= index {
            reserve_for(&mut self.interims_done, 1);
            self.interims_done.resize(index + 1, Time::ZERO);
        }
        self.interims_done[index] = now;
    }
}

impl Engine {
    /// Makes sure that the binding is looked at by its next deadline. One that moves later needs no call.
    pub(super) fn schedule(&mut self, slot: Slot) {
        let binding = &self.table[slot];
        let deadlines = [
            binding.closing().map(|closing| closing.release_at),
            self.next_interim(slot),
            self.idle_check(binding),
            self.expiry(binding),
            binding.ask_again().filter(|_| self.asks_again_by_itself(slot)),
        ];
        let Some(deadline) = deadlines.into_iter().flatten().min() else { return };
        let bucket = self.deadlines.bucket(deadline, self.now.time);
        if binding.due == 0 || bucket < binding.due {
            self.table[slot].due = bucket;
            self.deadlines.buckets.entry(bucket).or_default().push(slot);
        }
    }

    pub(super) fn meet_deadlines(&mut self) {
        for _ in 0..CHUNK {
            if self.deadlines.next().is_none_or(|next| self.now.time < next) {
                return;
            }
            let Some(mut bucket) = self.deadlines.buckets.first_entry() else { return };
            let (due, slot) = (*bucket.key(), bucket.get_mut().pop());
            if bucket.get().is_empty() {
                bucket.remove();
            }
            if let Some(slot) = slot.filter(|slot| self.table.get(*slot).is_some_and(|binding| binding.due == due)) {
                self.table[slot].due = 0;
                self.meet_deadline(slot);
                if self.table.get(slot).is_some() {
                    self.schedule(slot);
                }
            }
        }
    }

    /// What the idle timeout does depends on who made the binding.
    pub(super) fn go_idle(&mut self, slot: Slot) {
        let stop = Stop::new(StopReason::IdleTimeout, self.now.time);
        match self.table[slot].origin {
            Origin::Nas => {}
            Origin::FirstFlow => self.end(slot, stop, Manner::AtOnce),
            Origin::List | Origin::Operator => {
                self.access.cancel(slot);
                self.stop(slot, stop, Manner::AtOnce);
            }
        }
    }

    fn meet_deadline(&mut self, slot: Slot) {
        let now = self.now.time;
        let has_come = |deadline: Option<Time>| deadline.is_some_and(|deadline| deadline <= now);
        if let Some(closing) = self.table[slot].closing() {
            return if closing.release_at <= now {
                self.release_stop(slot)
            };
        }
        self.settle(slot);
        if has_come(self.expiry(&self.table[slot])) {
            self.end(slot, Stop::new(StopReason::SessionExpired, now), Manner::AtOnce);
        } else if has_come(self.idle_check(&self.table[slot])) {
            self.go_idle(slot);
        } else if self.asks_again_by_itself(slot) && has_come(self.table[slot].ask_again()) {
            self.renew_authorization(slot);
        } else if has_come(self.next_interim(slot)) {
            self.deadlines.skip_interims(slot, now);
            self.send_interim(slot);
        }
    }

    /// Each session has its own phase in the interval. Successive serials, times the golden ratio, fall evenly over
    /// it however many there are, so that a mass start causes no storm.
    fn next_interim(&self, slot: Slot) -> Option<Time> {
        let binding = &self.table[slot];
        let own = binding.details.as_ref().and_then(|details| details.interim_interval);
        let interval = own.unwrap_or(self.settings.accounting.interim_interval).as_millis() as u64;
        if binding.state != State::Active || interval == 0 || !binding.session.nas.billed {
            return None;
        }
        // Its bucket must come within the first interval too.
        let spread = interval.saturating_sub(if interval < SOON.as_millis() as u64 { TENTH } else { 1000 });
        let fraction = binding.session.id.serial().wrapping_mul(0x9E37_79B9);
        let first = binding.session.started.millis() + ((u128::from(spread) * u128::from(fraction)) >> 32) as u64 + 1;
        let done = self.deadlines.interims_done(slot).millis();
        let rounds = done.checked_sub(first).map_or(0, |elapsed| elapsed / interval + 1);
        Some(Time::from_millis(first.saturating_add(rounds.saturating_mul(interval))))
    }

    /// When the binding will have been idle for long enough, if it can go idle.
    pub(super) fn idle_check(&self, binding: &Binding) -> Option<Time> {
        let own = binding.details.as_ref().and_then(|details| details.idle_timeout);
        let timeout = own.unwrap_or(self.settings.accounting.idle_timeout);
        let applies = match binding.origin {
            Origin::Nas => false,
            Origin::FirstFlow => binding.has_session() || binding.state == State::Off || binding.state == State::Idle,
            Origin::List | Origin::Operator => binding.has_session(),
        };
        if !applies || timeout.is_zero() {
            return None;
        }
        let now = self.now.time;
        let paused = |until: Time| self.sources.paused(binding.via, binding.last_active, until);
        let deadline = binding.last_active + timeout + paused(now);
        // A binding that its source has come to serve alone is overdue at once, and must not end during the silence.
        let is_paused =
            (now < deadline || deadline + OVERDUE < now) && paused(now - Duration::from_millis(1)) < paused(now);
        Some(if is_paused { deadline.max(now + timeout.min(PAUSED_CHECK)) } else { deadline })
    }

    /// `binding_timeout` ends a NAS's binding, and a first flow's that billing never answered for.
    pub(super) fn expiry(&self, binding: &Binding) -> Option<Time> {
        let timeout = self.settings.accounting.binding_timeout;
        let applies =
            matches!((binding.origin, binding.state), (Origin::Nas, _) | (Origin::FirstFlow, State::Authorizing));
        (applies && binding.state != State::Closing && !timeout.is_zero()).then(|| binding.last_active + timeout)
    }

    fn asks_again_by_itself(&self, slot: Slot) -> bool {
        !matches!(self.table[slot].state, State::Idle | State::Authorizing | State::Closing)
            && !self.access.contains(slot)
    }
}
