//! What a reload changes, and what it must leave for a restart.

use std::sync::Arc;

use engine::SourceSettings;
use storage::export::{DatabaseSettings, OutputSettings, Target};
use types::escaped;

use super::Config;
use super::list::ListOrigin;

/// The settings behind [`StartupSettings`](super::StartupSettings), and the size of a meter.
const NEED_RESTART: [&str; 17] = [
    "billing.shadow",
    "gateway.state_dir",
    "gateway.control_socket",
    "flows.",
    "nas.listen",
    "coa.listen",
    "rdr.listen",
    "billing.source_address",
    "log.format",
    "http.listen",
    "snmp.",
    "store.url",
    "store.group",
    "store.node",
    "store.lease",
    "store.standby_buffer",
    "subscribers.ipv6_prefix_length",
];
/// A new file of rules can change thousands of values.
const MAX_SHOWN: usize = 50;
const MAX_VALUE: usize = 120;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub changed: Vec<String>,
    /// These keep their old values until then.
    pub needs_restart: Vec<String>,
}

impl Config {
    /// Takes from `running` what only a restart can change, and says what differs.
    pub fn prepare_reload(&mut self, running: &Self) -> Changes {
        let mut changes = Changes::default();
        let mut paths: Vec<String> = running.values.keys().chain(self.values.keys()).cloned().collect();
        paths.sort();
        paths.dedup();
        paths.retain(|path| running.values.get(path) != self.values.get(path));
        for path in paths {
            let line =
                escaped(format!("{path}: {} -> {}", shown(running.values.get(&path)), shown(self.values.get(&path))));
            if NEED_RESTART.iter().any(|fixed| path.starts_with(fixed)) {
                changes.needs_restart.push(line);
                self.values.remove(&path);
                if let Some(value) = running.values.get(&path) {
                    self.values.insert(path, value.clone());
                }
            } else {
                changes.changed.push(line);
            }
        }
        if changes.changed.len() > MAX_SHOWN {
            let more = changes.changed.split_off(MAX_SHOWN).len();
            changes.changed.push(format!("and {more} more"));
        }
        let community = |config: &Self| config.fixed.agent.as_ref().map(|agent| agent.community.clone());
        if community(self).zip(community(running)).is_some_and(|(new, old)| new != old) {
            changes.needs_restart.push("snmp.community".into());
        }
        if running.fixed.http.is_some() && self.fixed.http != running.fixed.http && self.access.read_token.is_none() {
            // The token was checked against an address that is not yet in use.
            self.access = running.access.clone();
        }
        self.keep_reports_with(running);
        changes.changed.extend(self.hidden_changes(running));
        let url = |config: &Self| config.fixed.cluster.as_ref().map(|group| group.url.clone());
        if url(self) != url(running) {
            changes.needs_restart.push("store.url".into());
        }
        self.engine.is_shadow = running.engine.is_shadow;
        self.engine.is_in_cluster = running.engine.is_in_cluster;
        self.fixed = running.fixed.clone();
        self.engine.meter_size = running.engine.meter_size;
        changes
    }

    /// The pipeline, and a report database that has no path of its own, stay in the running state directory.
    fn keep_reports_with(&mut self, running: &Self) {
        let reports = Arc::make_mut(&mut self.reports);
        let state_dir = &running.fixed.places.state_dir;
        let new_dir = std::mem::replace(&mut reports.location.state_dir, state_dir.clone());
        if self.values.contains_key("reports.database_path") {
            return;
        }
        for output in &mut reports.outputs {
            if let Target::Database(DatabaseSettings { path, .. }) = &mut Arc::make_mut(output).target {
                *path = state_dir.join(path.strip_prefix(&new_dir).unwrap_or(path));
                reports.location.database = Some(path.clone());
            }
        }
    }

    /// What is not shown by value, or lies in another file.
    fn hidden_changes(&self, running: &Self) -> Vec<String> {
        let new = &self.engine;
        let old = &running.engine;
        let servers = new.outbox.servers.iter().filter(|server| {
            let mut old = old.outbox.servers.iter();
            old.any(|old| {
                old.address == server.address
                    && (&old.secret, &old.auth_secret) != (&server.secret, &server.auth_secret)
            })
        });
        let secrets = |source: &SourceSettings| (source.secret.clone(), source.coa.clone().map(|coa| coa.secret));
        let webhook = |config: &Self| {
            config.reports.outputs.iter().find_map(|output| match &output.target {
                Target::Webhook(webhook) => Some((webhook.url.clone(), webhook.secret.clone())),
                _ => None,
            })
        };
        let sources = new
            .sources
            .iter()
            .filter(|source| old.sources.iter().any(|old| old.name == source.name && secrets(old) != secrets(source)));
        let url =
            |output: &OutputSettings| if let Target::Sql(sql) = &output.target { Some(sql.url.clone()) } else { None };
        let outputs = self.reports.outputs.iter().filter(|output| {
            running.reports.outputs.iter().any(|old| old.name == output.name && url(old) != url(output))
        });
        let list_url = |config: &Self| match &config.list_origin {
            Some(ListOrigin::Query { url, .. }) => Some(url.clone()),
            _ => None,
        };
        let others = [
            (list_url(self) != list_url(running), "subscribers.list_url"),
            (self.reports.stages.raw != running.reports.stages.raw, "the RDR dictionary"),
            (new.traffic.applications != old.traffic.applications, "the table of applications"),
            (!self.access.has_same_tokens(&running.access), "the tokens for HTTP"),
            (webhook(self) != webhook(running), "the webhook's url or secret"),
            (new.auth.password != old.auth.password, "auth.password"),
            (new.coa.clients != old.coa.clients, "coa.client"),
            (self.links.tls != running.links.tls, "the certificates for RadSec"),
            (new.outbox.vocabulary != old.outbox.vocabulary, "the vendor's attribute numbers"),
        ];
        (servers.map(|server| format!("the secret of the billing server {}", server.address)))
            .chain(sources.map(|source| format!("the secret of the source {}", source.name)))
            .chain(outputs.map(|output| format!("the url of the output {}", output.name)))
            .chain(others.into_iter().filter(|(differs, _)| *differs).map(|(_, what)| what.into()))
            .collect()
    }
}

fn shown(value: Option<&String>) -> String {
    match value {
        None => "(not set)".into(),
        Some(value) if value.chars().count() > MAX_VALUE => value.chars().take(MAX_VALUE).chain(['…']).collect(),
        Some(value) => value.clone(),
    }
}
