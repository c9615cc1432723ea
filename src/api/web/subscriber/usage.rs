//! A subscriber's usage from day to day, as bars and as exact figures.

use std::ops::Range;

use maud::{Markup, html};
use types::{Stamp, Usage, count, size};

use super::history::{History, UsagePeriod};
use crate::api::web::axis::TimeAxis;
use crate::api::web::clock::Clock;
use crate::api::web::notice::{Notice, Tone};
use crate::api::web::pieces::{self, badge, octets};
use crate::api::web::table::Column::{Exact, Remark, Subject};
use crate::api::web::table::Table;

/// A month of quarters of an hour.
const MAX_ROWS: usize = 3000;

pub fn card(History { usage, usage_times, purged_usage, .. }: &History, clock: &Clock) -> Markup {
    let content = html! {
        @if usage.is_empty() {
            (Notice::new(Tone::Plain, "No usage is recorded in this time."))
        } @else {
            (chart(&days(usage, clock), &TimeAxis { times: usage_times.clone(), clock }))
            (table(usage, clock))
        }
        @if usage.len() > MAX_ROWS {
            (Notice::new(Tone::Plain, html! { "These are the latest " (count(MAX_ROWS)) " rows. The statement's CSV has all." }))
        }
        @if let Some(notice) = purged_usage { (notice) }
    };
    pieces::card(html! { "Daily usage, " (clock.period(usage_times)) }, content)
}

/// Periods that are longer than a day stay as they are.
fn days(periods: &[UsagePeriod], clock: &Clock) -> Vec<(Range<Stamp>, Usage)> {
    let mut days: Vec<(Range<Stamp>, Usage)> = Vec::new();
    for UsagePeriod { times, usage, .. } in periods {
        let day = clock.day(times.start);
        match days.last_mut() {
            Some((last, sum)) if times.end <= last.end => *sum += *usage,
            _ => days.push((day.start..day.end.max(times.end), *usage)),
        }
    }
    days
}

fn chart(days: &[(Range<Stamp>, Usage)], axis: &TimeAxis<'_>) -> Markup {
    let highest = days.iter().map(|(_, usage)| usage.octets()).max().unwrap_or_default();
    let height = |octets: u64| format!("height: {:.2}%", 100.0 * octets as f64 / highest.0.max(1) as f64);
    html! {
        figure.chart.daily role="img" aria-label="The usage of each day. The table below has its figures." {
            .rates { span style="top: 0" { (size(highest)) } span style="top: 100%" { "0" } }
            .bars {
                @for (day, usage) in days {
                    div style=(axis.place(day)) title={ (axis.clock.period(day)) ": " (size(usage.octets())) } {
                        span.colour-1 style=(height(usage.upload.octets)) {}
                        span.colour-0 style=(height(usage.download.octets)) {}
                    }
                }
            }
            (axis)
            figcaption { span { i.colour-0 {} "Download" } span { i.colour-1 {} "Upload" } }
        }
    }
}

fn table(periods: &[UsagePeriod], clock: &Clock) -> Table<'static> {
    let has_groups = periods.iter().any(|period| !period.groups.is_empty());
    let rows = periods.iter().rev().take(MAX_ROWS).map(|UsagePeriod { times, is_open, usage, groups }| {
        [
            html! { (clock.period(times)) @if *is_open { " " (badge(Tone::Plain, "so far")) } },
            octets(usage.octets()),
            octets(usage.download.octets),
            octets(usage.upload.octets),
            html! { @for (group, usage) in groups.iter() { span.pair { b { (group.0) ":" } " " (count(usage.octets().0)) } " " } },
        ]
    });
    let mut columns = vec![Subject("Time"), Exact("Total"), Exact("Download"), Exact("Upload")];
    columns.extend(has_groups.then_some(Remark("Octets by rating group")));
    Table::new(columns, rows).scrolling()
}
