//! The settings in plain words: what will happen.

use std::fmt::Display;
use std::time::Duration;

use analytics::report::Role;
use engine::{FirstFlow, UsageFrom};
use storage::export::{self, Target};
use types::show_prefix;

use super::{Config, show_duration};

/// Lists are cut to this many in a sentence.
const MAX_NAMED: usize = 8;

impl Config {
    /// A sentence for each thing that the gateway will do.
    pub fn summary(&self) -> Vec<String> {
        let engine = &self.engine;
        let fixed = &self.fixed;
        let accounting = self.engine.accounting;
        let mut lines = Vec::new();
        if !fixed.flows.is_empty() {
            lines.push(format!("Flows are received over UDP on {}.", listed(&fixed.flows)));
        }
        if !fixed.flows_tcp.is_empty() {
            lines.push(format!("IPFIX is received over TCP on {}.", listed(&fixed.flows_tcp)));
        }
        if !fixed.rdr.is_empty() {
            lines.push(format!("Raw data records are received over TCP on {}.", listed(&fixed.rdr)));
        }
        if let Some(address) = fixed.nas {
            lines.push(format!("RADIUS accounting from sources is received on {address}."));
        }
        if let Some(address) = fixed.coa {
            lines.push(format!("CoA and Disconnect requests are received on {address}."));
        }
        if let Some(address) = fixed.http {
            lines.push(format!("The dashboard, the metrics and the API are served on {address}."));
        }
        let agent = fixed.agent.as_ref().map(|agent| agent.address);
        if let Some(address) = agent {
            lines.push(format!("SNMP is answered on {address}."));
        }
        for ((source, route), rdr) in engine.sources.iter().zip(&self.routes).zip(&self.rdr_sources) {
            let billed = match (source.rules.bill, source.usage) {
                (false, _) => "is not billed",
                (true, _) if rdr.usage.is_some() => "is billed by its raw data records",
                (true, UsageFrom::Flows) if !source.rules.deduplicate => "is billed by its flows, copies included",
                (true, UsageFrom::Flows) => "is billed by its flows",
                (true, UsageFrom::Radius) => "is billed by the counters in its RADIUS accounting",
            };
            let profile = route.evidence.map(|evidence| format!(" Its profile: {evidence}")).unwrap_or_default();
            lines.push(format!("The source {} at {} {billed}.{profile}", source.name, show_prefix(source.address)));
        }
        if !engine.networks.is_empty() {
            lines.push(format!(
                "Addresses in {} are metered, IPv6 by /{}.",
                listed(&engine.networks),
                engine.meter_size.0
            ));
        }
        for (space, networks) in &engine.spaces {
            let sources = engine.sources.iter().filter(|source| source.rules.space == *space);
            let names: Vec<&str> = sources.map(|source| source.name.as_str()).collect();
            lines.push(format!(
                "In the address space {}, addresses in {} are metered apart from all others, for the sources [{}].",
                space.name(),
                listed(networks),
                names.join(", ")
            ));
        }
        let first_flow = match engine.on_first_flow {
            FirstFlow::Ignore => "is not billed",
            FirstFlow::Start => "starts a session in the address's name",
            FirstFlow::Authorize => "brings an Access-Request",
        };
        lines.push(format!("Traffic for an address that nobody holds {first_flow}."));
        lines.extend(self.subscribers_summary());
        let servers = listed(engine.outbox.servers.iter().map(|server| server.address));
        if let Some(path) = &fixed.shadow {
            lines
                .push(format!("This is a shadow run: records are written to {}, and nothing is sent.", path.display()));
        }
        if engine.has_billing() && fixed.shadow.is_none() {
            lines.push(format!(
                "Records go to {servers}{}, from NAS {} ({}).",
                if engine.outbox.servers.len() > 1 { " in this order of priority" } else { "" },
                engine.nas_ip,
                engine.nas_id
            ));
        }
        let (input, output) = if accounting.swap_dir { ("upload", "download") } else { ("download", "upload") };
        if engine.has_billing() {
            lines.push(format!("Input is the subscriber's {input}, and Output the {output}."));
        }
        let every = |duration: Duration, some: &str, none: &str| {
            if duration.is_zero() { none.into() } else { format!("{some} {}", show_duration(duration)) }
        };
        let interims = every(accounting.interim_interval, "send an Interim every", "send no Interims");
        lines.push(format!(
            "Sessions {interims}, and {}.",
            every(accounting.idle_timeout, "stop when idle for", "never stop for being idle")
        ));
        let restart = if accounting.on_off {
            "stops every session, sends Accounting-On and starts them anew"
        } else {
            "keeps the sessions and their ids"
        };
        if engine.has_billing() {
            lines.push(format!("A start or a switch of server {restart}; `flowtally restart` ends no session."));
        }
        let groups = &engine.rating_groups;
        let who = if groups.default { "the first" } else { "those that ask, up to" };
        if groups.are_on() {
            lines.push(format!(
                "{} rules sort traffic into {} rating groups, for {who} {} subscribers.",
                groups.rules.len(),
                groups.count,
                groups.max_subs
            ));
        }
        lines.extend(self.tariff_summary());
        let customers = engine.traffic.customers.iter().map(|customer| customer.name.as_str());
        let customers = listed(engine.traffic.by_package.then_some("each package").into_iter().chain(customers));
        let whose = if customers.is_empty() { ", with no customer".into() } else { format!(" for {customers}") };
        if engine.traffic.max_keys.is_some() {
            lines.push(format!("Traffic is kept in five-minute slices{whose}."));
        }
        for customer in &engine.traffic.customers {
            if let Some(collector) = customer.collector {
                lines.push(format!("The flows of {} are forwarded to {collector}.", customer.name));
            }
        }
        if let Some(cluster) = &fixed.cluster {
            let node = &cluster.node;
            let lease = show_duration(cluster.lease);
            lines.push(format!(
                    "State is kept in {cluster}. This is the node {node}; a standby takes over {lease} after the active one fails."
                ));
        }
        if fixed.cluster.is_none() {
            lines.push(format!(
                "State is kept in {}; a crash loses at most {} of usage.",
                fixed.places.state_dir.display(),
                show_duration(engine.commit_interval)
            ));
        }
        lines.extend(self.reports_summary());
        lines
    }

    fn reports_summary(&self) -> Vec<String> {
        let export::Settings { enabled: true, stages, routes, outputs, .. } = &*self.reports else {
            return vec!["No records are made for reports.".into()];
        };
        let periods = |is_usage| {
            listed(stages.periods.iter().filter(|(role, _)| (*role == Role::Usage) == is_usage).map(|own| own.1))
        };
        let zone = stages.calendar.0.iana_name().unwrap_or("the system's time zone");
        let ranked = (stages.top_count > 0)
            .then(|| format!(", and the top {} are ranked per {}", stages.top_count, periods(false)));
        let mut lines =
            vec![format!("Usage is recorded per {} in {zone}{}.", periods(true), ranked.unwrap_or_default())];
        for output in outputs {
            let own = routes.iter().filter(|route| route.output == output.name);
            let is_made =
                |kind: &&String| stages.traffic.is_on || !kind.starts_with("traffic_") && *kind != "anomalies";
            let kinds = own.flat_map(|route| {
                route.kinds.iter().filter(is_made).cloned().chain(route.tags.iter().map(|tag| format!("tag {tag:#x}")))
            });
            let kinds = Some(listed(kinds)).filter(|kinds| !kinds.is_empty()).unwrap_or_else(|| "nothing".into());
            lines.push(match &output.target {
                Target::Webhook(webhook) => {
                    format!("Quotas' events and closed statements are posted to {}.", webhook.origin)
                }
                target => format!("The output {} writes {kinds} to {}.", output.name, target.describe()),
            });
        }
        lines.extend(self.history_summary());
        lines
    }
}

pub(super) fn listed<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let mut names: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if names.len() > MAX_NAMED {
        let more = names.split_off(MAX_NAMED - 1).len();
        names.push(format!("{more} more"));
    }
    match names.split_last() {
        Some((last, rest @ [_, ..])) => format!("{} and {last}", rest.join(", ")),
        _ => names.concat(),
    }
}
