//! The first page: the verdict on health, and the figures behind it.

use axum::http::header::REFRESH;
use axum::response::{IntoResponse, Response};
use engine::{EngineStatus, QuotaStatus, ServerState, SourceView};
use maud::{Markup, Render, html};
use types::{Octets, Unbilled, count, plural, word};

use super::frame::{self, Section};
use super::notice::{Notice, Tone};
use super::pieces::{badge, card, figures, number, octets, percent, prose, sentence, text, text_or_dash};
use super::table::Column::{Exact, Number, Subject, Text};
use super::table::Table;
use super::unbilled::reason_name;
use super::viewer::Viewer;
use crate::api::health::{self, Condition, ENGINE_TIMEOUT};
use crate::api::trends::FAULTS;
use crate::api::wording::unbilled_cause;
use crate::api::{ClusterRequest, Control, Failure, Status};

/// The share of the traffic that scans of unassigned addresses may leave unbilled in a healthy network.
const NOISE: f64 = 0.01;

pub async fn page(viewer: Viewer) -> Response {
    let silent = |_| Err(Failure::unavailable("the gateway's engine does not answer, so nothing is being billed"));
    let status = tokio::time::timeout(ENGINE_TIMEOUT, viewer.status_and_sources()).await.unwrap_or_else(silent);
    let (status, sources) = match status {
        Ok(both) => both,
        Err(failure) => {
            return ([(REFRESH, "5")], frame::page(&viewer, Section::Overview, "Overview", Err(failure)))
                .into_response();
        }
    };
    let clusters = if viewer.node.is_some() { Some(clusters(&viewer).await) } else { None };
    let unanswered = "What is below is from the time shown, and may no longer be true. This page keeps trying.";
    let content = html! {
        noscript { meta http-equiv="refresh" content="30"; }
        #unanswered hidden { (Notice::new(Tone::Failing, unanswered).titled("The gateway does not answer")) }
        #live {
            p.age { "As of " (viewer.clock.time(viewer.clock.now)) span #age {} "." }
            (verdict(&status))
            @if !viewer.is_standby() {
                section.card { (headline_figures(&viewer, &status)) }
                .columns {
                    (card("The books", books(&status.engine)))
                    div {
                        (card("Billing servers", servers(&status.engine)))
                        (card("Backlog", backlog(&viewer, &status)))
                        @if status.engine.quotas.users > 0 { (card("Quotas", quotas(&status.engine.quotas))) }
                    }
                }
                (card("Sources", self::sources(&viewer, &sources)))
                @if status.list.is_some() || !status.dhcp.is_empty() { (card("Subscribers come from", origins(&viewer, &status))) }
            }
            @if let Some(clusters) = clusters {
                (card("Clusters", clusters.unwrap_or_else(|failure| Notice::of_failure(&failure).render())))
            }
            p.footnote { "flowtally " (status.version) ", started " (viewer.clock.ago(status.started)) "." }
        }
    };
    frame::page(&viewer, Section::Overview, "Overview", Ok(content))
}

fn verdict(status: &Status) -> Markup {
    let Status { health, engine, .. } = status;
    let (tone, title, remark) = match health.status {
        Condition::Failing => (Tone::Failing, "Billing is interrupted", ""),
        Condition::Degraded => (Tone::Degraded, "Something needs attention", ""),
        Condition::Ok => without_problems(status),
    };
    let body = html! {
        p { "The verdict is " b { (word(health.status)) } ". " (remark) }
        @if engine.shadow_run { p { "This is a shadow run: records go to a file, and billing is sent nothing." } }
        @if !health.problems.is_empty() {
            ul { @for problem in &health.problems { li { (prose(&problem.text)) " " (prose(&problem.fix)) } } }
        }
        @if faulty_octets(engine).0 > 0 {
            p {
                (percent(faulty_octets(engine), engine.books.seen)) " of all traffic in the books was meant to be billed, and was not. "
                a href=(Section::Unbilled.path()) { "See what is unbilled, and why" }
            }
        }
    };
    Notice::new(tone, body).titled(title).render()
}

/// A gateway can be without a fault and still bill nothing, which must not look like health.
fn without_problems(Status { engine, cluster, health, .. }: &Status) -> (Tone, &'static str, &'static str) {
    let ever_unbilled = faulty_octets(engine).0 as f64 / engine.books.seen.0.max(1) as f64;
    let threshold =
        "It turns only once over half of a quarter of an hour's traffic is unbilled, in 100 flow records or more.";
    if cluster.as_ref().is_some_and(|node| node.role == "standby") {
        (
            Tone::Ok,
            "This node stands by",
            "It buffers the flows that the active node has yet to save, and can take over.",
        )
    } else if engine.shadow_run {
        (Tone::Plain, "Nothing is being billed", "")
    } else if engine.servers.is_empty() {
        (Tone::Plain, "Usage is metered, and not billed", "The settings name no billing server.")
    } else if ever_unbilled > 0.5 {
        (Tone::Degraded, "Most traffic has gone unbilled", threshold)
    } else if health.lately_unbilled > NOISE {
        (Tone::Degraded, "Some traffic is going unbilled", threshold)
    } else if ever_unbilled > NOISE {
        (Tone::Plain, "Some traffic has gone unbilled", "")
    } else if engine.books.seen.0 == 0 {
        (Tone::Plain, "Waiting for traffic", "No subscriber's traffic has come yet.")
    } else if engine.outbox.waiting > 0 && engine.servers.iter().all(|server| server.state != ServerState::Alive) {
        (Tone::Plain, "Waiting for billing", "It has not answered lately. Its records are kept.")
    } else {
        (Tone::Ok, "Billing is healthy", "Every octet is accounted for, and usage is being saved.")
    }
}

/// What was meant to be billed, and was not.
fn faulty_octets(engine: &EngineStatus) -> Octets {
    let lost_on_the_way = [Unbilled::Unreported, Unbilled::Dropped];
    FAULTS.iter().chain(&lost_on_the_way).filter_map(|reason| engine.books.unbilled.get(reason)).copied().sum()
}

fn headline_figures(viewer: &Viewer, Status { engine, flows, .. }: &Status) -> Markup {
    let unbilled: Octets = engine.books.unbilled.values().copied().sum();
    let outbox = &engine.outbox;
    let waiting = match (outbox.parked, outbox.oldest) {
        (1.., _) => html! { (count(outbox.parked)) " of them parked" },
        (0, Some(oldest)) => html! { "the oldest from " (viewer.clock.ago(oldest)) },
        (0, None) if outbox.waiting > 0 => html! { "on disk" },
        (0, None) if engine.shadow_run || engine.servers.is_empty() => html! { "none is sent to billing" },
        (0, None) => html! { "billing has every record" },
    };
    let dropped = plural(flows.kernel_drops + flows.malformed + flows.unknown_senders, "datagram");
    figures([
        ("Active sessions", html! { (count(engine.sessions.active)) small { (count(engine.sessions.idle)) " idle" } }),
        ("Flow records", html! { (count(flows.records)) small { (dropped) " dropped" } }),
        ("Records waiting", html! { (count(outbox.waiting + outbox.parked)) small { (waiting) } }),
        (
            "Unbilled",
            html! { a href=(Section::Unbilled.path()) { (percent(unbilled, engine.books.seen)) } small { "of all that was seen" } },
        ),
    ])
}

fn books(EngineStatus { books, shadow_run, .. }: &EngineStatus) -> Table<'static> {
    let row = |name: Markup, meaning: &str, sum: Octets| [html! { (name) " " small { (meaning) } }, octets(sum)];
    let mut rows = vec![row(text("Seen"), "All subscribers' traffic that was received.", books.seen)];
    if *shadow_run {
        rows.push(row(text("Written"), "It is in the shadow run's file, and was never sent.", books.acknowledged));
        rows.push(row(text("Pending"), "In a session, or on its way to the file.", books.pending));
    } else {
        rows.push(row(text("Acknowledged"), "Billing has confirmed it.", books.acknowledged));
        rows.push(row(text("Pending"), "In a session, or on its way to billing.", books.pending));
    }
    for (reason, sum) in books.unbilled.iter().filter(|(_, sum)| sum.0 > 0) {
        let name =
            html! { a href={ (Section::Unbilled.path()) "#" (word(reason)) } { "Unbilled: " (reason_name(*reason)) } };
        rows.push(row(name, &sentence(unbilled_cause(*reason)), *sum));
    }
    Table::new([Text("Term"), Exact("Traffic")], rows)
}

fn servers(engine: &EngineStatus) -> Markup {
    if engine.shadow_run {
        return Notice::new(Tone::Plain, html! { "None is used while " code { "billing.shadow" } " is set." }).render();
    }
    let rows = engine.servers.iter().map(|server| {
        let tone = match server.state {
            ServerState::Alive => Tone::Ok,
            ServerState::Silent => Tone::Degraded,
            ServerState::Dead => Tone::Failing,
            ServerState::Unknown => Tone::Plain,
        };
        let state = html! { (badge(tone, &word(server.state))) @if server.in_use { " in use" } };
        [text(server.address), state, number(server.answered), number(server.timeouts)]
    });
    let none = html! { "Nothing is billed. Add a " code { "[[billing.server]]" } " to the settings." };
    let columns = [Subject("Server"), Text("State"), Number("Answered"), Number("Timeouts")];
    Table::new(columns, rows).or(Notice::new(Tone::Plain, none)).render()
}

fn backlog(viewer: &Viewer, Status { engine, reports, .. }: &Status) -> Table<'static> {
    let row = |name: &str, waiting: u64, refused: u64, oldest: Option<jiff::Timestamp>| {
        [text(name), number(waiting), number(refused), oldest.map_or_else(|| text("–"), |time| viewer.clock.ago(time))]
    };
    let outbox = &engine.outbox;
    let first =
        row(if engine.shadow_run { "Shadow file" } else { "Billing" }, outbox.waiting, outbox.parked, outbox.oldest);
    let outputs =
        reports.outputs.iter().map(|own| row(&format!("Output {}", own.name), own.waiting, own.set_aside, own.oldest));
    let columns = [Subject("Records for"), Number("Waiting"), Number("Parked"), Number("Oldest")];
    Table::new(columns, [first].into_iter().chain(outputs))
}

fn quotas(quotas: &QuotaStatus) -> Table<'static> {
    let columns = ["Users", "Exceeded", "Waiting for the NAS", "Not obeyed"].map(Number);
    Table::new(columns, [[quotas.users, quotas.exceeded, quotas.waiting, quotas.disobeyed].map(number)])
}

fn sources(viewer: &Viewer, sources: &[SourceView]) -> Table<'static> {
    let rows = sources.iter().map(|source| {
        let flows = viewer.ingest.source_counts(&source.name);
        let state = match source.last_flow.or(source.last_radius) {
            _ if health::is_silent(source) => badge(Tone::Degraded, "silent"),
            None => badge(Tone::Plain, "no data yet"),
            Some(_) => badge(Tone::Ok, "sending"),
        };
        let routers = viewer.ingest.routers(&source.name).into_iter().filter(|router| !router.is_empty());
        [
            html! { (text(&source.name)) @for router in routers.take(4) { small { (text(router)) } } },
            text(&source.address),
            html! { (state) @if !source.bill { " not billed" } },
            number(source.subscribers),
            number(flows.records),
            number(flows.sequence_gaps),
            source.last_flow.map_or_else(|| text("never"), |time| viewer.clock.ago(time)),
        ]
    });
    let counts = ["Subscribers", "Records", "Gaps", "Last flow"].map(Number);
    let none = html! { "Every sender is ignored. Add a " code { "[[source]]" } " to the settings." };
    Table::new([&[Subject("Source"), Text("Address"), Text("State")], &counts[..]].concat(), rows)
        .or(Notice::new(Tone::Plain, none))
}

fn origins(viewer: &Viewer, Status { list, dhcp, .. }: &Status) -> Table<'static> {
    let list = list.iter().map(|list| {
        let state = match list.read {
            Some(time) => html! { "read " (viewer.clock.ago(time)) },
            None => badge(Tone::Plain, "the stored list is in force"),
        };
        [
            html! { "The list " small { (text(&list.origin)) } },
            state,
            text(plural(list.rows, "row")),
            number(list.bad_rows),
        ]
    });
    let servers = dhcp.iter().map(|server| {
        let name = html! { "DHCP server " (text(&server.name)) " " small { (text(&server.file)) } };
        let state =
            if server.error.is_some() { badge(Tone::Degraded, "unreadable") } else { badge(Tone::Ok, "followed") };
        [name, state, text(plural(server.leases, "lease")), number(server.bad_lines)]
    });
    Table::new([Subject("Origin"), Text("State"), Number("Has"), Number("Bad lines")], list.chain(servers))
}

/// A cluster that does not answer leaves every cluster without figures, and the nodes show why.
async fn clusters(control: &Control) -> Result<Markup, Failure> {
    let clusters = control.clusters().await?;
    let all = Control { all_clusters: true, ..control.clone() };
    let figures: Vec<(String, EngineStatus)> = all.ask_clusters(ClusterRequest::Status).await.unwrap_or_default();
    let rows = clusters.iter().map(|cluster| {
        let nodes = html! {
            @for node in &cluster.nodes {
                @let tone = if node.role == "gone" { Tone::Plain } else if node.ready { Tone::Ok } else { Tone::Degraded };
                span.pair { (text(&node.node)) " " (badge(tone, &node.role)) } " "
            }
            @if cluster.active.is_none() { (badge(Tone::Failing, "none is active")) }
        };
        let own = figures.iter().find(|(name, _)| *name == cluster.cluster).map(|(_, own)| own);
        let sum = |part: fn(&EngineStatus) -> Octets| own.map_or_else(|| text("–"), |own| octets(part(own)));
        [
            text(&cluster.cluster),
            nodes,
            text_or_dash(own.map(|own| count(own.sessions.active))),
            text_or_dash(own.map(|own| count(own.outbox.waiting + own.outbox.parked))),
            sum(|own| own.books.seen),
            sum(|own| own.books.unbilled.values().copied().sum()),
        ]
    });
    let columns =
        [Subject("Cluster"), Text("Nodes"), Number("Sessions"), Number("Waiting"), Exact("Seen"), Exact("Unbilled")];
    Ok(Table::new(columns, rows).render())
}
