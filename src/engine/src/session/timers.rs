//! Each binding's one deadline, and what is due when it comes: an Interim, a timeout, a held Stop's release.

use std::collections::BTreeMap;
use std::time::Duration;

use types::{Time, reserve_for};

use super::{Binding, Origin, Phase, Session, Slot};
use crate::settings::Accounting;
use crate::sources::Sources;

/// Buckets are a second wide, so that records are committed in groups, and a tenth for what is due within this time.
const SOON: Duration = Duration::from_secs(10);
const TENTH: u64 = 100;
/// A paused idle timer is looked at no more often than this.
const PAUSED_CHECK: Duration = Duration::from_secs(60);
/// No timer fires this late by itself.
const OVERDUE: Duration = Duration::from_secs(10);

pub struct Timers {
    origin: Time,
    /// By tenths of a second from `origin`. An entry is stale unless `due` has the same bucket for its slot.
    buckets: BTreeMap<u32, Vec<Slot>>,
    /// By slot; 0 is none.
    due: Vec<u32>,
    /// By slot, the time up to which its Interims have been seen to.
    interims_done: Vec<Time>,
}

/// In order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    ReleaseStop,
    Expire,
    GoIdle,
    RenewAuthorization,
    Interim,
}

/// A binding, with all else that its deadlines depend on.
pub struct Timeouts<'a> {
    pub binding: &'a Binding,
    /// An Access-Request for it is under way.
    pub is_asking: bool,
    /// No Interim goes before the records of a period's boundary.
    pub interims_wait_until: Time,
    pub accounting: &'a Accounting,
    pub sources: &'a Sources,
    pub now: Time,
}

impl Timers {
    pub fn new(now: Time) -> Self {
        Self { origin: now, buckets: BTreeMap::new(), due: Vec::new(), interims_done: Vec::new() }
    }

    pub fn next(&self) -> Option<Time> {
        let (bucket, _) = self.buckets.first_key_value()?;
        Some(self.origin + Duration::from_millis(u64::from(*bucket) * TENTH))
    }

    /// For a slot that a new binding takes.
    pub fn clear(&mut self, slot: Slot) {
        *entry(&mut self.due, slot) = 0;
    }

    /// Makes sure that the binding is looked at by its next deadline. One that moves later needs no call.
    pub fn schedule(&mut self, slot: Slot, timeouts: &Timeouts<'_>) {
        let Some(deadline) = self.deadlines(slot, timeouts).map(|(_, at)| at).min() else { return };
        let bucket = self.bucket(deadline, timeouts.now);
        let due = entry(&mut self.due, slot);
        if *due == 0 || bucket < *due {
            *due = bucket;
            self.buckets.entry(bucket).or_default().push(slot);
        }
    }

    /// A slot whose time has come. Its binding may have ended, or its deadline may have moved.
    pub fn poll(&mut self, now: Time) -> Option<Slot> {
        while self.next()? <= now {
            let mut bucket = self.buckets.first_entry()?;
            let key = *bucket.key();
            let slot = bucket.get_mut().pop();
            if bucket.get().is_empty() {
                bucket.remove();
            }
            if let Some(slot) = slot.filter(|slot| self.due.get(slot.0 as usize) == Some(&key)) {
                self.clear(slot);
                return Some(slot);
            }
        }
        None
    }

    pub fn what_is_due(&self, slot: Slot, timeouts: &Timeouts<'_>) -> Option<Due> {
        self.deadlines(slot, timeouts).find(|(_, at)| *at <= timeouts.now).map(|(due, _)| due)
    }

    /// Interims that were due until now are not owed.
    pub fn skip_interims(&mut self, slot: Slot, now: Time) {
        *entry(&mut self.interims_done, slot) = now;
    }

    fn deadlines(&self, slot: Slot, timeouts: &Timeouts<'_>) -> impl Iterator<Item = (Due, Time)> + use<> {
        let done = self.interims_done.get(slot.0 as usize).map_or(self.origin, |done| self.origin.max(*done));
        let all = [
            (Due::ReleaseStop, timeouts.binding.session.release_at()),
            (Due::Expire, timeouts.expiry()),
            (Due::GoIdle, timeouts.idle()),
            (Due::RenewAuthorization, timeouts.renewal()),
            (Due::Interim, timeouts.interim_after(done).map(|due| due.max(timeouts.interims_wait_until))),
        ];
        all.into_iter().filter_map(|(due, at)| Some((due, at?)))
    }

    /// The first bucket that is not earlier than `deadline`.
    fn bucket(&self, deadline: Time, now: Time) -> u32 {
        let tenths = (deadline.max(now).millis() - self.origin.millis()).div_ceil(TENTH).max(1);
        let rounded = if deadline < now + SOON { tenths } else { tenths.div_ceil(10).saturating_mul(10) };
        u32::try_from(rounded).unwrap_or(u32::MAX)
    }
}

impl Timeouts<'_> {
    /// When the binding will have been idle for long enough, if it can go idle.
    pub fn idle(&self) -> Option<Time> {
        let Self { binding, now, .. } = *self;
        let timeout = binding.details().idle_timeout.unwrap_or(self.accounting.idle_timeout);
        let applies = match binding.origin {
            Origin::Nas | Origin::Late => false,
            Origin::FirstFlow => binding.has_session() || matches!(binding.phase(), Phase::Off | Phase::Idle),
            Origin::List | Origin::Operator | Origin::Dhcp => binding.has_session(),
        };
        if !applies || timeout.is_zero() {
            return None;
        }
        let paused = |until: Time| self.sources.paused(binding.via, binding.last_active, until);
        let deadline = binding.last_active + timeout + paused(now);
        // A binding that its source has come to serve alone is overdue at once, and must not end during the silence.
        let is_paused =
            (now < deadline || deadline + OVERDUE < now) && paused(now - Duration::from_millis(1)) < paused(now);
        Some(if is_paused { deadline.max(now + timeout.min(PAUSED_CHECK)) } else { deadline })
    }

    /// `binding_timeout` ends a NAS's binding, and a first flow's that billing never answered for.
    pub fn expiry(&self) -> Option<Time> {
        let timeout = self.accounting.binding_timeout;
        let applies = match (self.binding.origin, self.binding.phase()) {
            (_, Phase::Closing) => false,
            (Origin::Nas, _) | (Origin::FirstFlow, Phase::Authorizing) => true,
            _ => false,
        };
        (applies && !timeout.is_zero()).then(|| self.binding.last_active + timeout)
    }

    /// An idle binding asks again only with its next traffic.
    fn renewal(&self) -> Option<Time> {
        let waits = self.is_asking
            || self.binding.is_closing()
            || matches!(self.binding.phase(), Phase::Idle | Phase::Authorizing);
        self.binding.details().ask_again.filter(|_| !waits)
    }

    /// Each session has its own phase in the interval. Successive serials, times the golden ratio, fall evenly over
    /// it however many there are, so that a mass start causes no storm.
    fn interim_after(&self, done: Time) -> Option<Time> {
        let binding = self.binding;
        let Session::Active(counters, _) = &binding.session else { return None };
        let interval = binding.details().interim_interval.unwrap_or(self.accounting.interim_interval);
        let millis = interval.as_millis() as u64;
        if millis == 0 || !binding.identity.billed {
            return None;
        }
        // Its bucket must come within the first interval too.
        let spread = millis.saturating_sub(if interval < SOON { TENTH } else { 1000 });
        let fraction = binding.session_id.serial().wrapping_mul(0x9E37_79B9);
        let offset = ((u128::from(spread) * u128::from(fraction)) >> 32) as u64;
        let first = counters.started.millis() + offset + 1;
        let rounds = done.millis().checked_sub(first).map_or(0, |elapsed| elapsed / millis + 1);
        Some(Time::from_millis(first.saturating_add(rounds.saturating_mul(millis))))
    }
}

fn entry<T: Default + Clone>(by_slot: &mut Vec<T>, slot: Slot) -> &mut T {
    let index = slot.0 as usize;
    if by_slot.len() <= index {
        reserve_for(by_slot, 1);
        by_slot.resize(index + 1, T::default());
    }
    &mut by_slot[index]
}
