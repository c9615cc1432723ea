//! Options records. They are never traffic, but may announce sampling rates and the exporter's start time.

use super::element as ie;
use super::header::{Protocol, StreamKey};
use super::layout::{FieldSlots, Layout, Record, Slot, Visit, WalkResult};
use super::sampling::{Announcement, RatePlan, Rates, Scope};
use super::template::Template;

#[derive(Debug)]
pub struct OptionsPlan {
    rates: RatePlan,
    interface: Slot,
    domain: Slot,
    boot: Slot,
}

/// What a set of options records said.
#[derive(Clone, Copy, Debug, Default)]
pub struct OptionsUpdate {
    pub rates_changed: bool,
    /// Unix milliseconds.
    pub boot: Option<u64>,
}

impl OptionsPlan {
    pub fn compile(protocol: Protocol, template: &Template) -> Self {
        let field_slots = FieldSlots::new(protocol, template);
        Self {
            rates: RatePlan::compile(&field_slots),
            interface: field_slots.number(&[ie::INGRESS_INTERFACE]),
            domain: field_slots.number(&[ie::DOMAIN]),
            boot: field_slots.number(&[ie::BOOT_TIME]),
        }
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
        if !plan.rates.states_rate {
            return;
        }
        let stream = match record.number(plan.domain) as u32 {
            0 => self.stream,
            domain => StreamKey { domain, ..self.stream },
        };
        let scopes = match (plan.rates.samplers(record), record.number(plan.interface) as u32) {
            ([None, None], 0) => [Some(Scope::Domain), None],
            ([None, None], index) => [Some(Scope::Interface(index)), None],
            (samplers, _) => samplers.map(|id| id.map(Scope::Sampler)),
        };
        let rate = plan.rates.rate(record);
        for scope in scopes.into_iter().flatten() {
            self.update.rates_changed |= self.rates.announce(Announcement { stream, scope, rate });
        }
    }
}
