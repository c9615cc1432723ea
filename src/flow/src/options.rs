//! Options records. They are never traffic, but may announce sampling rates and the exporter's start time.

use super::element as ie;
use super::header::{Protocol, StreamKey};
use super::layout::{FieldSlots, Layout, Record, Slot, Visit, WalkResult};
use super::sampling::{Announcement, Implausible, RatePlan, Rates, Scope};
use super::template::Template;

#[derive(Debug)]
pub struct OptionsPlan {
    rates: RatePlan,
    interface: Slot,
    template: Slot,
    domain: Slot,
    /// A line card or a template belongs to the domain that it was announced in.
    is_for_domain_alone: bool,
    boot: Slot,
}

/// What a set of options records said.
#[derive(Clone, Copy, Debug, Default)]
pub struct OptionsUpdate {
    pub rates_changed: bool,
    pub implausible_rate: bool,
    /// Unix milliseconds.
    pub boot: Option<u64>,
}

impl OptionsPlan {
    pub fn compile(protocol: Protocol, template: &Template) -> Self {
        let field_slots = FieldSlots::new(protocol, template);
        Self {
            rates: RatePlan::compile(&field_slots),
            interface: field_slots.number(&[ie::INGRESS_INTERFACE]),
            template: field_slots.number(&[ie::TEMPLATE]),
            is_for_domain_alone: field_slots.number(&[ie::LINE_CARD, ie::TEMPLATE]).is_present(),
            domain: field_slots.number(&[ie::DOMAIN]),
            boot: field_slots.number(&[ie::BOOT_TIME]),
        }
    }

    pub fn states_rate(&self) -> bool {
        self.rates.states_rate()
    }

    pub fn read(
        &self,
        layout: &Layout,
        set: &[u8],
        stream: StreamKey,
        rates: &mut Rates,
    ) -> (WalkResult, OptionsUpdate) {
        let mut reader = OptionsReader { plan: self, stream, rates, update: OptionsUpdate::default() };
        (layout.walk(set, &mut reader), reader.update)
    }
}

struct OptionsReader<'p> {
    plan: &'p OptionsPlan,
    stream: StreamKey,
    rates: &'p mut Rates,
    update: OptionsUpdate,
}

impl<'a> Visit<'a> for OptionsReader<'_> {
    fn visit(&mut self, record: &impl Record<'a>) {
        let plan = self.plan;
        if let boot @ 1.. = record.number(plan.boot) {
            self.update.boot = Some(boot);
        }
        let rate = match plan.rates.rate(record) {
            Ok(Some(rate)) => rate,
            Ok(None) => return,
            Err(Implausible) => {
                self.update.implausible_rate = true;
                return;
            }
        };
        let (stream, is_for_domain_alone) = match record.number(plan.domain) as u32 {
            0 => (self.stream, plan.is_for_domain_alone),
            domain => (StreamKey { domain, ..self.stream }, true),
        };
        let mut scopes: Vec<Scope> = plan.rates.samplers(record).scopes().collect();
        match (record.number(plan.template) as u16, record.number(plan.interface) as u32) {
            (template @ 1.., _) => scopes.push(Scope::Template(template)),
            _ if !scopes.is_empty() => {}
            (_, index @ 1..) => scopes.push(Scope::Interface(index)),
            _ => scopes.push(Scope::All),
        }
        for scope in scopes {
            self.update.rates_changed |= self.rates.announce(Announcement { stream, scope, is_for_domain_alone, rate });
        }
    }
}
