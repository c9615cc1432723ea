//! Periods in local time. A day has 23, 24 or 25 hours, and every instant lies in exactly one period.

use std::fmt;
use std::time::Duration;

use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use types::{Stamp, show_duration};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    /// Whole seconds that divide a day, counted from local midnight. The day's last one ends with the day.
    PartOfDay(Duration),
    Day,
    /// From Monday.
    Week,
    Month,
    /// From one time on the clock to another each day, and the gaps between.
    Hours(Time, Time),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Calendar(pub TimeZone);

/// As the settings take it.
impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PartOfDay(part) if part.as_secs() == 3600 => f.write_str("hour"),
            Self::PartOfDay(part) => f.write_str(&show_duration(*part)),
            Self::Day => f.write_str("day"),
            Self::Week => f.write_str("week"),
            Self::Month => f.write_str("month"),
            Self::Hours(from, to) => write!(f, "{}-{}", from.strftime("%H:%M"), to.strftime("%H:%M")),
        }
    }
}

impl Calendar {
    /// The start and the end of the period in which `instant` lies.
    pub fn around(&self, period: Period, instant: Stamp) -> (Stamp, Stamp) {
        let date = self.date(instant);
        let (first, length) = match period {
            Period::PartOfDay(_) | Period::Day => (date, 1.day()),
            Period::Week => (date.saturating_sub(date.weekday().to_monday_zero_offset().days()), 1.week()),
            Period::Month => (date.first_of_month(), 1.month()),
            Period::Hours(from, to) => return self.among_hours(from, to, instant).0,
        };
        let start = self.midnight(first);
        let end = self.midnight(first.saturating_add(length));
        let Period::PartOfDay(part) = period else { return (start, end) };
        let part = u32::try_from(part.as_secs()).unwrap_or(u32::MAX).max(1);
        let start = instant.0 - instant.0.saturating_sub(start.0) % part;
        (Stamp(start), Stamp(start.saturating_add(part)).min(end))
    }

    /// Whether `instant` lies in `period` itself, and not in a gap between its hours.
    pub fn covers(&self, period: Period, instant: Stamp) -> bool {
        let Period::Hours(from, to) = period else { return true };
        self.among_hours(from, to, instant).1
    }

    fn among_hours(&self, from: Time, to: Time, instant: Stamp) -> ((Stamp, Stamp), bool) {
        let mut gap = (Stamp(0), Stamp(u32::MAX));
        for date in (-2..=2).map(|days| self.date(instant).saturating_add(days.days())) {
            let start = self.at(date, from);
            let end = self.at(date.saturating_add(i32::from(to <= from).days()), to);
            match (start <= instant, instant < end) {
                // A change of the clocks has skipped these hours.
                _ if end <= start => {}
                (true, true) => return ((start, end), true),
                (true, false) => gap.0 = end,
                (false, _) => gap.1 = gap.1.min(start),
            }
        }
        (gap, false)
    }

    fn date(&self, instant: Stamp) -> Date {
        self.0.to_datetime(instant.into()).date()
    }

    fn midnight(&self, date: Date) -> Stamp {
        self.at(date, Time::midnight())
    }

    fn at(&self, date: Date, time: Time) -> Stamp {
        let second = self.0.to_timestamp(date.to_datetime(time)).map_or(i64::MAX, Timestamp::as_second);
        Stamp(second.clamp(0, u32::MAX.into()) as u32)
    }
}
