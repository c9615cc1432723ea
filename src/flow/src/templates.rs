//! The templates that an exporter has defined, each with its compiled plan.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use foldhash::fast::FixedState;

use super::counters::CounterPlan;
use super::header::{StreamKey, Transport};
use super::layout::{FieldSlots, Layout};
use super::options::OptionsPlan;
use super::plan::{FlowPlan, WEIGHT_OF_REPLIES};
use super::sampling::RateInUse;
use super::settings::ExporterSettings;
use super::template::{Kind, Template};
use super::warning::TemplateRef;

/// A large router has some twenty templates for each of some twenty line cards.
pub const MAX_TEMPLATES: usize = 1024;
/// Over all of an exporter's templates.
pub const MAX_TOTAL_FIELDS: usize = 65_536;
/// Definitions that are remembered to count replies in fields 23 and 24.
pub const MAX_WITH_REPLIES: usize = 64;

#[derive(Debug, Default)]
pub struct Templates {
    /// By the stream as `port_varies` merges it.
    entries: HashMap<(StreamKey, u16), Entry, FixedState>,
    total_fields: usize,
    uses: u64,
    /// By their fields, so that it outlasts a restart of the exporter and a change of its port.
    with_replies: VecDeque<Template>,
    /// `None` since the last change.
    sampling: Option<SamplingUse>,
}

/// What an exporter's templates together show of its sampling.
#[derive(Clone, Copy, Debug, Default)]
pub struct SamplingUse {
    pub names_samplers: bool,
    pub announces_rates: bool,
}

#[derive(Debug)]
pub struct Compiled {
    pub template: Template,
    pub layout: Layout,
    pub plan: Plan,
}

#[derive(Debug)]
pub struct Entry {
    pub compiled: Arc<Compiled>,
    pub records: u64,
    pub rate: Option<RateInUse>,
    /// With its real port, which is needed again when `port_varies` is turned off.
    defined_by: StreamKey,
    /// Higher is more recent.
    last_use: u64,
    /// The exporter has restarted. It is kept in case that turns out to be wrong.
    has_ended: bool,
    /// The evidence that fields 23 and 24 count replies, less that against.
    replies: i32,
}

#[derive(Debug)]
pub enum Plan {
    Flows(Box<FlowPlan>),
    Options(Box<OptionsPlan>),
    /// Data records without an address.
    NoAddress {
        has_octets: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedTemplate {
    pub stream: StreamKey,
    pub id: u16,
    pub template: Template,
}

impl Compiled {
    pub fn new(form: TemplateRef, template: Template, settings: &ExporterSettings, has_shown_replies: bool) -> Self {
        let plan = match template.kind {
            Kind::Options { .. } => Plan::Options(Box::new(OptionsPlan::compile(form.protocol, &template))),
            Kind::Data => match FlowPlan::compile(form, &template, settings, has_shown_replies) {
                Some(plan) => Plan::Flows(Box::new(plan)),
                None => {
                    let counters = CounterPlan::compile(&FieldSlots::new(form.protocol, &template), settings, false);
                    Plan::NoAddress { has_octets: counters.has_octets() }
                }
            },
        };
        Self { layout: Layout::new(&template), template, plan }
    }

    pub fn flow_plan(&self) -> Option<&FlowPlan> {
        if let Plan::Flows(plan) = &self.plan { Some(plan) } else { None }
    }
}

impl Templates {
    pub fn contains(&self, stream: StreamKey, id: u16) -> bool {
        self.entries.get(&(stream, id)).is_some_and(|entry| !entry.has_ended)
    }

    /// Even if it has ended.
    pub fn has_had(&self, stream: StreamKey, id: u16) -> bool {
        self.entries.contains_key(&(stream, id))
    }

    pub fn is_options(&self, stream: StreamKey, id: u16) -> bool {
        self.entries.get(&(stream, id)).is_some_and(|entry| entry.compiled.template.kind != Kind::Data)
    }

    pub fn is_on_other_port(&self, stream: StreamKey, id: u16) -> bool {
        let any_port = stream.merged(true);
        self.iter().any(|(known, known_id, _)| known_id == id && known.merged(true) == any_port)
    }

    /// Counts as a use.
    pub fn get(&mut self, stream: StreamKey, id: u16) -> Option<&mut Entry> {
        let entry = self.entries.get_mut(&(stream, id)).filter(|entry| !entry.has_ended)?;
        self.uses += 1;
        entry.last_use = self.uses;
        Some(entry)
    }

    pub fn sampling_use(&mut self) -> SamplingUse {
        if self.sampling.is_none() {
            let mut sampling = SamplingUse::default();
            for (_, _, entry) in self.iter() {
                match &entry.compiled.plan {
                    Plan::Flows(plan) => sampling.names_samplers |= plan.rates.names_sampler(),
                    Plan::Options(plan) => sampling.announces_rates |= plan.states_rate(),
                    Plan::NoAddress { .. } => {}
                }
            }
            self.sampling = Some(sampling);
        }
        self.sampling.unwrap_or_default()
    }

    /// Ends a stream's templates, or lets them apply again.
    pub fn set_ended(&mut self, stream: StreamKey, has_ended: bool) {
        for (_, entry) in self.entries.iter_mut().filter(|((own, _), _)| *own == stream) {
            entry.has_ended = has_ended;
        }
        self.sampling = None;
    }

    /// Adds a set's evidence on fields 23 and 24 to the template's, and returns the sum. One odd record must not double
    /// every bill, so what was recognised can be outweighed.
    pub fn weigh_replies(&mut self, stream: StreamKey, id: u16, evidence: i32) -> i32 {
        let Some(entry) = self.get(stream, id) else { return 0 };
        entry.replies = entry.replies.saturating_add(evidence).clamp(-4 * WEIGHT_OF_REPLIES, 16 * WEIGHT_OF_REPLIES);
        entry.replies
    }

    /// Whether fields 23 and 24 count the replies, in every template that is defined like this one.
    pub fn set_replies(&mut self, template: &Template, has_replies: bool, settings: &ExporterSettings) {
        self.with_replies.retain(|known| known != template);
        if has_replies {
            self.with_replies.truncate(MAX_WITH_REPLIES - 1);
            self.with_replies.push_front(template.clone());
        }
        for ((stream, id), entry) in self.entries.iter_mut().filter(|(_, it)| it.compiled.template == *template) {
            let form = TemplateRef { protocol: stream.protocol, template: Some(*id) };
            entry.compiled = Arc::new(Compiled::new(form, template.clone(), settings, has_replies));
            entry.replies = if has_replies { entry.replies.max(WEIGHT_OF_REPLIES) } else { entry.replies.min(0) };
        }
    }

    pub fn with_replies(&self) -> Vec<Template> {
        self.with_replies.iter().cloned().collect()
    }

    /// Returns `None` for a mere refresh. Otherwise, how many templates had to make room: those unused for longest, so
    /// that what an exporter left behind on earlier ports never locks out its present ones.
    pub fn define(
        &mut self,
        from: StreamKey,
        id: u16,
        template: &Template,
        settings: &ExporterSettings,
    ) -> Option<u32> {
        let stream = from.merged(settings.port_varies);
        if let Some(known) = self.get(stream, id).filter(|known| known.compiled.template == *template) {
            known.defined_by = from;
            return None;
        }
        self.remove(stream, id);
        let mut evicted = 0;
        while self.entries.len() >= MAX_TEMPLATES || self.total_fields + template.fields.len() > MAX_TOTAL_FIELDS {
            let Some((&(stream, id), _)) = self.entries.iter().min_by_key(|(_, entry)| entry.last_use) else { break };
            self.remove(stream, id);
            evicted += 1;
        }
        self.uses += 1;
        self.total_fields += template.fields.len();
        let form = TemplateRef { protocol: from.protocol, template: Some(id) };
        let has_replies = self.with_replies.contains(template);
        let compiled = Arc::new(Compiled::new(form, template.clone(), settings, has_replies));
        let replies = if has_replies { WEIGHT_OF_REPLIES } else { 0 };
        let entry = Entry {
            compiled,
            records: 0,
            rate: None,
            defined_by: from,
            last_use: self.uses,
            has_ended: false,
            replies,
        };
        self.entries.insert((stream, id), entry);
        Some(evicted)
    }

    /// Returns whether there was one.
    pub fn remove(&mut self, stream: StreamKey, id: u16) -> bool {
        let removed = self.entries.remove(&(stream, id));
        self.total_fields -= removed.as_ref().map_or(0, |entry| entry.compiled.template.fields.len());
        self.sampling = None;
        removed.is_some()
    }

    pub fn remove_where(&mut self, unwanted: impl Fn(StreamKey, Kind) -> bool) {
        self.entries.retain(|&(stream, _), entry| !unwanted(stream, entry.compiled.template.kind));
        self.total_fields = self.entries.values().map(|entry| entry.compiled.template.fields.len()).sum();
        self.sampling = None;
    }

    pub fn recompile(&mut self, settings: &ExporterSettings) {
        let mut entries: Vec<_> = self.entries.drain().filter(|(_, entry)| !entry.has_ended).collect();
        entries.sort_by_key(|(_, entry)| entry.last_use);
        self.total_fields = 0;
        for ((_, id), old) in entries {
            self.define(old.defined_by, id, &old.compiled.template, settings);
            if let Some(entry) = self.get(old.defined_by.merged(settings.port_varies), id) {
                entry.records += old.records;
            }
        }
    }

    /// The least recently used first.
    pub fn saved(&self, is_wanted: impl Fn(Transport) -> bool) -> Vec<SavedTemplate> {
        let mut entries: Vec<_> = self.iter().filter(|(stream, ..)| is_wanted(stream.transport)).collect();
        entries.sort_by_key(|(_, _, entry)| entry.last_use);
        let saved = |(_, id, it): (_, _, &Entry)| SavedTemplate {
            stream: it.defined_by,
            id,
            template: it.compiled.template.clone(),
        };
        entries.into_iter().map(saved).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (StreamKey, u16, &Entry)> {
        self.entries.iter().filter(|(_, entry)| !entry.has_ended).map(|(&(stream, id), entry)| (stream, id, entry))
    }
}
