//! The first page: whether billing is healthy.

use axum::response::Response;
use engine::{BooksView, EngineStatus, QuotaStatus, ServerState, SourceView};
use maud::{Markup, html};
use types::{Octets, Unbilled, count, plural, word};

use super::frame::{self, Section, Text, ago, badge, card, octets, table, text};
use super::viewer::Viewer;
use crate::api::health::{self, Condition};
use crate::api::{ClusterRequest, Control, Failure, Status};

pub async fn page(Viewer(control): Viewer) -> Response {
    let clusters = if control.node.is_some() { Some(clusters(&control).await) } else { None };
    let content = control.status_and_sources().await.map(|(status, sources)| {
        html! {
            (verdict(&status))
            @if !control.is_standby() {
                (figures(&status))
                .columns {
                    (card("The books", books(&status.engine.books)))
                    div {
                        (card("Billing servers", servers(&status)))
                        (card("Backlog", backlog(&status)))
                        @if status.engine.quotas.users > 0 { (card("Quotas", quotas(&status.engine.quotas))) }
                    }
                }
                (card("Sources", self::sources(&control, &sources)))
            }
            @if let Some(clusters) = clusters { (card("Clusters", clusters.unwrap_or_else(|failure| frame::trouble(&failure)))) }
            p.footnote { "flowtally " (status.version) ", started " (ago(Some(status.started))) "." }
        }
    });
    frame::page(&control, Section::Overview, "Overview", content)
}

/// A cluster that does not answer leaves every cluster without figures, and the nodes show why.
async fn clusters(control: &Control) -> Result<Markup, Failure> {
    let clusters = control.clusters().await?;
    let all = Control { all_clusters: true, ..control.clone() };
    let figures: Vec<(String, EngineStatus)> = all.ask_clusters(ClusterRequest::Status).await.unwrap_or_default();
    let rows = clusters.iter().map(|cluster| {
        let nodes = cluster.nodes.iter().map(|node| {
            let tone = if node.role == "gone" {
                "plain"
            } else if node.ready {
                "ok"
            } else {
                "degraded"
            };
            html! { span.pair { (Text(&node.node)) " " (badge(tone, &node.role)) } " " }
        });
        let none = cluster.active.is_none().then(|| badge("failing", "none is active"));
        let own = figures.iter().find(|(name, _)| *name == cluster.cluster).map(|(_, own)| {
            let unbilled: Octets = own.books.unbilled.values().copied().sum();
            [
                text(count(own.sessions.active)),
                text(count(own.outbox.waiting)),
                octets(own.books.seen),
                octets(unbilled),
            ]
        });
        let first = [text(&cluster.cluster), html! { @for node in nodes.chain(none) { (node) } }];
        first.into_iter().chain(own.unwrap_or_else(|| ["–"; 4].map(text))).collect()
    });
    Ok(table(&["Cluster", "Nodes", ">Sessions", ">Waiting?", ">Seen?", ">Unbilled?"], rows, html! {}))
}

fn verdict(status: &Status) -> Markup {
    let condition = status.health.status;
    let problems = &status.health.problems;
    let is_standby = status.cluster.as_ref().is_some_and(|node| node.role == "standby");
    html! {
        section class={ "verdict " (word(condition)) } role="status" {
            h2 {
                @match condition {
                    Condition::Ok if is_standby => "This node stands by",
                    Condition::Ok if status.engine.servers.is_empty() => "Usage is metered, and not billed",
                    Condition::Ok => "Billing is healthy",
                    Condition::Degraded => "Something needs attention",
                    Condition::Failing => "Billing is interrupted",
                }
            }
            @if problems.is_empty() && is_standby { p { "It buffers the flows that the active node has yet to save, and is ready to take over." } }
            @else if problems.is_empty() { p { "Every octet is accounted for, and usage is being saved." } }
            @else { ul { @for problem in problems { li { (Text(&problem.text)) " " (Text(&problem.fix)) } } } }
        }
    }
}

fn figures(Status { engine, flows, .. }: &Status) -> Markup {
    let unbilled: Octets = engine.books.unbilled.values().copied().sum();
    let part = 100.0 * unbilled.0 as f64 / engine.books.seen.0.max(1) as f64;
    let oldest = html! { @if engine.outbox.oldest.is_some() { "the oldest from " (ago(engine.outbox.oldest)) } @else { "billing has every record" } };
    let figures = [
        ("Active sessions", text(count(engine.sessions.active)), text(format!("{} idle", count(engine.sessions.idle)))),
        (
            "Flow records",
            text(count(flows.records)),
            text(format!("{} dropped", plural(flows.kernel_drops + flows.malformed, "datagram"))),
        ),
        ("Records waiting", text(count(engine.outbox.waiting)), oldest),
        ("Unbilled", octets(unbilled), text(format!("{part:.2}% of all that was seen"))),
    ];
    html! { dl.figures { @for (name, figure, remark) in figures { .card { dt { (name) } dd.figure { (figure) } dd { (remark) } } } } }
}

fn books(books: &BooksView) -> Markup {
    let billed = [
        ("Seen".into(), books.seen, "All subscribers' traffic that was received"),
        ("Acknowledged".into(), books.acknowledged, "Billing has confirmed it"),
        ("Pending".into(), books.pending, "In a session, or on its way to billing"),
    ];
    let unbilled = books.unbilled.iter().filter(|(_, sum)| sum.0 > 0);
    let unbilled =
        unbilled.map(|(reason, sum)| (format!("Unbilled: {}", word(reason).replace('_', " ")), *sum, cause(*reason)));
    let row = |(name, sum, meaning): (String, Octets, &str)| {
        vec![html! { (name) small { (meaning) } }, octets(sum), text(count(sum.0))]
    };
    table(&["Term", ">Size", ">Octets?"], billed.into_iter().chain(unbilled).map(row), html! {})
}

fn cause(reason: Unbilled) -> &'static str {
    match reason {
        Unbilled::NoSession => "The address was not assigned to a subscriber",
        Unbilled::Late => "It arrived after the session's Stop was sent",
        Unbilled::Rejected => "Authorization refused the subscriber",
        Unbilled::ServiceOff => "The subscriber's accounting was off",
        Unbilled::Filtered => "A source's settings exclude it",
        Unbilled::Implausible => "It implies an impossible rate",
        Unbilled::Limit => "A limit in the settings was reached",
        Unbilled::Unreported => "An Accounting-On or Off closed its session",
        Unbilled::Dropped => "An operator dropped its record",
        Unbilled::NoBilling => "No billing server was set",
        Unbilled::Duplicate => "Copies of traffic that was reported from another interface or router too",
        Unbilled::Free => "It is in a free rating group",
    }
}

fn servers(status: &Status) -> Markup {
    let rows = status.engine.servers.iter().map(|server| {
        let tone = match server.state {
            ServerState::Alive => "ok",
            ServerState::Silent => "degraded",
            ServerState::Dead => "failing",
            ServerState::Unknown => "plain",
        };
        let state = html! { (badge(tone, &word(server.state))) @if server.in_use { " in use" } };
        vec![text(server.address), state, text(count(server.answered)), text(count(server.timeouts))]
    });
    let empty = html! { "Nothing is billed. Add a " code { "[[billing.server]]" } " to the settings." };
    table(&["Server", "State", ">Answered?", ">Timeouts"], rows, empty)
}

fn backlog(Status { engine, reports, .. }: &Status) -> Markup {
    let billing = ("Billing".into(), engine.outbox.waiting, engine.outbox.parked, engine.outbox.oldest);
    let outputs =
        reports.outputs.iter().map(|own| (format!("Output {}", own.name), own.waiting, own.set_aside, own.oldest));
    let rows = [billing].into_iter().chain(outputs).map(|(name, waiting, refused, oldest)| {
        vec![text(name), text(count(waiting)), text(count(refused)), oldest.map_or_else(|| text("–"), |_| ago(oldest))]
    });
    table(&["Records for", ">Waiting", ">Refused", ">Oldest?"], rows, html! {})
}

fn quotas(quotas: &QuotaStatus) -> Markup {
    let row = [quotas.users, quotas.exceeded, quotas.waiting, quotas.disobeyed].map(|figure| text(count(figure)));
    table(&[">Users", ">Exceeded", ">Waiting for the NAS", ">Not obeyed"], [row.into()], html! {})
}

fn sources(control: &Control, sources: &[SourceView]) -> Markup {
    let rows = sources.iter().map(|source| {
        let flows = control.ingest.source_counts(&source.name);
        let state = match source.last_flow.or(source.last_radius) {
            _ if health::is_silent(source) => badge("degraded", "silent"),
            None => badge("plain", "no data yet"),
            Some(_) => badge("ok", "sending"),
        };
        let routers = control.ingest.routers(&source.name).into_iter().filter(|router| !router.is_empty());
        vec![
            html! { (Text(&source.name)) @for router in routers.take(4) { small { (Text(&router)) } } },
            text(&source.address),
            html! { (state) @if !source.bill { " not billed" } },
            text(count(source.subscribers)),
            text(count(flows.records)),
            text(count(flows.sequence_gaps)),
            ago(source.last_flow),
        ]
    });
    let empty = html! { "Every sender is ignored. Add a " code { "[[source]]" } " to the settings." };
    table(&["Source", "Address?", "State", ">Subscribers?", ">Records?", ">Gaps?", ">Last flow"], rows, empty)
}
