//! All state for one sending address, and what is noted of its messages.

mod data;
mod handover;
mod message;
mod restarts;
mod waiting;

use std::sync::Arc;

pub use handover::HandedOver;

use super::gap::{Gap, Gaps};
use super::header::{Header, Protocol, StreamKey, Transport};
use super::held::{Held, ItsRates, ItsTemplate};
use super::malformed::Malformed;
use super::plan::SetStats;
use super::record::Flow;
use super::repeats::Repeats;
use super::report::{self, ExporterReport, HeldReport, StreamReport};
use super::sampling::{Moment, RateInUse, RateOrigin, RateWaits, Rates, SamplingRate, SavedRate};
use super::sequence::MessageNumber;
use super::settings::ExporterSettings;
use super::sflow::{Agent, FrameLengths};
use super::sink::{Each, Sink};
use super::stream::{SavedSequence, SavedStream, Streams};
use super::template::{FIRST_DATA_SET, Kind, MAX_FIELDS, Template};
use super::templates::{Compiled, SavedTemplate, Templates};
use super::warning::{TemplateRef, Warning, Warnings};

/// One sending IP address, with all of its ports, protocols and domains.
#[derive(Debug)]
pub struct Exporter {
    settings: Arc<ExporterSettings>,
    streams: Streams,
    templates: Templates,
    /// Compiled at the first v5 datagram.
    v5: Option<Arc<Compiled>>,
    scratch: Template,
    rates: Rates,
    /// It has used a template for rates since it started, if only to say that it has none.
    has_sent_rates: bool,
    rate_waits: RateWaits,
    without_template: Held<ItsTemplate>,
    without_rate: Held<ItsRates>,
    /// No wait for a rate ends before this.
    first_wait_end: u64,
    agent: Agent,
    gaps: Gaps,
    repeats: Repeats,
    warnings: Warnings,
    seen: ExporterStats,
    /// Templates, or rates, have come since the held data was last looked through.
    has_new_templates: bool,
    has_new_rates: bool,
    unsaved: bool,
    messages: u64,
    /// How many there had been when the sequences were last saved.
    saved_messages: u64,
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
    /// Records with traffic that cannot be billed, for want of an address or of a counter that we know.
    pub unusable: u32,
    /// Some of its data waits, for a template or a sampling rate.
    pub held: bool,
    /// Data that had waited has been read.
    pub released: bool,
}

/// What should outlive a restart.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SavedExporter {
    pub(super) templates: Vec<SavedTemplate>,
    pub(super) rates: Vec<SavedRate>,
    pub(super) streams: Vec<SavedStream>,
    pub(super) with_replies: Vec<Template>,
    pub(super) frame_lengths: FrameLengths,
}

/// Over all streams.
#[derive(Debug, Default)]
struct ExporterStats {
    clock_skew: Option<i64>,
    longest_flow: u64,
    oldest_end: u64,
    ingress: bool,
    egress: bool,
    dropped_sets: u64,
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
            has_sent_rates: false,
            rate_waits: RateWaits::default(),
            without_template: Held::default(),
            without_rate: Held::default(),
            first_wait_end: u64::MAX,
            agent: Agent::default(),
            gaps: Gaps::default(),
            repeats: Repeats::default(),
            warnings: Warnings::default(),
            seen: ExporterStats::default(),
            has_new_templates: false,
            has_new_rates: false,
            unsaved: false,
            messages: 0,
            saved_messages: 0,
            now: 0,
        }
    }

    /// Keeps templates, rates, held data and statistics. Warnings start afresh, as the change may have fixed their cause.
    pub fn reconfigure(&mut self, settings: Arc<ExporterSettings>) {
        if settings != self.settings {
            self.templates.recompile(&settings);
            self.v5 = None;
            self.warnings = Warnings::default();
            self.has_new_templates = true;
            self.has_new_rates = true;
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

    /// Gives `sink` every flow of the message, and of held data that its templates and rates release.
    ///
    /// `now` is in steady milliseconds, close to Unix time.
    pub fn handle_into(&mut self, from: Transport, message: &[u8], now: u64, sink: &mut impl Sink) -> Outcome {
        self.now = now;
        let mut outcome = Outcome::default();
        self.enforce_bounds(&mut outcome, sink);
        match Header::parse(from, message) {
            Ok((header, body)) => {
                outcome.repeated = self.repeats.is_repeat(header.sequence, message);
                outcome.refused += u32::from(self.streams.touch(self.merged(header.stream), now));
                if !outcome.repeated {
                    self.messages += 1;
                    let exported = header.exported.unwrap_or(now);
                    self.rates.advance(Moment { message: self.messages, heard: now, exported });
                    self.follow_restarts(&header, &mut outcome, sink);
                }
                let counted = self.read_message(&header, message, body, &mut outcome, sink);
                self.release_for_rates(&mut outcome, sink);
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
            self.discard_where(|stream| stream.transport == from, &mut Outcome::default());
            for (stream, last_message) in self.streams.close(from) {
                self.rates.end(stream.domain, last_message);
                self.rate_waits.forget(stream);
                self.unsaved |= !self.rates.is_empty();
            }
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) may have flows, if any wait for their sampling rate.
    pub fn poll_timeout(&self) -> Option<u64> {
        (!self.without_rate.sets().is_empty()).then_some(self.first_wait_end)
    }

    /// Gives `sink` the flows whose wait for a rate is over.
    pub fn handle_timeout(&mut self, now: u64, sink: &mut impl Sink) -> Outcome {
        self.now = self.now.max(now);
        let mut outcome = Outcome::default();
        self.release_for_rates(&mut outcome, sink);
        outcome
    }

    /// No message will follow. What waits for a rate goes to `sink` unscaled, and what waits for a template is a gap.
    pub fn finish(&mut self, now: u64, sink: &mut impl Sink) -> Outcome {
        self.now = self.now.max(now);
        let mut outcome = Outcome::default();
        self.stop_waiting_where(|_| true, &mut outcome, sink);
        self.discard_where(|_| true, &mut outcome);
        self.settle_losses(u64::MAX);
        self.unsaved |= self.messages > 0 && self.templates.iter().next().is_some();
        outcome
    }

    /// The state to store, if it has changed since the last call.
    pub fn poll_saved(&mut self) -> Option<SavedExporter> {
        std::mem::take(&mut self.unsaved).then(|| SavedExporter {
            // A new TCP connection sends its own again.
            templates: self.templates.saved(|transport| matches!(transport, Transport::Udp { .. })),
            rates: self.rates.saved(),
            streams: self.streams.save(),
            with_replies: self.templates.with_replies(),
            frame_lengths: self.agent.frame_lengths,
        })
    }

    /// What the exporter has said since takes precedence.
    pub fn restore(&mut self, saved: SavedExporter) {
        for SavedTemplate { stream, id, template } in saved.templates {
            let valid = matches!(stream.transport, Transport::Udp { .. })
                && matches!(stream.protocol, Protocol::Netflow9 | Protocol::Ipfix)
                && id >= FIRST_DATA_SET
                && template.fields.len() <= MAX_FIELDS
                && template.has_possible_length();
            if valid && !self.templates.has_had(self.merged(stream), id) {
                self.templates.define(stream, id, &template, &self.settings);
                self.has_new_templates = true;
            }
        }
        for template in saved.with_replies.iter().rev() {
            self.templates.set_replies(template, true, &self.settings);
        }
        self.has_sent_rates = true;
        for rate in saved.rates {
            self.rates.restore(rate);
        }
        for stream in saved.streams {
            self.streams.restore(stream);
        }
        if self.agent.frame_lengths == FrameLengths::Unknown {
            self.agent.frame_lengths = saved.frame_lengths;
        }
    }

    /// Where its streams stand, if a message has come since the last call.
    pub fn poll_sequences(&mut self) -> Option<Vec<SavedSequence>> {
        let has_changed = std::mem::replace(&mut self.saved_messages, self.messages) != self.messages;
        has_changed.then(|| self.streams.save_sequences())
    }

    /// Call it before the first message, and after [`restore`](Self::restore).
    pub fn restore_sequences(&mut self, sequences: Vec<SavedSequence>) {
        for sequence in sequences {
            self.streams.restore_sequence(sequence);
        }
    }

    /// When the oldest data came that waits for its template or its sampling rate.
    pub fn waiting_since(&self) -> Option<u64> {
        let for_template = self.without_template.sets().front().map(|set| set.arrived);
        let for_rate = self.without_rate.sets().iter().map(|set| set.arrived);
        for_rate.chain(for_template).min()
    }

    /// Makes gaps of the missing sequence numbers that can no longer be expected.
    pub fn settle_losses(&mut self, now: u64) {
        self.streams.settle_losses(now, &mut self.gaps);
    }

    pub fn poll_gap(&mut self) -> Option<Gap> {
        self.gaps.poll()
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
            held: HeldReport::new(&self.without_template, self.seen.dropped_sets, &self.without_rate),
            recognized: report::recognized(&self.streams, &self.templates, self.agent.frame_lengths),
            last_malformed: self.seen.last_malformed.map(|malformed| malformed.to_string()),
            warnings: self.warnings.current(self.now).map(|warning| warning.to_string()).collect(),
        }
    }

    fn note_flows(&mut self, from: StreamKey, template: Option<u16>, stats: SetStats, outcome: &mut Outcome) {
        outcome.unusable = outcome.unusable.saturating_add(stats.unusable);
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
        let is_sampled = stats.rate.is_some_and(|in_use| in_use.rate != SamplingRate::UNSAMPLED);
        if is_sampled && seen.ingress && seen.egress && self.settings.filter.direction.is_none() {
            raise(Warning::BothDirections);
        }
        if stats.unusable_times {
            raise(Warning::UnusableTimes(TemplateRef { protocol: from.protocol, template }));
        }
        if stats.implausible_rate {
            raise(Warning::ImplausibleRate(TemplateRef { protocol: from.protocol, template }));
        }
        if let Some(id) = stats.unknown_sampler {
            raise(Warning::UnknownSampler(id));
        }
        if let Some(RateInUse { rate, origin: RateOrigin::Exporter }) = stats.rate
            && is_sampled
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
        stream.losses.note_message(outcome.lost > 0, self.now);
        if outcome.lost > 0 {
            stream.losses.settle(stream.sequence.lost, header.stream.protocol, self.now, &mut self.gaps);
        }
    }

    fn merged(&self, stream: StreamKey) -> StreamKey {
        stream.merged(self.settings.port_varies)
    }
}
