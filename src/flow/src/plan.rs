//! A template compiled into offsets, with which its data sets are read.

mod drops;
mod evidence;
mod general;
mod plain;
mod read;
mod section;

use self::drops::DropPlan;
pub use self::evidence::WEIGHT_OF_REPLIES;
use self::section::SectionPlan;
use super::addresses::AddressPlan;
use super::counters::CounterPlan;
use super::element::{self as ie, Element};
use super::header::{Protocol, StreamKey};
use super::layout::{FieldSlots, Record, Slot};
use super::record::Age;
use super::sampling::{RateInUse, RatePlan, Samplers, Selector};
use super::settings::{CounterKind, Direction, ExporterSettings, FirewallEvents};
use super::template::Template;
use super::times::{Clock, TimePlan, Unusable};
use super::warning::{TemplateRef, Warning};

const ASA_FIELDS: [Element; 3] = [ie::ASA_INGRESS_ACL, ie::ASA_EGRESS_ACL, ie::ASA_EXTENDED_EVENT];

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
    pub rates: RatePlan,
    section: Option<SectionPlan>,
    /// Its template shows a Cisco ASA, and no setting says how firewall events count.
    pub is_asa: bool,
    /// `None` too if the settings bill what was dropped.
    drops: Option<DropPlan>,
    /// `None` for most templates, which then pay one branch a record for all of it.
    extras: Option<Box<Extras>>,
    /// What the operator should be told once this template carries data.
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
    /// Milliseconds that the set has waited.
    pub held: u64,
    /// What all of its records offer to find their rate by.
    pub selector: Selector,
    pub settings: &'a ExporterSettings,
}

/// What reading a set showed, beside its flows.
#[derive(Clone, Copy, Debug, Default)]
pub struct SetStats {
    pub flows: u32,
    /// Records with traffic that cannot be billed to anybody.
    pub unusable: u32,
    pub implausible_rate: bool,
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
    pub fn compile(
        form: TemplateRef,
        template: &Template,
        settings: &ExporterSettings,
        has_shown_replies: bool,
    ) -> Option<Self> {
        let field_slots = FieldSlots::new(form.protocol, template);
        let section = SectionPlan::compile(&field_slots);
        let in_section = section.as_ref().is_some_and(SectionPlan::has_addresses);
        let is_asa =
            settings.firewall_events.is_none() && ASA_FIELDS.iter().any(|it| field_slots.bytes(Some(*it)).is_present());
        let mut plan = Self {
            addresses: AddressPlan::compile(&field_slots).or(in_section.then(AddressPlan::default))?,
            counters: CounterPlan::compile(&field_slots, settings, has_shown_replies),
            times: TimePlan::compile(form.protocol, &field_slots),
            ports: [
                field_slots.number(&[ie::SOURCE_PORT, ie::TCP_SOURCE_PORT]),
                field_slots.number(&[ie::DESTINATION_PORT, ie::TCP_DESTINATION_PORT]),
            ],
            as_numbers: [field_slots.number(&[ie::SOURCE_AS]), field_slots.number(&[ie::DESTINATION_AS])],
            interfaces: [
                field_slots.number(&[ie::INGRESS_INTERFACE, ie::INGRESS_PHYSICAL_INTERFACE]),
                field_slots.number(&[ie::EGRESS_INTERFACE, ie::EGRESS_PHYSICAL_INTERFACE]),
            ],
            protocol: field_slots.number(&[ie::PROTOCOL]),
            tos: field_slots.number(&[ie::TOS]),
            direction: field_slots.number(&[ie::DIRECTION]),
            rates: RatePlan::compile(&field_slots),
            section,
            is_asa,
            drops: DropPlan::compile(&field_slots).filter(|_| settings.filter.excludes_dropped()),
            extras: None,
            warnings: Vec::new(),
        };
        let extras = Extras::compile(&field_slots, settings, is_asa);
        plan.warnings = plan.find_warnings(form, &field_slots, &extras, settings);
        let needed = extras.has_work()
            || plan.addresses.has_further()
            || plan.counters.has_reverse()
            || plan.counters.kind == CounterKind::Total;
        plan.extras = needed.then(|| Box::new(extras));
        Some(plan)
    }

    fn find_warnings(
        &self,
        form: TemplateRef,
        field_slots: &FieldSlots,
        extras: &Extras,
        settings: &ExporterSettings,
    ) -> Vec<Warning> {
        let ExporterSettings { filter, fields, .. } = settings;
        if !self.counters.has_octets() && !self.section.as_ref().is_some_and(SectionPlan::has_addresses) {
            // Firewalls log the creation and denial of flows without counters, as a matter of course.
            let is_log = extras.event.is_present() || field_slots.has_number(ie::NAT_EVENT);
            return if is_log { Vec::new() } else { vec![Warning::NoCounter(form)] };
        }
        let mut warnings = Vec::new();
        warnings.extend(self.counters.mismatched.map(|counter| Warning::MixedCounters { form, counter }));
        for (key, field) in [
            ("octets", fields.octets),
            ("reverse_octets", fields.reverse_octets),
            ("upload_octets", fields.upload_octets),
            ("download_octets", fields.download_octets),
        ] {
            if let Some(field) = field
                && !field_slots.has_number(field)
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
        let has_forwarding_status = self.drops.is_some() || form.protocol == Protocol::Netflow5;
        for (key, lacks_field) in [
            ("direction", filter.only_direction().is_some() && !self.direction.is_present()),
            ("interfaces", filter.asks_interface() && !self.has_interface()),
            ("forwarded_only", filter.asks_forwarding() && !has_forwarding_status),
        ] {
            if lacks_field {
                warnings.push(Warning::FilterFieldMissing { form, key });
            }
        }
        warnings
    }

    /// Whether its records hold traffic, but in no counter that we know.
    pub fn lacks_counter(&self) -> bool {
        matches!(self.warnings[..], [Warning::NoCounter(_)])
    }

    #[inline]
    fn direction<'a>(&self, record: &impl Record<'a>) -> Option<Direction> {
        if !self.direction.is_present() {
            return None;
        }
        match record.number(self.direction) {
            0 => Some(Direction::Ingress),
            1 => Some(Direction::Egress),
            _ => None,
        }
    }

    fn has_interface(&self) -> bool {
        self.interfaces.iter().any(|slot| slot.is_present())
    }
}

impl Extras {
    fn compile(field_slots: &FieldSlots, settings: &ExporterSettings, is_asa: bool) -> Self {
        let unless = |better, element| {
            if field_slots.has_number(better) { Slot::default() } else { field_slots.number(&[element]) }
        };
        let filter = &settings.filter;
        let event = field_slots.number(&[ie::FIREWALL_EVENT, ie::ASA_FIREWALL_EVENT]);
        Self {
            filters: filter.only_direction().is_some() || filter.asks_interface() || filter.asks_forwarding(),
            teardowns: (is_asa || settings.firewall_events == Some(FirewallEvents::TeardownIsTotal))
                && event.is_present(),
            dscp: unless(ie::TOS, ie::DSCP),
            udp_ports: [
                unless(ie::SOURCE_PORT, ie::UDP_SOURCE_PORT),
                unless(ie::DESTINATION_PORT, ie::UDP_DESTINATION_PORT),
            ],
            event,
            flow_id: field_slots.number(&[ie::FLOW_ID]),
            rating_group: field_slots.bytes(settings.fields.rating_group),
            login: field_slots.bytes(settings.fields.login),
            application: field_slots.bytes(settings.fields.application),
            wanted: settings
                .wanted
                .iter()
                .map(|&element| (element, field_slots.bytes(Some(element))))
                .filter(|(_, slot)| slot.is_present())
                .collect(),
        }
    }

    fn has_work(&self) -> bool {
        let slots = [self.dscp, self.udp_ports[0], self.udp_ports[1], self.rating_group, self.login, self.application];
        self.filters || self.teardowns || !self.wanted.is_empty() || slots.iter().any(|slot| slot.is_present())
    }
}

impl SetStats {
    #[inline]
    pub fn note_direction(&mut self, direction: Option<Direction>) {
        self.ingress |= direction == Some(Direction::Ingress);
        self.egress |= direction == Some(Direction::Egress);
    }

    fn note_rate(&mut self, rate: RateInUse, samplers: Samplers) {
        self.rate = Some(rate);
        if rate == RateInUse::UNANNOUNCED {
            self.unknown_sampler = samplers.named().or(self.unknown_sampler);
        }
    }

    /// Returns the age if it is usable.
    #[inline(always)]
    fn note_age(&mut self, age: Result<Option<Age>, Unusable>) -> Option<Age> {
        let age = age.inspect_err(|_| self.unusable_times = true).ok()??;
        self.longest_flow = self.longest_flow.max(age.start - age.end);
        self.oldest_end = self.oldest_end.max(age.end);
        Some(age)
    }
}
