//! Options records. They are never traffic, but may announce sampling rates and the exporter's start time.

use super::element as ie;
use super::header::{Protocol, StreamKey};
use super::layout::{Layout, Places, Record, Slot, Visit, Walked};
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
pub struct News {
    pub rates_changed: bool,
    /// Unix milliseconds.
    pub boot: Option<u64>,
}

impl OptionsPlan {
    pub fn compile(protocol: Protocol, template: &Template) -> Self {
        let places = Places::new(protocol, template);
        Self {
            rates: RatePlan::compile(&places),
            interface: places.number(&[ie::INGRESS_INTERFACE]),
            domain: places.number(&[ie::DOMAIN]),
            boot: places.number(&[ie::BOOT_TIME]),
        }
    }

    pub fn read(&self, layout: &Layout, set: &[u8], stream: StreamKey, rates: &mut Rates) -> (Walked, News) {
        let mut reading = Reading { plan: self, stream, rates, news: News::default() };
        (layout.walk(set, &mut reading), reading.news)
    }
}

struct Reading<'p> {
    plan: &'p OptionsPlan,
    stream: StreamKey,
    rates: &'p mut Rates,
    news: News,
}

impl<'a> Visit<'a> for Reading<'_> {
    fn visit(&mut self, record: &impl Record<'a>) {
        let plan = self.plan;
        if let boot @ 1.. = record.number(plan.boot) {
            self.news.boot = Some(boot);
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
            self.news.rates_changed |= self.rates.announce(Announcement { stream, scope, rate });
        }
    }
}
