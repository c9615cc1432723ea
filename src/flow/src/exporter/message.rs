//! The way through one message: its templates are taken up, and its data is passed on.

use super::data::DataSet;
use super::{Exporter, Outcome, RecordCount};
use crate::header::{Header, Protocol, StreamKey, Transport};
use crate::malformed::Malformed;
use crate::plan::SetStats;
use crate::sflow;
use crate::sink::Sink;
use crate::template::{Definition, FIRST_DATA_SET, Kind, MAX_FIELDS, TemplateSet, sets};
use crate::warning::{TemplateRef, Warning};
use crate::wire::is_zero;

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
            (Protocol::Netflow5, _) => {
                self.read_data(DataSet::fresh(header, None, body, self.now), &mut counted, outcome, sink)
            }
            (Protocol::Sflow5, _) => self.read_sflow(header.stream, body, outcome, sink),
            (Protocol::Netflow9 | Protocol::Ipfix, length) => {
                let result = self.read_sets(header, body, &mut counted, outcome, sink);
                self.release_for_templates(outcome, sink);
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

    fn read_sflow(
        &mut self,
        from: StreamKey,
        body: &[u8],
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) -> Result<(), Malformed> {
        let frame_lengths = self.agent.frame_lengths;
        let context = sflow::Context {
            settings: &self.settings,
            agent: &mut self.agent,
            gaps: &mut self.gaps,
            sub_agent: from.domain,
            now: self.now,
        };
        let mut stats = SetStats::default();
        let result = sflow::read(body, context, &mut stats, sink);
        self.unsaved |= self.agent.frame_lengths != frame_lengths;
        if let Some(warning) = sflow::find_warnings(&self.settings) {
            self.warnings.raise(warning, self.now);
        }
        self.note_flows(from, None, stats, outcome);
        result
    }

    fn read_sets(
        &mut self,
        header: &Header,
        body: &[u8],
        counted: &mut RecordCount,
        outcome: &mut Outcome,
        sink: &mut impl Sink,
    ) -> Result<(), Malformed> {
        if !self.has_sent_rates {
            self.read_options_templates_ahead(header.stream, body, outcome.repeated);
        }
        let mut looked_through = false;
        for set in sets(body) {
            let (set, bytes) = set?;
            if let Some(templates) = TemplateSet::new(header.stream.protocol, set, bytes) {
                self.read_templates(header.stream, templates, outcome)?;
            } else if set >= FIRST_DATA_SET && !outcome.repeated {
                // Held flows go after this message's sampling rates, which they need, but before its newer flows.
                if self.has_new_templates
                    && !looked_through
                    && !self.templates.is_options(self.merged(header.stream), set)
                {
                    self.release_for_templates(outcome, sink);
                    looked_through = true;
                }
                self.read_data(DataSet::fresh(header, Some(set), bytes, self.now), counted, outcome, sink)?;
            }
        }
        Ok(())
    }

    /// A template for rates makes the flows before it in the message wait. Its faults are met when it is read in turn.
    fn read_options_templates_ahead(&mut self, from: StreamKey, body: &[u8], repeated: bool) {
        let mut outcome = Outcome { repeated, ..Outcome::default() };
        let templates = sets(body).flatten().filter_map(|(set, bytes)| TemplateSet::new(from.protocol, set, bytes));
        for options in templates.filter(TemplateSet::is_for_options) {
            let _ = self.read_templates(from, options, &mut outcome);
        }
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
                    self.has_new_templates = true;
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
}
