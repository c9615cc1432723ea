//! Data that waits. Without its template it is lost in the end; without its rate it is billed unscaled.

use super::data::{DataSet, Pass};
use super::{Exporter, Outcome, RecordCount};
use crate::gap::GapCause;
use crate::header::StreamKey;
use crate::held::{HeldSet, ItsRates, ItsTemplate};
use crate::sink::Sink;
use crate::warning::Warning;

impl Exporter {
    #[cold]
    pub(super) fn hold_for_template(&mut self, set: DataSet<'_>, outcome: &mut Outcome, sink: &mut impl Sink) {
        self.warnings.raise(Warning::MissingTemplate(set.form()), self.now);
        let held = set.held(ItsTemplate);
        let follows_same = self.without_template.sets().back().is_some_and(|last| last.stream == set.from);
        if !follows_same && self.templates.is_on_other_port(set.from, held.template) {
            self.warnings.raise(Warning::TemplateOnOtherPort, self.now);
        }
        self.without_template.push(held);
        outcome.held = true;
        self.enforce_bounds(outcome, sink);
    }

    #[cold]
    pub(super) fn hold_for_rates(
        &mut self,
        set: DataSet<'_>,
        rates: ItsRates,
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) {
        // A rate may just have become overdue.
        self.unsaved |= self.without_rate.sets().is_empty() && !self.rates.is_empty();
        self.first_wait_end = self.first_wait_end.min(rates.until);
        self.without_rate.push(set.held(rates));
        outcome.held = true;
        self.enforce_bounds(outcome, sink);
    }

    pub(super) fn enforce_bounds(&mut self, outcome: &mut Outcome, sink: &mut impl Sink) {
        while let Some(set) = self.without_template.pop_excess(self.now) {
            self.discard(&set, outcome);
        }
        while let Some(set) = self.without_rate.pop_excess(self.now) {
            outcome.refused += 1;
            self.read_again(&set, Pass::Last(&set.awaits.selectors), outcome, sink);
        }
    }

    pub(super) fn release_for_templates(&mut self, outcome: &mut Outcome, sink: &mut impl Sink) {
        if !std::mem::take(&mut self.has_new_templates) {
            return;
        }
        let templates = &self.templates;
        let port_varies = self.settings.port_varies;
        let mut released =
            self.without_template.take(|set| templates.contains(set.stream.merged(port_varies), set.template));
        if released.is_empty() {
            return;
        }
        // Options first, as the flows may need their sampling rates.
        released.sort_by_key(|set| !templates.is_options(set.stream.merged(port_varies), set.template));
        self.warnings.clear(|warning| matches!(warning, Warning::MissingTemplate(_) | Warning::TemplateOnOtherPort));
        outcome.released = true;
        for set in released {
            if let Err(malformed) = self.read_data(set.data(), &mut RecordCount::default(), outcome, sink) {
                outcome.malformed = Some(malformed);
            }
        }
    }

    /// Reads the sets again if a rate has come or a wait is over. Records that still have to wait are held anew.
    pub(super) fn release_for_rates(&mut self, outcome: &mut Outcome, sink: &mut impl Sink) {
        let has_timed_out = self.now >= self.first_wait_end;
        if !std::mem::take(&mut self.has_new_rates) && !has_timed_out {
            return;
        }
        self.rate_waits.update(&self.rates);
        self.first_wait_end = u64::MAX;
        for set in self.without_rate.take(|_| true) {
            self.read_again(&set, Pass::Again(&set.awaits.selectors), outcome, sink);
        }
        if has_timed_out && self.without_rate.sets().is_empty() {
            self.unsaved |= self.rates.forget_ended();
        }
    }

    pub(super) fn stop_waiting_where(
        &mut self,
        is_over: impl Fn(StreamKey) -> bool,
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) {
        for set in self.without_rate.take(|set| is_over(set.stream)) {
            self.read_again(&set, Pass::Last(&set.awaits.selectors), outcome, sink);
        }
    }

    pub(super) fn discard_where(&mut self, is_hopeless: impl Fn(StreamKey) -> bool, outcome: &mut Outcome) {
        for set in self.without_template.take(|set| is_hopeless(set.stream)) {
            self.discard(&set, outcome);
        }
    }

    fn read_again(&mut self, set: &HeldSet<ItsRates>, pass: Pass<'_>, outcome: &mut Outcome, sink: &mut impl Sink) {
        let records = outcome.records;
        self.read_flows(set.data(), &set.awaits.compiled, pass, outcome, sink);
        outcome.released |= outcome.records > records;
    }

    fn discard(&mut self, set: &HeldSet<ItsTemplate>, outcome: &mut Outcome) {
        outcome.refused += 1;
        self.seen.dropped_sets += 1;
        self.gaps.add(GapCause::NoTemplate, set.arrived, set.arrived);
        self.warnings.raise(Warning::HeldDataDropped, self.now);
    }
}

impl DataSet<'_> {
    fn held<T>(self, awaits: T) -> HeldSet<T> {
        let Self { from, template, clock, arrived, bytes, .. } = self;
        HeldSet { stream: from, template: template.unwrap_or(0), clock, arrived, bytes: bytes.into(), awaits }
    }
}

impl<T> HeldSet<T> {
    fn data(&self) -> DataSet<'_> {
        let Self { stream, template, clock, arrived, ref bytes, .. } = *self;
        DataSet { from: stream, template: Some(template), clock, arrived, header_rate: None, bytes }
    }
}
