//! `/metrics`, for Prometheus. Each label comes from the settings or from a fixed list, so no sender can add any.

use std::fmt;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use engine::{QuotaStatus, SourceView};
use jiff::Timestamp;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use types::{Unbilled, word};

use super::extract::Gateway;
use super::health::ProblemKind;
use super::{Failure, NodeStatus, Status, health};
use crate::dhcp::DhcpStatus;
use crate::net::FlowCounts;

/// The figures of one scrape.
#[derive(Debug, Default)]
struct Figures(Vec<Family>);

#[derive(Debug)]
struct Family {
    kind: MetricType,
    name: &'static str,
    help: &'static str,
    label: Option<&'static str>,
    samples: Vec<(String, f64)>,
}

pub async fn scrape(State(control): Gateway) -> Result<Response, Failure> {
    let (status, sources) = control.status_and_sources().await?;
    let sources: Vec<_> =
        sources.into_iter().map(|source| (control.ingest.source_counts(&source.name), source)).collect();
    let mut figures = Figures::default();
    let mut registry = Registry::default();
    let mut text = String::new();
    figures.of_gateway(&status);
    if let Some(node) = &status.cluster {
        figures.of_node(node);
    }
    figures.of_billing(&status);
    figures.of_quotas(&status.engine.quotas);
    figures.of_subscribers(&status);
    figures.of_sources(&sources);
    figures.of_reports(&status);
    registry.register_collector(Box::new(figures));
    prometheus_text::encode(&mut text, &registry).map_err(Failure::unavailable)?;
    Ok(([(CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text).into_response())
}

#[rustfmt::skip]
impl Figures {
    fn of_gateway(&mut self, Status { flows, forwarded, store, engine, rdr, version, started, health, .. }: &Status) {
        let books = &engine.books;
        let sessions = engine.sessions;
        self.by(Gauge, "build_info", "The version", "version", [(version, 1_u64)]);
        self.one(Gauge, "start_time_seconds", "When the gateway started", started.as_second().unsigned_abs());
        self.one(Gauge, "health", "0 for ok, 1 for degraded and 2 for failing, as in /healthz", health.status as u64);
        self.by(Gauge, "health_problem", "Whether /healthz names this problem", "problem", ProblemKind::ALL.map(|kind| (word(kind), health.has(kind))));
        self.one(Counter, "flow_datagrams", "Export messages received", flows.datagrams);
        self.one(Counter, "flow_records", "Flow records decoded", flows.records);
        self.by(Counter, "flow_datagrams_dropped", "Export messages that were not metered", "reason", [
            ("kernel", flows.kernel_drops), ("malformed", flows.malformed), ("repeated", flows.repeated),
            ("unknown_sender", flows.unknown_senders), ("limit", flows.refused),
        ]);
        self.by(Counter, "forwarded_records", "Flow records for customers' collectors", "result", [
            ("sent", forwarded.sent), ("dropped", forwarded.dropped),
        ]);
        self.one(Counter, "raw_data_records", "Cisco SCE raw data records received", rdr.records);
        self.one(Counter, "seen_octets", "Subscribers' octets received", books.seen.0);
        self.one(Counter, "acknowledged_octets", "Octets that billing has confirmed", books.acknowledged.0);
        self.one(Gauge, "pending_octets", "Octets on their way to billing", books.pending.0);
        // A counter never falls, so this one keeps what has been claimed since.
        let claimed = |reason: &Unbilled| if *reason == Unbilled::NoSession { books.claimed.0 } else { 0 };
        let unbilled = books.unbilled.iter().map(|(reason, octets)| (word(reason), octets.0 + claimed(reason)));
        self.by(Counter, "unbilled_octets", "Octets that will not be billed", "reason", unbilled);
        self.one(Counter, "claimed_octets", "Octets of no_session whose holder became known later", books.claimed.0);
        let shared = engine.shared_addresses.as_ref().map_or(0, |shared| shared.count as u64);
        self.one(Gauge, "shared_addresses", "Addresses that several subscribers hold at once", shared);
        self.one(Gauge, "books_balanced", "Whether the books add up", books.balanced);
        self.by(Gauge, "sessions", "Subscribers by the state of their session", "state", [
            ("active", sessions.active), ("idle", sessions.idle), ("authorizing", sessions.authorizing),
            ("service_off", sessions.service_off), ("rejected", sessions.rejected), ("stopping", sessions.held_stops + sessions.late),
        ].map(|(state, count)| (state, count as u64)));
        self.one(Gauge, "meters", "Addresses and prefixes that have counters", engine.meters as u64);
        self.one(Counter, "store_commits", "Transactions written to the state store", store.commits);
        self.one(Gauge, "store_failing", "Whether commits fail", store.error.is_some());
    }

    fn of_node(&mut self, node: &NodeStatus) {
        self.one(Gauge, "node_active", "Whether this node is its cluster's active one", node.role == "active");
        self.one(Gauge, "node_standbys_ready", "Other nodes that could take over", node.standbys_ready as u64);
        self.one(Gauge, "node_kept_bytes", "Bytes of buffered datagrams that are not committed yet", node.kept_bytes as u64);
        self.one(Counter, "node_dropped_datagrams", "Buffered datagrams that were dropped before they were committed", node.dropped_datagrams);
    }

    fn of_billing(&mut self, Status { engine, .. }: &Status) {
        let outbox = &engine.outbox;
        let access = engine.authorization;
        let nas = engine.nas;
        let servers = || engine.servers.iter().map(|server| (server.address, server));
        self.by(Counter, "stops", "Stops", "reason", engine.stops.iter().map(|(reason, stops)| (reason.name(), *stops)));
        self.one(Gauge, "outbox_waiting", "Records that billing has yet to acknowledge", outbox.waiting);
        self.one(Gauge, "outbox_parked", "Records that billing leaves unanswered while it answers others", outbox.parked);
        self.one(Gauge, "outbox_oldest_age_seconds", "The age of the oldest waiting record", age(outbox.oldest));
        self.one(Counter, "rating_group_packets_lost", "Unanswered rating-group packets", outbox.rating_group_packets_lost);
        let is_dead = servers().map(|(key, own)| (key, own.is_dead()));
        self.by(Gauge, "server_dead", "Whether a billing server is marked dead", "server", is_dead);
        self.by(Gauge, "server_in_use", "Whether records go to it", "server", servers().map(|(key, own)| (key, own.in_use)));
        self.by(Counter, "server_requests", "Requests sent", "server", servers().map(|(key, own)| (key, own.sent)));
        self.by(Counter, "server_answers", "Requests answered", "server", servers().map(|(key, own)| (key, own.answered)));
        self.by(Counter, "server_timeouts", "Requests timed out", "server", servers().map(|(key, own)| (key, own.timeouts)));
        self.by(Counter, "authorizations", "Access-Requests", "result", [
            ("accepted", access.accepted), ("rejected", access.rejected), ("unanswered", access.unanswered),
        ]);
        self.one(Counter, "nas_requests", "Accounting requests from sources", nas.requests);
        self.by(Counter, "nas_requests_dropped", "Accounting requests that were not answered", "reason", [
            ("malformed", nas.malformed), ("wrong_secret", nas.wrong_secret), ("unknown_sender", engine.unknown_nas_senders),
        ]);
        self.by(Counter, "coa_answers", "Answers to CoA and Disconnect", "result", [("ack", engine.coa.acks), ("nak", engine.coa.naks)]);
    }

    fn of_quotas(&mut self, quotas: &QuotaStatus) {
        let requests = quotas.requests;
        self.one(Gauge, "quota_users", "Users whose usage is counted against a quota", quotas.users as u64);
        self.one(Gauge, "quota_exceeded_users", "Users who have exceeded one", quotas.exceeded as u64);
        self.one(Gauge, "quota_waiting_sessions", "Sessions whose NAS has yet to acknowledge a request", quotas.waiting as u64);
        self.one(Gauge, "quota_disobeyed_sessions", "Sessions whose NAS refuses or ignores it", quotas.disobeyed as u64);
        self.one(Counter, "quota_refusals", "Readings that were not counted, at the limit on users", quotas.refused);
        self.by(Counter, "quota_requests", "CoA and Disconnect requests to NASes", "result", [
            ("ack", requests.acknowledged), ("nak", requests.refused), ("unanswered", requests.unanswered),
        ]);
    }

    fn of_subscribers(&mut self, Status { list, dhcp, .. }: &Status) {
        if let Some(list) = list {
            self.one(Gauge, "list_rows", "Rows of the subscriber list in force", list.rows as u64);
            self.one(Gauge, "list_bad_rows", "Rows of its query that are left out", list.bad_rows as u64);
            self.one(Gauge, "list_age_seconds", "The time since it was last read and accepted", age(list.read));
        }
        let each = |figure: fn(&DhcpStatus) -> usize| dhcp.iter().map(move |own| (&own.name, figure(own) as u64));
        self.by(Gauge, "dhcp_leases", "Present leases", "server", each(|own| own.leases));
        self.by(Gauge, "dhcp_bad_lines", "Lines of its lease file that are skipped", "server", each(|own| own.bad_lines));
        self.by(Gauge, "dhcp_failing", "Whether its lease file cannot be read whole", "server", each(|own| own.error.is_some().into()));
    }

    fn of_sources(&mut self, sources: &[(FlowCounts, SourceView)]) {
        let each = |figure: fn(&FlowCounts, &SourceView) -> u64| sources.iter().map(move |(flows, own)| (&own.name, figure(flows, own)));
        self.by(Gauge, "source_silent", "Whether a source has stopped sending flows", "source", each(|_, own| health::is_silent(own).into()));
        self.by(Counter, "source_records", "Flow records decoded", "source", each(|flows, _| flows.records));
        self.by(Counter, "source_sequence_gaps", "Gaps in the sequence numbers of export messages", "source", each(|flows, _| flows.sequence_gaps));
        self.by(Counter, "source_unusable_records", "Flow records without an address or a known counter", "source", each(|flows, _| flows.unusable));
        self.by(Counter, "source_outside_octets", "Octets of flows with no end in the networks", "source", each(|flows, _| flows.outside_networks));
    }

    fn of_reports(&mut self, Status { reports, .. }: &Status) {
        let outputs = || reports.outputs.iter().map(|output| (&output.name, output));
        self.one(Gauge, "reports_lag_bytes", "Bytes of events queued for the reports", reports.lag_bytes);
        self.one(Counter, "reports_dropped_events", "Events dropped before they reached the reports", reports.dropped_events);
        self.one(Counter, "traffic_anomalies", "Rates far above their history", reports.anomalies);
        self.by(Gauge, "output_failing", "Whether an output fails", "output", outputs().map(|(key, own)| (key, own.error.is_some())));
        self.by(Gauge, "output_waiting", "Records in its queue", "output", outputs().map(|(key, own)| (key, own.waiting)));
        self.by(Gauge, "output_set_aside", "Records that it has refused", "output", outputs().map(|(key, own)| (key, own.set_aside)));
        self.by(Counter, "output_written", "Records written", "output", outputs().map(|(key, own)| (key, own.written)));
        self.by(Counter, "output_dropped", "Records dropped", "output", outputs().map(|(key, own)| (key, own.dropped)));
    }
}

impl Figures {
    fn one(&mut self, kind: MetricType, name: &'static str, help: &'static str, value: impl Into<u128>) {
        self.0.push(Family { kind, name, help, label: None, samples: vec![(String::new(), value.into() as f64)] });
    }

    fn by(
        &mut self,
        kind: MetricType,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        samples: impl IntoIterator<Item = (impl ToString, impl Into<u128>)>,
    ) {
        let samples = samples.into_iter().map(|(key, value)| (key.to_string(), value.into() as f64)).collect();
        self.0.push(Family { kind, name, help, label: Some(label), samples });
    }
}

impl Collector for Figures {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for Family { kind, name, help, label, samples } in self.0.iter().filter(|family| !family.samples.is_empty()) {
            let name = format!("flowtally_{name}");
            let mut family = encoder.encode_descriptor(&name, help, None, *kind)?;
            for (key, value) in samples {
                let labels: Vec<(&str, &str)> = label.iter().map(|label| (*label, key.as_str())).collect();
                let mut sample = family.encode_family(&labels)?;
                match kind {
                    Counter => sample.encode_counter::<NoLabelSet, f64, u64>(value, None)?,
                    _ => sample.encode_gauge(value)?,
                }
            }
        }
        Ok(())
    }
}

fn age(since: Option<Timestamp>) -> u64 {
    since.map_or(0, |since| (Timestamp::now().as_second() - since.as_second()).max(0).unsigned_abs())
}
