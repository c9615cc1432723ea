//! The general way through a set: each record becomes a whole [`Flow`].

use super::{Extras, FlowPlan, SetContext, SetStats};
use crate::counters::Identity;
use crate::header::Protocol;
use crate::layout::{Record, Visit};
use crate::record::{Age, ApplicationField, Counters, Counting, Flow};
use crate::sampling::{RateInUse, RateOrigin, Selector};
use crate::settings::{CounterKind, Direction, FilterInput};
use crate::sink::Sink;
use crate::wire::big_endian;

/// A value of `firewallEvent`.
const TEARDOWN: u64 = 2;

/// Reads one set. One `Flow` is overwritten for each record, so what a template lacks costs nothing.
pub(super) struct SetReader<'p, 'a, S> {
    pub plan: &'p FlowPlan,
    pub context: SetContext<'p>,
    pub rate_varies: bool,
    pub by_interface: bool,
    /// The one that the flow's present rate was found for.
    pub selector: Option<Selector>,
    pub flow: Flow<'a>,
    pub stats: SetStats,
    pub sink: &'p mut S,
}

impl<'a, S: Sink> Visit<'a> for SetReader<'_, 'a, S> {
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

        let direction = self.read_direction(record);
        if self.rate_varies {
            self.read_rate(record, direction);
        }
        if let Some(extras) = &plan.extras {
            self.read_extras(record, extras, direction);
        }
        self.sink.take(&self.flow);
    }
}

impl<'a, S> SetReader<'_, 'a, S> {
    #[inline]
    pub(super) fn read_direction(&mut self, record: &impl Record<'a>) -> Option<Direction> {
        if !self.plan.direction.is_present() {
            return None;
        }
        let value = record.number(self.plan.direction);
        self.stats.ingress |= value == 0;
        self.stats.egress |= value == 1;
        match value {
            0 => Some(Direction::Ingress),
            1 => Some(Direction::Egress),
            _ => None,
        }
    }

    #[inline(never)]
    fn read_rate(&mut self, record: &impl Record<'a>, direction: Option<Direction>) {
        let rate = if self.plan.rates.states_rate {
            RateInUse::new(self.plan.rates.rate(record), RateOrigin::Record)
        } else {
            let seen_at = if direction == Some(Direction::Egress) { &self.flow.destination } else { &self.flow.source };
            let selector = Selector {
                samplers: self.plan.rates.samplers(record),
                interface: self.by_interface.then_some(seen_at.interface),
            };
            if self.selector.replace(selector) == Some(selector) {
                return;
            }
            let rate = self.context.rates.find(self.context.stream, selector);
            // Sampler 0 is how devices say that a flow was not sampled.
            let named = selector.samplers.into_iter().flatten().find(|&id| id != 0);
            if rate.origin == RateOrigin::Unannounced && named.is_some() {
                self.stats.unknown_sampler = named;
            }
            rate
        };
        self.flow.sampling_rate = rate.rate;
        self.stats.rate = Some(rate);
    }

    #[inline(never)]
    fn read_extras(&mut self, record: &impl Record<'a>, extras: &Extras, direction: Option<Direction>) {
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
            self.flow.filtered = self.context.settings.filter.excludes(self.filter_input(direction));
        }
        if extras.teardowns || plan.counters.kind == CounterKind::Total {
            self.flow.counting = self.counting(record, extras);
        }
    }

    fn filter_input(&self, direction: Option<Direction>) -> FilterInput {
        let interfaces = [self.flow.source.interface, self.flow.destination.interface];
        // In v5 a flow that goes nowhere leaves by interface 0. Probes, which know no interfaces, give 0 for both.
        let is_v5 = self.context.stream.protocol == Protocol::Netflow5;
        FilterInput {
            direction,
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
