//! `status` and `reload`.

use std::collections::HashMap;

use engine::{BooksView, Claimable, EngineStatus, QuotaStatus, RadiusCounts};
use serde::de::IgnoredAny;
use types::escaped;

use super::client::Client;
use super::output::{Output, count, counts, plural, relative, say, size, time, word};
use super::{Error, cluster, outputs};
use crate::api::{ListStatus, Reloaded, Status};
use crate::dhcp::DhcpStatus;
use crate::net::FlowCounts;

const CLAIMS_SHOWN: usize = 10;

pub fn show(client: &Client, out: &mut Output) -> Result<(), Error> {
    let answer = client.get("/v1/status")?;
    answer.print(out, |engine: EngineStatus, out| {
        let status: Status<HashMap<String, IgnoredAny>> = answer.parse()?;
        let EngineStatus { sessions, outbox, authorization: auth, coa, .. } = &engine;
        let others = [
            (sessions.idle, "idle"),
            (sessions.authorizing, "authorizing"),
            (sessions.service_off, "with service off"),
            (sessions.rejected, "rejected"),
            (sessions.held_stops, "with a held Stop"),
            (sessions.late, "gathering late usage"),
            (sessions.with_rating_groups, "with rating groups"),
        ];
        let servers = engine.servers.iter().map(|server| {
            format!("{} {}{}", server.address, word(server.state), if server.in_use { " (in use)" } else { "" })
        });
        let losses = [
            (outbox.rating_group_packets_lost, "rating-group packets lost"),
            (outbox.barriers_dropped, "On/Off dropped"),
        ];
        let oldest = outbox.oldest.map(|oldest| format!("the oldest from {}", relative(oldest))).unwrap_or_default();
        let stops: Vec<(u64, &str)> = engine.stops.iter().map(|(reason, stops)| (*stops, reason.name())).collect();
        let store = match (&status.store.error, status.store.failing_since) {
            (Some(error), since) => {
                let since = since.map(|since| format!(" since {}", time(since))).unwrap_or_default();
                format!("FAILING{since}: it {error}; usage is counted in memory only")
            }
            _ => format!("ok, {}", plural(status.store.commits, "commit")),
        };
        let shared = engine.shared_addresses.as_ref().map(|shared| {
            format!("{} with several holders, such as {}; see `flowtally doctor`", count(shared.count), shared.address)
        });
        let last_gap = engine.gaps.last().map(|gap| {
            format!(
                "the last from {} to {} ({}); see `flowtally report gaps`",
                time(gap.from),
                time(gap.to),
                word(gap.cause)
            )
        });
        let shadow = if engine.shadow_run { "; a SHADOW RUN, which sends nothing" } else { "" };
        let gateway =
            format!("flowtally {}, process {}, started {}{shadow}", status.version, status.pid, time(status.started));
        let problems = status
            .health
            .problems
            .iter()
            .map(|own| ("Problem", format!("{}: {} {}", word(own.problem), own.text, own.fix)));
        let head = [("Gateway", gateway), ("Health", word(status.health.status))].into_iter().chain(problems);
        let head = head.chain(status.cluster.iter().flat_map(cluster::fields));
        if status.cluster.as_ref().is_some_and(|node| node.role == "standby") {
            return out.fields(head.chain([("Reports", outputs::summary(&status.reports))]));
        }
        out.fields(head.chain([
            (
                "Sessions",
                joined([
                    format!("{} active", count(sessions.active)),
                    counts(others.map(|(number, what)| (number as u64, what))),
                ]),
            ),
            ("List", status.list.as_ref().map(list).unwrap_or_default()),
            ("DHCP", status.dhcp.iter().map(dhcp).collect::<Vec<String>>().join("; ")),
            ("Flows", flows(status.flows)),
            (
                "RDR",
                counts([
                    (status.rdr.records, "records"),
                    (status.rdr.unusable, "unusable"),
                    (status.rdr.broken_streams, "broken streams"),
                    (status.rdr.unknown_senders, "from unknown senders"),
                ]),
            ),
            ("Forwarded", counts([(status.forwarded.sent, "records sent"), (status.forwarded.dropped, "dropped")])),
            ("Billing", if engine.servers.is_empty() { "no server".into() } else { joined(servers) }),
            (
                "Outbox",
                joined([
                    format!("{} waiting, {} parked", count(outbox.waiting), count(outbox.parked)),
                    oldest,
                    counts(losses),
                ]),
            ),
            ("Store", store),
            ("Reports", outputs::summary(&status.reports)),
            ("Traffic", counts([(status.reports.anomalies, "anomalies")])),
            ("Dashboard", status.listeners.http.map(|address| format!("http://{address}/")).unwrap_or_default()),
            (
                "Access",
                counts([
                    (auth.sent, "sent"),
                    (auth.accepted, "accepted"),
                    (auth.rejected, "rejected"),
                    (auth.unanswered, "unanswered"),
                    (auth.bad_replies, "bad replies"),
                ]),
            ),
            ("NAS", joined([radius(engine.nas), counts([(engine.unknown_nas_senders, "from unknown senders")])])),
            (
                "CoA",
                counts([
                    (coa.acks, "ACK"),
                    (coa.naks, "NAK"),
                    (coa.duplicates, "duplicates"),
                    (coa.stale, "stale"),
                    (coa.malformed, "malformed"),
                    (coa.wrong_secret, "with a wrong secret"),
                    (coa.unknown_senders, "from unknown senders"),
                ]),
            ),
            ("Quotas", quotas(&engine.quotas)),
            ("Stops", counts(stops)),
            ("Shared", shared.unwrap_or_default()),
            ("Gaps", last_gap.unwrap_or_default()),
        ]))?;
        say!(out);
        books(&engine.books, out)
    })
}

fn list(list: &ListStatus) -> String {
    let Some(read) = list.read else { return format!("the stored one; {} has not been applied yet", list.origin) };
    let rows = joined([plural(list.rows, "row"), counts([(list.bad_rows as u64, "left out")])]);
    format!("{rows} from {}, read {}", list.origin, relative(read))
}

fn dhcp(server: &DhcpStatus) -> String {
    let skipped = counts([
        (server.outside_networks, "outside the networks"),
        (server.over_limit, "refused at the limit"),
        (server.bad_lines as u64, if server.bad_lines == 1 { "bad line" } else { "bad lines" }),
    ]);
    let last = server.last_bad_line.as_ref().map(|line| format!(" ({line})")).unwrap_or_default();
    format!("{} has {}{last}", server.name, joined([plural(server.leases, "lease"), skipped]))
}

pub fn reload(client: &Client, force: bool, out: &mut Output) -> Result<(), Error> {
    client.post(&format!("/v1/reload?force={force}"), "")?.print(out, |reloaded: Reloaded, out| {
        let added = reloaded.subscribers_added;
        let removed = reloaded.subscribers_removed;
        let is_same = reloaded.changed.is_empty() && added + removed + reloaded.dhcp_clients_changed == 0;
        say!(out, "Reloaded{}", if is_same { "; nothing changed." } else { "." });
        let lists = [
            ("changed", &reloaded.changed),
            ("needs a restart:", &reloaded.needs_restart),
            ("warning:", &reloaded.warnings),
        ];
        for (label, line) in lists.into_iter().flat_map(|(label, lines)| lines.iter().map(move |line| (label, line))) {
            say!(out, "{label} {line}");
        }
        if added + removed > 0 {
            say!(out, "The list adds {} and removes {}.", plural(added, "session"), count(removed));
        }
        if reloaded.dhcp_clients_changed > 0 {
            say!(out, "The list adds, changes or removes {}.", plural(reloaded.dhcp_clients_changed, "DHCP client"));
        }
        if !reloaded.claimable.is_empty() {
            let octets = reloaded.claimable_octets;
            say!(
                out,
                "{} ({}) of the added addresses are unbilled. To bill them:",
                size(octets),
                plural(octets.0, "octet")
            );
        }
        for Claimable { user, address, octets } in reloaded.claimable.iter().take(CLAIMS_SHOWN) {
            let user = shlex::try_quote(user).unwrap_or_default();
            say!(
                out,
                "  flowtally claim --address {address} --user {} --note TEXT  # {}",
                escaped(&*user),
                size(*octets)
            );
        }
        if reloaded.claimable.len() > CLAIMS_SHOWN {
            say!(out, "These are the largest; `flowtally report unbilled` lists all.");
        }
        Ok(())
    })
}

pub fn books(books: &BooksView, out: &mut Output) -> Result<(), Error> {
    let billed = [("seen", books.seen), ("acknowledged", books.acknowledged), ("pending", books.pending)];
    let unbilled = books
        .unbilled
        .iter()
        .filter(|(_, octets)| octets.0 > 0)
        .map(|(reason, octets)| (format!("unbilled: {}", word(reason)), *octets));
    let rows = billed.into_iter().map(|(name, octets)| (name.into(), octets)).chain(unbilled);
    out.table(["Books", ">Size", ">Octets"], rows.map(|(name, octets)| [name, size(octets), count(octets.0)]))?;
    if !books.balanced {
        say!(out, "THE BOOKS DO NOT ADD UP. This is a bug in flowtally; please report it.");
    }
    Ok(())
}

pub fn flows(flows: FlowCounts) -> String {
    let faults = [
        (flows.malformed, "malformed"),
        (flows.repeated, "repeated"),
        (flows.unknown_senders, "from unknown senders"),
        (flows.sequence_gaps, "sequence gaps"),
        (flows.refused, "refused at a limit"),
        (flows.kernel_drops, "dropped by the kernel"),
        (flows.unusable, "unusable"),
        (flows.outside_networks, "octets outside the networks"),
    ];
    joined([plural(flows.datagrams, "datagram"), plural(flows.records, "record"), counts(faults)])
}

pub fn radius(radius: RadiusCounts) -> String {
    counts([
        (radius.requests, "requests"),
        (radius.duplicates, "duplicates"),
        (radius.stale, "stale"),
        (radius.unusable, "unusable"),
        (radius.malformed, "malformed"),
        (radius.wrong_secret, "with a wrong secret"),
    ])
}

fn quotas(quotas: &QuotaStatus) -> String {
    counts([
        (quotas.users as u64, "counted"),
        (quotas.exceeded as u64, "exceeded"),
        (quotas.waiting as u64, "waiting for the NAS"),
        (quotas.disobeyed as u64, "not obeyed"),
        (quotas.refused, "readings not counted at the limit"),
        (quotas.requests.sent, "requests sent"),
        (quotas.requests.refused, "NAK"),
        (quotas.requests.unanswered, "unanswered"),
    ])
}

fn joined(parts: impl IntoIterator<Item = String>) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<String>>().join(", ")
}
