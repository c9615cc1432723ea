//! The page on traffic: a range, the chart, and tables whose names lead further in.

use std::ops::Range;

use analytics::report::{AnomalyRecord, Calendar, Level, ReportError};
use axum::extract::Query;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use maud::{Markup, html};
use serde::Deserialize;
use storage::export::traffic::{Dimension, Series, TrafficQuery, TrafficTables};
use storage::export::{Filter, Reader};
use types::{Stamp, show_rate};

use super::chart::Chart;
use super::frame::{self, Section, Text, card, choices, clock, link, octets, share, table, text};
use super::viewer::Viewer;
use crate::api::extract::Options;
use crate::api::{Failure, TrafficOptions, TrafficReport};

const DAY: u32 = 86_400;
const RANGES: [(&str, &str, u32); 4] =
    [("day", "Day", DAY), ("week", "Week", 7 * DAY), ("month", "Month", 30 * DAY), ("year", "Year", 365 * DAY)];
const DIMENSIONS: [(Dimension, &str); 4] = [
    (Dimension::Application, "Application"),
    (Dimension::Customer, "Customer"),
    (Dimension::Peer, "Peer"),
    (Dimension::Net, "Net"),
];
/// The finest level that has no more steps than this draws the chart.
const MAX_POINTS: u32 = 800;
const TABLE_ROWS: usize = 12;
const MAX_ANOMALIES: usize = 200;

/// The page's address.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct View {
    range: Option<String>,
    from: Option<String>,
    to: Option<String>,
    stack: Option<Dimension>,
    customer: Option<String>,
    peer: Option<String>,
    application: Option<String>,
    net: Option<String>,
}

pub async fn page(Viewer(control): Viewer, view: Options<View>) -> Response {
    let content = async {
        let Query(view) = view?;
        let is_on = control.reports.settings().stages.traffic.is_on;
        let own = view.clone();
        control.refresh_reports().await;
        let drawn = control.read_reports(move |reader, calendar, now| own.draw(reader, calendar, now, is_on)).await;
        Ok::<_, Failure>(drawn.unwrap_or_else(|failure| html! { (view.controls(None)) (frame::trouble(&failure)) }))
    };
    frame::page(&control, Section::Traffic, "Traffic", content.await)
}

/// What the chart shows.
pub async fn csv(Viewer(control): Viewer, view: Options<View>) -> Result<Response, Failure> {
    let Query(view) = view?;
    let written = control.read_reports(move |reader, calendar, now| {
        let question = view.question(reader, calendar, now)?;
        let report = TrafficReport::new(&question, |question| reader.traffic(question, calendar, now))?;
        let header = report.columns().into_iter().map(|column| column.name).collect();
        let rows =
            report.rows.iter().map(|row| report.values(row).iter().map(|value| value.cell(&calendar.0)).collect());
        let mut writer = csv::Writer::from_writer(Vec::new());
        [header]
            .into_iter()
            .chain(rows)
            .try_for_each(|row: Vec<String>| writer.write_record(row))
            .map_err(|error| ReportError(error.to_string()))?;
        writer.into_inner().map_err(|error| ReportError(error.to_string()))
    });
    let headers =
        [(CONTENT_TYPE, "text/csv; charset=utf-8"), (CONTENT_DISPOSITION, "attachment; filename=\"traffic.csv\"")];
    Ok((headers, written.await?).into_response())
}

impl View {
    fn question(
        &self,
        tables: &dyn TrafficTables,
        calendar: &Calendar,
        now: Stamp,
    ) -> Result<TrafficQuery, ReportError> {
        let typed = |text: &Option<String>| text.clone().filter(|text| !text.trim().is_empty());
        let Self { customer, peer, application, net, .. } = self.clone();
        let options = TrafficOptions {
            from: typed(&self.from),
            to: typed(&self.to),
            customer,
            peer,
            application,
            net,
            ..Default::default()
        };
        let TrafficQuery { times: Range { mut start, end }, only, .. } = options.question(calendar, now)?;
        if options.from.is_none() {
            let seconds = RANGES.iter().find(|own| Some(own.0) == self.range.as_deref()).map_or(DAY, |own| own.2);
            start = Stamp(end.0.saturating_sub(seconds));
        }
        let fits = |(level, seconds): &(Level, u32)| {
            (end.0 - start.0) / seconds <= MAX_POINTS && tables.kept_from(*level, now) <= start
        };
        let step = [(Level::Slice, 300), (Level::Hour, 3600), (Level::Day, DAY)].into_iter().find(fits);
        Ok(TrafficQuery {
            times: start..end,
            by: vec![self.stack()],
            only,
            step: Some(step.map_or(Level::Month, |own| own.0)),
        })
    }

    fn draw(&self, reader: &mut Reader, calendar: &Calendar, now: Stamp, is_on: bool) -> Result<Markup, ReportError> {
        let question = self.question(reader, calendar, now)?;
        let series = reader.traffic(&question, calendar, now)?;
        let times = series.edges[0]..series.edges[series.edges.len() - 1];
        if series.rows.is_empty() {
            return Ok(html! {
                (self.controls(Some((calendar, &times))))
                p.empty.card {
                    @if is_on { "No such traffic is recorded. Choose another range, or look on the overview whether flows arrive." }
                    @else { "Traffic slices are off. Set " code { "traffic.enabled = true" } ", and name the customers in " code { "[[customer]]" } " tables." }
                }
            });
        }
        let anomalies = self.anomalies(reader, &times)?;
        let deeper = |dimension: Dimension, name: &str| {
            (name != "other").then(|| self.narrowed(dimension, Some(name)).href("/traffic"))
        };
        let chart =
            Chart { series: &series, calendar, now, anomalies: &anomalies, link: &|name| deeper(self.stack(), name) };
        let mut tables = Vec::new();
        for (dimension, title) in [DIMENSIONS[1], DIMENSIONS[2], DIMENSIONS[0], DIMENSIONS[3]] {
            let sums = TrafficQuery { times: times.clone(), by: vec![dimension], step: None, ..question.clone() };
            tables.push(card(
                &format!("By {}", title.to_lowercase()),
                breakdown(title, &reader.traffic(&sums, calendar, now)?, |name| deeper(dimension, name)),
            ));
        }
        let step = question.step.map_or("", |level| ["5 minutes", "hour", "day", "month"][level as usize]);
        Ok(html! {
            (self.controls(Some((calendar, &times))))
            section.card {
                .heading {
                    h2 { "Mean rate per " (step) ", by " (self.stack().name()) }
                    a href=(self.href("/traffic.csv")) download { "Download CSV" }
                }
                (chart)
            }
            @if !anomalies.is_empty() { (card("Anomalies", self.list(&anomalies, calendar))) }
            .columns { @for table in tables { (table) } }
        })
    }

    /// Those that bear on what is shown, the latest first.
    fn anomalies(&self, reader: &Reader, times: &Range<Stamp>) -> Result<Vec<AnomalyRecord>, ReportError> {
        let mut found = std::collections::VecDeque::new();
        let chosen = [("customer", &self.customer), ("application", &self.application)];
        reader.anomalies(&Filter { from: Some(times.start), to: Some(times.end), ..Filter::default() }, |anomaly| {
            let is_chosen = |(dimension, name): &(&str, &Option<String>)| {
                *dimension == anomaly.dimension && name.as_ref() == Some(&anomaly.name)
            };
            if chosen.iter().all(|(_, name)| name.is_none()) || chosen.iter().any(is_chosen) {
                found.push_front(anomaly);
                found.truncate(MAX_ANOMALIES);
            }
            Ok::<_, ReportError>(())
        })?;
        Ok(found.into())
    }

    fn list(&self, anomalies: &[AnomalyRecord], calendar: &Calendar) -> Markup {
        let rows = anomalies.iter().take(TABLE_ROWS / 2).map(|anomaly| {
            let start = anomaly.period_start.0;
            let [from, to] =
                [start.saturating_sub(7200), start.saturating_add(7200)].map(|own| Some(format!("@{own}")));
            let around = Self {
                from,
                to,
                range: None,
                ..self.narrowed(anomaly.dimension.parse().unwrap_or(Dimension::Customer), Some(&anomaly.name))
            };
            vec![
                text(clock(calendar, anomaly.period_start, "%a %-d %b, %H:%M")),
                html! { (anomaly.dimension) " " a href=(around.href("/traffic")) { (Text(&anomaly.name)) } },
                text(format!("{} {}", show_rate(anomaly.rate), anomaly.direction)),
                text(show_rate(anomaly.usual_rate)),
            ]
        });
        table(&["Slice", "Of", ">Rate?", ">Usual?"], rows, html! {})
    }

    fn controls(&self, shown: Option<(&Calendar, &Range<Stamp>)>) -> Markup {
        let is_typed = [&self.from, &self.to].iter().any(|own| own.as_ref().is_some_and(|text| !text.is_empty()));
        let ranges = RANGES.map(|(key, name, _)| {
            let view = Self { range: Some(key.into()), from: None, to: None, ..self.clone() };
            (name, view.href("/traffic"), !is_typed && self.range.as_deref().unwrap_or("day") == key)
        });
        let stacks = DIMENSIONS
            .map(|(own, name)| (name, Self { stack: Some(own), ..self.clone() }.href("/traffic"), own == self.stack()));
        let value = |edge: fn(&Range<Stamp>) -> Stamp| {
            shown.map(|(calendar, times)| clock(calendar, edge(times), "%Y-%m-%dT%H:%M"))
        };
        let kept = Self { range: None, from: None, to: None, ..self.clone() };
        html! {
            .controls {
                (choices("Last", ranges))
                form.range {
                    @for (name, value) in kept.parameters() { input type="hidden" name=(name) value=(value); }
                    label { "From" input type="datetime-local" name="from" value=[value(|times| times.start)]; }
                    label { "to" input type="datetime-local" name="to" value=[value(|times| times.end)]; }
                    button { "Show" }
                }
                (choices("Stack by", stacks))
            }
            @if DIMENSIONS.iter().any(|(own, _)| self.chosen(*own).is_some()) {
                nav.filters aria-label="Selection" {
                    span { "Only" }
                    @for (dimension, _) in DIMENSIONS {
                        @if let Some(name) = self.chosen(dimension) {
                            a href=(self.narrowed(dimension, None).href("/traffic")) title="Remove this selection" {
                                (dimension.name()) " " b { (Text(name)) } span aria-hidden="true" { " ✕" }
                            }
                        }
                    }
                }
            }
        }
    }

    /// Without a choice it is the first dimension that is not down to one value.
    fn stack(&self) -> Dimension {
        let open = DIMENSIONS.into_iter().map(|own| own.0).find(|own| self.chosen(*own).is_none());
        self.stack.or(open).unwrap_or(Dimension::Application)
    }

    fn chosen(&self, dimension: Dimension) -> Option<&str> {
        [&self.customer, &self.peer, &self.application, &self.net].get(dimension as usize)?.as_deref()
    }

    fn narrowed(&self, dimension: Dimension, name: Option<&str>) -> Self {
        let mut view = Self { stack: self.stack.filter(|own| *own != dimension), ..self.clone() };
        if let Some(place) = [&mut view.customer, &mut view.peer, &mut view.application, &mut view.net]
            .into_iter()
            .nth(dimension as usize)
        {
            *place = name.map(String::from);
        }
        view
    }

    fn parameters(&self) -> impl Iterator<Item = (&str, &str)> {
        let times = [("range", &self.range), ("from", &self.from), ("to", &self.to)]
            .map(|(name, value)| (name, value.as_deref()));
        let all = times
            .into_iter()
            .chain([("stack", self.stack.map(Dimension::name))])
            .chain(DIMENSIONS.map(|(own, _)| (own.name(), self.chosen(own))));
        all.filter_map(|(name, value)| Some((name, value?)))
    }

    fn href(&self, path: &str) -> String {
        link(path, self.parameters())
    }
}

fn breakdown(title: &str, series: &Series, deeper: impl Fn(&str) -> Option<String>) -> Markup {
    let totals = series.totals();
    let whole = totals.iter().map(|(_, volume)| volume.total()).fold(0, u64::saturating_add);
    let rows = totals.iter().take(TABLE_ROWS).map(|(names, volume)| {
        let name = names.concat();
        let name =
            html! { @if let Some(href) = deeper(&name) { a href=(href) { (Text(&name)) } } @else { (Text(&name)) } };
        vec![name, octets(volume.inbound), octets(volume.outbound), share(volume.total(), whole)]
    });
    html! {
        (table(&[title, ">In", ">Out", "Share"], rows, html! {}))
        @if totals.len() > TABLE_ROWS { p.footnote { "And " (totals.len() - TABLE_ROWS) " more; " code { "flowtally report traffic" } " has all." } }
    }
}
