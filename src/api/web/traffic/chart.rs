//! The stacked chart: inbound above the axis, and outbound below it.
//!
//! The drawing stretches to any width, so its labels are HTML beside it and keep their size.

use std::fmt::Write;
use std::ops::Range;

use analytics::report::AnomalyRecord;
use analytics::traffic::Volume;
use maud::{Markup, Render, html};
use serde_json::json;
use storage::export::traffic::Series;
use types::{Stamp, escaped, show_rate};

use super::colours::{COLOURS, Colours, OF_THE_REST};
use crate::api::web::axis::TimeAxis;
use crate::api::web::clock::Clock;
use crate::api::web::pieces::text;

pub struct Chart<'a> {
    pub series: &'a Series,
    pub clock: &'a Clock,
    /// In Unix milliseconds.
    pub counted_until: u64,
    pub colours: Colours,
    pub anomalies: &'a [AnomalyRecord],
    pub shades: Vec<Shade>,
    /// Where a band's name leads.
    pub link: &'a dyn Fn(&str) -> Option<String>,
}

/// A time in which no traffic was recorded, whatever there was.
pub struct Shade {
    pub times: Range<Stamp>,
    pub class: &'static str,
    pub label: &'static str,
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
        let axis = self.axis();
        let bands = self.bands();
        let mut heights = vec![vec![[0, 0]; self.steps().count()]];
        for band in &bands {
            let below = heights[heights.len() - 1].iter().zip(&band.rates);
            heights
                .push(below.map(|(below, rates)| [0, 1].map(|side| rates[side].saturating_add(below[side]))).collect());
        }
        let scale =
            Scale::new([0, 1].map(|side| heights[bands.len()].iter().map(|both| both[side]).max().unwrap_or(0)));
        html! {
            figure.chart data-values=(self.values(&bands)) {
                .rates aria-hidden="true" {
                    @for (y, rate) in scale.grid() {
                        span style=(format!("top: {y:.2}%")) { @if rate == 0 { "0" } @else { (show_rate(rate)) } }
                    }
                }
                #plot.plot tabindex="0" role="group" aria-label="The chart. The arrow keys move through its values, and Enter zooms in." {
                    @for shade in &self.shades { span class={ "shade " (shade.class) } style=(axis.place(&shade.times)) {} }
                    svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true" {
                        @for (y, _) in scale.grid() { line.grid x2="100" y1=(y) y2=(y) {} }
                        @for (band, between) in bands.iter().zip(heights.windows(2)) {
                            path class={ "colour-" (band.colour) } data-href=[(self.link)(&band.name)]
                                d=(self.outline(&between[0], &between[1], &scale)) {}
                        }
                        line.axis x2="100" y1=(scale.y(0, 0)) y2=(scale.y(0, 0)) {}
                    }
                    span.side.in { "↑ In, to customers" }
                    span.side.out { "↓ Out" }
                    @for AnomalyRecord { period_start, period_end, .. } in self.anomalies {
                        @let middle = Stamp(period_start.0.midpoint(period_end.0));
                        span.mark aria-hidden="true" style=(format!("left: {:.2}%", axis.x(middle))) { "▼" }
                    }
                    .cursor hidden {}
                }
                (axis)
                .values hidden aria-live="polite" {}
                (self.legend(&bands))
            }
        }
    }
}

impl Chart<'_> {
    fn axis(&self) -> TimeAxis<'_> {
        TimeAxis { times: super::times_of(self.series), clock: self.clock }
    }

    fn steps(&self) -> impl Iterator<Item = Range<Stamp>> {
        self.series.edges.windows(2).map(|step| step[0]..step[1])
    }

    /// The largest first, and then the rest as one.
    fn bands(&self) -> Vec<Band> {
        let mut bands: Vec<Band> = Vec::new();
        let mut rest = vec![Volume::default(); self.steps().count()];
        for (names, _) in self.series.totals() {
            let name = names.concat();
            let volumes = &self.series.rows[names];
            if bands.len() < COLOURS && name != "other" {
                let taken: Vec<usize> = bands.iter().map(|band| band.colour).collect();
                bands.push(Band { colour: self.colours.of(&name, &taken), name, rates: self.rates(volumes) });
            } else {
                for (sum, volume) in rest.iter_mut().zip(volumes) {
                    *sum += *volume;
                }
            }
        }
        if rest.iter().any(|volume| volume.total() > 0) {
            bands.push(Band { name: "other".into(), colour: OF_THE_REST, rates: self.rates(&rest) });
        }
        bands
    }

    fn rates(&self, volumes: &[Volume]) -> Vec<[u64; 2]> {
        volumes.iter().zip(self.steps()).map(|(volume, step)| mean_rates(*volume, step, self.counted_until)).collect()
    }

    /// A band's two shapes, as stairs.
    fn outline(&self, inner: &[[u64; 2]], outer: &[[u64; 2]], scale: &Scale) -> String {
        let mut path = String::new();
        let axis = self.axis();
        let edges = &self.series.edges;
        for side in [0, 1] {
            let _ = write!(path, "M0 {:.2}", scale.y(side, 0));
            let forth = outer.iter().zip(&edges[1..]);
            for (rates, edge) in forth.chain(inner.iter().zip(edges).rev()) {
                let _ = write!(path, "V{:.2}H{:.2}", scale.y(side, rates[side]), axis.x(*edge));
            }
            path.push('Z');
        }
        path
    }

    fn legend(&self, bands: &[Band]) -> Markup {
        let mut shades: Vec<(&str, &str)> = self.shades.iter().map(|shade| (shade.class, shade.label)).collect();
        shades.dedup();
        html! {
            figcaption {
                @for band in bands { a href=[(self.link)(&band.name)] { i class={ "colour-" (band.colour) } {} (text(&band.name)) } }
                @if !self.anomalies.is_empty() { span { span.mark { "▼" } " anomaly" } }
                @for (class, label) in shades { span { i class={ "shade " (class) } {} (label) } }
                span.zone { "times in " (self.clock.zone()) }
            }
        }
    }

    /// For the script.
    fn values(&self, bands: &[Band]) -> String {
        let steps = self.steps().map(|step| {
            json!({"start": step.start, "end": step.end, "label": self.clock.period(&step), "remarks": self.remarks(&step)})
        });
        let bands =
            bands.iter().map(|band| json!({"name": escaped(&band.name), "colour": band.colour, "rates": band.rates}));
        json!({"steps": steps.collect::<Vec<_>>(), "bands": bands.collect::<Vec<_>>()}).to_string()
    }

    fn remarks(&self, step: &Range<Stamp>) -> Vec<String> {
        let anomalies = self.anomalies.iter().filter(|own| step.contains(&own.period_start));
        let shades = self.shades.iter().filter(|shade| shade.times.start < step.end && step.start < shade.times.end);
        let mut remarks: Vec<String> = (anomalies
            .map(|own| format!("Anomaly: {} {}", own.dimension, escaped(&own.name))))
        .chain(shades.map(|shade| format!("Not all was recorded: {}", shade.label)))
        .chain(step.contains(&self.clock.now).then(|| "So far; routers report a flow when it ends or times out".into()))
        .collect();
        remarks.sort();
        remarks.dedup();
        remarks
    }
}

/// Bits a second in and out. A step that is not over has had only the time until `counted_until`.
fn mean_rates(volume: Volume, step: Range<Stamp>, counted_until: u64) -> [u64; 2] {
    let [start, end] = [step.start, step.end].map(|edge| u64::from(edge.0) * 1000);
    let millis = end.min(counted_until).saturating_sub(start).max(1000);
    [volume.inbound, volume.outbound]
        .map(|octets| (u128::from(octets) * 8000 / u128::from(millis)).try_into().unwrap_or(u64::MAX))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_rate_reads_the_same_from_a_steps_first_second_on() {
        for millis in [1000, 1900, 8000, 59_000, 300_000, 999_000] {
            let volume = Volume { inbound: 10_000 * millis.min(300_000), outbound: 0 };
            assert_eq!(mean_rates(volume, Stamp(600)..Stamp(900), 600_000 + millis), [80_000_000, 0], "{millis}");
        }
    }
}
