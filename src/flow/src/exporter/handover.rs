//! What no commit holds of an exporter, on its way to the process that takes over this one's sockets.

use std::sync::Arc;

use format::{handover as stored, storable_struct};

use super::Exporter;
use crate::boot::Boot;
use crate::header::{StreamKey, Transport};
use crate::held::{HeldSet, ItsRates, ItsTemplate};
use crate::repeats::Repeats;
use crate::sampling::{Samplers, Selector};
use crate::template::Template;
use crate::templates::{Compiled, SavedTemplate};
use crate::times::Clock;
use crate::warning::TemplateRef;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HandedOver {
    tcp_templates: Vec<SavedTemplate>,
    tcp_boots: Vec<(StreamKey, Boot)>,
    has_sent_rates: bool,
    waiting: Vec<WaitingSet>,
    messages: Repeats,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct WaitingSet {
    stream: StreamKey,
    template: u16,
    exported: u64,
    uptime: Option<u32>,
    arrived: u64,
    bytes: Vec<u8>,
    /// `None` if it waits for its template.
    awaits: Option<AwaitedRates>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct AwaitedRates {
    template: Template,
    has_replies: bool,
    selectors: Vec<Selector>,
    until: u64,
}

storable_struct!(HandedOver => stored::Exporter { tcp_templates, tcp_boots, has_sent_rates, waiting, messages });
storable_struct!(WaitingSet => stored::WaitingSet { stream, template, exported, uptime, arrived, bytes, awaits });
storable_struct!(AwaitedRates => stored::AwaitedRates { template, has_replies, selectors, until });
storable_struct!(Selector => stored::Selector { samplers, template, interface, is_of_any_sampler });
storable_struct!(Samplers => stored::Samplers { selector, sampler });

impl Exporter {
    /// Takes out the data that waits, which [`finish`](Self::finish) would give up on.
    pub fn hand_over(&mut self) -> HandedOver {
        let mut waiting = Vec::new();
        for set in self.without_template.take(|_| true) {
            waiting.push(WaitingSet::new(&set, None));
        }
        for set in self.without_rate.take(|_| true) {
            let ItsRates { compiled, selectors, until } = &set.awaits;
            let has_replies = compiled.flow_plan().is_some_and(|plan| plan.counters.has_replies);
            let template = compiled.template.clone();
            let awaits = AwaitedRates { template, has_replies, selectors: selectors.clone(), until: *until };
            waiting.push(WaitingSet::new(&set, Some(awaits)));
        }
        let is_tcp = |transport| matches!(transport, Transport::Tcp { .. });
        let tcp_streams = self.streams.iter().filter(|(key, _)| is_tcp(key.transport));
        HandedOver {
            tcp_templates: self.templates.saved(is_tcp),
            tcp_boots: tcp_streams.map(|(key, stream)| (key, stream.boot)).collect(),
            has_sent_rates: self.has_sent_rates,
            waiting,
            messages: std::mem::take(&mut self.repeats),
        }
    }

    /// Call it before the first message, and after [`restore`](Self::restore).
    pub fn take_over(&mut self, handed: HandedOver, now: u64) {
        for SavedTemplate { stream, id, template } in handed.tcp_templates {
            self.templates.define(stream, id, &template, &self.settings);
        }
        for (key, boot) in handed.tcp_boots {
            self.streams.touch(key, now);
            if let Some(stream) = self.streams.get(key) {
                stream.boot = boot;
            }
        }
        self.has_sent_rates = handed.has_sent_rates;
        self.repeats = handed.messages;
        for mut set in handed.waiting {
            let Some(AwaitedRates { template, has_replies, selectors, until }) = set.awaits.take() else {
                self.without_template.push(set.held(ItsTemplate));
                continue;
            };
            let form = TemplateRef { protocol: set.stream.protocol, template: Some(set.template) };
            let compiled = Arc::new(Compiled::new(form, template, &self.settings, has_replies));
            self.first_wait_end = self.first_wait_end.min(until);
            for selector in &selectors {
                self.rate_waits.resume(self.merged(set.stream), *selector, until);
            }
            self.without_rate.push(set.held(ItsRates { compiled, selectors, until }));
        }
    }
}

impl WaitingSet {
    fn new<T>(set: &HeldSet<T>, awaits: Option<AwaitedRates>) -> Self {
        let HeldSet { stream, template, clock: Clock { exported, uptime }, arrived, .. } = *set;
        Self { stream, template, exported, uptime, arrived, bytes: set.bytes.to_vec(), awaits }
    }

    fn held<T>(self, awaits: T) -> HeldSet<T> {
        let Self { stream, template, exported, uptime, arrived, bytes, .. } = self;
        HeldSet { stream, template, clock: Clock { exported, uptime }, arrived, bytes: bytes.into(), awaits }
    }
}
