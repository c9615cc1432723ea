//! The ranking of subscribers.

use analytics::report::{Calendar, Metric, ReportError, Role, TopRecord};
use axum::extract::Query;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use storage::export::{Filter, Reader};
use types::{Stamp, count};

use super::frame::{self, Section, badge, choices, clock, link, octets, share, table, text};
use super::viewer::Viewer;
use crate::api::Failure;
use crate::api::extract::Options;

const METRICS: [(Metric, &str); 4] = [
    (Metric::Total, "Total"),
    (Metric::Download, "Download"),
    (Metric::Upload, "Upload"),
    (Metric::Sessions, "Sessions"),
];

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Choice {
    cycle: String,
    by: String,
    /// The cycle around this instant; without it, the latest.
    at: Option<Stamp>,
}

pub async fn page(Viewer(control): Viewer, choice: Options<Choice>) -> Response {
    let content = async {
        let Query(Choice { cycle, by, at }) = choice?;
        let settings = control.reports.settings();
        let cycles = settings.stages.periods.iter().filter(|(role, _)| *role != Role::Usage);
        let cycles: Vec<(Role, String)> = cycles.map(|(role, period)| (*role, period.to_string())).collect();
        let role = cycles.iter().map(|own| own.0).find(|own| own.name() == cycle).unwrap_or(Role::Long);
        control.refresh_reports().await;
        let metric = Metric::ALL.into_iter().find(|own| own.name() == by).unwrap_or(Metric::Total);
        let ranking =
            control.read_reports(move |reader, calendar, _| ranking(reader, calendar, (role, metric, at))).await?;
        Ok::<_, Failure>(html! {
            .controls {
                (choices("Per", cycles.iter().map(|(own, name)| (name.as_str(), href((*own, metric, at)), *own == role))))
                (choices("By", METRICS.map(|(own, name)| (name, href((role, own, at)), own == metric))))
            }
            (ranking)
        })
    };
    frame::page(&control, Section::Top, "Top subscribers", content.await)
}

fn href((role, metric, at): (Role, Metric, Option<Stamp>)) -> String {
    let at = at.map(|stamp| stamp.0.to_string());
    link("/top", [("cycle", role.name()), ("by", metric.name())].into_iter().chain(at.as_deref().map(|at| ("at", at))))
}

fn ranking(
    reader: &Reader,
    calendar: &Calendar,
    (role, metric, at): (Role, Metric, Option<Stamp>),
) -> Result<Markup, ReportError> {
    let filter = Filter { from: at, to: at.map(|at| Stamp(at.0.saturating_add(1))), ..Filter::default() };
    let mut places = Vec::<TopRecord>::new();
    let mut is_open = false;
    reader.top(role, metric, &filter, |place, open| {
        is_open = open;
        places.push(place);
        Ok::<_, ReportError>(())
    })?;
    let figure = |place: &TopRecord| place.figure(metric);
    let rows = places.iter().map(|place| {
        let volumes = [place.upload_octets, place.download_octets, place.figure(Metric::Total)].map(octets);
        let rest = [text(count(place.sessions)), share(figure(place), places.first().map_or(0, figure))];
        [text(place.place), frame::user(&place.user)].into_iter().chain(volumes).chain(rest).collect()
    });
    let empty = html! {
        "There is no such ranking. Sessions are ranked once they have ended or a cycle has, while "
        code { "reports.top.count" } " is above 0."
    };
    // Peak hours have gaps between them, so theirs is a step of a day.
    let step = |first: &TopRecord, is_later: bool| match (role, is_later) {
        (Role::Peak, false) => {
            first.period_end.0.saturating_sub(86_400 + 3601).max(first.period_start.0.saturating_sub(86_400))
        }
        (Role::Peak, true) => {
            first.period_end.0.saturating_add(86_400 - 3601).max(first.period_start.0.saturating_add(86_400))
        }
        (_, false) => first.period_start.0.saturating_sub(1),
        (_, true) => first.period_end.0,
    };
    Ok(html! {
        section.card {
            @if let Some(first) = places.first() {
                .heading {
                    h2 {
                        (clock(calendar, first.period_start, "%a %-d %b, %H:%M")) " to " (clock(calendar, first.period_end, "%a %-d %b, %H:%M %Z"))
                        @if is_open { " " (badge("plain", "so far")) }
                    }
                    span {
                        a href=(href((role, metric, Some(Stamp(step(first, false)))))) { "← Earlier" }
                        @if !is_open { " " a href=(href((role, metric, Some(Stamp(step(first, true)))))) { "Later →" } }
                    }
                }
            } @else if at.is_some() { p { a href=(href((role, metric, None))) { "Go to the latest" } } }
            (table(&[">Place", "User", ">Upload?", ">Download?", ">Total", ">Sessions?", ""], rows, empty))
        }
    })
}
