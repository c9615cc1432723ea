//! `cluster …`.

use std::time::{Duration, Instant};

use storage::store::ClusterSummary;
use types::show_duration;

use super::Error;
use super::arguments::ClusterCommand;
use super::client::{Client, segment};
use super::output::{Output, counts, plural, say, size};
use crate::api::{ClusterView, HandedOver, NodeStatus};

const TAKEOVER_WAIT: Duration = Duration::from_secs(20);

pub fn run(client: &Client, command: ClusterCommand, out: &mut Output) -> Result<(), Error> {
    match command {
        ClusterCommand::Status => client.get("/v1/cluster")?.print(out, |ClusterView { own, groups }, out| {
            out.fields(fields(&own))?;
            list(groups, out)
        }),
        ClusterCommand::Handover { to } => {
            let answer = client.post(
                &format!("/v1/cluster/handover{}", to.map(|to| format!("?to={}", segment(&to))).unwrap_or_default()),
                "",
            )?;
            let HandedOver { to } = answer.parse()?;
            let began = Instant::now();
            while client.get("/v1/cluster")?.parse::<ClusterView>()?.own.active.as_ref() != Some(&to) {
                if began.elapsed() > TAKEOVER_WAIT {
                    return Err(Error::failed(format!("{to} has not taken the lease; see `flowtally cluster status`")));
                }
                std::thread::sleep(Duration::from_millis(100));
            }
            answer.print(out, |HandedOver { to }, out| {
                out.line(format_args!("The node {to} has taken the lease, and this one is a standby."))
            })
        }
        ClusterCommand::Forget { group } => {
            client.post(&format!("/v1/cluster/groups/{}/forget", segment(&group)), "")?.print(out, |groups, out| {
                say!(out, "Deleted the cluster {group} and its state.");
                list(groups, out)
            })
        }
    }
}

/// For `status` too.
pub fn fields(own: &NodeStatus) -> [(&'static str, String); 3] {
    let others = match (&own.active, own.role.as_str()) {
        (_, "active") => format!("{} ready", plural(own.standbys_ready, "standby")),
        (Some(active), _) => format!("the active node is {active}"),
        (None, _) => "no node is active".into(),
    };
    let not_ready = own.not_ready_reason.as_ref().map(|reason| format!("; NOT READY: {reason}")).unwrap_or_default();
    let dropped = Some(counts([(own.dropped_datagrams, "dropped")]))
        .filter(|text| !text.is_empty())
        .map(|text| format!(", {text}"));
    [
        (
            "Node",
            format!(
                "{} of the cluster {}, {} in epoch {}; {others}{not_ready}",
                own.node, own.group, own.role, own.epoch
            ),
        ),
        (
            "Database",
            own.error
                .as_ref()
                .map(|error| {
                    format!("FAILING: it {error}; flows are buffered, and billing gets nothing new until it is back")
                })
                .unwrap_or_default(),
        ),
        (
            "Uncommitted",
            format!(
                "{} ({}){}",
                plural(own.kept_datagrams, "datagram"),
                size(own.kept_bytes as u64),
                dropped.unwrap_or_default()
            ),
        ),
    ]
}

fn list(groups: Vec<ClusterSummary>, out: &mut Output) -> Result<(), Error> {
    let rows = groups.iter().flat_map(|group| {
        let nodes = group.nodes.iter().map(|node| {
            let state = match (node.role.as_str(), &node.not_ready_reason) {
                ("gone", _) => format!("last seen {} ago", show_duration(Duration::from_secs(node.silent_ms / 1000))),
                (_, Some(reason)) => format!("not ready: {reason}"),
                ("active", None) => format!("epoch {}", group.epoch),
                (_, None) => "ready".into(),
            };
            [group.cluster.clone(), node.node.clone(), node.role.clone(), node.version.clone(), state]
        });
        nodes.chain(
            group
                .nodes
                .is_empty()
                .then(|| [group.cluster.as_str(), "", "", "", "no node is running"].map(String::from)),
        )
    });
    if !groups.is_empty() {
        say!(out);
        out.table(["Cluster", "Node", "Role", "Version", "State"], rows)?;
    }
    Ok(())
}
