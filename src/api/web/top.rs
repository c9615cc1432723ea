//! The ranking of subscribers.

use std::ops::Range;

use analytics::report::{Metric, Period, ReportError, Role, TopRecord, When};
use axum::extract::Query;
use axum::response::Response;
use engine::{GapCause, GapView};
use maud::{Markup, Render, html};
use serde::Deserialize;
use storage::export::{Filter, Reader, StatementFilter};
use types::Stamp;

use super::clock::{Clock, DAY, exact};
use super::frame::{self, Section};
use super::notice::{Notice, Tone};
use super::pieces::{badge, bar, card_with_actions, choices, link, number, octets, text};
use super::table::Column::{Exact, Number, Subject};
use super::table::Table;
use super::time_range::{DATE, DATE_AND_TIME, time_field, time_form};
use super::viewer::Viewer;
use crate::api::Failure;
use crate::api::extract::Options;

const METRICS: [(Metric, &str); 4] = [
    (Metric::Total, "Total"),
    (Metric::Download, "Download"),
    (Metric::Upload, "Upload"),
    (Metric::Sessions, "Sessions"),
];
/// Of a billing period, whose ranking is made when it is asked for.
const PLACES: usize = 100;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Choice {
    cycle: String,
    by: String,
    /// A date or a time. Without it, the latest cycle is shown.
    at: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Cycle {
    Ranked(Role, Period),
    Billing,
}

#[derive(Clone)]
struct View {
    cycle: Cycle,
    metric: Metric,
    at: Option<When>,
    clock: Clock,
}

struct Ranking {
    places: Vec<TopRecord>,
    times: Range<Stamp>,
    is_open: bool,
    is_purged: bool,
    /// The cycles on either side of it, whether or not they have a ranking.
    earlier: Range<Stamp>,
    later: Range<Stamp>,
}

pub async fn page(viewer: Viewer, choice: Options<Choice>) -> Response {
    let content = async {
        let Query(choice) = choice?;
        let cycles = cycles(&viewer);
        let cycle = cycles.iter().find(|own| own.key() == choice.cycle);
        let cycle =
            cycle.or(cycles.iter().find(|own| own.key() == Role::Long.name())).copied().unwrap_or(Cycle::Billing);
        let metric = cycle.metrics().find(|(own, _)| own.name() == choice.by).map_or(Metric::Total, |(own, _)| own);
        let at = Some(choice.at.trim()).filter(|at| !at.is_empty()).map(|at| viewer.clock.parse(at)).transpose();
        let view = View { cycle, metric, at: at.as_ref().ok().copied().flatten(), clock: viewer.clock.clone() };
        let ranking = match at {
            Ok(_) => read(&viewer, &view).await,
            Err(failure) => Err(failure),
        };
        let date = ranking.as_ref().map_or(choice.at.clone(), |own| view.field_value(&own.times));
        let gaps = viewer.gaps().await.unwrap_or_default();
        Ok(html! {
            (view.controls(&cycles, &date))
            @if cycles == [Cycle::Billing] {
                (Notice::new(Tone::Plain, html! { "Other rankings are off. Set " code { "reports.top.count" } " above 0." }))
            } @else if choice.cycle == Role::Peak.name() && cycle.key() != choice.cycle {
                (Notice::new(Tone::Plain, html! { "Peak hours are not ranked. Set " code { "reports.top.peak_hours" } "." }))
            }
            @match ranking {
                Ok(ranking) => (view.card(&viewer, &ranking, &gaps)),
                Err(failure) => (Notice::of_failure(&failure)),
            }
        })
    };
    frame::page(&viewer, Section::Top, "Top subscribers", content.await)
}

fn cycles(viewer: &Viewer) -> Vec<Cycle> {
    let settings = viewer.reports.settings();
    let ranked = settings.stages.periods.iter().filter(|(role, _)| *role != Role::Usage);
    ranked.map(|(role, period)| Cycle::Ranked(*role, *period)).chain([Cycle::Billing]).collect()
}

async fn read(viewer: &Viewer, view: &View) -> Result<Ranking, Failure> {
    viewer.refresh_reports().await;
    let view = view.clone();
    viewer.read_reports(move |reader, _, _| view.read(reader)).await
}

impl Cycle {
    fn key(self) -> &'static str {
        match self {
            Self::Ranked(role, _) => role.name(),
            Self::Billing => "period",
        }
    }

    fn name(self) -> String {
        match self {
            Self::Ranked(Role::Peak, period) => format!("peak hours, {period}"),
            Self::Ranked(_, period) => period.to_string(),
            Self::Billing => "billing period".into(),
        }
    }

    /// Statements count no sessions.
    fn metrics(self) -> impl Iterator<Item = (Metric, &'static str)> {
        METRICS.into_iter().filter(move |(metric, _)| self != Self::Billing || *metric != Metric::Sessions)
    }

    fn table(self) -> &'static str {
        if self == Self::Billing { "statements" } else { "top" }
    }
}

impl View {
    fn read(&self, reader: &Reader) -> Result<Ranking, ReportError> {
        let around = |when| self.cycle_at(reader, when);
        let mut times = around(self.at.unwrap_or(instant(self.clock.now)));
        let rows = match self.cycle {
            Cycle::Billing => {
                let named = if times.contains(&self.clock.now) { second(self.clock.now) } else { times.clone() };
                let wanted = StatementFilter { filter: Filter::overlapping(&named), is_named_period: true };
                reader.rank_statements(&wanted, self.metric, PLACES)?
            }
            Cycle::Ranked(role, _) => {
                let filter = self.at.map(|_| Filter::overlapping(&times)).unwrap_or_default();
                let mut rows = Vec::new();
                reader.top(role, self.metric, &filter, |place, is_open| {
                    rows.push((place, is_open));
                    Ok::<_, ReportError>(())
                })?;
                // Changed settings, or a wrong clock, can leave several in one cycle's time.
                let first = rows.first().map(|(first, _)| first.period_start..first.period_end);
                times = first.unwrap_or(times);
                rows.retain(|(place, _)| place.period_start == times.start);
                rows
            }
        };
        let (earlier, later) = match self.cycle {
            Cycle::Ranked(Role::Peak, _) => {
                let day = self.clock.day(times.start);
                let date = |stamp| When { start: self.clock.day(stamp).start, end: self.clock.day(stamp).end };
                (around(date(day.start.second_before())), around(date(day.end)))
            }
            _ => (around(instant(times.start.second_before())), around(instant(times.end))),
        };
        Ok(Ranking {
            is_open: rows.iter().any(|(_, is_open)| *is_open),
            is_purged: reader.kept(self.cycle.table())?.limit_passed_by(Some(times.start), self.clock.now).is_some(),
            places: rows.into_iter().map(|(place, _)| place).collect(),
            times,
            earlier,
            later,
        })
    }

    /// For a date, and for a time outside them, the peak hours are those that begin on that day.
    fn cycle_at(&self, reader: &Reader, when: When) -> Range<Stamp> {
        let calendar = &self.clock.calendar;
        let (start, end) = match self.cycle {
            Cycle::Billing => reader.billing_periods(calendar.clone()).around(None, when.start),
            Cycle::Ranked(_, period @ Period::Hours(first, _))
                if when.start < when.end || !calendar.covers(period, when.start) =>
            {
                let date = calendar.0.to_datetime(when.start.into()).date();
                calendar
                    .around(period, calendar.0.to_timestamp(date.to_datetime(first)).map_or(when.start, Stamp::from))
            }
            Cycle::Ranked(_, period) => calendar.around(period, when.start),
        };
        start..end
    }

    /// A date where that names the cycle, so that another cycle or metric keeps to the day.
    fn field_value(&self, times: &Range<Stamp>) -> String {
        let is_by_date = matches!(self.cycle, Cycle::Ranked(Role::Peak, _)) || times.end.0 - times.start.0 > DAY / 2;
        self.clock.format(times.start, if is_by_date { DATE } else { DATE_AND_TIME })
    }

    fn href(&self, cycle: Cycle, metric: Metric, at: Option<&str>) -> String {
        link(
            Section::Top.path(),
            [("cycle", cycle.key()), ("by", metric.name())].into_iter().chain(at.map(|at| ("at", at))),
        )
    }

    fn controls(&self, cycles: &[Cycle], date: &str) -> Markup {
        let at = self
            .at
            .map(|when| if when.start < when.end { self.clock.format(when.start, DATE) } else { exact(when.start) });
        let names: Vec<String> = cycles.iter().map(|cycle| cycle.name()).collect();
        let per = (cycles.iter().zip(&names))
            .map(|(own, name)| (name.as_str(), self.href(*own, self.metric, at.as_deref()), *own == self.cycle));
        let by = self
            .cycle
            .metrics()
            .map(|(own, name)| (name, self.href(self.cycle, own, at.as_deref()), own == self.metric));
        let kept = [("cycle", self.cycle.key().into()), ("by", self.metric.name().into())];
        let form = time_form(Section::Top.path(), &kept, time_field("On", "at", date));
        html! { .controls { (choices("Per", per)) (choices("By", by)) (form) } }
    }

    fn card(&self, viewer: &Viewer, ranking: &Ranking, gaps: &[GapView]) -> Markup {
        let Ranking { times, earlier, later, is_open, .. } = ranking;
        let step = |times: &Range<Stamp>| {
            let is_date = self.field_value(times) == self.clock.format(times.start, DATE);
            self.href(
                self.cycle,
                self.metric,
                Some(&if is_date { self.field_value(times) } else { exact(times.start) }),
            )
        };
        let title = html! { (self.clock.period(times)) @if *is_open { " " (badge(Tone::Plain, "so far")) } };
        let steps = html! {
            a href=(step(earlier)) { "← Earlier" }
            @if later.start <= self.clock.now { a href=(step(later)) { "Later →" } }
            @if self.at.is_some() { a href=(self.href(self.cycle, self.metric, None)) { "Latest" } }
        };
        let content = html! {
            (self.table(ranking).or(Notice::new(Tone::Plain, self.why_empty(viewer, ranking, gaps))))
            @if let Some(first) = ranking.places.first().filter(|_| *is_open) {
                p.footnote { "Sessions that are still running count up to " (self.clock.time(first.origin.arrived)) " or later." }
            }
            @if let Some(notice) = Notice::of_gaps(gaps, &Filter::overlapping(times), &self.clock) { (notice) }
        };
        card_with_actions(title, steps, content)
    }

    /// The figure that it ranks by comes first.
    fn table(&self, Ranking { places, times, .. }: &Ranking) -> Table<'static> {
        let mut metrics: Vec<(Metric, &str)> = self.cycle.metrics().collect();
        metrics.sort_by_key(|(metric, _)| *metric != self.metric);
        let best = places.first().map_or(0, |first| first.figure(self.metric));
        let rows = places.iter().map(|place| {
            let own_times = place.period_start..place.period_end;
            let period = match self.cycle {
                Cycle::Billing => exact(place.period_start),
                Cycle::Ranked(..) => self.clock.format(place.period_start, DATE),
            };
            let page = link("/subscriber", [("user", place.user.clone()), ("period", period)]);
            let user = html! {
                span.place { (place.place) } " " a href=(page) { (text(&place.user)) }
                @if own_times != *times { " " small { (self.clock.period(&own_times)) } }
                (bar(place.figure(self.metric), best))
            };
            let figure =
                |metric| if metric == Metric::Sessions { number(place.sessions) } else { octets(place.figure(metric)) };
            [user].into_iter().chain(metrics.iter().map(|(metric, _)| figure(*metric))).collect::<Vec<Markup>>()
        });
        let column = |&(metric, name)| if metric == Metric::Sessions { Number(name) } else { Exact(name) };
        let columns = [Subject("Place and user")].into_iter().chain(metrics.iter().map(column));
        Table::new(columns.collect::<Vec<_>>(), rows)
    }

    fn why_empty(&self, viewer: &Viewer, Ranking { times, is_purged, .. }: &Ranking, gaps: &[GapView]) -> Markup {
        let table = self.cycle.table();
        let is_down = |gap: &GapView| {
            gap.cause == GapCause::Down && Stamp::from(gap.from) <= times.start && times.end <= gap.to.into()
        };
        if self.clock.now < times.start {
            "This time has not begun yet. Choose Earlier, or Latest.".render()
        } else if times.contains(&self.clock.now) {
            html! {
                "No traffic is recorded for it yet. A running session counts from its next reading, at the end of each "
                code { "reports.top.short" } ". The overview shows whether flows arrive."
            }
        } else if !viewer.reports.settings().is_in_database(table) {
            html! { "Past ones are not kept, because " code { "reports.skip" } " has " code { (table) } "." }
        } else if *is_purged {
            html! { "It is older than what is kept. To keep more from now on, raise " code { "reports.table_retention." (table) } "." }
        } else if gaps.iter().any(is_down) {
            "The gateway was not running for all of this time.".render()
        } else {
            "No subscriber's traffic is recorded in this time. Choose Earlier or Later, or type another date.".render()
        }
    }
}

fn instant(stamp: Stamp) -> When {
    When { start: stamp, end: stamp }
}

fn second(stamp: Stamp) -> Range<Stamp> {
    stamp..Stamp(stamp.0.saturating_add(1))
}
