//! The traffic page's sums: in all, by each dimension, and by day.

use std::ops::Range;

use analytics::report::ReportError;
use analytics::traffic::Volume;
use maud::{Markup, html};
use storage::export::Reader;
use storage::export::traffic::{Series, TrafficQuery, sum};
use types::{Stamp, count, size};

use super::view::{DIMENSIONS, View};
use crate::api::web::clock::Clock;
use crate::api::web::pieces::{card, figures, octets, share, text};
use crate::api::web::table::Column::{Number, Subject};
use crate::api::web::table::Table;

const MAX_NAMES: usize = 12;

pub fn totals(series: &Series) -> Markup {
    let all = sum(&steps(series));
    figures([("Total", octets(all.total())), ("In", octets(all.inbound)), ("Out", octets(all.outbound))])
}

pub fn breakdowns(
    reader: &mut Reader,
    question: &TrafficQuery,
    view: &View,
    clock: &Clock,
) -> Result<Vec<Markup>, ReportError> {
    let mut cards = Vec::new();
    for (dimension, title) in DIMENSIONS {
        let question = TrafficQuery { by: vec![dimension], step: None, ..question.clone() };
        let series = reader.traffic(&question, &clock.calendar, clock.now)?;
        let totals = series.totals();
        let (named, rest) = totals.split_at(totals.len().min(MAX_NAMES));
        let mut rows: Vec<(Markup, Volume)> = Vec::new();
        for (names, volume) in named {
            let name = names.concat();
            rows.push((html! { a href=[view.deeper(dimension, &name)] { (text(&name)) } }, *volume));
        }
        if !rest.is_empty() {
            let name = html! { (count(rest.len())) " more" small { code { "flowtally report traffic" } " has each" } };
            rows.push((name, sum(&rest.iter().map(|(_, volume)| *volume).collect::<Vec<Volume>>())));
        }
        cards.push(card(format!("By {}", title.to_lowercase()), table(title, rows)));
    }
    Ok(cards)
}

/// The first and the last day may be only a part, and steps that are longer than a day stay as they are.
pub fn by_day(series: &Series, clock: &Clock) -> Markup {
    let mut days: Vec<(Range<Stamp>, Volume)> = Vec::new();
    for (step, volume) in series.edges.windows(2).zip(steps(series)) {
        match days.last_mut() {
            Some((day, sum)) if step[0] < clock.day(day.start).end => {
                day.end = step[1];
                *sum += volume;
            }
            _ => days.push((step[0]..step[1], volume)),
        }
    }
    let rows = days.into_iter().rev().map(|(day, volume)| (text(clock.period(&day)), volume));
    card("By day", table("Day", rows.collect()).scrolling())
}

/// The volume of all names in each step.
fn steps(series: &Series) -> Vec<Volume> {
    let mut sums = vec![Volume::default(); series.edges.len().saturating_sub(1)];
    for volumes in series.rows.values() {
        for (sum, volume) in sums.iter_mut().zip(volumes) {
            *sum += *volume;
        }
    }
    sums
}

fn table(subject: &str, rows: Vec<(Markup, Volume)>) -> Table<'_> {
    let whole = rows.iter().map(|(_, volume)| volume.total()).fold(0, u64::saturating_add);
    let rows = rows.into_iter().map(|(name, volume)| {
        let [inbound, outbound, total] = [volume.inbound, volume.outbound, volume.total()].map(|own| text(size(own)));
        [name, inbound, outbound, total, share(volume.total(), whole)]
    });
    Table::new([Subject(subject), Number("In"), Number("Out"), Number("Total"), Number("Share")], rows)
}
