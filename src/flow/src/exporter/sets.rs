//! The way of a message through an exporter: its templates, its data, and data that waits for a template.

use super::{Exporter, Outcome, RecordCount};
use crate::header::{Header, Protocol, StreamKey, Transport};
use crate::held::HeldSet;
use crate::layout::WalkResult;
use crate::malformed::Malformed;
use crate::plan::{SetContext, SetStats};
use crate::sampling::{RateInUse, RateOrigin};
use crate::sflow;
use crate::sink::Sink;
use crate::template::{Definition, FIRST_DATA_SET, Kind, MAX_FIELDS, Template, TemplateSet};
use crate::templates::{Entry, Plan};
use crate::times::Clock;
use crate::warning::{TemplateRef, Warning};
use crate::wire::{Reader, is_zero};

/// A data set, fresh or held.
#[derive(Clone, Copy)]
struct DataSet<'a> {
    /// With its real port.
    from: StreamKey,
    /// `None` for the records of a v5 datagram.
    template: Option<u16>,
    clock: Clock,
    held: u64,
    header_rate: Option<u32>,
    bytes: &'a [u8],
}

impl Exporter {
    pub(super) fn read_message(
        &mut self,
        header: &Header,
        message: &[u8],
        body: &[u8],
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) -> RecordCount {
        let mut counted = RecordCount::default();
        let wrong_length = |declared| Malformed::Length { declared, received: message.len() };
        let result = match (header.stream.protocol, header.length) {
            (Protocol::Netflow5 | Protocol::Sflow5, _) if outcome.repeated => Ok(()),
            (Protocol::Netflow5, Some(declared)) if declared > message.len() => Err(wrong_length(declared)),
            (Protocol::Netflow5, _) => self.read_data(DataSet::fresh(header, None, body), &mut counted, outcome, sink),
            (Protocol::Sflow5, _) => {
                let mut stats = SetStats::default();
                let result = sflow::read(body, &self.settings, &mut stats, sink);
                if let Some(warning) = sflow::find_warnings(&self.settings) {
                    self.warnings.raise(warning, self.now);
                }
                self.note_flows(header.stream, None, stats, outcome);
                result
            }
            (Protocol::Netflow9 | Protocol::Ipfix, length) => {
                let result = self.read_sets(header, body, &mut counted, outcome, sink);
                self.release(outcome, sink);
                match length.filter(|&declared| !message.get(declared..).is_some_and(is_zero)) {
                    Some(declared) => Err(wrong_length(declared)),
                    None => result,
                }
            }
        };
        if let Err(malformed) = result {
            outcome.malformed = Some(malformed);
            counted.uncertain = true;
        }
        counted
    }

    fn read_sets(
        &mut self,
        header: &Header,
        body: &[u8],
        counted: &mut RecordCount,
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) -> Result<(), Malformed> {
        if let Some(stream) = self.streams.get(self.merged(header.stream)).filter(|_| !outcome.repeated) {
            // The start time from before a restart would make every flow look old.
            stream.boot = stream.boot.filter(|_| !stream.sequence.falls_back(header.sequence, header.exported));
        }
        let mut reader = Reader::new(body);
        let mut looked_through = false;
        while !is_zero(reader.rest()) {
            let left = reader.rest().len();
            let (Some(set), Some(length)) = (reader.u16(), reader.u16()) else { break };
            let bytes = usize::from(length).checked_sub(4).and_then(|length| reader.take(length));
            let bytes = bytes.ok_or(Malformed::SetLength { set, length, left })?;
            if let Some(templates) = TemplateSet::new(header.stream.protocol, set, bytes) {
                self.read_templates(header.stream, templates, outcome)?;
            } else if set >= FIRST_DATA_SET && !outcome.repeated {
                // Held flows go after this message's sampling rates, which they need, but before its newer flows.
                if self.may_release && !looked_through && !self.templates.is_options(self.merged(header.stream), set) {
                    self.release(outcome, sink);
                    looked_through = true;
                }
                self.read_data(DataSet::fresh(header, Some(set), bytes), counted, outcome, sink)?;
            }
        }
        Ok(())
    }

    fn read_templates(
        &mut self,
        from: StreamKey,
        mut set: TemplateSet<'_>,
        outcome: &mut Outcome,
    ) -> Result<(), Malformed> {
        let stream = self.merged(from);
        let over_udp = matches!(from.transport, Transport::Udp { .. });
        while let Some(definition) = set.next(&mut self.scratch)? {
            match definition {
                // Two ports may send the same bytes and both need them, but a repeat must not undo a redefinition.
                Definition::Define { id, .. } if outcome.repeated && self.templates.contains(stream, id) => {}
                Definition::Define { id, template } if template.fields.len() > MAX_FIELDS => {
                    self.unsaved |= self.templates.remove(stream, id) && over_udp;
                    let form = TemplateRef { protocol: from.protocol, template: Some(id) };
                    self.warnings.raise(Warning::TooManyFields(form), self.now);
                    outcome.refused += 1;
                }
                Definition::Define { id, template } if !template.has_possible_length() => {
                    self.unsaved |= self.templates.remove(stream, id) && over_udp;
                    outcome.malformed = Some(Malformed::RecordLength(id));
                }
                Definition::Define { id, template } => {
                    let Some(evicted) = self.templates.define(from, id, template, &self.settings) else { continue };
                    self.may_release = true;
                    self.unsaved |= over_udp;
                    outcome.refused += evicted;
                    if evicted > 0 {
                        self.warnings.raise(Warning::TooManyTemplates, self.now);
                    }
                }
                // RFC 7011, section 8.4: withdrawals over UDP are ignored.
                _ if over_udp => {}
                Definition::Withdraw { id } => _ = self.templates.remove(stream, id),
                Definition::WithdrawAll { options } => {
                    self.templates.remove_where(|from, kind| from == stream && (kind != Kind::Data) == options);
                }
            }
        }
        Ok(())
    }

    fn read_data(
        &mut self,
        set: DataSet<'_>,
        counted: &mut RecordCount,
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) -> Result<(), Malformed> {
        let stream = self.merged(set.from);
        let entry = match set.template {
            None => self.v5.get_or_insert_with(|| Entry::new(stream, None, Template::v5(), &self.settings)),
            Some(id) => match self.templates.get(stream, id) {
                Some(entry) => entry,
                None => {
                    counted.uncertain = true;
                    self.hold(set, id, outcome);
                    return Ok(());
                }
            },
        };
        let mut stats = SetStats::default();
        let WalkResult { records, cut_short } = match &entry.plan {
            Plan::Flows(plan) => {
                let uptime = set.clock.uptime.or_else(|| Some(set.clock.uptime_since(self.streams.get(stream)?.boot?)));
                let header_rate = set.header_rate.map(|rate| RateInUse::one_in(rate, RateOrigin::Header));
                let context = SetContext {
                    stream,
                    clock: Clock { uptime, ..set.clock },
                    held: set.held,
                    rate: RateInUse::from_setting(self.settings.sampling).or(header_rate),
                    rates: &self.rates,
                    settings: &self.settings,
                };
                for &warning in &plan.warnings {
                    self.warnings.raise(warning, self.now);
                }
                plan.read(&entry.layout, set.bytes, context, &mut stats, sink)
            }
            Plan::Options(plan) => {
                let (walked, update) = plan.read(&entry.layout, set.bytes, stream, &mut self.rates);
                if let Some(stream) = self.streams.get(stream) {
                    stream.boot = update.boot.or(stream.boot);
                }
                if update.rates_changed {
                    self.unsaved = true;
                    self.warnings
                        .clear(|it| matches!(it, Warning::UnknownSampler(_) | Warning::RateFromOtherDomain { .. }));
                }
                counted.options = counted.options.saturating_add(walked.records);
                walked
            }
            Plan::NoAddress { has_octets } => {
                if *has_octets {
                    let form = TemplateRef { protocol: stream.protocol, template: set.template };
                    self.warnings.raise(Warning::NoAddress(form), self.now);
                }
                entry.layout.count(set.bytes)
            }
        };
        entry.records += u64::from(records);
        entry.rate = stats.rate.or(entry.rate);
        counted.records = counted.records.saturating_add(records);
        self.note_flows(set.from, set.template, stats, outcome);
        match set.template {
            Some(id) if cut_short => Err(Malformed::ShortRecord(id)),
            _ => Ok(()),
        }
    }

    #[cold]
    fn hold(&mut self, set: DataSet<'_>, template: u16, outcome: &mut Outcome) {
        let form = TemplateRef { protocol: set.from.protocol, template: Some(template) };
        self.warnings.raise(Warning::MissingTemplate(form), self.now);
        let follows_same = self.held.sets().back().is_some_and(|last| last.stream == set.from);
        if !follows_same && self.templates.is_on_other_port(set.from, template) {
            self.warnings.raise(Warning::TemplateOnOtherPort, self.now);
        }
        let held = HeldSet { stream: set.from, template, clock: set.clock, arrived: self.now, bytes: set.bytes.into() };
        let dropped = self.held.push(held);
        self.note_dropped(dropped, outcome);
    }

    fn release(&mut self, outcome: &mut Outcome, sink: &mut impl Sink) {
        if !std::mem::take(&mut self.may_release) {
            return;
        }
        let templates = &self.templates;
        let port_varies = self.settings.port_varies;
        let mut released = self.held.release(|set| templates.contains(set.stream.merged(port_varies), set.template));
        if released.is_empty() {
            return;
        }
        // Options first, as the flows may need their sampling rates.
        released
            .make_contiguous()
            .sort_by_key(|set| !templates.is_options(set.stream.merged(port_varies), set.template));
        self.warnings.clear(|warning| matches!(warning, Warning::MissingTemplate(_) | Warning::TemplateOnOtherPort));
        for HeldSet { stream, template, clock, arrived, bytes } in released {
            let held = self.now.saturating_sub(arrived);
            let set = DataSet { from: stream, template: Some(template), clock, held, header_rate: None, bytes: &bytes };
            if let Err(malformed) = self.read_data(set, &mut RecordCount::default(), outcome, sink) {
                outcome.malformed = Some(malformed);
            }
        }
    }
}

impl<'a> DataSet<'a> {
    fn fresh(header: &Header, template: Option<u16>, bytes: &'a [u8]) -> Self {
        let clock = Clock { exported: header.exported.unwrap_or_default(), uptime: header.uptime };
        Self { from: header.stream, template, clock, held: 0, header_rate: header.sampling_rate, bytes }
    }
}
