//! From the meters into sessions and the books.

use std::time::Duration;

use flow::{Charge, Total};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{Groups, MeterKey, Name, RatingGroup, SourceId, StopReason, Time, Unbilled, Usage, show_prefix};

use super::binding::{Origin, State, Stop};
use super::hands::Heir;
use super::journal::{Change, MANY, MANY_BYTES};
use super::life::{Claim, Manner};
use super::table::Slot;
use super::{Engine, FirstFlow};
use crate::meter::{Item, Overlap, Reading};

/// Meters read under one hold of their lock, and in one turn of the engine.
const READ: usize = 256;
const TURN: usize = 32 * READ;
/// Export times are whole seconds.
const SLACK: Duration = Duration::from_secs(1);

/// The round in which every changed meter is read, once each `commit_interval`.
#[derive(Default)]
pub struct Draining {
    pub next_round: Time,
    under_way: bool,
    /// Meters that nobody holds, or single flows, are waiting.
    behind: bool,
    /// Room that is reused.
    readings: Vec<Reading>,
}

/// What a flow that reports running totals has been billed so far.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Baseline {
    usage: Usage,
    /// The sum of the parts that were reported ahead of the total.
    parts: Usage,
    end: Time,
}

/// The flow began before the gateway could hear of it, so its total only sets the baseline.
pub struct NoBaseline;

/// Usage of one unit over a stretch of time, on its way to whoever held the unit then.
pub struct Portion<'a> {
    pub unit: MeterKey,
    pub usage: Usage,
    pub groups: &'a Groups,
    pub source: SourceId,
    pub start: Time,
    pub end: Time,
    pub login: Option<&'a Name>,
}

impl Engine {
    /// Reads the meters that may start a session, and the flows that must be seen one by one.
    pub(super) fn take_urgent_usage(&mut self) {
        // A list that is being applied may be about to bind the addresses that nobody holds.
        self.take_unusual_usage(TURN / READ, self.chores.list.is_none());
    }

    /// Empties the meters and the slices, so that the next commit holds all that has been received.
    pub fn take_all_usage(&mut self) {
        let meters = self.meters.lock().len();
        self.take_unusual_usage(meters / READ + TURN, true);
        // The first round may have begun earlier, and be past some meters.
        for _ in 0..2 {
            while self.read_changed() {}
        }
        self.draining.under_way = false;
        self.log_slices();
    }

    fn take_unusual_usage(&mut self, reads: usize, with_strays: bool) {
        self.slice_totals();
        for _ in 0..reads {
            let mut readings = std::mem::take(&mut self.draining.readings);
            let mut meters = self.meters.lock();
            let (items, heard, overlap) = (meters.take_items(READ), meters.take_heard(), meters.take_overlap());
            meters.read_strays(if with_strays { READ } else { 0 }, &mut readings);
            self.head.books += &meters.take_set_aside();
            self.draining.behind = with_strays && meters.has_urgent_work();
            let (details, dropped) = meters.take_details();
            drop(meters);
            heard.into_iter().for_each(|source| self.sources.hear(source, self.now.time));
            overlap.into_iter().for_each(|overlap| self.warn_of(overlap));
            items.into_iter().for_each(|item| self.take_item(item));
            self.take_readings(readings);
            self.log_details(details, dropped);
            if !self.draining.behind {
                return;
            }
        }
    }

    pub(super) fn drain_meters(&mut self) {
        if !self.draining.under_way && self.draining.next_round <= self.now.time {
            self.draining.next_round = self.now.time + self.settings.commit_interval;
            self.draining.under_way = true;
            self.log_slices();
        }
        for _ in 0..TURN / READ {
            if !self.draining.under_way || self.waits_for_store() {
                return;
            }
            self.draining.under_way = self.read_changed();
            self.journal.usage_due = true;
        }
    }

    /// Returns false at the end of a round.
    fn read_changed(&mut self) -> bool {
        let mut readings = std::mem::take(&mut self.draining.readings);
        let has_more = self.meters.lock().read_changed(READ, &mut readings);
        self.take_readings(readings);
        has_more
    }

    /// Usage stays in the meters, where it takes no more room, while the store is behind.
    fn waits_for_store(&self) -> bool {
        self.table.unsaved() >= 2 * MANY || self.journal.groups.0.len() >= 4 * MANY_BYTES
    }

    /// Whether a round has meters left to read.
    pub(super) fn is_draining(&self) -> bool {
        self.draining.under_way
    }

    pub(super) fn drain_deadline(&self) -> Option<Time> {
        if self.draining.behind || self.is_draining() && !self.waits_for_store() {
            return Some(self.now.time);
        }
        let has_work = self.meters.lock().changed() > 0 || self.has_unsaved_usage() || self.has_slices_to_log();
        let due = if has_work { Some(Time::ZERO) } else { self.next_pulse() };
        due.filter(|_| !self.is_draining()).map(|due| due.max(self.draining.next_round))
    }

    /// Moves what the binding's meters hold into its session. An idle binding's traffic stays for the next one.
    pub(super) fn settle(&mut self, slot: Slot) {
        if self.table[slot].state != State::Idle {
            self.settle_and_wake(slot);
        }
    }

    /// Like [`settle`](Self::settle), but an idle binding's traffic starts its next session.
    pub(super) fn settle_and_wake(&mut self, slot: Slot) {
        self.held_prefixes(slot).into_iter().for_each(|prefix| self.settle_prefix(prefix));
    }

    /// Somebody must hold all of `prefix`.
    pub(super) fn settle_prefix(&mut self, prefix: IpNet) {
        let mut readings = Vec::new();
        self.meters.lock().read_prefix(prefix, &mut readings);
        readings.into_iter().for_each(|reading| self.take_reading(&reading));
    }

    /// Books `usage` as seen, and gives it to the binding or to the reason why it is not billed.
    pub(super) fn credit(&mut self, slot: Slot, usage: Usage, groups: &Groups) {
        if self.table[slot].state == State::Idle {
            self.wake(slot);
        }
        let has_groups = self.hands(&self.table[slot]).holder.is_some_and(|holder| holder.rating_groups);
        let binding = self.table.count(slot);
        let sum = match binding.state {
            State::Off => Err(Unbilled::ServiceOff),
            State::Rejected => Err(Unbilled::Rejected),
            State::Idle => Err(Unbilled::Limit),
            _ => binding.session.usage.checked_add(usage).ok_or(Unbilled::Limit),
        };
        let session = &mut binding.session;
        session.usage = match sum {
            Ok(sum) => sum,
            Err(reason) => {
                self.note_unbilled(slot, reason, usage.octets());
                return self.leave_unbilled(reason, usage);
            }
        };
        if has_groups {
            let ungrouped = (RatingGroup(0), usage.growth_over(groups.total()));
            for (group, usage) in groups.iter().chain([ungrouped]).filter(|(_, usage)| !usage.is_zero()) {
                self.journal.groups.push(&Change::Group(slot, group, session.groups.add(group, usage)));
            }
        }
        if session.nas.billed {
            self.head.books.seen += usage.octets();
            self.head.books.pending += usage.octets();
        } else {
            session.confirmed = session.usage.octets().0 as u64;
            self.leave_unbilled(Unbilled::NoBilling, usage);
        }
    }

    pub(super) fn leave_unbilled(&mut self, reason: Unbilled, usage: Usage) {
        self.head.books.seen += usage.octets();
        self.head.books.leave_unbilled(reason, usage.octets());
    }

    /// Gives each holder its share by time. The shares add up exactly.
    pub(super) fn apportion(&mut self, portion: &Portion<'_>) {
        let Portion { unit, usage, groups, source, start, end, login } = *portion;
        if !self.bind_first_flow(portion) {
            return self.leave_unbilled_at(unit, Unbilled::Limit, usage);
        }
        let whole = end.millis() - start.millis();
        let share = |usage: Usage, from: Time, until: Time| {
            let up_to =
                |time: Time| if time == end { usage } else { usage.share(time.millis() - start.millis(), whole) };
            up_to(until).growth_over(if from == start { Usage::default() } else { up_to(from) })
        };
        let mut from = start;
        for (heir, until) in self.heirs(unit, start, end, login) {
            let part = share(usage, from, until);
            let mut parts = Groups::default();
            groups.iter().for_each(|(group, usage)| _ = parts.add(group, share(usage, from, until)));
            from = until;
            match heir {
                _ if part.is_zero() => {}
                Heir::Binding(slot) => self.credit_flows(slot, part, &parts, source),
                Heir::Books(reason) => self.leave_unbilled_at(unit, reason, part),
            }
        }
    }

    fn take_readings(&mut self, mut readings: Vec<Reading>) {
        // Touching the bindings first lets the processor wait for many cache misses at once.
        self.table.warm(&readings.iter().map(|reading| reading.unit).collect::<Vec<MeterKey>>());
        let holders = readings.iter().filter_map(|reading| self.table.get(self.table.holder(reading.unit)?));
        std::hint::black_box(holders.fold(0, |sum, held| {
            sum ^ held.session.usage.upload.octets ^ held.last_active.millis() ^ held.state as u64
        }));
        readings.drain(..).for_each(|reading| self.take_reading(&reading));
        self.draining.readings = readings;
    }

    fn take_reading(&mut self, Reading { unit, usage, groups, source }: &Reading) {
        let now = self.now.time;
        match self.table.holder(*unit) {
            Some(slot) => self.credit_flows(slot, *usage, groups, *source),
            None if self.settings.on_first_flow == FirstFlow::Ignore => {
                self.leave_unbilled_at(*unit, Unbilled::NoSession, *usage)
            }
            None => self.apportion(&Portion {
                unit: *unit,
                usage: *usage,
                groups,
                source: *source,
                start: now,
                end: now,
                login: None,
            }),
        }
    }

    fn take_item(&mut self, Item { mut charge, login, total }: Item) {
        if let Some(total) = total {
            charge = match self.growth(charge, total) {
                Ok(Some(growth)) => growth,
                Ok(None) => return,
                Err(NoBaseline) => return self.take_first_total(charge),
            };
            if total.filtered {
                return self.leave_unbilled(Unbilled::Filtered, charge.usage);
            }
        }
        let Charge { unit, usage, group, source, start, end } = charge;
        self.meters.lock().note(unit, usage, source, self.now.time);
        self.apportion(&Portion {
            unit,
            usage,
            groups: &Groups::of(group, usage),
            source,
            start,
            end,
            login: login.as_ref(),
        });
    }

    fn take_first_total(&mut self, charge: Charge) {
        self.sources.get_mut(charge.source).into_iter().for_each(|source| source.baselines += 1);
        if charge.start >= self.head.born {
            // Some of it may have been billed under a baseline that had to go.
            self.leave_unbilled(Unbilled::Limit, charge.usage);
        }
    }

    /// What a running total, or a part of one, adds to its baseline, and over which time.
    pub(super) fn growth(&mut self, charge: Charge, total: Total) -> Result<Option<Charge>, NoBaseline> {
        let known = self.memory.baselines.get(&total.key).copied();
        // Lower and clearly later is another flow under the same key if it began after the last report, or else a
        // 32-bit counter that has wrapped. Otherwise, lower is only out of order.
        let restarted = |known: &Baseline| {
            let fall = known.usage.growth_over(charge.usage);
            let has_wrapped = [known.usage.upload, known.usage.download].iter().all(|side| side.octets < 1 << 32)
                && fall.upload.octets.max(fall.download.octets) > 1 << 31;
            let is_later = charge.end > known.end + SLACK && (charge.start + SLACK >= known.end || has_wrapped);
            !total.is_part && known.parts.is_zero() && is_later && charge.usage.has_fewer_octets_than(known.usage)
        };
        let fresh = Baseline { usage: Usage::default(), parts: Usage::default(), end: charge.start };
        let before = known.filter(|known| !restarted(known)).unwrap_or(fresh);
        let mut parts = before.parts;
        parts += if total.is_part { charge.usage } else { Usage::default() };
        let usage = before.usage.highest(if total.is_part { parts } else { charge.usage });
        self.memory.baselines.put(total.key, Baseline { usage, parts, end: before.end.max(charge.end) }, self.now.time);

        if known.is_none() && !total.is_part && charge.start < self.head.forgotten {
            return Err(NoBaseline);
        }
        let start = before.end.clamp(charge.start, charge.end);
        Ok(Some(Charge { usage: usage.growth_over(before.usage), start, ..charge })
            .filter(|growth| !growth.usage.is_zero()))
    }

    /// One path, one bill: a binding whose NAS counts for it takes nothing from flows.
    pub(super) fn credit_flows(&mut self, slot: Slot, usage: Usage, groups: &Groups, source: SourceId) {
        let binding = self.table.count(slot);
        if binding.state != State::Closing {
            binding.last_active = self.now.time;
            let before = binding.via.replace(source);
            if before != Some(source) {
                self.sources.reroute(before, Some(source));
            }
        }
        if self.table[slot].nas_session().is_some_and(|nas| nas.reading.is_some()) {
            self.note_unbilled(slot, Unbilled::Filtered, usage.octets());
            self.leave_unbilled(Unbilled::Filtered, usage);
        } else {
            self.credit(slot, usage, groups);
        }
    }

    /// Makes a binding if this flow calls for one. Returns false if a limit forbids that.
    fn bind_first_flow(&mut self, portion: &Portion<'_>) -> bool {
        let (policy, prefix) = (self.settings.on_first_flow, self.settings.meter_size.prefix(portion.unit));
        if policy == FirstFlow::Ignore {
            return true;
        }
        if let Some(slot) = self.table.holder(portion.unit) {
            let holder = &self.table[slot];
            let is_newer = portion.start >= holder.since || *holder.login() == Name::of_prefix(prefix);
            let is_another = portion.login.is_some_and(|login| !holder.is_user(login));
            if holder.origin != Origin::FirstFlow
                || !is_another
                || !is_newer
                || self.table.holder_of(prefix) != Some(slot)
            {
                return true;
            }
            self.end(slot, Stop::new(StopReason::UserRequest, portion.start), Manner::Held);
        }
        let last_stop = self.last_tenure(prefix).map(|tenure| tenure.until);
        if last_stop.is_some_and(|stop| portion.end < stop) {
            return true;
        }
        // A scan from outside is download alone. It gets half of each limit, so that it cannot lock out subscribers.
        let is_inbound = portion.usage.upload.octets == 0;
        let limits = self.settings.limits;
        let share = |limit: usize| if is_inbound { limit.div_ceil(2) } else { limit };
        if !self.has_room_for_binding() {
            return false;
        }
        if self.table.len() >= share(limits.sessions) {
            warn!("download alone starts no more sessions: half of limits.sessions = {} are in use", limits.sessions);
            return false;
        }
        if policy == FirstFlow::Authorize && self.access.len() >= share(limits.pending_authorizations) {
            warn!(
                "first flows are refused: {} wait for authorization; see limits.pending_authorizations",
                self.access.len()
            );
            return false;
        }
        let slot = self.bind(Claim {
            user: portion.login.cloned().unwrap_or_else(|| Name::of_prefix(prefix)),
            addresses: [prefix].into_iter().collect(),
            origin: Origin::FirstFlow,
            source: Some(portion.source),
            since: last_stop.unwrap_or(portion.start),
            wants_groups: None,
            details: None,
        });
        if policy == FirstFlow::Authorize {
            self.authorize(slot, StopReason::Callback, !is_inbound)
        } else {
            self.open(slot, self.now.time)
        }
        true
    }

    /// Traffic for an idle binding starts its next session.
    fn wake(&mut self, slot: Slot) {
        let binding = &self.table[slot];
        let expired = binding.ask_again().is_some_and(|at| at <= self.now.time);
        if binding.grant().is_some() && (self.settings.accounting.auth_sync || expired) && self.settings.can_authorize()
        {
            self.authorize(slot, StopReason::Callback, true);
        } else {
            self.open(slot, self.now.time);
        }
    }

    fn warn_of(&self, Overlap { unit, sources }: Overlap) {
        let [first, second] = sources.map(|source| self.sources.name(source));
        warn!(
            "the sources {first} and {second} both report {}; if they see the same packets, it is billed twice: \
             set bill = false or networks on one of them",
            show_prefix(self.settings.meter_size.prefix(unit))
        );
    }
}
