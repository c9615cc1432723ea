//! A snapshot of an exporter, for the operator who asks why its numbers look wrong.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::boot::Boot;
use super::header::{Protocol, StreamKey, Transport};
use super::held::{Held, ItsRates, ItsTemplate};
use super::plan::FlowPlan;
use super::record::Orientation;
use super::sampling::RateInUse;
use super::settings::CounterKind;
use super::sflow::FrameLengths;
use super::stream::{Stream, Streams};
use super::template::{Kind, Template};
use super::templates::{Compiled, Entry, Plan, Templates};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ExporterReport {
    pub streams: Vec<StreamReport>,
    /// How far the exporter's clock was ahead of ours at its last message. Headers count whole seconds.
    pub clock_skew_ms: Option<i64>,
    pub longest_flow_ms: u64,
    /// The longest that the exporter has kept a flow after its end.
    pub oldest_flow_end_ms: u64,
    pub held: HeldReport,
    /// What its messages have shown about the device, in words.
    #[serde(default)]
    pub recognized: Vec<String>,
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

/// Data that waits for its template, or for its sampling rate.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct HeldReport {
    pub sets: usize,
    pub bytes: usize,
    /// The ids that it waits for.
    pub templates: Vec<u16>,
    pub dropped_sets: u64,
    #[serde(default)]
    pub sets_without_rate: usize,
}

/// A sentence for each habit of the device that bears on the bill, and that no setting has stated.
pub(super) fn recognized(streams: &Streams, templates: &Templates, frame_lengths: FrameLengths) -> Vec<String> {
    let ids = |is_of_kind: fn(&FlowPlan) -> bool| {
        let found = templates.iter().filter(|(_, _, entry)| entry.compiled.flow_plan().is_some_and(is_of_kind));
        let ids: BTreeSet<u16> = found.map(|(_, id, _)| id).collect();
        let ids: Vec<String> = ids.iter().map(u16::to_string).collect();
        (!ids.is_empty()).then(|| format!("template{} {}", if ids.len() > 1 { "s" } else { "" }, ids.join(", ")))
    };
    let has_no_boot_time = streams.iter().any(|(_, stream)| matches!(stream.boot, Boot::Estimated(_)));
    let sentences = [
        ids(|plan| plan.is_asa).map(|ids| format!("a Cisco ASA, by {ids}: a teardown includes the flow's updates")),
        ids(|plan| plan.counters.has_replies).map(|ids| format!("replies in fields 23 and 24 of {ids}")),
        (frame_lengths == FrameLengths::Cut)
            .then(|| "frame lengths that are cut to the sampled header: the IP length counts".into()),
        has_no_boot_time
            .then(|| "uptimes without a boot time: the flow that ended last shows the present uptime".into()),
    ];
    sentences.into_iter().flatten().collect()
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
        let Compiled { template, plan, .. } = &*entry.compiled;
        let mut report = Self {
            id,
            options: template.kind != Kind::Data,
            fields: template.fields.iter().map(|field| field.element().to_string()).collect(),
            records: entry.records,
            sampling: entry.rate,
            ..Self::default()
        };
        if let Plan::Flows(plan) = plan {
            [report.octets, report.packets, report.reverse_octets, report.reverse_packets] =
                plan.counters.elements.map(|element| element.map(|element| element.to_string()));
            report.by_subscriber = plan.counters.orientation == Orientation::Subscriber;
            report.running_totals = plan.counters.kind == CounterKind::Total;
        } else if protocol == Protocol::Netflow9 {
            report.name_v9_scope(template);
        }
        report
    }

    /// The scope fields of NetFlow v9 are not information elements (RFC 3954, section 6.1).
    fn name_v9_scope(&mut self, template: &Template) {
        let Kind::Options { scope } = template.kind else { return };
        for (name, field) in self.fields.iter_mut().zip(&template.fields).take(scope.into()) {
            let known = ["unknown", "system", "interface", "line card", "cache", "template"];
            *name = format!("scope: {} ({})", known.get(usize::from(field.number)).unwrap_or(&"unknown"), field.number);
        }
    }
}

impl HeldReport {
    pub(super) fn new(held: &Held<ItsTemplate>, dropped_sets: u64, without_rate: &Held<ItsRates>) -> Self {
        let mut templates: Vec<_> = held.sets().iter().map(|set| set.template).collect();
        templates.sort_unstable();
        templates.dedup();
        let sets_without_rate = without_rate.sets().len();
        Self { sets: held.sets().len(), bytes: held.bytes(), templates, dropped_sets, sets_without_rate }
    }
}
