//! The way of usage: from the meters or a source's counters, through ownership, into a session or the books.

use analytics::report::{Event, RawRecord};
use flow::{Charge, CounterKind};
use tracing::warn;
use types::{
    Groups, MeterKey, Name, Prefix, RatedUsage, RatingGroup, SourceId, StopReason, Time, Unbilled, Usage, count,
};

use super::{Engine, MANY_BINDINGS, MUCH_GROWTH};
use crate::counters::{AddressGrowth, AddressReading, BatchOutcome, CounterBatch, FlowGrowth, RawUsage};
use crate::directory::Key;
use crate::events;
use crate::gaps::GapCause;
use crate::meter::{Overlap, Reading, Readings, SingleCharge};
use crate::operator::{self, CommandError};
use crate::ownership::{ChargeTarget, FirstFlowClaim, Reach, Share};
use crate::portion::Portion;
use crate::session::{Claim, Origin, Payer, Phase, Slot, Stop};
use crate::settings::{FirstFlow, UsageFrom};

/// Meters read under one hold of their lock, and such reads in one turn of the engine.
const METERS_PER_READ: usize = 256;
const READS_PER_TURN: usize = 32;
/// Sessions that may be read at once for somebody who asks for a report.
const FEW_SESSIONS: u32 = 10_000;

/// The round in which every changed meter is read, once each `commit_interval`.
#[derive(Default)]
pub struct Round {
    next: Time,
    /// When the round that is under way began.
    began: Option<Time>,
    /// When the last whole one did, or when the oldest data came that was still waiting then.
    metered_until: Time,
    waiting_since: Option<Time>,
    has_read_since_commit: bool,
    /// Meters that may start a session, or single flows, are waiting.
    has_urgent_work: bool,
    /// A buffer that is reused.
    readings: Readings,
}

impl Round {
    pub fn new(metered_until: Time) -> Self {
        Self { metered_until, ..Self::default() }
    }

    pub fn begin_by(&mut self, time: Time) {
        self.next = self.next.min(time);
    }

    pub fn awaits_commit(&self) -> bool {
        self.has_read_since_commit && self.began.is_none()
    }

    fn end(&mut self, began: Time) {
        self.began = None;
        self.metered_until = began.min(self.waiting_since.unwrap_or(began));
    }

    pub fn note_commit(&mut self) {
        self.has_read_since_commit = false;
    }
}

impl Engine {
    /// Empties the meters and the slices, so that the next commit holds all that has been received.
    pub fn take_all_usage(&mut self) {
        let reads = (self.meters.lock().len() + crate::meter::MAX_SINGLE_CHARGES) / METERS_PER_READ;
        self.read_urgent(reads + 1, true);
        // The first round may have begun earlier, and be past some meters.
        for _ in 0..2 {
            while self.read_changed() {}
        }
        self.round.end(self.now.time);
        self.log_slices();
    }

    /// Data that waits for its template or its rate is in no commit. Say so before the meters are read.
    pub fn note_waiting_data(&mut self, since: Option<Time>) {
        self.round.waiting_since = since;
    }

    /// All flows that were received before this time have been read.
    pub fn metered_until(&self) -> Time {
        self.round.metered_until
    }

    /// Whether the next [`handle_timeout`](Self::handle_timeout) begins to read the meters.
    pub fn is_round_due(&self) -> bool {
        self.round.began.is_none() && self.round.next <= self.now.time
    }

    /// Brings the open periods up to date for somebody who asks, unless there are too many sessions to read at once.
    /// Those of `user` are read in any case.
    pub fn flush_reports(&mut self, with_sessions: bool, user: Option<&Name>) {
        self.log_slices();
        let bindings = self.sessions.bindings();
        let slots: Vec<Slot> = match user {
            _ if with_sessions && bindings.len() <= FEW_SESSIONS as usize => bindings.with_counters().collect(),
            Some(user) => bindings.by_user(&self.directory().named(user)).collect(),
            None => Vec::new(),
        };
        for slot in slots {
            self.log_reading(slot);
        }
    }

    /// Takes all of a batch, or refuses all of it.
    pub fn add_counters(&mut self, batch: &CounterBatch) -> Result<BatchOutcome, CommandError> {
        let source = operator::batch_source(batch.source.as_deref(), &self.sources)?;
        let readings = batch.readings(self.sources.space(source), self.classifier.group_count, self.now.time)?;
        let mut outcome = BatchOutcome { id: batch.id.clone(), ..BatchOutcome::default() };
        if !self.batches.admit(source, batch, self.now.time)? {
            return Ok(BatchOutcome { duplicate: true, ..outcome });
        }
        self.sources.note_traffic(source, self.now.time);
        for (prefix, reading) in readings {
            if !self.classifier.networks.contains(prefix.space, prefix.net.addr()) {
                outcome.outside_networks += 1;
                continue;
            }
            let growth = match batch.kind {
                CounterKind::Delta => AddressGrowth::Grew { since: reading.at, growth: reading },
                CounterKind::Total => self.counters.address_growth((source, prefix), reading, batch.since, self.now),
            };
            match growth {
                AddressGrowth::Stale => outcome.stale += 1,
                AddressGrowth::FirstTotal { since } => {
                    self.note_gap(GapCause::FirstTotal, source, since.unwrap_or(self.now.time), self.now.time);
                    outcome.baselines += 1;
                }
                AddressGrowth::Grew { growth, since } => {
                    self.take_address_usage(source, prefix, &growth, since);
                    outcome.counted += 1;
                }
                AddressGrowth::BeganAnew { growth, last } => {
                    let since = self.note_counter_restart(source, prefix, last, growth.at);
                    self.take_address_usage(source, prefix, &growth, since);
                    outcome.counted += 1;
                }
            }
        }
        Ok(outcome)
    }

    /// Logs a raw data record, and bills what it reports.
    pub fn take_raw_record(&mut self, record: RawRecord, usage: Option<RawUsage>) -> Result<(), CommandError> {
        let source = operator::find_source(&record.source, &self.sources)?;
        self.sources.note_traffic(source, self.now.time);
        if let Some(raw) = usage {
            self.take_raw_usage(source, &raw);
        }
        self.events.log(|| Event::Raw(record));
        Ok(())
    }

    /// Reads the meters that may start a session, and the flows that must be seen one by one.
    pub(super) fn take_urgent_usage(&mut self) {
        // A list or leases that are being applied may be about to bind the addresses that nobody holds.
        self.read_urgent(READS_PER_TURN, !self.bulk.is_applying_list() && !self.bulk.has_leases());
    }

    pub(super) fn continue_round(&mut self) {
        if self.is_round_due() {
            self.round.next = self.now.time + self.settings.reading_interval();
            self.round.began = Some(self.now.time);
            self.log_slices();
        }
        for _ in 0..READS_PER_TURN {
            if !self.can_continue_round() {
                return;
            }
            if !self.read_changed()
                && let Some(began) = self.round.began
            {
                self.round.end(began);
            }
            self.round.has_read_since_commit = true;
        }
    }

    pub(super) fn round_deadline(&self) -> Option<Time> {
        if self.round.has_urgent_work || self.can_continue_round() {
            return Some(self.now.time);
        }
        let has_work = self.meters.lock().changed() > 0 || self.has_unsaved();
        let due = if has_work { Some(Time::ZERO) } else { self.traffic.deadline() };
        due.filter(|_| self.round.began.is_none()).map(|due| due.max(self.round.next))
    }

    /// Moves what the binding's meters hold into its session. An idle binding's traffic stays for the next one.
    pub(super) fn flush(&mut self, slot: Slot) {
        if self.sessions[slot].phase() != Phase::Idle {
            self.flush_and_wake(slot);
        }
    }

    /// Like [`flush`](Self::flush), but an idle binding's traffic starts its next session.
    pub(super) fn flush_and_wake(&mut self, slot: Slot) {
        for prefix in self.held_prefixes(slot) {
            self.flush_prefix(prefix);
        }
    }

    pub(super) fn flush_prefix(&mut self, prefix: Prefix) {
        let mut readings = Readings::default();
        self.meters.lock().read_prefix(prefix, &mut readings);
        for (reading, groups) in readings.iter() {
            self.take_reading(reading, groups);
        }
    }

    /// What a NAS's own counters have grown by.
    pub(super) fn take_nas_usage(
        &mut self,
        source: SourceId,
        address: Option<Prefix>,
        usage: Usage,
        time: (Time, Time),
        slot: Slot,
    ) {
        if !self.admit_usage(source, address, usage) {
            return;
        }
        if let Some(Prefix { space, net }) = address {
            self.meters.lock().note(MeterKey::new(space, net.addr()), usage, source, self.now.time);
        }
        self.credit_counters(slot, usage, time);
    }

    /// Puts a share of flows where ownership has said that it belongs.
    pub(super) fn charge(&mut self, Share { target, portion }: Share) {
        match target {
            ChargeTarget::Binding(slot) => {
                for part in self.divide_at_boundaries(portion) {
                    if self.has_told_totals_at(slot, part.start) && self.sessions[slot].takes_flows() {
                        self.charge_late(&Payer::of(&self.sessions[slot]), part);
                    } else {
                        self.credit_portion(slot, part);
                    }
                }
            }
            ChargeTarget::Late(payer) => self.charge_late(&payer, portion),
            ChargeTarget::Unbilled(reason) => self.leave_unbilled_at(portion.key, reason, portion.usage),
            ChargeTarget::Nobody => {
                self.ledger.leave_unbilled(Unbilled::NoSession, portion.usage.octets());
                self.ownership.unheld.add(portion, self.now.time);
            }
        }
    }

    pub(super) fn log_slices(&mut self) {
        if let Some(event) = self.traffic.poll_event(self.reports_now()) {
            self.events.log(|| event);
        }
    }

    /// Usage stays in the meters, where it takes no more memory, while the store is behind.
    fn can_continue_round(&self) -> bool {
        let bindings = self.sessions.bindings();
        self.round.began.is_some()
            && bindings.unsaved() < 2 * MANY_BINDINGS
            && bindings.unsaved_growth_bytes() < 4 * MUCH_GROWTH
    }

    fn read_urgent(&mut self, reads: usize, with_meters: bool) {
        for (key, charge, total) in self.traffic.take_totals() {
            if let FlowGrowth::Grew(growth) = self.counters.flow_growth(charge, total, self.now.time) {
                self.traffic.add(key, growth);
            }
        }
        for _ in 0..reads {
            let mut readings = Readings::default();
            let urgent = self.meters.lock().take_urgent(METERS_PER_READ, with_meters, &mut readings);
            self.round.has_urgent_work = urgent.has_more;
            self.ledger.add(&urgent.books);
            for source in urgent.active_sources {
                self.sources.note_traffic(source, self.now.time);
            }
            if let Some(overlap) = urgent.overlap {
                self.warn_of_overlap(overlap);
            }
            for charge in urgent.charges {
                self.take_single_charge(charge);
            }
            for (reading, groups) in readings.iter() {
                self.take_reading(reading, groups);
            }
            for (source, gap) in urgent.gaps {
                self.note_exporters_gap(source, gap);
            }
            self.events.count_dropped(urgent.details_dropped);
            for detail in urgent.details {
                let meter = self.meters.lock().meter_of(detail.charge.key);
                let user = self.ownership.holder(meter).map(|slot| self.sessions[slot].user.clone());
                self.events.log(|| events::flow(detail, meter, user, &self.sources));
            }
            if !self.round.has_urgent_work {
                return;
            }
        }
    }

    /// Returns false at the end of a round.
    fn read_changed(&mut self) -> bool {
        let mut readings = std::mem::take(&mut self.round.readings);
        let has_more = self.meters.lock().read_changed(METERS_PER_READ, &mut readings);
        self.take_readings(readings);
        has_more
    }

    fn take_readings(&mut self, mut readings: Readings) {
        self.sessions.bindings().warm(readings.iter().filter_map(|(reading, _)| reading.holder));
        if !self.settings.quotas.is_empty() {
            self.accounts.warm(readings.iter().filter_map(|(reading, _)| reading.holder));
        }
        // The usual readings go first, since any other may change who holds what.
        let mut others = Vec::new();
        for (reading, groups) in readings.iter() {
            if !reading.holder.is_some_and(|slot| self.credit_usual_reading(slot, reading, groups)) {
                others.push((reading, groups));
            }
        }
        for (reading, groups) in others {
            self.take_reading(reading, groups);
        }
        readings.clear();
        self.round.readings = readings;
    }

    fn take_reading(&mut self, reading: &Reading, groups: &[(RatingGroup, Usage)]) {
        let Reading { key, usage, exporter, span, since, .. } = *reading;
        let groups = groups.iter().copied().collect();
        let holder = self.ownership.holder(key);
        if let (Some(slot), None) = (holder, span) {
            self.credit_flows(slot, usage, &groups, exporter.source, since);
            return;
        }
        let (start, end) = span.unwrap_or((self.now.time, self.now.time));
        let portion = Portion { key, usage, groups, exporter, start, end };
        match holder {
            Some(slot) => self.credit_portion(slot, portion),
            None => self.apportion(&portion, None),
        }
    }

    /// A delta was counted as seen by the receive thread. Of a running total, only the growth is usage.
    fn take_single_charge(&mut self, single: SingleCharge) {
        let SingleCharge { mut charge, login, total, sighting, regrouping } = single;
        if let Some(total) = total {
            charge = match self.counters.flow_growth(charge, total, self.now.time) {
                FlowGrowth::Grew(growth) => growth,
                FlowGrowth::None => return,
                FlowGrowth::FirstTotal => {
                    self.note_gap(GapCause::FirstTotal, charge.exporter.source, charge.start, charge.end);
                    return self.sources.note_first_total(charge.exporter.source);
                }
                FlowGrowth::BaselineLost => {
                    self.sources.note_first_total(charge.exporter.source);
                    self.ledger.see(charge.usage.octets());
                    return self.ledger.leave_unbilled(Unbilled::Limit, charge.usage.octets());
                }
            };
            self.ledger.see(charge.usage.octets());
            if total.filtered {
                return self.ledger.leave_unbilled(Unbilled::Filtered, charge.usage.octets());
            }
            if let Some(sighting) = sighting {
                let sighting = sighting.last_part(charge.end.since(charge.start));
                let mut meters = self.meters.lock();
                meters.take_off_copy(&mut charge, &sighting, self.now.time);
                self.ledger.add(&meters.take_books());
            }
            if charge.usage.is_zero() {
                return;
            }
        }
        for Charge { key, usage, group, exporter, start, end } in regrouping.parts(charge) {
            let portion = Portion { key, usage, groups: Groups::of(group, usage), exporter, start, end };
            self.take_unmetered(portion, login.as_ref());
        }
    }

    /// Returns since when the new counters have run. Counters that begin anew with a new holder are no reboot.
    fn note_counter_restart(&mut self, source: SourceId, prefix: Prefix, last_reading: Time, reading: Time) -> Time {
        let name = self.sources.name(source);
        warn!("the counters of {prefix} began anew at the source {name}: it has rebooted");
        let earliest = last_reading.min(reading);
        let Some(&slot) = self.ownership.nearest_holders(prefix).first() else { return earliest };
        let binding = &self.sessions[slot];
        if binding.has_session() && binding.counters().is_some_and(|counters| counters.started <= last_reading) {
            self.split_session(slot, StopReason::SourceReboot);
        }
        self.sessions[slot].since.clamp(earliest, reading)
    }

    fn take_address_usage(&mut self, source: SourceId, prefix: Prefix, growth: &AddressReading, start: Time) {
        let AddressReading { usage, ref groups, at: end, .. } = *growth;
        if self.sources.settings(source).is_some_and(|settings| settings.usage == UsageFrom::Radius) {
            self.ledger.see(usage.octets());
            return self.ledger.leave_unbilled(Unbilled::Filtered, usage.octets());
        }
        if !self.admit_usage(source, Some(prefix), usage) {
            return;
        }
        let holder = self.ownership.nearest_holders(prefix).first().copied();
        let groups = if groups.is_empty() {
            let package = holder.and_then(|slot| self.sessions[slot].package());
            self.classifier.groups_of_counters(usage, (start.min(end), end), package)
        } else {
            RatedUsage::new(usage, groups, &[]).groups
        };
        // The first address of a wider prefix may be somebody else's, so it is not split by meter.
        let meter = self.meters.lock().single(prefix);
        let exporter = self.sources.exporter(source);
        let portion = Portion { key: meter.unwrap_or(prefix.into()), usage, groups, exporter, start, end };
        match (meter, holder) {
            (Some(_), _) => self.take_unmetered(portion, None),
            (None, Some(slot)) => {
                for part in self.divide_at_boundaries(portion) {
                    self.credit_flows(slot, part.usage, &part.groups, source, part.start);
                }
            }
            (None, None) => self.ledger.leave_unbilled_at(prefix, Unbilled::NoSession, usage.octets(), self.now.time),
        }
    }

    fn take_raw_usage(&mut self, source: SourceId, raw: &RawUsage) {
        let space = self.sources.space(source);
        let address = raw.subscriber_address().filter(|address| self.classifier.networks.contains(space, *address));
        let by_name = raw.subscriber.clone().and_then(|name| self.directory().find(&Key::User(name)).first().copied());
        let billed = address.map(|address| Prefix::new(space, address));
        let usage = raw.usage;
        if !self.admit_usage(source, billed.or_else(|| self.sessions[by_name?].addresses.prefixes().next()), usage) {
            return;
        }
        let groups = raw.groups(self.classifier.group_count);
        let now = self.now.time;
        match (billed, by_name) {
            (Some(address), _) => {
                let exporter = self.sources.exporter(source);
                let portion = Portion { key: address.into(), usage, groups, exporter, start: now, end: now };
                self.take_unmetered(portion, raw.login());
            }
            (None, Some(slot)) => _ = self.credit_flows(slot, usage, &groups, source, now),
            (None, None) => self.ledger.leave_unbilled(Unbilled::NoSession, usage.octets()),
        }
    }

    /// The way in for usage that no receive thread has seen. Returns whether the source's rules let it be billed.
    pub(super) fn admit_usage(&mut self, source: SourceId, address: Option<Prefix>, usage: Usage) -> bool {
        self.ledger.see(usage.octets());
        let rules = self.sources.settings(source).map(|settings| &settings.rules);
        let billing = rules.filter(|rules| rules.bill && address.is_none_or(|address| rules.bills(address.net.addr())));
        let reason = match billing {
            Some(rules) if rules.is_plausible(usage, None) => return !usage.is_zero(),
            Some(_) => Unbilled::Implausible,
            None => Unbilled::Filtered,
        };
        match address {
            Some(address) => self.ledger.leave_unbilled_at(address, reason, usage.octets(), self.now.time),
            None => self.ledger.leave_unbilled(reason, usage.octets()),
        }
        false
    }

    /// For the usage of an address that has passed no meter, which then only notes it for display.
    fn take_unmetered(&mut self, mut portion: Portion, login: Option<&Name>) {
        {
            let mut meters = self.meters.lock();
            portion.key = meters.meter_of(portion.key);
            meters.note(portion.key, portion.usage, portion.exporter.source, self.now.time);
        }
        self.apportion(&portion, login);
    }

    fn apportion(&mut self, portion: &Portion, login: Option<&Name>) {
        if self.settings.on_first_flow != FirstFlow::Ignore && !self.bind_first_flow(portion, login) {
            return self.leave_unbilled_at(portion.key, Unbilled::Limit, portion.usage);
        }
        for share in self.ownership.split(portion, Reach::Arrival { login }, self.sessions.bindings(), self.now.time) {
            self.charge(share);
        }
    }

    /// Makes a binding if this flow calls for one. Returns false if a limit forbids that.
    fn bind_first_flow(&mut self, portion: &Portion, login: Option<&Name>) -> bool {
        let now = self.now.time;
        let mut claim = self.ownership.first_flow_claim(portion, login, self.sessions.bindings(), now);
        if let FirstFlowClaim::Replaces(slot) = claim {
            self.end(slot, Stop::new(StopReason::UserRequest, portion.start), self.held_stop());
            claim = self.ownership.claim_of_free_address(portion, now);
        }
        let FirstFlowClaim::Free { since } = claim else { return true };
        let is_inbound = portion.usage.upload.octets == 0;
        if !self.has_capacity_for_first_flow(is_inbound) {
            return false;
        }
        let prefix = portion.key.prefix();
        let user = login.cloned().unwrap_or_else(|| Name::of_prefix(prefix));
        let slot = self.bind(Claim::new(
            user,
            [prefix].into_iter().collect(),
            Origin::FirstFlow,
            Some(portion.exporter.source),
            since,
        ));
        if self.settings.on_first_flow == FirstFlow::Authorize {
            self.authorize(slot, StopReason::Callback, !is_inbound);
        } else {
            self.open(slot, now);
        }
        true
    }

    /// A scan from outside is inbound only. It gets half of each limit, so that it cannot lock out subscribers.
    fn has_capacity_for_first_flow(&self, is_inbound: bool) -> bool {
        let limits = self.settings.limits;
        let share = |limit: usize| if is_inbound { limit.div_ceil(2) } else { limit };
        if self.check_capacity().is_err() {
            return false;
        }
        let bindings = self.sessions.bindings().len();
        if bindings >= share(limits.sessions) {
            warn!(
                "the session limit is half used ({} of {}): inbound-only traffic no longer starts sessions; \
                 raise limits.sessions, or check for a scan",
                count(bindings as u64),
                count(limits.sessions as u64)
            );
            return false;
        }
        let waiting = self.auth.len();
        if self.settings.on_first_flow == FirstFlow::Authorize && waiting >= share(limits.pending_authorizations) {
            warn!("first flows are refused: {waiting} wait for authorization; see limits.pending_authorizations");
            return false;
        }
        true
    }

    pub(super) fn leave_unbilled_at(&mut self, key: MeterKey, reason: Unbilled, usage: Usage) {
        self.ledger.leave_unbilled_at(key.prefix(), reason, usage.octets(), self.now.time);
    }

    fn warn_of_overlap(&self, Overlap { key, sources }: Overlap) {
        let [first, second] = sources.map(|source| self.sources.name(source));
        warn!(
            "the sources {first} and {second} both report {}; copies of a flow are billed once, but counters and \
             sampled flows may count twice: if they see the same packets, set bill = false or networks on one of them",
            key.prefix()
        );
    }
}
