//! A subscriber's statement of one period, the list of all, and the file to download.

use std::ops::Range;

use analytics::report::{StatementGap, Value};
use engine::GapCause;
use maud::{Markup, html};
use types::{Stamp, plural};

use super::history::{History, times_of};
use crate::api::StatementView;
use crate::api::web::clock::{Clock, exact};
use crate::api::web::download::Download;
use crate::api::web::notice::{Notice, Tone};
use crate::api::web::pieces::{self, badge, card_with_actions, figures, link, number, octets, text, text_or_dash};
use crate::api::web::table::Column::{Exact, Number, Subject, Text};
use crate::api::web::table::Table;
use crate::api::wording::gap_cause;

const COLUMNS: [&str; 8] = ["user", "line", "name", "from", "to", "upload_octets", "download_octets", "total_octets"];

pub fn card(history: &History, is_behind: bool, clock: &Clock) -> Markup {
    let History { statements, statement, purged_statement, .. } = history;
    let times = times_of(statement);
    let earlier = statements.iter().rfind(|own| own.period_start < statement.period_start);
    let later = statements.iter().find(|own| own.period_start > statement.period_start);
    let actions = html! {
        @if let Some(own) = earlier { a href=(href("/subscriber", own)) { "← Earlier" } }
        @if let Some(own) = later { a href=(href("/subscriber", own)) { "Later →" } }
        @if purged_statement.is_none() {
            a href=(href("/statement.csv", statement)) download { "Download CSV" }
            button.print type="button" hidden { "Print" }
        }
    };
    let title = html! { "Statement for " (clock.period(&times)) };
    if let Some(notice) = purged_statement {
        return card_with_actions(title, actions, notice);
    }
    if clock.now < times.start {
        return card_with_actions(title, actions, Notice::new(Tone::Plain, "This period has yet to begin."));
    }
    let sums = [
        ("Total", statement.total_octets),
        ("Download", statement.download_octets),
        ("Upload", statement.upload_octets),
    ];
    let free = Some(("Free, in no total", statement.free_octets)).filter(|(_, free)| *free > 0);
    let content = html! {
        (figures(sums.into_iter().chain(free).map(|(name, sum)| (name, octets(sum)))))
        p.footnote {
            "From " (clock.time(times.start)) " to " (clock.time(times.end))
            @if let Some(package) = &statement.package { ", in the package " (text(package)) } ". "
            @match (statement.closed, is_behind) {
                (true, _) => "It is closed, and will not change.",
                (false, false) => { "It is open, and counts up to " (clock.time(clock.now)) "." }
                (false, true) => "It is open, and may lack the latest traffic.",
            }
        }
        (rating_groups(statement))
        @if statement.packages.len() > 1 { (packages(statement)) }
        @if !statement.gaps.is_empty() { (gaps(&statement.gaps, clock)) }
    };
    card_with_actions(html! { (title) " " (state(statement)) }, actions, content)
}

pub fn all(History { statements, purged_statements, .. }: &History, clock: &Clock) -> Markup {
    let rows = statements.iter().rev().map(|own| {
        [
            html! { a href=(href("/subscriber", own)) { (clock.period(&times_of(own))) } " " (state(own)) },
            text_or_dash(own.package.as_ref()),
            octets(own.total_octets),
            octets(own.download_octets),
            octets(own.upload_octets),
            octets(own.free_octets),
            number(own.gaps.len()),
        ]
    });
    let figures = ["Total", "Download", "Upload", "Free"].map(Exact);
    let table = Table::new([&[Subject("Period"), Text("Package")], &figures[..], &[Number("Gaps")]].concat(), rows);
    let table = table.scrolling().or(Notice::new(Tone::Plain, "No period has had traffic."));
    pieces::card("All statements", html! { (table) @if let Some(notice) = purged_statements { (notice) } })
}

/// Each kind of `line` is the same traffic in another way: in all, by package, by rating group, or by time.
pub fn download(History { statement, usage, .. }: &History, clock: &Clock) -> Download {
    let period = times_of(statement);
    let row = |line: &str, name: String, times: &Range<Stamp>, octets: [Option<u64>; 3]| {
        let names = [statement.user.clone(), line.into(), name].map(Value::Text);
        let octets = octets.map(|own| own.map_or(Value::Null, |own| Value::Integer(own.into())));
        names.into_iter().chain([times.start, times.end].map(Value::Time)).chain(octets).collect()
    };
    let both = |upload: u64, download: u64| [upload, download, upload.saturating_add(download)].map(Some);

    let state = if statement.closed { "closed" } else { "open" };
    let mut rows = vec![row("total", state.into(), &period, both(statement.upload_octets, statement.download_octets))];
    if statement.free_octets > 0 {
        rows.push(row("free", String::new(), &period, [None, None, Some(statement.free_octets)]));
    }
    for own in &statement.packages {
        rows.push(row(
            "package",
            own.package.clone().unwrap_or_default(),
            &period,
            both(own.upload_octets, own.download_octets),
        ));
    }
    for own in &statement.rating_groups {
        let line = if own.free { "free_rating_group" } else { "rating_group" };
        rows.push(row(line, own.group.0.to_string(), &period, both(own.upload.octets, own.download.octets)));
    }
    for own in usage.iter().filter(|own| period.start <= own.times.start && own.times.end <= period.end) {
        rows.push(row("usage", String::new(), &own.times, both(own.usage.upload.octets, own.usage.download.octets)));
    }
    for gap in &statement.gaps {
        rows.push(row("gap", gap.cause.clone(), &(gap.from.into()..gap.to.into()), [None; 3]));
    }
    let is_from_midnight = clock.day(period.start).start == period.start;
    let start = clock.format(period.start, if is_from_midnight { "%Y-%m-%d" } else { "%Y-%m-%dT%H%M%S" });
    Download {
        name: vec!["statement".into(), statement.user.clone(), start],
        header: COLUMNS.map(String::from).into(),
        rows,
    }
}

fn href(path: &str, statement: &StatementView) -> String {
    link(path, [("user", statement.user.clone()), ("period", exact(statement.period_start.into()))])
}

fn state(statement: &StatementView) -> Markup {
    badge(Tone::Plain, if statement.closed { "closed" } else { "so far" })
}

fn rating_groups(statement: &StatementView) -> Table<'static> {
    let rows = statement.rating_groups.iter().map(|line| {
        let name = html! { "Rating group " (line.group.0) @if line.free { " " (badge(Tone::Ok, "free")) } };
        [name, octets(line.download.octets), octets(line.upload.octets)]
    });
    Table::new([Subject("By rating group"), Exact("Download"), Exact("Upload")], rows)
}

fn packages(statement: &StatementView) -> Table<'static> {
    let rows = (statement.packages.iter()).map(|own| {
        [text(own.package.as_deref().unwrap_or("No package")), octets(own.download_octets), octets(own.upload_octets)]
    });
    Table::new([Subject("By package"), Exact("Download"), Exact("Upload")], rows)
}

fn gaps(gaps: &[StatementGap], clock: &Clock) -> Markup {
    let rows = gaps.iter().map(|gap| {
        let cause =
            serde_json::from_value::<GapCause>(gap.cause.clone().into()).map_or(&*gap.cause, |own| gap_cause(own));
        let cause = html! { (cause) @if let Some(source) = &gap.source { " " small { "at " (text(source)) } } };
        [cause, clock.time(gap.from), clock.time(gap.to)]
    });
    html! {
        (Notice::new(Tone::Degraded, html! { "This period touches " (plural(gaps.len(), "gap")) ", in which traffic may not have been counted." }))
        (Table::new([Subject("Gap"), Text("From"), Text("To")], rows).scrolling())
    }
}
