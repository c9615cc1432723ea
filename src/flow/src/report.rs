//! A snapshot of an exporter, for the operator who asks why its numbers look wrong.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::header::{Protocol, StreamKey, Transport};
use super::held::Held;
use super::record::Orientation;
use super::sampling::RateInUse;
use super::settings::CounterKind;
use super::stream::{Stream, Streams};
use super::template::Kind;
use super::templates::{Entry, Plan, Templates};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ExporterReport {
    pub streams: Vec<StreamReport>,
    /// How far the exporter's clock was ahead of ours at its last message. Headers count whole seconds.
    pub clock_skew_ms: Option<i64>,
    pub longest_flow_ms: u64,
    /// The longest that the exporter has kept a flow after its end.
    pub oldest_flow_end_ms: u64,
    pub held: HeldReport,
    pub last_malformed: Option<String>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct StreamReport {
    /// UDP port 0 stands for all ports, under `port_varies`.
    pub transport: Transport,
    pub protocol: Protocol,
    /// The observation domain, the v9 source id, the v5 engine type times 256 plus its id, or the sFlow sub-agent.
    pub domain: u32,
    /// `None` for a stream known only by its templates.
    pub last_heard: Option<u64>,
    /// Repeats included.
    pub datagrams: u64,
    pub records: u64,
    pub repeated: u64,
    pub malformed: u64,
    pub next_sequence: Option<u32>,
    pub gaps: u64,
    pub lost: u64,
    /// What `lost` counts: "flows", "datagrams" or "records".
    pub lost_unit: String,
    pub restarts: u64,
    /// Of the last flow.
    pub sampling: Option<RateInUse>,
    pub templates: Vec<TemplateReport>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct TemplateReport {
    pub id: u16,
    pub options: bool,
    pub fields: Vec<String>,
    pub records: u64,
    pub octets: Option<String>,
    pub packets: Option<String>,
    pub reverse_octets: Option<String>,
    pub reverse_packets: Option<String>,
    /// The counters are upload and download, rather than forward and reverse.
    pub by_subscriber: bool,
    pub running_totals: bool,
    /// Of the last flow.
    pub sampling: Option<RateInUse>,
}

/// Data that waits for its template.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct HeldReport {
    pub sets: usize,
    pub bytes: usize,
    /// The ids that it waits for.
    pub templates: Vec<u16>,
    pub dropped_sets: u64,
}

impl StreamReport {
    pub(super) fn all(streams: &Streams, templates: &Templates) -> Vec<Self> {
        let mut all: BTreeMap<_, _> = streams.iter().map(|(key, stream)| (key, Self::new(key, stream))).collect();
        for (key, id, entry) in templates.iter() {
            let stream = all.entry(key).or_insert_with(|| Self::new(key, &Stream::default()));
            stream.templates.push(TemplateReport::new(key.protocol, id, entry));
        }
        for stream in all.values_mut() {
            stream.templates.sort_by_key(|template| template.id);
        }
        all.into_values().collect()
    }

    fn new(key: StreamKey, stream: &Stream) -> Self {
        let lost_unit = match key.protocol {
            Protocol::Netflow5 => "flows",
            Protocol::Netflow9 | Protocol::Sflow5 => "datagrams",
            Protocol::Ipfix => "records",
        };
        Self {
            transport: key.transport,
            protocol: key.protocol,
            domain: key.domain,
            last_heard: (stream.datagrams > 0).then_some(stream.last_heard),
            datagrams: stream.datagrams,
            records: stream.records,
            repeated: stream.repeated,
            malformed: stream.malformed,
            next_sequence: stream.sequence.next(),
            gaps: stream.sequence.gaps,
            lost: stream.sequence.lost,
            lost_unit: lost_unit.into(),
            restarts: stream.sequence.restarts,
            sampling: stream.rate,
            templates: Vec::new(),
        }
    }
}

impl TemplateReport {
    fn new(protocol: Protocol, id: u16, entry: &Entry) -> Self {
        let mut report = Self {
            id,
            options: entry.template.kind != Kind::Data,
            fields: entry.template.fields.iter().map(|field| field.element().to_string()).collect(),
            records: entry.records,
            sampling: entry.rate,
            ..Self::default()
        };
        if let Plan::Flows(plan) = &entry.plan {
            [report.octets, report.packets, report.reverse_octets, report.reverse_packets] =
                plan.counters.elements.map(|element| element.map(|element| element.to_string()));
            report.by_subscriber = plan.counters.orientation == Orientation::Subscriber;
            report.running_totals = plan.counters.kind == CounterKind::Total;
        } else if protocol == Protocol::Netflow9 {
            report.name_v9_scope(entry);
        }
        report
    }

    /// The scope fields of NetFlow v9 are not information elements (RFC 3954, section 6.1).
    fn name_v9_scope(&mut self, entry: &Entry) {
        let Kind::Options { scope } = entry.template.kind else { return };
        for (name, field) in self.fields.iter_mut().zip(&entry.template.fields).take(scope.into()) {
            let known = ["unknown", "system", "interface", "line card", "cache", "template"];
            *name = format!("scope: {} ({})", known.get(usize::from(field.number)).unwrap_or(&"unknown"), field.number);
        }
    }
}

impl HeldReport {
    pub(super) fn new(held: &Held) -> Self {
        let mut templates: Vec<_> = held.sets().iter().map(|set| set.template).collect();
        templates.sort_unstable();
        templates.dedup();
        Self { sets: held.sets().len(), bytes: held.bytes(), templates, dropped_sets: held.dropped() }
    }
}
