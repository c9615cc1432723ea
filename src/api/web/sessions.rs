//! The search for sessions, and a subscriber's page.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use analytics::report::{Calendar, ReportError, SessionRecord, UsageRecord};
use axum::extract::Query;
use axum::response::Response;
use engine::{BindingState, SessionView};
use maud::{Markup, html};
use serde::Deserialize;
use storage::export::{Filter, Reader};
use types::{Name, Stamp, count, show_duration, word};

use super::frame::{self, Section, Text, ago, badge, card, clock, octets, share, table, text, trouble};
use super::viewer::Viewer;
use crate::api::Failure;
use crate::api::extract::Options;
use crate::api::search::{MAX_FOUND, by_key, by_text};

const PAST_SESSIONS: usize = 50;
const PERIODS: usize = 31;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Search {
    q: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Subscriber {
    user: String,
}

pub async fn search(Viewer(control): Viewer, search: Options<Search>) -> Response {
    let Query(Search { q }) = search.unwrap_or_default();
    let q = q.trim();
    let found = by_text(&control, q).await;
    let is_cut = found.as_ref().is_ok_and(|found| found.len() >= MAX_FOUND);
    let results = found.map(|sessions| {
        let rows = sessions.iter().map(|session| {
let upload = octets(session.upload.octets);
let download = octets(session.download.octets);
            let package = text(session.package.as_deref().unwrap_or("–"));
            vec![frame::user(&session.user), text(session.addresses.join(" ")), state(session), package, upload, download, ago(session.started)]
        });
        let empty = html! {
            @if q.is_empty() {
                "There are no sessions. They begin with " code { "subscribers.list" } ", " code { "subscribers.on_first_flow" }
                ", a NAS's accounting, or " code { "flowtally session start" } "."
            } @else { "No present session matches. Look at the history of the user " (frame::user(q)) "." }
        };
        table(&["User", "Addresses", "State?", "Package?", ">Upload?", ">Download", ">Started?"], rows, empty)
    });
    let content = results.map(|results| {
        html! {
            form.search role="search" {
                input type="search" name="q" value=(q) aria-label="User, address or session id" placeholder="User, address or session id" autofocus[q.is_empty()];
                button { "Search" }
            }
            section.card { (results) }
            @if is_cut { p.footnote { "These are the first " (MAX_FOUND) ". Type more of a name to narrow them down." } }
        }
    });
    frame::page(&control, Section::Sessions, "Sessions", content)
}

pub async fn subscriber(Viewer(control): Viewer, subscriber: Options<Subscriber>) -> Response {
    let Query(Subscriber { user }) = subscriber.unwrap_or_default();
    let content = async {
        Name::new(&user).map_err(|bad| Failure::invalid(format!("that is no user's name: {bad}")))?;
        let sessions = by_key(&control, &format!("user={user}")).await?;
        let filter = Filter { users: Some(vec![user.clone()]), ..Filter::default() };
        control.refresh_reports().await;
        let history = control.read_reports(move |reader, calendar, _| history(reader, calendar, &filter)).await;
        Ok(html! {
            @for session in &sessions { (present(session)) }
            @if sessions.is_empty() { (card("Present session", html! { p.empty { "This user has no session now." } })) }
            (history.unwrap_or_else(|failure| card("History", trouble(&failure))))
        })
    };
    frame::page(&control, Section::Sessions, if user.is_empty() { "Subscriber" } else { &user }, content.await)
}

fn state(session: &SessionView) -> Markup {
    let tone = match session.state {
        BindingState::Active => "ok",
        BindingState::Rejected | BindingState::ServiceOff => "degraded",
        _ => "plain",
    };
    badge(tone, &word(session.state))
}

fn present(session: &SessionView) -> Markup {
    let facts = [
        ("State", Some(state(session))),
        ("Cluster", session.group.as_ref().map(text)),
        ("Addresses", Some(text(session.addresses.join(" ")))),
        ("Session id", session.session_id.as_ref().map(text)),
        ("Package", session.package.as_ref().map(text)),
        ("NAS", Some(text(format!("{} ({})", session.nas_id, session.nas_ip)))),
        ("Started", session.started.map(|time| ago(Some(time)))),
        ("Last active", Some(ago(Some(session.last_active)))),
        ("Upload", Some(octets(session.upload.octets))),
        ("Download", Some(octets(session.download.octets))),
        ("Billing has confirmed", Some(octets(session.acknowledged))),
    ];
    let whole = session.upload.octets.saturating_add(session.download.octets);
    let groups = session.rating_groups.iter().flatten().map(|own| {
        let upload = own.upload.octets;
        let download = own.download.octets;
        vec![text(own.group.0), octets(upload), octets(download), share(upload.saturating_add(download), whole)]
    });
    let empty = html! {
        @if session.has_rating_groups { "No traffic yet." }
        @else { "This session has no rating groups. Set " code { "rating_groups.default" } ", or turn them on for the subscriber." }
    };
    html! {
        .columns {
            (card("Present session", html! { dl.facts { @for (name, value) in facts { @if let Some(value) = value { dt { (name) } dd { (value) } } } } }))
            (card("Rating groups", table(&["Rating group", ">Upload", ">Download", "Share"], groups, empty)))
        }
    }
}

fn history(reader: &Reader, calendar: &Calendar, filter: &Filter) -> Result<Markup, ReportError> {
    let mut sessions = VecDeque::<SessionRecord>::new();
    let mut periods = BTreeMap::<(Stamp, Stamp, bool), Vec<UsageRecord>>::new();
    reader.sessions(filter, None, |session| {
        sessions.push_front(session);
        sessions.truncate(PAST_SESSIONS);
        Ok::<_, ReportError>(())
    })?;
    reader.usage(filter, |usage, is_open| {
        periods.entry((usage.period_start, usage.period_end, is_open)).or_default().push(usage);
        if periods.len() > PERIODS {
            periods.pop_first();
        }
        Ok::<_, ReportError>(())
    })?;
    let sum =
        |records: &[UsageRecord], part: fn(&UsageRecord) -> u64| records.iter().map(part).fold(0, u64::saturating_add);
    let total = |records: &[UsageRecord]| sum(records, |own| own.upload_octets.saturating_add(own.download_octets));
    let largest = periods.values().map(|records| total(records)).max().unwrap_or(0);
    let usage = periods.iter().rev().map(|((start, end, is_open), records)| {
        let format = if end.0 - start.0 < 23 * 3600 { "%a %-d %b, %H:%M" } else { "%a %-d %b" };
        let groups = records.iter().filter_map(|own| Some((own.rating_group?.0, total(std::slice::from_ref(own)))));
        vec![
            html! { (clock(calendar, *start, format)) @if *is_open { " " (badge("plain", "so far")) } },
            octets(sum(records, |own| own.upload_octets)),
            octets(sum(records, |own| own.download_octets)),
            share(total(records), largest),
            html! { @for (group, sum) in groups.take(8) { span.pair { b { (group) } " " (octets(sum)) } " " } },
        ]
    });
    let past = sessions.iter().map(|session| {
        vec![
            text(clock(calendar, session.started, "%a %-d %b, %H:%M")),
            text(show_duration(Duration::from_secs(session.session_time))),
            text(&session.addresses),
            octets(session.upload_octets),
            octets(session.download_octets),
            text(session.reason.replace('_', " ")),
            html! { code { (Text(&session.session_id)) } },
        ]
    });
    let no_usage = html! { "No usage is recorded yet. Sessions are read when they end, and whenever a cycle of " code { "[reports.top]" } " does." };
    let headings = ["Started", ">Lasted", "Addresses?", ">Upload?", ">Download", "Reason?", "Session id?"];
    Ok(html! {
        (card("Usage", table(&["Period", ">Upload", ">Download", "Total?", "By rating group?"], usage, no_usage)))
        (card("Past sessions", table(&headings, past, html! { "No session has ended within " code { "reports.retention" } "." })))
        @if sessions.len() == PAST_SESSIONS { p.footnote { "These are the last " (count(PAST_SESSIONS)) "; " code { "flowtally report sessions" } " has all." } }
    })
}
