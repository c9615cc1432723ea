//! The records that a session makes at the boundary of a billing period.

use std::sync::Arc;

use types::{Addresses, Now, RatedUsage, Stamp, StopReason};

use super::{Binding, Claim, Counters, Finished, Origin, Payer, Session, Sessions, Slot, Stop};
use crate::outbox::{Kind, NasIdentity, Outbox, Record};
use crate::periods::Boundary;

impl Sessions {
    /// `open` are the session's boundaries, and `parts` its new usage on each side of them. Billing must not have been
    /// told of any that it loses.
    pub fn set_parts(&mut self, slot: Slot, parts: &[RatedUsage], open: &[Boundary]) {
        self.untold.clear(slot);
        self.bindings.change(slot, |binding| {
            if let Some(counters) = binding.session.counters_mut() {
                *counters = counters.with_parts(parts, open);
            }
        });
    }

    /// The boundary is closed for this session.
    pub fn forget_boundary(&mut self, slot: Slot, boundary: Boundary) {
        self.bindings.forget_boundaries_until(slot, boundary.at);
    }

    /// An Interim with the totals at `open[index]`. The session's next record takes a place of its own behind it.
    pub fn send_boundary_interim(
        &mut self,
        slot: Slot,
        open: &[Boundary],
        index: usize,
        outbox: &mut Outbox,
        now: Now,
    ) {
        let binding = &self.bindings[slot];
        let Some(counters) = binding.counters() else { return };
        let before = counters.with_parts(&counters.parts(open)[..=index], open);
        let record = binding.record_of(&before, Kind::BoundaryInterim, open[index].at, open[index].ends, now);
        self.untold.clear(slot);
        self.submit(slot, record, outbox);
        self.bindings.count(slot, |binding| binding.set_waiting(None));
    }

    /// Stops the session with the totals at `open[index]`. Follow it with [`start_rest`](Self::start_rest).
    pub fn stop_at_boundary(
        &mut self,
        slot: Slot,
        open: &[Boundary],
        index: usize,
        outbox: &mut Outbox,
        now: Now,
    ) -> Option<(Finished, Counters)> {
        let Boundary { at, ends, .. } = open[index];
        let mut parts = self.bindings[slot].counters()?.parts(open);
        self.set_parts(slot, &parts[..=index], open);
        parts[..=index].fill(RatedUsage::default());

        let stop = Stop::new(StopReason::ChangeSessionId, at);
        *self.history.stops.entry(stop.reason).or_default() += 1;
        let record = self.bindings[slot].record(stop.kind(false), at, ends, now);
        self.submit(slot, record.map(Record::into_last), outbox);
        Some((self.finish(slot, stop, ends, true, now)?, Counters::new(at).with_parts(&parts, open)))
    }

    /// Starts the next session at the boundary, with what has passed since.
    pub fn start_rest(&mut self, slot: Slot, rest: Counters, boundary: Boundary, outbox: &mut Outbox, now: Now) {
        let identity = self.bindings[slot].identity.clone();
        let stamp = self.stamp_start(boundary.begins, now);
        self.begin(slot, Session::Active(rest, stamp), identity, None);
        if let Some(start) = self.bindings[slot].record(Kind::Start, boundary.at, stamp, now) {
            outbox.push(start);
        }
    }

    /// Bills `counters` in a session of their own, which has no address and starts and stops in the second `stamp`.
    pub fn bill_apart(
        &mut self,
        payer: &Payer,
        identity: Arc<NasIdentity>,
        mut counters: Counters,
        stamp: Stamp,
        outbox: &mut Outbox,
        now: Now,
    ) -> (Binding, Finished) {
        let at = now.time_of(stamp).min(now.time);
        counters.started = at;
        if !identity.billed {
            counters.confirmed = counters.usage.octets().0 as u64;
        }
        let Payer { user, source, has_groups, details } = payer.clone();
        let claim = Claim::new(user, Addresses::default(), Origin::Late, source, at);
        let session = Session::Active(counters.clone(), stamp);
        let session_id = self.ids.issue();
        let binding = Binding { has_groups, details, session, session_id, ..Binding::new(claim, identity, at) };
        let stop = Stop::new(StopReason::Unspecified, at);
        *self.history.stops.entry(stop.reason).or_default() += 1;
        let last = binding.record(stop.kind(false), at, stamp, now).map(Record::into_last);
        for record in binding.record(Kind::Start, at, stamp, now).into_iter().chain(last) {
            outbox.push(record);
        }
        let has_stop = binding.identity.billed;
        (binding, Finished { counters, start_stamp: stamp, stop, stop_stamp: stamp, has_stop })
    }
}
