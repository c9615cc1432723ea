//! All state for one sending address, and what is noted of its messages.

mod sets;

use std::sync::Arc;

use super::header::{Header, Protocol, StreamKey, Transport};
use super::held::Held;
use super::malformed::Malformed;
use super::plan::SetStats;
use super::record::Flow;
use super::repeats::Repeats;
use super::report::{ExporterReport, HeldReport, StreamReport};
use super::sampling::{Announcement, RateInUse, RateOrigin, Rates, SamplingRate};
use super::sequence::MessageNumber;
use super::settings::ExporterSettings;
use super::sink::{Each, Sink};
use super::stream::Streams;
use super::template::{FIRST_DATA_SET, Kind, MAX_FIELDS, Template};
use super::templates::{Entry, SavedTemplate, Templates};
use super::warning::{TemplateRef, Warning, Warnings};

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
    seen: ExporterStats,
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

/// What should outlive a restart.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SavedExporter {
    pub(super) templates: Vec<SavedTemplate>,
    pub(super) rates: Vec<Announcement>,
}

/// Over all streams.
#[derive(Debug, Default)]
struct ExporterStats {
    clock_skew: Option<i64>,
    longest_flow: u64,
    oldest_end: u64,
    ingress: bool,
    egress: bool,
    last_malformed: Option<Malformed>,
}

/// The data records of one message, which IPFIX and v5 number.
#[derive(Clone, Copy, Default)]
struct RecordCount {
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
            seen: ExporterStats::default(),
            may_release: false,
            unsaved: false,
            now: 0,
        }
    }

    /// Keeps templates, rates, held data and statistics. Warnings start afresh, as the change may have fixed their cause.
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
                outcome.refused += u32::from(self.streams.touch(self.merged(header.stream), now));
                let counted = self.read_message(&header, message, body, &mut outcome, sink);
                self.note_message(&header, counted, &mut outcome);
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

    /// How many sets wait for their template.
    pub fn held_sets(&self) -> usize {
        self.held.sets().len()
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
        for announcement in saved.rates.into_iter().chain(newer) {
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

    fn note_flows(&mut self, from: StreamKey, template: Option<u16>, stats: SetStats, outcome: &mut Outcome) {
        if stats.flows == 0 {
            return;
        }
        outcome.records = outcome.records.saturating_add(stats.flows);
        if let Some(stream) = self.streams.get(self.merged(from)) {
            stream.records += u64::from(stats.flows);
            stream.rate = stats.rate;
        }
        let seen = &mut self.seen;
        seen.longest_flow = seen.longest_flow.max(stats.longest_flow);
        seen.oldest_end = seen.oldest_end.max(stats.oldest_end);
        seen.ingress |= stats.ingress;
        seen.egress |= stats.egress;

        let mut raise = |warning| self.warnings.raise(warning, self.now);
        if seen.ingress && seen.egress && self.settings.filter.direction.is_none() {
            raise(Warning::BothDirections);
        }
        if stats.unusable_times {
            raise(Warning::UnusableTimes(TemplateRef { protocol: from.protocol, template }));
        }
        if let Some(id) = stats.unknown_sampler {
            raise(Warning::UnknownSampler(id));
        }
        if let Some(RateInUse { rate, origin: RateOrigin::Exporter }) = stats.rate
            && rate != SamplingRate::UNSAMPLED
        {
            raise(Warning::RateFromOtherDomain { domain: from.domain, rate });
        }
    }

    fn note_message(&mut self, header: &Header, counted: RecordCount, outcome: &mut Outcome) {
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
            Protocol::Netflow5 | Protocol::Ipfix => ((!counted.uncertain).then_some(counted.records), counted.options),
            Protocol::Netflow9 | Protocol::Sflow5 => (Some(1), 0),
        };
        let numbered = MessageNumber { number: header.sequence, count, options, exported: header.exported };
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
