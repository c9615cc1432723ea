//! The templates that an exporter has defined, each with its compiled plan.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::counters::CounterPlan;
use super::header::{StreamKey, Transport};
use super::layout::{FieldSlots, Layout};
use super::options::OptionsPlan;
use super::plan::FlowPlan;
use super::sampling::RateInUse;
use super::settings::ExporterSettings;
use super::template::{Kind, Template};
use super::warning::TemplateRef;

/// A large router has some twenty templates for each of some twenty line cards.
pub const MAX_TEMPLATES: usize = 1024;
/// Over all of an exporter's templates.
pub const MAX_TOTAL_FIELDS: usize = 65_536;

#[derive(Debug, Default)]
pub struct Templates {
    /// By the stream as `port_varies` merges it.
    entries: HashMap<(StreamKey, u16), Entry, FixedState>,
    total_fields: usize,
    uses: u64,
}

#[derive(Debug)]
pub struct Entry {
    pub template: Template,
    pub layout: Layout,
    pub plan: Plan,
    pub records: u64,
    pub rate: Option<RateInUse>,
    /// With its real port, which is needed again when `port_varies` is turned off.
    defined_by: StreamKey,
    /// Higher is more recent.
    last_use: u64,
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

impl Entry {
    pub fn new(stream: StreamKey, id: Option<u16>, template: Template, settings: &ExporterSettings) -> Self {
        let protocol = stream.protocol;
        let plan = match template.kind {
            Kind::Options { .. } => Plan::Options(Box::new(OptionsPlan::compile(protocol, &template))),
            Kind::Data => match FlowPlan::compile(TemplateRef { protocol, template: id }, &template, settings) {
                Some(plan) => Plan::Flows(Box::new(plan)),
                None => {
                    let counters = CounterPlan::compile(&FieldSlots::new(protocol, &template), &settings.fields);
                    Plan::NoAddress { has_octets: counters.has_octets() }
                }
            },
        };
        Self { layout: Layout::new(&template), template, plan, records: 0, rate: None, defined_by: stream, last_use: 0 }
    }
}

impl Templates {
    pub fn contains(&self, stream: StreamKey, id: u16) -> bool {
        self.entries.contains_key(&(stream, id))
    }

    pub fn is_options(&self, stream: StreamKey, id: u16) -> bool {
        self.entries.get(&(stream, id)).is_some_and(|entry| entry.template.kind != Kind::Data)
    }

    pub fn is_on_other_port(&self, stream: StreamKey, id: u16) -> bool {
        let any_port = stream.merged(true);
        self.entries.keys().any(|&(known, known_id)| known_id == id && known.merged(true) == any_port)
    }

    /// Counts as a use.
    pub fn get(&mut self, stream: StreamKey, id: u16) -> Option<&mut Entry> {
        let entry = self.entries.get_mut(&(stream, id))?;
        self.uses += 1;
        entry.last_use = self.uses;
        Some(entry)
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
        if let Some(known) = self.get(stream, id).filter(|known| known.template == *template) {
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
        let entry = Entry { last_use: self.uses, ..Entry::new(from, Some(id), template.clone(), settings) };
        self.entries.insert((stream, id), entry);
        Some(evicted)
    }

    /// Returns whether there was one.
    pub fn remove(&mut self, stream: StreamKey, id: u16) -> bool {
        let removed = self.entries.remove(&(stream, id));
        self.total_fields -= removed.as_ref().map_or(0, |entry| entry.template.fields.len());
        removed.is_some()
    }

    pub fn remove_where(&mut self, unwanted: impl Fn(StreamKey, Kind) -> bool) {
        self.entries.retain(|&(stream, _), entry| !unwanted(stream, entry.template.kind));
        self.total_fields = self.entries.values().map(|entry| entry.template.fields.len()).sum();
    }

    pub fn recompile(&mut self, settings: &ExporterSettings) {
        let mut entries: Vec<_> = self.entries.drain().collect();
        entries.sort_by_key(|(_, entry)| entry.last_use);
        self.total_fields = 0;
        for ((_, id), old) in entries {
            self.define(old.defined_by, id, &old.template, settings);
            if let Some(entry) = self.get(old.defined_by.merged(settings.port_varies), id) {
                entry.records += old.records;
            }
        }
    }

    /// Those that came over UDP, the least recently used first. A new TCP connection sends its own again.
    pub fn saved(&self) -> Vec<SavedTemplate> {
        let over_udp = |&(stream, _, _): &(StreamKey, _, _)| matches!(stream.transport, Transport::Udp { .. });
        let mut entries: Vec<_> = self.iter().filter(over_udp).collect();
        entries.sort_by_key(|(_, _, entry)| entry.last_use);
        let saved =
            |(_, id, it): (_, _, &Entry)| SavedTemplate { stream: it.defined_by, id, template: it.template.clone() };
        entries.into_iter().map(saved).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (StreamKey, u16, &Entry)> {
        self.entries.iter().map(|(&(stream, id), entry)| (stream, id, entry))
    }
}
