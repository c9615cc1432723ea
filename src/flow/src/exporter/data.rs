//! The way through one data set: what it shows about the exporter, its rates, and its flows.

use std::sync::Arc;

use super::{Exporter, Outcome, RecordCount};
use crate::boot::Boot;
use crate::gap::GapCause;
use crate::header::{Header, Protocol, StreamKey, Transport};
use crate::held::ItsRates;
use crate::layout::WalkResult;
use crate::malformed::Malformed;
use crate::options::OptionsPlan;
use crate::plan::SetContext;
use crate::sampling::{RateFinder, RateInUse, RateOrigin, Selector};
use crate::sink::Sink;
use crate::template::Template;
use crate::templates::{Compiled, Plan};
use crate::times::Clock;
use crate::warning::{TemplateRef, Warning};

/// A data set, fresh or held.
#[derive(Clone, Copy)]
pub(super) struct DataSet<'a> {
    /// With its real port.
    pub from: StreamKey,
    /// `None` for the records of a v5 datagram.
    pub template: Option<u16>,
    pub clock: Clock,
    pub arrived: u64,
    pub header_rate: Option<u32>,
    pub bytes: &'a [u8],
}

/// Which records of a set are read, and whether they may wait for a sampling rate.
#[derive(Clone, Copy)]
pub(super) enum Pass<'a> {
    First,
    Again(&'a [Selector]),
    Last(&'a [Selector]),
}

impl Exporter {
    pub(super) fn read_data(
        &mut self,
        set: DataSet<'_>,
        counted: &mut RecordCount,
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) -> Result<(), Malformed> {
        let Some(compiled) = self.compiled(set) else {
            counted.uncertain = true;
            self.hold_for_template(set, outcome, sink);
            return Ok(());
        };
        let WalkResult { records, cut_short } = match &compiled.plan {
            Plan::Flows(_) => {
                let (set, compiled) = self.weigh_evidence(set, compiled, outcome);
                self.read_flows(set, &compiled, Pass::First, outcome, sink)
            }
            Plan::Options(plan) => {
                let walked = self.read_options(set, &compiled, plan);
                counted.options = counted.options.saturating_add(walked.records);
                walked
            }
            Plan::NoAddress { has_octets } => {
                let walked = compiled.layout.count(set.bytes);
                if *has_octets {
                    self.warnings.raise(Warning::NoAddress(set.form()), self.now);
                    outcome.unusable = outcome.unusable.saturating_add(walked.records);
                }
                walked
            }
        };
        counted.records = counted.records.saturating_add(records);
        let Some(id) = set.template else { return Ok(()) };
        if let Some(entry) = self.templates.get(self.merged(set.from), id) {
            entry.records += u64::from(records);
        }
        if cut_short { Err(Malformed::ShortRecord(id)) } else { Ok(()) }
    }

    pub(super) fn read_flows(
        &mut self,
        set: DataSet<'_>,
        compiled: &Arc<Compiled>,
        pass: Pass<'_>,
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) -> WalkResult {
        let Some(plan) = compiled.flow_plan() else { return compiled.layout.count(set.bytes) };
        let stream = self.merged(set.from);
        let sampling = self.templates.sampling_use();
        let only = match pass {
            Pass::First => None,
            Pass::Again(selectors) | Pass::Last(selectors) => Some(selectors),
        };
        // Records are told apart by their selectors, so those must be made as they were when the set came.
        let selector = only.and_then(<[Selector]>::first).copied().unwrap_or(Selector {
            template: set.template.unwrap_or(0),
            is_of_any_sampler: !sampling.names_samplers,
            ..Selector::default()
        });
        let context = SetContext {
            stream,
            clock: set.clock,
            held: self.now.saturating_sub(set.arrived),
            selector,
            settings: &self.settings,
        };
        self.rates.note_flows(stream.domain);
        let mut finder = RateFinder {
            fixed: RateInUse::from_setting(self.settings.sampling)
                .or(set.header_rate.map(|rate| RateInUse::one_in(rate, RateOrigin::Header))),
            rates: &self.rates,
            waits: Some(&mut self.rate_waits).filter(|_| !matches!(pass, Pass::Last(_))),
            stream,
            now: self.now,
            is_promised: sampling.announces_rates && !self.has_sent_rates && self.rates.is_empty(),
            may_follow: only.is_none() && outcome.released && !self.without_template.sets().is_empty(),
            only,
            waiting: Vec::new(),
            until: u64::MAX,
            has_given_up: false,
        };
        let (walked, mut stats) = plan.read(&compiled.layout, set.bytes, context, &mut finder, sink);
        let RateFinder { waiting: selectors, until, has_given_up, .. } = finder;

        for &warning in &plan.warnings {
            self.warnings.raise(warning, self.now);
        }
        if plan.lacks_counter() {
            stats.unusable += stats.flows;
        }
        if has_given_up && only.is_some() {
            self.gaps.add(GapCause::NoSamplingRate, set.arrived, self.now);
            if stats.unknown_sampler.is_none() {
                self.warnings.raise(Warning::MissingRate(set.form()), self.now);
            }
        }
        if let Some(entry) = set.template.and_then(|id| self.templates.get(stream, id)) {
            entry.rate = stats.rate.or(entry.rate);
        }
        self.note_flows(set.from, set.template, stats, outcome);
        if !selectors.is_empty() {
            self.hold_for_rates(set, ItsRates { compiled: compiled.clone(), selectors, until }, outcome, sink);
        }
        walked
    }

    /// Learns what a set shows about the exporter, so that this holds for all of the set's own records too.
    fn weigh_evidence<'a>(
        &mut self,
        mut set: DataSet<'a>,
        compiled: Arc<Compiled>,
        outcome: &mut Outcome,
    ) -> (DataSet<'a>, Arc<Compiled>) {
        let Some(plan) = compiled.flow_plan() else { return (set, compiled) };
        let stream = self.streams.get(self.merged(set.from)).filter(|_| set.clock.uptime.is_none());
        let needs_uptime = stream.as_ref().is_some_and(|stream| !matches!(stream.boot, Boot::Announced(_)));
        let evidence = plan.scan(&compiled.layout, set.bytes, needs_uptime);
        if let Some(stream) = stream {
            if let Some(end) = evidence.last_end {
                self.unsaved |= stream.boot == Boot::Unknown && matches!(set.from.transport, Transport::Udp { .. });
                stream.boot.note_end(end, set.arrived);
            }
            set.clock.uptime = stream.boot.uptime(set.clock, set.arrived);
        }
        let Some(id) = set.template.filter(|_| plan.counters.may_have_replies()) else { return (set, compiled) };
        let replies = self.templates.weigh_replies(self.merged(set.from), id, evidence.replies);
        if replies == 0 && !plan.counters.has_replies {
            outcome.unusable = outcome.unusable.saturating_add(evidence.other_post_octets);
        }
        if replies == 0 || (replies > 0) == plan.counters.has_replies {
            return (set, compiled);
        }
        self.templates.set_replies(&compiled.template, replies > 0, &self.settings);
        self.unsaved = true;
        (set, self.compiled(set).unwrap_or(compiled))
    }

    fn read_options(&mut self, set: DataSet<'_>, compiled: &Compiled, plan: &OptionsPlan) -> WalkResult {
        let stream = self.merged(set.from);
        let (walked, update) = plan.read(&compiled.layout, set.bytes, stream, &mut self.rates);
        if let (Some(boot), Some(stream)) = (update.boot, self.streams.get(stream)) {
            stream.boot = Boot::Announced(boot);
        }
        if update.implausible_rate {
            self.warnings.raise(Warning::ImplausibleRate(set.form()), self.now);
        }
        if plan.states_rate() && walked.records > 0 && !self.has_sent_rates {
            self.has_sent_rates = true;
            self.has_new_rates = true;
        }
        if update.rates_changed {
            self.unsaved = true;
            self.has_new_rates = true;
            self.warnings.clear(|it| {
                matches!(it, Warning::UnknownSampler(_) | Warning::MissingRate(_) | Warning::RateFromOtherDomain { .. })
            });
        }
        walked
    }

    fn compiled(&mut self, set: DataSet<'_>) -> Option<Arc<Compiled>> {
        let Some(id) = set.template else {
            let v5 = || Arc::new(Compiled::new(set.form(), Template::v5(), &self.settings, false));
            return Some(self.v5.get_or_insert_with(v5).clone());
        };
        self.templates.get(self.merged(set.from), id).map(|entry| entry.compiled.clone())
    }
}

impl<'a> DataSet<'a> {
    pub fn fresh(header: &Header, template: Option<u16>, bytes: &'a [u8], now: u64) -> Self {
        let mut clock = Clock { exported: header.exported.unwrap_or_default(), uptime: header.uptime };
        // The header has only whole seconds. If ours is the same one, the flows' own times are right as they are.
        if header.stream.protocol == Protocol::Ipfix && clock.exported / 1000 == now / 1000 {
            clock.exported = now;
        }
        Self { from: header.stream, template, clock, arrived: now, header_rate: header.sampling_rate, bytes }
    }

    pub fn form(&self) -> TemplateRef {
        TemplateRef { protocol: self.from.protocol, template: self.template }
    }
}
