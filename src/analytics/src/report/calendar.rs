//! Periods in local time. A day has 23, 24 or 25 hours, and every instant lies in exactly one period.

use std::fmt;
use std::time::Duration;

use jiff::ToSpan;
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;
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

/// The periods that subscribers are billed by.
#[derive(Clone, Debug, PartialEq)]
pub struct BillingPeriods {
    pub calendar: Calendar,
    pub length: Period,
    /// Of the month. In one that has no such day, it is the last.
    pub start_day: u8,
}

impl BillingPeriods {
    /// The period in which `instant` lies, for a subscriber who may have a billing day of their own.
    pub fn around(&self, billing_day: Option<u8>, instant: Stamp) -> (Stamp, Stamp) {
        if self.length != Period::Month {
            return self.calendar.around(self.length, instant);
        }
        let day = billing_day.unwrap_or(self.start_day).cast_signed();
        let month = self.calendar.date(instant).first_of_month();
        let start_in = |months_later: i32| {
            let first = month.saturating_add(months_later.months());
            self.calendar.midnight(first.saturating_add((day.min(first.days_in_month()) - 1).days()))
        };
        match start_in(0) {
            start if start <= instant => (start, start_in(1)),
            end => (start_in(-1), end),
        }
    }
}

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
        self.0.to_timestamp(date.to_datetime(time)).map_or(Stamp(u32::MAX), Stamp::from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn period(day: u8, instant: &str) -> [String; 2] {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let periods = BillingPeriods { calendar: Calendar(zone), length: Period::Month, start_day: 1 };
        let instant: jiff::Timestamp = instant.parse().unwrap();
        <[Stamp; 2]>::from(periods.around(Some(day), instant.into()))
            .map(|edge| jiff::Timestamp::from(edge).to_string())
    }

    #[test]
    fn a_billing_day_is_a_local_midnight_and_day_31_is_a_months_last() {
        assert_eq!(period(15, "2027-01-14T22:59:59Z"), ["2026-12-14T23:00:00Z", "2027-01-14T23:00:00Z"]);
        assert_eq!(period(15, "2027-03-14T23:00:00Z"), ["2027-03-14T23:00:00Z", "2027-04-14T22:00:00Z"]);
        assert_eq!(period(31, "2027-02-27T12:00:00Z"), ["2027-01-30T23:00:00Z", "2027-02-27T23:00:00Z"]);
        assert_eq!(period(31, "2028-02-29T12:00:00Z"), ["2028-02-28T23:00:00Z", "2028-03-30T22:00:00Z"]);
    }
}
