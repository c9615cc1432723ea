//! Times as the pages show and take them, in the reports' time zone.

use std::ops::Range;
use std::time::Duration;

use analytics::report::{Calendar, Period, When};
use jiff::Timestamp;
use maud::{Markup, html};
use types::{Stamp, show_duration};

use crate::api::Failure;

pub const DAY: u32 = 86_400;

#[derive(Clone)]
pub struct Clock {
    pub calendar: Calendar,
    pub now: Stamp,
}

impl Clock {
    pub fn parse(&self, typed: &str) -> Result<When, Failure> {
        When::parse(typed, self.now, &self.calendar).map_err(Failure::invalid)
    }

    pub fn format(&self, stamp: Stamp, format: &str) -> String {
        Timestamp::from(stamp).to_zoned_datetime(self.calendar.0.clone()).strftime(format).to_string()
    }

    /// As billing's tables have it.
    pub fn time(&self, time: impl Into<Timestamp>) -> Markup {
        let time = time.into();
        let [date, clock] = ["%Y-%m-%d", "%H:%M:%S"].map(|format| self.format(time.into(), format));
        html! { time datetime=(time) { span { (date) } " " span { (clock) } } }
    }

    pub fn ago(&self, time: Timestamp) -> Markup {
        html! {
            time datetime=(time) {
                @match self.now.0.saturating_sub(Stamp::from(time).0) {
                    0..2 => "just now",
                    seconds => { (show_duration(Duration::from_secs(seconds.into()))) " ago" }
                }
            }
        }
    }

    /// As short as it can be: a month is its name, and a day its date.
    pub fn period(&self, times: &Range<Stamp>) -> String {
        let Range { start, end } = *times;
        let is_midnight = |stamp| self.day(stamp).start == stamp;
        let clock = if start.0 % 60 == 0 && end.0 % 60 == 0 { "%H:%M" } else { "%H:%M:%S" };
        let day_and_clock = format!("%a %-d %b %Y, {clock}");
        let between = |first: &str, last: Stamp, second: &str| {
            format!("{} to {}", self.format(start, first), self.format(last, second))
        };
        if self.calendar.around(Period::Month, start) == (start, end) {
            self.format(start, "%B %Y")
        } else if self.day(start) == *times {
            self.format(start, "%a %-d %b %Y")
        } else if is_midnight(start) && is_midnight(end) {
            between("%-d %b %Y", end.second_before(), "%-d %b %Y")
        } else {
            between(&day_and_clock, end, if end <= self.day(start).end { clock } else { &day_and_clock })
        }
    }

    pub fn day(&self, instant: Stamp) -> Range<Stamp> {
        let (start, end) = self.calendar.around(Period::Day, instant);
        start..end
    }

    pub fn zone(&self) -> String {
        let present = self.format(self.now, "%Z");
        match self.calendar.0.iana_name().filter(|name| !name.ends_with(&present)) {
            Some(name) => format!("{name} (now {present})"),
            None => present,
        }
    }
}

/// As a parameter that is the same time in any zone.
pub fn exact(stamp: Stamp) -> String {
    format!("@{}", stamp.0)
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    #[test]
    fn a_period_is_named_as_briefly_as_it_can_be() {
        let clock = Clock { calendar: Calendar(TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap()), now: Stamp(0) };
        for (from, to, expected) in [
            ("2027-03-01", "2027-04-01", "March 2027"),
            ("2027-03-28", "2027-03-29", "Sun 28 Mar 2027"),
            ("2026-12-15", "2027-01-15", "15 Dec 2026 to 14 Jan 2027"),
            ("2027-03-02 23:00", "2027-03-03", "Tue 2 Mar 2027, 23:00 to 00:00"),
            ("2027-03-02 18:00:10", "2027-03-02 18:00:20", "Tue 2 Mar 2027, 18:00:10 to 18:00:20"),
            ("2027-03-02 22:00", "2027-03-03 02:00", "Tue 2 Mar 2027, 22:00 to Wed 3 Mar 2027, 02:00"),
        ] {
            let [from, to] = [from, to].map(|typed| clock.parse(typed).unwrap().start);
            assert_eq!(clock.period(&(from..to)), expected);
        }
    }
}
