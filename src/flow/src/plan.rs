//! A template compiled into offsets, and the reading of data sets by it.

mod plain;

use std::marker::PhantomData;

use self::plain::Plain;
use super::addresses::AddressPlan;
use super::counters::{CounterPlan, Identity};
use super::element::{self as ie, Element};
use super::header::{Protocol, StreamKey};
use super::layout::{Layout, Places, Record, Slot, Visit, Walked};
use super::record::{Age, ApplicationField, Counters, Counting, Flow, Orientation};
use super::sampling::{RateInUse, RateOrigin, RatePlan, Rates, SamplingRate, Selector};
use super::settings::{CounterKind, Direction, ExporterSettings, FirewallEvents, Passage};
use super::sink::Sink;
use super::template::Template;
use super::times::{Clock, TimePlan, Unusable};
use super::warning::{Form, Warning};
use super::wire::big_endian;

/// Values of `firewallEvent`.
const TEARDOWN: u64 = 2;
const DENIED: u64 = 3;

/// How to read the flows of one template under one source's settings.
#[derive(Debug)]
pub struct FlowPlan {
    addresses: AddressPlan,
    pub counters: CounterPlan,
    times: TimePlan,
    ports: [Slot; 2],
    as_numbers: [Slot; 2],
    interfaces: [Slot; 2],
    protocol: Slot,
    tos: Slot,
    direction: Slot,
    rates: RatePlan,
    /// `None` for most templates, which then pay one branch a record for all of it.
    extras: Option<Box<Extras>>,
    /// What the operator should hear once this template carries data.
    pub warnings: Vec<Warning>,
}

#[derive(Debug)]
struct Extras {
    filters: bool,
    /// Whether teardowns are running totals.
    teardowns: bool,
    /// Only where the template has no TOS.
    dscp: Slot,
    /// Only where the template has no ports common to TCP and UDP.
    udp_ports: [Slot; 2],
    forwarding: Slot,
    event: Slot,
    flow_id: Slot,
    rating_group: Slot,
    login: Slot,
    application: Slot,
    wanted: Vec<(Element, Slot)>,
}

/// All that a set's records have in common.
#[derive(Clone, Copy)]
pub struct SetContext<'a> {
    pub stream: StreamKey,
    pub clock: Clock,
    /// Milliseconds that the set has waited for its template.
    pub held: u64,
    /// From the settings or the message's header.
    pub rate: Option<RateInUse>,
    pub rates: &'a Rates,
    pub settings: &'a ExporterSettings,
}

/// What reading a set showed, beside its flows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Findings {
    pub flows: u32,
    pub longest_flow: u64,
    pub oldest_end: u64,
    pub unusable_times: bool,
    pub ingress: bool,
    pub egress: bool,
    /// Of the last record.
    pub rate: Option<RateInUse>,
    pub unknown_sampler: Option<u64>,
}

impl FlowPlan {
    /// `None` if the template has no address, so that its records are nobody's traffic.
    pub fn compile(form: Form, template: &Template, settings: &ExporterSettings) -> Option<Self> {
        let places = Places::new(form.protocol, template);
        let mut plan = Self {
            addresses: AddressPlan::compile(&places)?,
            counters: CounterPlan::compile(&places, &settings.fields),
            times: TimePlan::compile(form.protocol, &places),
            ports: [
                places.number(&[ie::SOURCE_PORT, ie::TCP_SOURCE_PORT]),
                places.number(&[ie::DESTINATION_PORT, ie::TCP_DESTINATION_PORT]),
            ],
            as_numbers: [places.number(&[ie::SOURCE_AS]), places.number(&[ie::DESTINATION_AS])],
            interfaces: [
                places.number(&[ie::INGRESS_INTERFACE, ie::INGRESS_PHYSICAL_INTERFACE]),
                places.number(&[ie::EGRESS_INTERFACE, ie::EGRESS_PHYSICAL_INTERFACE]),
            ],
            protocol: places.number(&[ie::PROTOCOL]),
            tos: places.number(&[ie::TOS]),
            direction: places.number(&[ie::DIRECTION]),
            rates: RatePlan::compile(&places),
            extras: None,
            warnings: Vec::new(),
        };
        let extras = Extras::compile(&places, settings);
        plan.warnings = plan.review(form, &places, &extras, settings);
        let needed = extras.has_work()
            || plan.addresses.has_further()
            || plan.counters.has_reverse()
            || plan.counters.kind == CounterKind::Total;
        plan.extras = needed.then(|| Box::new(extras));
        Some(plan)
    }

    pub fn read<S: Sink>(
        &self,
        layout: &Layout,
        set: &[u8],
        context: SetContext<'_>,
        findings: &mut Findings,
        sink: &mut S,
    ) -> Walked {
        let by_interface = context.rates.has_interfaces();
        let varies = self.rates.states_rate || self.rates.names_sampler() || by_interface;
        let rate = context.rate.or_else(|| (!varies).then(|| context.rates.find(context.stream, Selector::default())));
        let flow = Flow {
            orientation: self.counters.orientation,
            sampling_rate: rate.map_or(SamplingRate::UNSAMPLED, |in_use| in_use.rate),
            ..Flow::default()
        };
        let mut reading = Reading {
            plan: self,
            context,
            rate_varies: rate.is_none(),
            by_interface,
            selector: None,
            flow,
            findings: Findings { rate, ..Findings::default() },
            sink,
        };
        let is_plain = S::TAKES_PLAIN
            && context.held == 0
            && self.extras.is_none()
            && rate.is_some()
            && self.counters.orientation == Orientation::SourceToDestination;
        let walked = match self.addresses.plain_width().filter(|_| is_plain) {
            Some(4) => layout.walk(set, &mut Plain(&mut reading, PhantomData::<u32>)),
            Some(16) => layout.walk(set, &mut Plain(&mut reading, PhantomData::<u128>)),
            _ => layout.walk(set, &mut reading),
        };
        *findings = Findings { flows: walked.records, ..reading.findings };
        walked
    }

    fn review(&self, form: Form, places: &Places, extras: &Extras, settings: &ExporterSettings) -> Vec<Warning> {
        let ExporterSettings { filter, fields, .. } = settings;
        if !self.counters.has_octets() {
            // Firewalls log the creation and denial of flows without counters, as a matter of course.
            let is_log = extras.event.is_present() || places.has_number(ie::NAT_EVENT);
            return if is_log { Vec::new() } else { vec![Warning::NoCounter(form)] };
        }
        let mut warnings = Vec::new();
        warnings.extend(self.counters.odd_one.map(|counter| Warning::MixedCounters { form, counter }));
        if places.has_number(ie::ASA_EXTENDED_EVENT) && self.counters.kind == CounterKind::Delta && !extras.teardowns {
            warnings.push(Warning::RepeatedTeardowns);
        }
        for (key, field) in [
            ("octets", fields.octets),
            ("reverse_octets", fields.reverse_octets),
            ("upload_octets", fields.upload_octets),
            ("download_octets", fields.download_octets),
        ] {
            if let Some(field) = field
                && !places.has_number(field)
            {
                warnings.push(Warning::MissingField { form, key, field });
            }
        }
        for (key, field, slot) in [
            ("rating_group", fields.rating_group, extras.rating_group),
            ("application", fields.application, extras.application),
        ] {
            if let Some(field) = field
                && !slot.is_present()
            {
                warnings.push(Warning::MissingField { form, key, field });
            }
        }
        let tells_forwarding =
            extras.forwarding.is_present() || extras.event.is_present() || form.protocol == Protocol::Netflow5;
        for (key, lacks_field) in [
            ("direction", filter.only_direction().is_some() && !self.direction.is_present()),
            ("interfaces", filter.asks_interface() && !self.has_interface()),
            ("forwarded_only", filter.asks_forwarding() && !tells_forwarding),
        ] {
            if lacks_field {
                warnings.push(Warning::BlindFilter { form, key });
            }
        }
        warnings
    }

    fn has_interface(&self) -> bool {
        self.interfaces.iter().any(|slot| slot.is_present())
    }
}

impl Extras {
    fn compile(places: &Places, settings: &ExporterSettings) -> Self {
        let unless =
            |better, element| if places.has_number(better) { Slot::default() } else { places.number(&[element]) };
        let filter = &settings.filter;
        let event = places.number(&[ie::FIREWALL_EVENT, ie::ASA_FIREWALL_EVENT]);
        Self {
            filters: filter.only_direction().is_some() || filter.asks_interface() || filter.asks_forwarding(),
            teardowns: settings.firewall_events == FirewallEvents::TeardownIsTotal && event.is_present(),
            dscp: unless(ie::TOS, ie::DSCP),
            udp_ports: [
                unless(ie::SOURCE_PORT, ie::UDP_SOURCE_PORT),
                unless(ie::DESTINATION_PORT, ie::UDP_DESTINATION_PORT),
            ],
            forwarding: places.number(&[ie::FORWARDING_STATUS]),
            event,
            flow_id: places.number(&[ie::FLOW_ID]),
            rating_group: places.bytes(settings.fields.rating_group),
            login: places.bytes(settings.fields.login),
            application: places.bytes(settings.fields.application),
            wanted: settings
                .wanted
                .iter()
                .map(|&element| (element, places.bytes(Some(element))))
                .filter(|(_, slot)| slot.is_present())
                .collect(),
        }
    }

    fn has_work(&self) -> bool {
        let slots = [self.dscp, self.udp_ports[0], self.udp_ports[1], self.rating_group, self.login, self.application];
        self.filters || self.teardowns || !self.wanted.is_empty() || slots.iter().any(|slot| slot.is_present())
    }
}

/// The reading of one set. One `Flow` is overwritten for each record, so what a template lacks costs nothing.
struct Reading<'p, 'a, S> {
    plan: &'p FlowPlan,
    context: SetContext<'p>,
    rate_varies: bool,
    by_interface: bool,
    /// The one that the flow's present rate was found for.
    selector: Option<Selector>,
    flow: Flow<'a>,
    findings: Findings,
    sink: &'p mut S,
}

impl<'a, S: Sink> Visit<'a> for Reading<'_, 'a, S> {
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
        let age = self.findings.note_age(plan.times.age(record, self.context.clock));
        let held = self.context.held;
        flow.age =
            age.map(|Age { start, end }| Age { start: start.saturating_add(held), end: end.saturating_add(held) });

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

impl Findings {
    /// Returns the age if it is usable.
    #[inline(always)]
    fn note_age(&mut self, age: Result<Option<Age>, Unusable>) -> Option<Age> {
        let age = age.inspect_err(|_| self.unusable_times = true).ok()??;
        self.longest_flow = self.longest_flow.max(age.start - age.end);
        self.oldest_end = self.oldest_end.max(age.end);
        Some(age)
    }
}

impl<'a, S> Reading<'_, 'a, S> {
    #[inline]
    fn read_direction(&mut self, record: &impl Record<'a>) -> Option<Direction> {
        if !self.plan.direction.is_present() {
            return None;
        }
        let value = record.number(self.plan.direction);
        self.findings.ingress |= value == 0;
        self.findings.egress |= value == 1;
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
                self.findings.unknown_sampler = named;
            }
            rate
        };
        self.flow.sampling_rate = rate.rate;
        self.findings.rate = Some(rate);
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
            self.flow.filtered = self.context.settings.filter.excludes(self.passage(record, extras, direction));
        }
        if extras.teardowns || plan.counters.kind == CounterKind::Total {
            self.flow.counting = self.counting(record, extras);
        }
    }

    fn passage(&self, record: &impl Record<'a>, extras: &Extras, direction: Option<Direction>) -> Passage {
        let interfaces = [self.flow.source.interface, self.flow.destination.interface];
        let stopped = match self.context.stream.protocol {
            // In v5 a flow that goes nowhere leaves by interface 0. Probes, which know no interfaces, give 0 for both.
            Protocol::Netflow5 => interfaces[0] != 0 && interfaces[1] == 0,
            // RFC 7270, section 4.12: the top bits of the status are 10 for dropped and 11 for consumed.
            _ => record.number(extras.forwarding) & 0x80 != 0 || record.number(extras.event) == DENIED,
        };
        Passage { direction, interfaces: self.plan.has_interface().then_some(interfaces), stopped }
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
