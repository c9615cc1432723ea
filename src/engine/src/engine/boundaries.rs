//! The end of a billing period: what the meters, billing and the reports are told of it, and in which order.
//!
//! Under `boundary = "interim"` or `"split"`, each of billing's rows must agree with the statements. So usage that lies
//! on the other side of a boundary than its session's row is billed apart, in a short session that is dated in its period.

use std::time::Duration;

use analytics::report;
use types::{Name, RatedUsage, Time};

use super::Engine;
use crate::bulk::CHUNK;
use crate::events;
use crate::periods::{Boundary, OpenBoundaries, Schedule};
use crate::session::{Binding, Counters, Finished, Parts, Payer, Phase, Slot};
use crate::settings::BoundaryRecords;

/// A period does not close sooner after a start, so that the flows which have waited for it get in.
const AFTER_START: Duration = Duration::from_secs(1);
/// No billing period is longer, even with a change of the billing day.
const LONGEST_PERIOD: u32 = 62 * 86_400;

impl Engine {
    /// Opens the boundaries that the clock has reached.
    pub(super) fn follow_clock(&mut self) {
        let now = self.reports_now();
        self.classifier.set_clock(now.offset());
        let known = self.upcoming.at;
        let schedule = Schedule { settings: &self.settings, plans: &self.plans };
        let mut has_changed = false;
        while let Some(boundary) = self.periods.advance(&mut self.upcoming, schedule, now) {
            self.events.end_period(boundary);
            self.accounts.review_all();
            self.commits.request();
            has_changed = true;
        }
        if has_changed || known != self.upcoming.at {
            self.tell_meters_of_boundaries();
        }
    }

    /// The settings or the billing days have changed.
    pub(super) fn plan_periods(&mut self) {
        let now = self.reports_now();
        self.upcoming = self.periods.plan(Schedule { settings: &self.settings, plans: &self.plans }, now);
        self.tell_meters_of_boundaries();
    }

    pub(super) fn tell_meters_of_boundaries(&self) {
        let mut times: Vec<Time> = self.periods.open().map(|boundary| boundary.at).collect();
        times.extend(Some(self.upcoming.at).filter(|next| times.last().is_none_or(|last| last < next)));
        self.meters.lock().set_boundaries(&times);
    }

    pub(super) fn closing_deadline(&self) -> Option<Time> {
        let due = self.periods.closing_time(self.settings.accounting.late_flow_wait)?;
        (!self.bulk.holds_starts() && !self.bulk.holds_timers()).then(|| due.max(self.started + AFTER_START))
    }

    /// Closes the oldest boundary for some more sessions, if its time has come.
    pub(super) fn continue_closing(&mut self) {
        if self.closing_deadline().is_none_or(|due| self.now.time < due) {
            return;
        }
        for _ in 0..CHUNK {
            let slot = self.periods.next_to_close();
            if slot.0 >= self.sessions.bindings().end() {
                return self.finish_closing();
            }
            self.warm_from(slot);
            if self.sessions.bindings().get(slot).is_some() {
                self.close_boundary_for(slot);
            }
            self.periods.close_next_slot();
        }
    }

    /// A regular Interim would tell billing of more than the boundary's record is going to.
    pub(super) fn holds_interims(&self, slot: Slot) -> bool {
        self.periods.open_for(slot).iter().any(|boundary| boundary.records != BoundaryRecords::None)
    }

    /// When to look again whether the session's Interim may go.
    pub(super) fn interims_wait_until(&self, slot: Slot) -> Time {
        match self.periods.closing_time(self.settings.accounting.late_flow_wait) {
            Some(closing) if self.holds_interims(slot) => closing.max(self.now.time + Duration::from_secs(1)),
            _ => Time::ZERO,
        }
    }

    /// A session that is about to stop cannot wait for the open boundaries to close.
    pub(super) fn cross_boundaries_before_stop(&mut self, slot: Slot, stop: Time) {
        let open = self.periods.open_for(slot);
        if open.is_empty() {
            return;
        }
        if self.sessions[slot].counters().is_some_and(Counters::has_traffic) {
            self.sessions.announce(slot, &mut self.outbox, self.now);
        }
        self.bill_strays_apart(slot, &open, Some(stop));
        for index in (0..open.len()).filter(|index| open[*index].at < stop) {
            self.make_boundary_records(slot, &open, index);
        }
    }

    /// Whether billing has had the session's totals for the period in which `time` lies, though that is still open.
    pub(super) fn has_told_totals_at(&self, slot: Slot, time: Time) -> bool {
        let binding = &self.sessions[slot];
        let Some(held) = binding.session().held_stop() else { return false };
        self.periods.open_for(slot).iter().any(|boundary| {
            (time < boundary.at && boundary.at < held.stop.at)
                && self.records_at(boundary, binding) == BoundaryRecords::Interim
                && begins_before(binding, boundary)
        })
    }

    /// Bills apart what has passed before the session's row begins, or after it ends at `stop`, across a boundary.
    pub(super) fn bill_strays_apart(&mut self, slot: Slot, open: &OpenBoundaries, stop: Option<Time>) {
        let binding = &self.sessions[slot];
        let has_records = open.iter().any(|boundary| boundary.records != BoundaryRecords::None);
        let Some(counters) = binding.counters().filter(|_| has_records && binding.phase() != Phase::Authorizing) else {
            return;
        };
        let is_own = |boundary: &Boundary| self.records_at(boundary, binding) != BoundaryRecords::None;
        let first =
            open.iter().rposition(|own| !begins_before(binding, own) && is_own(own)).map_or(0, |index| index + 1);
        let last = open.iter().position(|own| stop.is_some_and(|stop| stop <= own.at) && is_own(own));
        let in_row = first..=last.unwrap_or(open.len()).max(first);

        let mut parts = counters.parts(open);
        let take = |(index, part): (usize, &mut RatedUsage)| {
            if in_row.contains(&index) { RatedUsage::default() } else { std::mem::take(part) }
        };
        let strays: Parts = parts.iter_mut().enumerate().map(take).collect();
        if strays.iter().all(RatedUsage::is_zero) {
            return;
        }
        let payer = Payer::of(binding);
        self.sessions.set_parts(slot, &parts, open);
        self.log_if_emptied(slot);
        self.bill_apart(&payer, &strays, open);
    }

    /// A session without traffic is not read, so the reports would keep what it has lost.
    pub(super) fn log_if_emptied(&mut self, slot: Slot) {
        let binding = &self.sessions[slot];
        if binding.session().start_stamp().is_some() && !binding.counters().is_some_and(Counters::has_traffic) {
            self.log_any_counters(slot);
        }
    }

    /// Each of the `parts` around the `open` boundaries gets a short session of its own, which is dated in its period.
    pub(super) fn bill_apart(&mut self, payer: &Payer, parts: &[RatedUsage], open: &[Boundary]) {
        for (index, part) in parts.iter().enumerate().filter(|(_, part)| !part.is_zero()) {
            let mut alone = vec![RatedUsage::default(); index];
            alone.push(part.clone());
            let counters = Counters::default().with_parts(&alone, open);
            let identity = self.sources.identity(payer.source).clone();
            let stamp = self.periods.date_before(open.get(index));
            let (binding, finished) =
                self.sessions.bill_apart(payer, identity, counters, stamp, &mut self.outbox, self.now);
            let dating = events::dating(&finished.counters, open, &self.periods, self.plans.billing_day(&payer.user));
            self.events.log(|| events::finished(&binding, &finished, dating, &self.sources));
        }
    }

    pub(super) fn log_reading(&mut self, slot: Slot) {
        self.flush(slot);
        if !matches!(self.sessions[slot].phase(), Phase::Authorizing | Phase::Gathering) {
            self.bill_strays_apart(slot, &self.periods.open_for(slot), None);
            self.log_counters(slot);
        }
    }

    pub(super) fn log_finished(&mut self, slot: Slot, finished: Option<Finished>) {
        let Some(finished) = finished else { return };
        let binding = &self.sessions[slot];
        let billing_day = self.plans.billing_day(&binding.user);
        let dating = events::dating(&finished.counters, &self.periods.open_for(slot), &self.periods, billing_day);
        self.events.log(|| events::finished(binding, &finished, dating, &self.sources));
    }

    /// What a session holds before its row begins may yet be billed apart.
    fn log_counters(&mut self, slot: Slot) {
        let binding = &self.sessions[slot];
        let has_rows = self.sessions.has_rows_by_period && binding.identity().billed;
        let awaits_row = has_rows && binding.session().start_stamp().is_none();
        if binding.counters().is_some_and(Counters::has_traffic) && !awaits_row {
            self.log_any_counters(slot);
        }
    }

    fn log_any_counters(&mut self, slot: Slot) {
        let binding = &self.sessions[slot];
        let Some(counters) = binding.counters() else { return };
        let open = self.periods.open_for(slot);
        // What it has after a boundary that makes records may yet go into another session.
        let ends_row =
            |boundary| begins_before(binding, boundary) && self.records_at(boundary, binding) != BoundaryRecords::None;
        let certain =
            open.iter().position(ends_row).map(|index| counters.with_parts(&counters.parts(&open)[..=index], &open));
        let counters = certain.as_ref().unwrap_or(counters);
        self.events.log(|| {
            let dating = events::dating(counters, &open, &self.periods, self.plans.billing_day(&binding.user));
            events::reading(binding, counters, dating, &self.sources, self.now)
        });
    }

    fn close_boundary_for(&mut self, slot: Slot) {
        self.flush_and_wake(slot);
        let open = self.periods.open_for(slot);
        let binding = &self.sessions[slot];
        let stop = binding.session().held_stop().map(|held| held.stop.at);
        if stop.is_some_and(|stop| stop <= open[0].at) && self.records_at(&open[0], binding) != BoundaryRecords::None {
            // Its row lies in the period that closes, so it can take no more late flows.
            return self.release_stop(slot);
        }
        if binding.phase() != Phase::Authorizing {
            self.bill_strays_apart(slot, &open, stop);
            self.make_boundary_records(slot, &open, 0);
            self.log_counters(slot);
            self.sessions.settle_untold(slot);
        }
        self.sessions.forget_boundary(slot, open[0]);
    }

    fn finish_closing(&mut self) {
        let Some(boundary) = self.periods.finish_closing() else { return };
        let mut gaps: Vec<report::Gap> = self.view().gaps().into_iter().map(Into::into).collect();
        gaps.retain(|gap| boundary.ends.0 <= gap.to.0.saturating_add(LONGEST_PERIOD));
        self.events.close_period(boundary, gaps);
        self.tell_meters_of_boundaries();
        self.commits.request();
    }

    fn make_boundary_records(&mut self, slot: Slot, open: &[Boundary], index: usize) {
        let binding = &self.sessions[slot];
        if binding.phase() != Phase::Active || !begins_before(binding, &open[index]) {
            return;
        }
        match self.records_at(&open[index], binding) {
            BoundaryRecords::None => {}
            BoundaryRecords::Interim => {
                self.sessions.send_boundary_interim(slot, open, index, &mut self.outbox, self.now)
            }
            BoundaryRecords::Split => {
                let stopped = self.sessions.stop_at_boundary(slot, open, index, &mut self.outbox, self.now);
                let Some((finished, rest)) = stopped else { return };
                self.log_finished(slot, Some(finished));
                self.sessions.start_rest(slot, rest, open[index], &mut self.outbox, self.now);
                self.schedule(slot);
            }
        }
    }

    /// There are none at a boundary that is only other subscribers', or only a quota's.
    fn records_at(&self, boundary: &Boundary, binding: &Binding) -> BoundaryRecords {
        let is_wanted = boundary.records != BoundaryRecords::None && binding.identity().billed;
        if is_wanted && self.ends_period_of(boundary, &binding.user) { boundary.records } else { BoundaryRecords::None }
    }

    fn ends_period_of(&self, boundary: &Boundary, user: &Name) -> bool {
        let (_, end) =
            self.settings.billing_periods.around(self.plans.billing_day(user), boundary.ends.second_before());
        end <= boundary.begins
    }
}

/// Whether billing has a row for the session that begins before the boundary.
fn begins_before(binding: &Binding, boundary: &Boundary) -> bool {
    binding.session().start_stamp().is_some()
        && binding.counters().is_some_and(|counters| counters.started < boundary.at)
}
