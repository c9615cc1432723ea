//! All state for one sending address, and the way of a message through it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::header::{Header, Protocol, StreamKey, Transport};
use super::held::{Held, HeldSet};
use super::layout::Walked;
use super::malformed::Malformed;
use super::plan::{Findings, SetContext};
use super::record::Flow;
use super::repeats::Repeats;
use super::report::{ExporterReport, HeldReport, StreamReport};
use super::sampling::{Announcement, RateInUse, RateOrigin, Rates};
use super::sequence::Numbered;
use super::settings::ExporterSettings;
use super::sflow;
use super::sink::{Each, Sink};
use super::stream::Streams;
use super::template::{Definition, FIRST_DATA_SET, Kind, MAX_FIELDS, Template, TemplateSet};
use super::templates::{Entry, Plan, SavedTemplate, Templates};
use super::times::Clock;
use super::warning::{Form, Warning, Warnings};
use super::wire::{Reader, is_zero};

/// One sending IP address, with all of its ports, protocols and domains.
#[derive(Debug)]
pub struct Exporter {
    settings: Arc<ExporterSettings>,
    streams: Streams,
    templates: Templates,
    /// Compiled at the first v5 datagram.
    v5: Option<Entry>,
    scratch: Template,
    rates: Rates,
    held: Held,
    repeats: Repeats,
    warnings: Warnings,
    seen: Seen,
    /// Templates have come since the held data was last looked through.
    may_release: bool,
    unsaved: bool,
    /// When the last message arrived.
    now: u64,
}

/// What became of one message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// Flows given to the sink.
    pub records: u32,
    /// The sets before the fault still count.
    pub malformed: Option<Malformed>,
    /// The same bytes came recently, so their flows were dropped.
    pub repeated: bool,
    /// Newly missing by sequence number. If they come late after all, the report takes them off again.
    pub lost: u64,
    /// Templates, streams and held sets that were refused, forgotten or dropped at a bound.
    pub refused: u32,
}

/// What should outlive a restart. Stored with postcard, so the order of fields and variants within it is fixed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedExporter {
    pub(super) templates: Vec<SavedTemplate>,
    pub(super) rates: Vec<Announcement>,
}

/// Over all streams.
#[derive(Debug, Default)]
struct Seen {
    clock_skew: Option<i64>,
    longest_flow: u64,
    oldest_end: u64,
    ingress: bool,
    egress: bool,
    last_malformed: Option<Malformed>,
}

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

/// The data records of one message, which IPFIX and v5 number.
#[derive(Clone, Copy, Default)]
struct Tally {
    records: u32,
    options: u32,
    uncertain: bool,
}

impl Exporter {
    pub fn new(settings: Arc<ExporterSettings>) -> Self {
        Self {
            settings,
            streams: Streams::default(),
            templates: Templates::default(),
            v5: None,
            scratch: Template { kind: Kind::Data, fields: Vec::new() },
            rates: Rates::default(),
            held: Held::default(),
            repeats: Repeats::default(),
            warnings: Warnings::default(),
            seen: Seen::default(),
            may_release: false,
            unsaved: false,
            now: 0,
        }
    }

    /// Keeps templates, rates, held data and statistics. Warnings start afresh, as the change may be their mend.
    pub fn reconfigure(&mut self, settings: Arc<ExporterSettings>) {
        if settings != self.settings {
            self.templates.recompile(&settings);
            self.v5 = None;
            self.warnings = Warnings::default();
            self.may_release = true;
        }
        self.settings = settings;
    }

    /// As [`handle_into`](Self::handle_into), for a caller that wants every flow whole.
    pub fn handle_message(
        &mut self,
        from: Transport,
        message: &[u8],
        now: u64,
        each: &mut impl FnMut(&Flow<'_>),
    ) -> Outcome {
        self.handle_into(from, message, now, &mut Each(each))
    }

    /// Gives `sink` every flow of the message, and of held data that its templates release.
    ///
    /// `now` is in steady milliseconds, close to Unix time.
    pub fn handle_into(&mut self, from: Transport, message: &[u8], now: u64, sink: &mut impl Sink) -> Outcome {
        self.now = now;
        let mut outcome = Outcome::default();
        let expired = self.held.expire(now);
        self.note_dropped(expired, &mut outcome);
        match Header::parse(from, message) {
            Ok((header, body)) => {
                outcome.repeated = self.repeats.is_repeat(header.sequence, message);
                outcome.refused += u32::from(self.streams.hear(self.merged(header.stream), now));
                let tally = self.read_message(&header, message, body, &mut outcome, sink);
                self.note_message(&header, tally, &mut outcome);
            }
            Err(malformed) => outcome.malformed = Some(malformed),
        }
        self.seen.last_malformed = outcome.malformed.or(self.seen.last_malformed);
        outcome
    }

    /// A TCP connection has ended, and with it its templates (RFC 7011, section 8.1).
    pub fn handle_close(&mut self, from: Transport) {
        if matches!(from, Transport::Tcp { .. }) {
            self.templates.remove_where(|stream, _| stream.transport == from);
            self.held.discard(|set| set.stream.transport == from);
            self.streams.close(from);
        }
    }

    /// The state to store, if it has changed since the last call.
    pub fn poll_saved(&mut self) -> Option<SavedExporter> {
        std::mem::take(&mut self.unsaved)
            .then(|| SavedExporter { templates: self.templates.saved(), rates: self.rates.saved() })
    }

    /// What the exporter has said since takes precedence.
    pub fn restore(&mut self, saved: SavedExporter) {
        for SavedTemplate { stream, id, template } in saved.templates {
            let valid = matches!(stream.transport, Transport::Udp { .. })
                && matches!(stream.protocol, Protocol::Netflow9 | Protocol::Ipfix)
                && id >= FIRST_DATA_SET
                && template.fields.len() <= MAX_FIELDS
                && template.has_possible_length();
            if valid && !self.templates.contains(self.merged(stream), id) {
                self.templates.define(stream, id, &template, &self.settings);
                self.may_release = true;
            }
        }
        let newer = self.rates.saved();
        for announcement in saved.rates.into_iter().filter(|announcement| announcement.rate > 0).chain(newer) {
            self.rates.announce(announcement);
        }
    }

    /// Each distinct warning comes once.
    pub fn poll_warning(&mut self) -> Option<Warning> {
        self.warnings.poll()
    }

    pub fn report(&self) -> ExporterReport {
        ExporterReport {
            streams: StreamReport::all(&self.streams, &self.templates),
            clock_skew_ms: self.seen.clock_skew,
            longest_flow_ms: self.seen.longest_flow,
            oldest_flow_end_ms: self.seen.oldest_end,
            held: HeldReport::new(&self.held),
            last_malformed: self.seen.last_malformed.map(|malformed| malformed.to_string()),
            warnings: self.warnings.current(self.now).map(|warning| warning.to_string()).collect(),
        }
    }

    fn read_message(
        &mut self,
        header: &Header,
        message: &[u8],
        body: &[u8],
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) -> Tally {
        let mut tally = Tally::default();
        let wrong_length = |declared| Malformed::Length { declared, received: message.len() };
        let result = match (header.stream.protocol, header.length) {
            (Protocol::Netflow5 | Protocol::Sflow5, _) if outcome.repeated => Ok(()),
            (Protocol::Netflow5, Some(declared)) if declared > message.len() => Err(wrong_length(declared)),
            (Protocol::Netflow5, _) => self.read_data(DataSet::fresh(header, None, body), &mut tally, outcome, sink),
            (Protocol::Sflow5, _) => {
                let mut findings = Findings::default();
                let result = sflow::read(body, &self.settings, &mut findings, sink);
                sflow::review(&self.settings).into_iter().for_each(|warning| self.warnings.raise(warning, self.now));
                self.note_flows(header.stream, None, findings, outcome);
                result
            }
            (Protocol::Netflow9 | Protocol::Ipfix, length) => {
                let result = self.read_sets(header, body, &mut tally, outcome, sink);
                self.release(outcome, sink);
                match length.filter(|&declared| !message.get(declared..).is_some_and(is_zero)) {
                    Some(declared) => Err(wrong_length(declared)),
                    None => result,
                }
            }
        };
        if let Err(malformed) = result {
            outcome.malformed = Some(malformed);
            tally.uncertain = true;
        }
        tally
    }

    fn read_sets(
        &mut self,
        header: &Header,
        body: &[u8],
        tally: &mut Tally,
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
                self.read_data(DataSet::fresh(header, Some(set), bytes), tally, outcome, sink)?;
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
                    let form = Form { protocol: from.protocol, template: Some(id) };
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
        tally: &mut Tally,
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) -> Result<(), Malformed> {
        let stream = self.merged(set.from);
        let entry = match set.template {
            None => self.v5.get_or_insert_with(|| Entry::new(stream, None, Template::v5(), &self.settings)),
            Some(id) => match self.templates.get(stream, id) {
                Some(entry) => entry,
                None => {
                    tally.uncertain = true;
                    self.hold(set, id, outcome);
                    return Ok(());
                }
            },
        };
        let mut findings = Findings::default();
        let Walked { records, cut_short } = match &entry.plan {
            Plan::Flows(plan) => {
                let uptime = set.clock.uptime.or_else(|| Some(set.clock.uptime_since(self.streams.get(stream)?.boot?)));
                let header_rate = set.header_rate.map(|rate| RateInUse::new(rate, RateOrigin::Header));
                let context = SetContext {
                    stream,
                    clock: Clock { uptime, ..set.clock },
                    held: set.held,
                    rate: RateInUse::from_setting(self.settings.sampling).or(header_rate),
                    rates: &self.rates,
                    settings: &self.settings,
                };
                plan.warnings.iter().for_each(|&warning| self.warnings.raise(warning, self.now));
                plan.read(&entry.layout, set.bytes, context, &mut findings, sink)
            }
            Plan::Options(plan) => {
                let (walked, news) = plan.read(&entry.layout, set.bytes, stream, &mut self.rates);
                if let Some(stream) = self.streams.get(stream) {
                    stream.boot = news.boot.or(stream.boot);
                }
                if news.rates_changed {
                    self.unsaved = true;
                    self.warnings.settle(|it| matches!(it, Warning::UnknownSampler(_) | Warning::BorrowedRate { .. }));
                }
                tally.options = tally.options.saturating_add(walked.records);
                walked
            }
            Plan::Nobody { has_octets } => {
                if *has_octets {
                    let form = Form { protocol: stream.protocol, template: set.template };
                    self.warnings.raise(Warning::NoAddress(form), self.now);
                }
                entry.layout.count(set.bytes)
            }
        };
        entry.records += u64::from(records);
        entry.rate = findings.rate.or(entry.rate);
        tally.records = tally.records.saturating_add(records);
        self.note_flows(set.from, set.template, findings, outcome);
        set.template.filter(|_| cut_short).map_or(Ok(()), |id| Err(Malformed::ShortRecord(id)))
    }

    #[cold]
    fn hold(&mut self, set: DataSet<'_>, template: u16, outcome: &mut Outcome) {
        let form = Form { protocol: set.from.protocol, template: Some(template) };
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
        let (templates, port_varies) = (&self.templates, self.settings.port_varies);
        let mut released = self.held.release(|set| templates.contains(set.stream.merged(port_varies), set.template));
        if released.is_empty() {
            return;
        }
        // Options first, as the flows may need their sampling rates.
        released
            .make_contiguous()
            .sort_by_key(|set| !templates.is_options(set.stream.merged(port_varies), set.template));
        self.warnings.settle(|warning| matches!(warning, Warning::MissingTemplate(_) | Warning::TemplateOnOtherPort));
        for HeldSet { stream, template, clock, arrived, bytes } in released {
            let held = self.now.saturating_sub(arrived);
            let set = DataSet { from: stream, template: Some(template), clock, held, header_rate: None, bytes: &bytes };
            if let Err(malformed) = self.read_data(set, &mut Tally::default(), outcome, sink) {
                outcome.malformed = Some(malformed);
            }
        }
    }

    fn note_flows(&mut self, from: StreamKey, template: Option<u16>, findings: Findings, outcome: &mut Outcome) {
        if findings.flows == 0 {
            return;
        }
        outcome.records = outcome.records.saturating_add(findings.flows);
        if let Some(stream) = self.streams.get(self.merged(from)) {
            stream.records += u64::from(findings.flows);
            stream.rate = findings.rate;
        }
        let seen = &mut self.seen;
        seen.longest_flow = seen.longest_flow.max(findings.longest_flow);
        seen.oldest_end = seen.oldest_end.max(findings.oldest_end);
        seen.ingress |= findings.ingress;
        seen.egress |= findings.egress;

        let mut raise = |warning| self.warnings.raise(warning, self.now);
        if seen.ingress && seen.egress && self.settings.filter.direction.is_none() {
            raise(Warning::BothDirections);
        }
        if findings.unusable_times {
            raise(Warning::UnusableTimes(Form { protocol: from.protocol, template }));
        }
        if let Some(id) = findings.unknown_sampler {
            raise(Warning::UnknownSampler(id));
        }
        if let Some(RateInUse { rate: rate @ 2.., origin: RateOrigin::Exporter }) = findings.rate {
            raise(Warning::BorrowedRate { domain: from.domain, rate });
        }
    }

    fn note_message(&mut self, header: &Header, tally: Tally, outcome: &mut Outcome) {
        let Some(stream) = self.streams.get(self.merged(header.stream)) else { return };
        stream.datagrams += 1;
        if outcome.repeated {
            stream.repeated += 1;
            outcome.malformed = None;
            return;
        }
        stream.malformed += u64::from(outcome.malformed.is_some());
        if let Some(exported) = header.exported {
            self.seen.clock_skew = Some(exported.wrapping_sub(self.now).cast_signed());
        }
        let (count, options) = match header.stream.protocol {
            Protocol::Netflow5 | Protocol::Ipfix => ((!tally.uncertain).then_some(tally.records), tally.options),
            Protocol::Netflow9 | Protocol::Sflow5 => (Some(1), 0),
        };
        let numbered = Numbered { number: header.sequence, count, options, exported: header.exported };
        outcome.lost = stream.sequence.advance(numbered).into();
    }

    fn note_dropped(&mut self, sets: u32, outcome: &mut Outcome) {
        if sets > 0 {
            outcome.refused += sets;
            self.warnings.raise(Warning::HeldDataDropped, self.now);
        }
    }

    fn merged(&self, stream: StreamKey) -> StreamKey {
        stream.merged(self.settings.port_varies)
    }
}

impl<'a> DataSet<'a> {
    fn fresh(header: &Header, template: Option<u16>, bytes: &'a [u8]) -> Self {
        let clock = Clock { exported: header.exported.unwrap_or_default(), uptime: header.uptime };
        Self { from: header.stream, template, clock, held: 0, header_rate: header.sampling_rate, bytes }
    }
}
