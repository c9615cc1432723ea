//! What a reload changes, and what it must leave for a restart.

use super::Config;
use crate::meter::escaped;

/// The settings behind [`Fixed`](super::Fixed), and the size of a meter.
const NEED_RESTART: [&str; 8] = [
    "gateway.state_dir",
    "gateway.control_socket",
    "flows.",
    "nas.listen",
    "coa.listen",
    "billing.source_address",
    "log.format",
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
    pub fn succeed(&mut self, running: &Self) -> Changes {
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
                self.values.extend(running.values.get(&path).map(|value| (path, value.clone())));
            } else {
                changes.changed.push(line);
            }
        }
        if changes.changed.len() > MAX_SHOWN {
            let more = changes.changed.split_off(MAX_SHOWN).len();
            changes.changed.push(format!("and {more} more"));
        }
        changes.changed.extend(self.hidden_changes(running));
        (self.fixed, self.engine.unit_size) = (running.fixed.clone(), running.engine.unit_size);
        changes
    }

    /// What is not shown by value, or lies in another file.
    fn hidden_changes(&self, running: &Self) -> Vec<String> {
        let (new, old) = (&self.engine, &running.engine);
        let servers = new.outbox.servers.iter().filter(|server| {
            let mut old = old.outbox.servers.iter();
            old.any(|old| {
                old.address == server.address
                    && (&old.secret, &old.auth_secret) != (&server.secret, &server.auth_secret)
            })
        });
        let sources = new
            .sources
            .iter()
            .filter(|source| old.sources.iter().any(|old| old.name == source.name && old.secret != source.secret));
        let others = [
            (new.auth.password != old.auth.password, "auth.password"),
            (new.coa.clients != old.coa.clients, "coa.client"),
            (new.outbox.vocabulary != old.outbox.vocabulary, "the vendor's attribute numbers"),
        ];
        (servers.map(|server| format!("the secret of the billing server {}", server.address)))
            .chain(sources.map(|source| format!("the secret of the source {}", source.name)))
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
