//! `doctor`: tests the set-up, and says how to fix what it finds. It speaks only to the servers in the settings, and
//! sends them nothing but Status-Server and the list's query.

mod counters;
mod findings;
mod host;
mod peers;
mod subscribers;

use std::collections::HashMap;
use std::path::Path;

use findings::Findings;
use serde::de::IgnoredAny;

use crate::api::Status;
use crate::cli::Error;
use crate::cli::client::Client;
use crate::cli::output::Output;
use crate::config::Config;

/// The daemon's own part of the status.
type Running = Status<HashMap<String, IgnoredAny>>;

pub fn run(settings: &Path, client: &Client, out: &mut Output) -> Result<(), Error> {
    let mut config = Config::load(settings)?;
    // `Findings::subscribers` tells of a failure.
    let _ = config.run_list_query();
    let config = &config;
    let running: Option<Running> = match client.get("/v1/status") {
        Err(Error::NoGateway(_)) => None,
        answer => Some(answer?.parse()?),
    };
    let mut findings = Findings::default();
    findings.settings(config);
    findings.state(config, running.as_ref());
    findings.subscribers(config);
    match &running {
        Some(status) if status.cluster.as_ref().is_some_and(|node| node.role == "standby") => {
            findings.health(&status.health);
            findings.listeners(config, status);
            findings.servers(config, &[])?;
        }
        Some(status) => {
            findings.health(&status.health);
            findings.listeners(config, status);
            findings.servers(config, &client.get("/v1/servers")?.parse::<Vec<_>>()?)?;
            findings.unanswered_records(client)?;
            findings.sources(config, client)?;
            findings.shared_addresses(client)?;
        }
        None => {
            findings.ports(config);
            findings.servers(config, &[])?;
            let unknown = "the gateway is not running, so its sources cannot be tested";
            findings.warn(unknown, "start it, and run doctor again");
        }
    }
    findings.show(out)
}
