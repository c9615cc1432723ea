//! The general way through a set: each record becomes a whole [`Flow`].

use super::{Extras, FlowPlan, SetContext, SetStats};
use crate::counters::Identity;
use crate::header::Protocol;
use crate::layout::{Record, Visit};
use crate::record::{Age, ApplicationField, Counters, Counting, Flow};
use crate::sampling::{Implausible, RateFinder, RateInUse, RateOrigin, Selector};
use crate::settings::{CounterKind, Direction, FilterInput};
use crate::sink::Sink;
use crate::wire::big_endian;

/// A value of `firewallEvent`.
const TEARDOWN: u64 = 2;

/// Reads one set. One `Flow` is overwritten for each record, so what a template lacks costs nothing.
pub(super) struct SetReader<'p, 'f, 'a, S> {
    pub plan: &'p FlowPlan,
    pub context: SetContext<'p>,
    /// `None` if the flow's rate is that of every record.
    pub finder: Option<&'p mut RateFinder<'f>>,
    /// Whether records that name the same sampler may still differ in their rate, or in whether they are read.
    pub by_interface: bool,
    /// What the finder has said last.
    pub found: Option<(Selector, Option<RateInUse>)>,
    /// Records that have given no flow.
    pub skipped: u32,
    pub flow: Flow<'a>,
    pub stats: SetStats,
    pub sink: &'p mut S,
}

impl<'a, S: Sink> Visit<'a> for SetReader<'_, '_, 'a, S> {
    #[inline(never)]
    fn visit(&mut self, record: &impl Record<'a>) {
        let plan = self.plan;
        let flow = &mut self.flow;
        plan.addresses.read_first(record, flow);
        flow.source.port = record.number(plan.ports[0]) as u16;
        flow.destination.port = record.number(plan.ports[1]) as u16;
        flow.source.as_number = record.number(plan.as_numbers[0]) as u32;
        flow.destination.as_number = record.number(plan.as_numbers[1]) as u32;
        flow.source.interface = record.number(plan.interfaces[0]) as u32;
        flow.destination.interface = record.number(plan.interfaces[1]) as u32;
        flow.protocol = record.number(plan.protocol) as u8;
        flow.tos = record.number(plan.tos) as u8;
        flow.forward = plan.counters.forward(record);
        let age = self.stats.note_age(plan.times.age(record, self.context.clock));
        let held = self.context.held;
        flow.age =
            age.map(|Age { start, end }| Age { start: start.saturating_add(held), end: end.saturating_add(held) });

        flow.filtered = plan.drops.is_some_and(|drops| drops.is_dropped(record));
        flow.direction = plan.direction(record);
        self.stats.note_direction(flow.direction);
        if self.finder.is_some() && !self.read_rate(record) {
            self.skipped += 1;
            return;
        }
        if let Some(section) = &plan.section
            && !section.read(record, &mut self.flow)
        {
            self.skipped += 1;
            self.stats.unusable += 1;
            return;
        }
        if let Some(extras) = &plan.extras {
            self.read_extras(record, extras);
        }
        self.sink.take(&self.flow);
    }
}

impl<'a, S> SetReader<'_, '_, 'a, S> {
    /// Returns false for a record that is not to be read now.
    #[inline(never)]
    fn read_rate(&mut self, record: &impl Record<'a>) -> bool {
        let Some(finder) = &mut self.finder else { return true };
        let stated = self.plan.rates.rate(record);
        self.stats.implausible_rate |= stated == Err(Implausible);
        let samplers = self.plan.rates.samplers(record);
        let rate = match stated {
            // It did not wait with the others.
            Ok(Some(_)) if finder.only.is_some() => None,
            Ok(Some(rate)) => Some(RateInUse::new(rate, RateOrigin::Record)),
            _ => {
                let seen_at = self.flow.end(usize::from(self.flow.direction == Some(Direction::Egress)));
                let selector = Selector { samplers, interface: seen_at.interface, ..self.context.selector };
                let by_interface = self.by_interface;
                self.found.take_if(|(last, rate)| {
                    if by_interface || rate.is_none() { *last != selector } else { last.samplers != samplers }
                });
                self.found.get_or_insert_with(|| (selector, finder.find(selector))).1
            }
        };
        let Some(rate) = rate else { return false };
        self.flow.sampling_rate = rate.rate;
        self.stats.note_rate(rate, samplers);
        true
    }

    #[inline(never)]
    fn read_extras(&mut self, record: &impl Record<'a>, extras: &Extras) {
        let plan = self.plan;
        let flow = &mut self.flow;
        if plan.addresses.has_further() {
            plan.addresses.read_further(record, flow);
        }
        flow.reverse = plan.counters.reverse(record);
        flow.tos |= (record.number(extras.dscp) as u8) << 2;
        for (end, slot) in [&mut flow.source, &mut flow.destination].into_iter().zip(extras.udp_ports) {
            if end.port == 0 {
                end.port = record.number(slot) as u16;
            }
        }
        flow.rating_group = rating_group(record.bytes(extras.rating_group), extras.rating_group.is_variable());
        flow.login = Some(unpadded(record.bytes(extras.login))).filter(|login| !login.is_empty());
        flow.application = application(record.bytes(extras.application), extras.application.is_variable());
        for (place, (element, slot)) in flow.wanted.iter_mut().zip(&extras.wanted) {
            *place = Some((*element, record.bytes(*slot)));
        }
        if extras.filters {
            self.flow.filtered = self.context.settings.filter.excludes(self.filter_input());
        }
        if extras.teardowns || plan.counters.kind == CounterKind::Total {
            self.flow.counting = self.counting(record, extras);
        }
    }

    fn filter_input(&self) -> FilterInput {
        let interfaces = [self.flow.source.interface, self.flow.destination.interface];
        // In v5 a flow that goes nowhere leaves by interface 0. Probes, which know no interfaces, give 0 for both.
        let is_v5 = self.context.stream.protocol == Protocol::Netflow5;
        FilterInput {
            direction: self.flow.direction,
            interfaces: self.plan.has_interface().then_some(interfaces),
            is_dropped: self.flow.filtered,
            goes_nowhere: is_v5 && interfaces[0] != 0 && interfaces[1] == 0,
        }
    }

    fn counting(&self, record: &impl Record<'a>, extras: &Extras) -> Counting {
        let is_total = self.plan.counters.kind == CounterKind::Total || record.number(extras.event) == TEARDOWN;
        if !is_total && self.flow.forward == Counters::default() && self.flow.reverse == Counters::default() {
            return Counting::Delta;
        }
        // A firewall's connection id is in all of its events, while only some templates have the start.
        let by_id = extras.event.is_present() && extras.flow_id.is_present();
        let identity = Identity {
            domain: self.context.stream.domain,
            flow_id: record.number(extras.flow_id),
            start: if by_id { 0 } else { self.plan.times.start_mark(record, self.context.clock) },
            direction: record.number(self.plan.direction) as u8,
        };
        let flow = identity.of(&self.flow);
        if is_total { Counting::RunningTotal { flow } } else { Counting::PartOfTotal { flow } }
    }
}

/// A variable-length field is usually a string, so there digits are read as a decimal number.
fn rating_group(bytes: &[u8], variable: bool) -> Option<u64> {
    let decimal = || str::from_utf8(unpadded(bytes)).ok()?.parse().ok();
    let text = if variable || bytes.len() > 8 { decimal() } else { None };
    text.or((!bytes.is_empty()).then(|| big_endian(bytes)))
}

/// A field of up to 8 bytes is a number, as is `applicationId` of RFC 6759 with its engine in the first byte.
fn application(bytes: &[u8], variable: bool) -> Option<ApplicationField<'_>> {
    let is_text = bytes.len() > 8 || variable && bytes.first().is_some_and(u8::is_ascii_graphic);
    match (unpadded(bytes), is_text) {
        ([], true) => None,
        (text, true) => Some(ApplicationField::Text(text)),
        _ => Some(big_endian(bytes)).filter(|number| *number != 0).map(ApplicationField::Number),
    }
}

/// What follows a NUL is padding, or the remains of an earlier value.
fn unpadded(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or_default().trim_ascii()
}
