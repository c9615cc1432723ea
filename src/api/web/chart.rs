//! The stacked chart: inbound above the axis, and outbound below it.
//!
//! The drawing stretches to any width, so its labels are HTML beside it and keep their size.

use std::fmt::Write;

use analytics::report::{AnomalyRecord, Calendar, Level};
use analytics::traffic::Volume;
use maud::{Markup, Render, html};
use serde_json::json;
use storage::export::traffic::Series;
use types::{Stamp, escaped, show_rate};

use super::frame::{Text, clock};

/// The style sheet has this many colours, and one for the rest.
const COLOURS: usize = 9;
const MAX_TICKS: usize = 8;

pub struct Chart<'a> {
    pub series: &'a Series,
    pub calendar: &'a Calendar,
    pub now: Stamp,
    pub anomalies: &'a [AnomalyRecord],
    /// Where a band's name leads.
    pub link: &'a dyn Fn(&str) -> Option<String>,
}

struct Band {
    name: String,
    colour: usize,
    /// Bits a second in and out, for each step.
    rates: Vec<[u64; 2]>,
}

/// The vertical axis, in lines of its grid.
struct Scale {
    rate_per_line: u64,
    lines: [u64; 2],
}

impl Render for Chart<'_> {
    fn render(&self) -> Markup {
        let bands = self.bands();
        let steps = self.series.edges.len() - 1;
        let mut heights = vec![vec![[0, 0]; steps]];
        for band in &bands {
            let below = heights[heights.len() - 1].iter().zip(&band.rates);
            heights
                .push(below.map(|(below, rates)| [0, 1].map(|side| rates[side].saturating_add(below[side]))).collect());
        }
        let scale =
            Scale::new([0, 1].map(|side| heights[bands.len()].iter().map(|both| both[side]).max().unwrap_or(0)));
        html! {
            figure.chart data-values=(self.values(&bands)) {
                .rates aria-hidden="true" { @for (y, rate) in scale.grid() { span style=(format!("top: {y:.2}%")) { (if rate == 0 { "0".into() } else { show_rate(rate) }) } } }
                .plot tabindex="0" role="group" aria-label="The chart. The arrow keys move through its values, and Enter zooms in." {
                    svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true" {
                        @for (y, _) in scale.grid() { line.grid x2="100" y1=(y) y2=(y) {} }
                        @for (band, between) in bands.iter().zip(heights.windows(2)) {
                            a href=[(self.link)(&band.name)] tabindex="-1" {
                                path class=(format!("colour-{}", band.colour)) d=(self.outline(&between[0], &between[1], &scale)) {}
                            }
                        }
                        line.axis x2="100" y1=(scale.y(0, 0)) y2=(scale.y(0, 0)) {}
                    }
                    span.side.in { "↑ In, to customers" }
                    span.side.out { "↓ Out" }
                    @for anomaly in self.anomalies {
                        span.mark aria-hidden="true" style=(format!("left: {:.2}%", self.x(Stamp(anomaly.period_start.0.midpoint(anomaly.period_end.0))))) { "▼" }
                    }
                    .cursor hidden {}
                    .values hidden aria-live="polite" {}
                }
                .times aria-hidden="true" { @for (time, label) in self.ticks() { span style=(format!("left: {:.2}%", self.x(time))) { (label) } } }
                figcaption {
                    @for band in &bands {
                        a href=[(self.link)(&band.name)] { i class=(format!("colour-{}", band.colour)) {} (Text(&band.name)) }
                    }
                    @if !self.anomalies.is_empty() { span { span.mark { "▼" } " anomaly" } }
                }
            }
        }
    }
}

impl Chart<'_> {
    /// The largest first, and then the rest as one.
    fn bands(&self) -> Vec<Band> {
        let edges = &self.series.edges;
        let mut named = Vec::new();
        let mut rest = vec![Volume::default(); edges.len() - 1];
        for (names, _) in self.series.totals() {
            let name = names.concat();
            let volumes = &self.series.rows[names];
            if named.len() < COLOURS && name != "other" {
                named.push((name, named.len(), volumes));
            } else {
                for (sum, volume) in rest.iter_mut().zip(volumes) {
                    *sum += *volume;
                }
            }
        }
        if rest.iter().any(|volume| volume.total() > 0) {
            named.push(("other".into(), COLOURS, &rest));
        }
        let rates = |(volume, step): (&Volume, &[Stamp])| {
            // The last step is not over. A minute at the least keeps its first flows from making a spike.
            let seconds = step[1].min(self.now).0.saturating_sub(step[0].0).max(60);
            [volume.inbound, volume.outbound].map(|octets| octets.saturating_mul(8) / u64::from(seconds))
        };
        let band = |(name, colour, volumes): (String, usize, &Vec<Volume>)| Band {
            name,
            colour,
            rates: volumes.iter().zip(edges.windows(2)).map(rates).collect(),
        };
        named.into_iter().map(band).collect()
    }

    /// A band's two shapes, as stairs.
    fn outline(&self, inner: &[[u64; 2]], outer: &[[u64; 2]], scale: &Scale) -> String {
        let mut path = String::new();
        let edges = &self.series.edges;
        for side in [0, 1] {
            let _ = write!(path, "M0 {:.2}", scale.y(side, 0));
            let forth = outer.iter().zip(&edges[1..]);
            for (rates, edge) in forth.chain(inner.iter().zip(edges).rev()) {
                let _ = write!(path, "V{:.2}H{:.2}", scale.y(side, rates[side]), self.x(*edge));
            }
            path.push('Z');
        }
        path
    }

    /// For the script.
    fn values(&self, bands: &[Band]) -> String {
        let edges = &self.series.edges;
        let steps = edges.windows(2).map(|step| {
            let format = match step[1].0 - step[0].0 {
                ..=3600 => "%a %-d %b, %H:%M",
                3601..=90_000 => "%a %-d %b %Y",
                _ => "%B %Y",
            };
            let anomalies = self.anomalies.iter().filter(|own| (step[0]..step[1]).contains(&own.period_start));
            let mut remarks: Vec<String> = anomalies.map(|own| format!("Anomaly: {} {}", own.dimension, escaped(&own.name))).collect();
            remarks.sort();
            remarks.dedup();
            json!({"start": step[0], "end": step[1], "label": clock(self.calendar, step[0], format), "remarks": remarks})
        });
        let bands =
            bands.iter().map(|band| json!({"name": escaped(&band.name), "colour": band.colour, "rates": band.rates}));
        json!({"steps": steps.collect::<Vec<_>>(), "bands": bands.collect::<Vec<_>>()}).to_string()
    }

    fn x(&self, time: Stamp) -> f64 {
        let edges = &self.series.edges;
        100.0 * f64::from(time.0.saturating_sub(edges[0].0)) / f64::from((edges[edges.len() - 1].0 - edges[0].0).max(1))
    }

    /// Round times, at the finest level that has few enough.
    fn ticks(&self) -> Vec<(Stamp, String)> {
        let first = self.series.edges[0];
        let last = self.series.edges[self.series.edges.len() - 1];
        let (level, format) = match last.0 - first.0 {
            ..10_800 => (Level::Slice, "%H:%M"),
            10_800..216_000 => (Level::Hour, "%H:%M"),
            216_000..10_000_000 => (Level::Day, "%a %-d %b"),
            _ => (Level::Month, "%b %Y"),
        };
        let next = |time: &Stamp| Some(level.around(self.calendar, *time).1).filter(|next| time < next && *next < last);
        let starts: Vec<Stamp> = std::iter::successors(next(&first), next).collect();
        let needed = starts.len().div_ceil(MAX_TICKS).max(1);
        let every = [1, 2, 3, 4, 6, 12].into_iter().find(|every| *every >= needed).unwrap_or(needed);
        let is_round = |(index, time): &(usize, Stamp)| {
            let local = self.calendar.0.to_datetime((*time).into());
            let number = match level {
                Level::Slice => local.minute() as usize / 5,
                Level::Hour => local.hour() as usize,
                _ => *index,
            };
            number % every == 0 && (3.0..97.0).contains(&self.x(*time))
        };
        starts
            .into_iter()
            .enumerate()
            .filter(is_round)
            .map(|(_, time)| (time, clock(self.calendar, time, format)))
            .collect()
    }
}

impl Scale {
    fn new(peaks: [u64; 2]) -> Self {
        let lines = |rate: u64| peaks.map(|peak| peak.div_ceil(rate).max(1));
        let mut round = (0..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_u64.pow(power)));
        let rate_per_line =
            round.find(|rate| lines(*rate).into_iter().fold(0, u64::saturating_add) <= 8).unwrap_or(u64::MAX);
        Self { rate_per_line, lines: lines(rate_per_line) }
    }

    /// From the top, in percent. Side 0 is inbound.
    fn y(&self, side: usize, rate: u64) -> f64 {
        let lines = rate as f64 / self.rate_per_line as f64;
        100.0 * (self.lines[0] as f64 + if side == 0 { -lines } else { lines }) / (self.lines[0] + self.lines[1]) as f64
    }

    fn grid(&self) -> impl Iterator<Item = (f64, u64)> {
        let lines = (0..=self.lines[0]).map(|line| (0, line)).chain((1..=self.lines[1]).map(|line| (1, line)));
        lines
            .map(|(side, line)| (side, line.saturating_mul(self.rate_per_line)))
            .map(|(side, rate)| (self.y(side, rate), rate))
    }
}
