//! The time axis of a chart. Its labels are HTML beneath the drawing, so that they keep their size at any width.

use std::ops::Range;

use analytics::report::Level;
use maud::{Markup, Render, html};
use types::Stamp;

use super::clock::Clock;

const MAX_TICKS: usize = 8;

pub struct TimeAxis<'a> {
    pub times: Range<Stamp>,
    pub clock: &'a Clock,
}

impl TimeAxis<'_> {
    /// From the left, in percent.
    pub fn x(&self, time: Stamp) -> f64 {
        let Range { start, end } = self.times;
        100.0 * f64::from(time.min(end).0.saturating_sub(start.0)) / f64::from(end.0.saturating_sub(start.0).max(1))
    }

    /// The style of what lies over `times`.
    pub fn place(&self, times: &Range<Stamp>) -> String {
        format!("left: {:.3}%; width: {:.3}%", self.x(times.start), self.x(times.end) - self.x(times.start))
    }

    /// Round times, at the finest level that has few enough. Each label has two lines.
    fn ticks(&self) -> Vec<(Stamp, [String; 2])> {
        let Range { start: first, end: last } = self.times;
        let (level, formats) = match last.0.saturating_sub(first.0) {
            ..10_800 => (Level::Slice, ["%H:%M", "%-d %b"]),
            10_800..216_000 => (Level::Hour, ["%H:%M", "%-d %b"]),
            216_000..10_000_000 => (Level::Day, ["%-d %b", "%a"]),
            _ => (Level::Month, ["%b", "%Y"]),
        };
        let calendar = &self.clock.calendar;
        let next = |time: &Stamp| Some(level.around(calendar, *time).1).filter(|next| time < next && *next < last);
        let starts: Vec<Stamp> = std::iter::successors(next(&first), next).collect();
        let needed = starts.len().div_ceil(MAX_TICKS).max(1);
        let every = [1, 2, 3, 4, 6, 12].into_iter().find(|every| *every >= needed).unwrap_or(needed);
        let is_round = |(index, time): &(usize, Stamp)| {
            let local = calendar.0.to_datetime((*time).into());
            let number = match level {
                Level::Slice => local.minute() as usize / 5,
                Level::Hour => local.hour() as usize,
                _ => *index,
            };
            number % every == 0 && (3.0..95.0).contains(&self.x(*time))
        };
        let round = starts.into_iter().enumerate().filter(is_round).map(|(_, time)| time);
        round.map(|time| (time, formats.map(|format| self.clock.format(time, format)))).collect()
    }
}

impl Render for TimeAxis<'_> {
    fn render(&self) -> Markup {
        html! {
            .times aria-hidden="true" {
                @for (time, [upper, lower]) in self.ticks() {
                    span style=(format!("left: {:.2}%", self.x(time))) { (upper) br; (lower) }
                }
            }
        }
    }
}
