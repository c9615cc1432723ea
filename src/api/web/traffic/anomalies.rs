//! The anomalies that bear on what the traffic page shows.

use std::collections::{BTreeMap, VecDeque};

use analytics::report::{AnomalyRecord, Level, ReportError};
use analytics::traffic::{SLICE, Volume};
use maud::{Markup, html};
use storage::export::traffic::{Dimension, Series, TrafficQuery, TrafficTables};
use storage::export::{Filter, Reader};
use types::{Stamp, count, show_rate};

use super::view::View;
use crate::api::web::clock::Clock;
use crate::api::web::notice::{Notice, Tone};
use crate::api::web::pieces::text;
use crate::api::web::table::Column::{Number, Subject, Text};
use crate::api::web::table::Table;
use crate::api::web::time_range::TimeRange;

const MAX_SHOWN: usize = 500;
/// The slices before an anomaly, by which a selection's usual rate is judged.
const SLICES_BEFORE: usize = 24;
/// In seconds, on either side of an anomaly that is zoomed into.
const AROUND: u32 = 7200;

pub struct Anomalies {
    /// The latest first.
    pub shown: Vec<AnomalyRecord>,
    has_earlier: bool,
}

impl Anomalies {
    pub fn read(reader: &mut Reader, question: &TrafficQuery, clock: &Clock) -> Result<Self, ReportError> {
        let filter = Filter::overlapping(&question.times);
        let mut latest = VecDeque::new();
        reader.anomalies(&filter, |anomaly| {
            let is_anothers =
                |(own, name): &(Dimension, String)| own.name() == anomaly.dimension && *name != anomaly.name;
            if !question.only.iter().any(is_anothers) {
                latest.push_front(anomaly);
                latest.truncate(MAX_SHOWN + 1);
            }
            Ok::<_, ReportError>(())
        })?;
        let has_earlier = latest.len() > MAX_SHOWN;
        latest.truncate(MAX_SHOWN);

        // An anomaly is that of a whole customer or application. Whether a selection has a part in it, its own slices show.
        let mut selected = BTreeMap::<String, Series>::new();
        for dimension in [Dimension::Customer, Dimension::Application] {
            let starts = latest.iter().filter(|own| own.dimension == dimension.name()).map(|own| own.period_start.0);
            if let Some((first, last)) = starts.clone().min().zip(starts.max())
                && question.only.iter().any(|(own, _)| *own != dimension)
            {
                let first = Stamp(first.saturating_sub(SLICES_BEFORE as u32 * SLICE));
                let times = first.max(reader.kept_from(Level::Slice, clock.now))..Stamp(last + SLICE);
                let slices = TrafficQuery { times, by: vec![dimension], step: Some(Level::Slice), ..question.clone() };
                selected.extend(
                    reader.traffic(&slices, &clock.calendar, clock.now).map(|own| (dimension.name().into(), own)),
                );
            }
        }
        latest.retain(|anomaly| selected.get(&anomaly.dimension).is_none_or(|slices| has_part_in(slices, anomaly)));
        Ok(Self { shown: latest.into(), has_earlier })
    }

    pub fn table(&self, view: &View, clock: &Clock) -> Markup {
        let rows = self.shown.iter().map(|anomaly| {
            let start = anomaly.period_start.0;
            let times = TimeRange::between(&(Stamp(start.saturating_sub(AROUND))..Stamp(start.saturating_add(AROUND))));
            let dimension = anomaly.dimension.parse().unwrap_or(Dimension::Customer);
            let around = View { times, ..view.narrowed(dimension, Some(&anomaly.name)) };
            [
                html! { (anomaly.dimension) " " a href=(around.chart_href()) { (text(&anomaly.name)) } },
                clock.time(anomaly.period_start),
                text(format!("{} {}", show_rate(anomaly.rate), anomaly.direction)),
                text(show_rate(anomaly.usual_rate)),
            ]
        });
        html! {
            (Table::new([Subject("Of"), Text("Slice"), Number("Rate"), Number("Usual")], rows).scrolling())
            @if self.has_earlier {
                (Notice::new(Tone::Plain, html! {
                    "Only the latest " (count(MAX_SHOWN)) " were looked at. Choose a shorter range, or run "
                    code { "flowtally report anomalies" } "."
                }))
            }
        }
    }
}

/// It has if it was at twice its own usual rate, and by a twentieth of the anomaly's excess or more.
fn has_part_in(slices: &Series, anomaly: &AnomalyRecord) -> bool {
    let Some(volumes) = slices.rows.get(std::slice::from_ref(&anomaly.name)) else { return false };
    let Ok(index) = slices.edges.binary_search(&anomaly.period_start) else { return true };
    let rate = |volume: &Volume| {
        let octets = if anomaly.direction == "in" { volume.inbound } else { volume.outbound };
        octets.saturating_mul(8) / u64::from(SLICE)
    };
    let mut before: Vec<u64> = volumes.iter().take(index).rev().take(SLICES_BEFORE).map(rate).collect();
    before.sort_unstable();
    let usual = before.get(before.len() / 2).copied().unwrap_or(0);
    let rise = volumes.get(index).map_or(0, rate).saturating_sub(usual);
    rise > usual && rise >= anomaly.rate.saturating_sub(anomaly.usual_rate) / 20
}
