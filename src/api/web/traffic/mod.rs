//! The page on traffic: a range, the chart, and tables whose names lead further in.

mod anomalies;
mod chart;
mod colours;
mod tables;
mod view;

use std::ops::Range;

use analytics::report::{Level, ReportError};
use axum::extract::Query;
use axum::response::Response;
use engine::{GapCause, GapView};
use maud::{Markup, html};
use storage::export::traffic::{Series, TrafficQuery};
use storage::export::{Filter, Reader};
use types::Stamp;

use self::anomalies::Anomalies;
use self::chart::{Chart, Shade};
use self::colours::Colours;
use self::view::View;
use super::clock::Clock;
use super::download::{self, Download};
use super::frame::{self, Section};
use super::notice::{Notice, Tone};
use super::pieces::{card, card_with_actions};
use super::time_range::TimeRange;
use super::viewer::Viewer;
use crate::api::TrafficReport;
use crate::api::extract::Options;
use crate::net::{unix_millis, unix_stamp};

/// What the page is drawn from, beside the reports.
struct Page {
    view: View,
    clock: Clock,
    gaps: Vec<GapView>,
    are_slices_on: bool,
    /// Up to when the reports have the traffic, in Unix milliseconds; `None` if they are behind.
    counted_until: Option<u64>,
}

pub async fn page(viewer: Viewer, view: Options<View>) -> Response {
    let content = async {
        let Query(view) = view?;
        let counted_until = viewer.refresh_reports_now(false, None).await.then(unix_millis);
        let page = Page {
            view: view.clone(),
            clock: Clock { now: unix_stamp(), ..viewer.clock.clone() },
            gaps: viewer.gaps().await.unwrap_or_default(),
            are_slices_on: viewer.reports.settings().stages.traffic.is_on,
            counted_until,
        };
        let drawn = viewer.read_reports(move |reader, _, _| page.draw(reader)).await;
        Ok(drawn
            .unwrap_or_else(|failure| html! { (view.controls(None, &viewer.clock)) (Notice::of_failure(&failure)) }))
    };
    frame::page(&viewer, Section::Traffic, "Traffic", content.await)
}

/// What the chart shows.
pub async fn csv(viewer: Viewer, view: Options<View>) -> Response {
    let download = async {
        let Query(view) = view?;
        viewer.refresh_reports_now(false, None).await;
        let clock = viewer.clock.clone();
        viewer
            .read_reports(move |reader, calendar, now| {
                let question = view.question(reader, &clock)?;
                let report = TrafficReport::new(&question, |question| reader.traffic(question, calendar, now))?;
                let [from, to] = [report.from, report.to].map(|time| clock.format(time.into(), "%Y-%m-%dT%H%M"));
                let name = [format!("traffic-by-{}", view.stack().name())].into_iter();
                Ok(Download {
                    name: name
                        .chain(question.only.into_iter().map(|(_, name)| name))
                        .chain([from, "to".into(), to])
                        .collect(),
                    header: report.columns().into_iter().map(|column| column.name).collect(),
                    rows: report.rows.iter().map(|row| report.values(row)).collect(),
                })
            })
            .await
    };
    download::respond(download.await, &viewer.clock)
}

impl Page {
    fn draw(&self, reader: &mut Reader) -> Result<Markup, ReportError> {
        let Self { view, clock, .. } = self;
        let question = view.question(reader, clock)?;
        let series = reader.traffic(&question, &clock.calendar, clock.now)?;
        let times = times_of(&series);
        let shown = Filter::overlapping(&times);
        let off: Vec<Range<Stamp>> =
            reader.slices_off().iter().filter(|off| shown.overlaps(off.start, off.end)).cloned().collect();
        let top = html! {
            (view.controls(Some(&shown), clock))
            @if let Some(notice) = self.slices_off(&off) { (notice) }
            @if self.counted_until.is_none() {
                (Notice::new(Tone::Degraded, html! { "The reports are behind, so the latest traffic may be missing; see " code { "flowtally output list" } "." }))
            }
        };
        if series.rows.is_empty() {
            return Ok(html! { (top) @if self.are_slices_on { (self.no_traffic()) } });
        }

        let question = TrafficQuery { times: times.clone(), ..question };
        let anomalies = Anomalies::read(reader, &question, clock)?;
        let chart = Chart {
            series: &series,
            clock,
            counted_until: self.counted_until.unwrap_or_else(unix_millis),
            colours: Colours::read(reader, view.stack(), clock),
            anomalies: &anomalies.shown,
            shades: self.shades(&off, &shown),
            link: &|name| view.deeper(view.stack(), name),
        };
        let step = ["5 minutes", "hour", "day", "month"][question.step.unwrap_or(Level::Slice) as usize];
        let title = html! { "Mean rate per " (step) ", by " (view.stack().name()) };
        let file = View { times: TimeRange::between(&times), step: question.step, ..view.clone() };
        let download = html! { a href=(file.href("/traffic.csv")) download { "Download CSV" } };
        Ok(html! {
            (top)
            (card_with_actions(title, download, html! { (tables::totals(&series)) (chart) }))
            @if let Some(notice) = Notice::of_gaps(&self.gaps, &shown, clock) { (notice) }
            @if !anomalies.shown.is_empty() { (card("Anomalies", anomalies.table(view, clock))) }
            .columns { @for card in tables::breakdowns(reader, &question, view, clock)? { (card) } }
            (tables::by_day(&series, clock))
        })
    }

    fn slices_off(&self, off: &[Range<Stamp>]) -> Option<Notice> {
        let body = match off.last() {
            _ if !self.are_slices_on => html! {
                "Traffic slices are off" @if let Some(last) = off.last() { " since " (self.clock.time(last.start)) }
                ", so nothing is recorded for this page. Billing does not depend on them. Set "
                code { "traffic.enabled = true" } ", and name the customers in " code { "[[customer]]" } " tables."
            },
            Some(last) => html! {
                "Traffic slices were turned off from " (self.clock.time(last.start)) " to " (self.clock.time(last.end.min(self.clock.now)))
                @if off.len() > 1 { ", and earlier too" } ". That was no outage, and billing went on."
            },
            None => return None,
        };
        Some(Notice::new(Tone::Plain, body))
    }

    fn no_traffic(&self) -> Notice {
        let advice = match self.view.selection().is_empty() {
            true => {
                "No traffic is recorded in this time. Choose another range, or look on the overview whether flows arrive."
            }
            false => "This selection has no traffic in this time. Remove a part of it, or choose another range.",
        };
        Notice::new(Tone::Plain, advice)
    }

    fn shades(&self, off: &[Range<Stamp>], shown: &Filter) -> Vec<Shade> {
        let off = off.iter().map(|times| Shade { times: times.clone(), class: "off", label: "slices off" });
        let down = self.gaps.iter().filter(|gap| gap.cause == GapCause::Down);
        let down =
            down.map(|gap| Shade { times: gap.from.into()..gap.to.into(), class: "down", label: "gateway down" });
        off.chain(down.filter(|shade| shown.overlaps(shade.times.start, shade.times.end))).collect()
    }
}

fn times_of(series: &Series) -> Range<Stamp> {
    let edge = |edge: Option<&Stamp>| edge.copied().unwrap_or_default();
    edge(series.edges.first())..edge(series.edges.last())
}
