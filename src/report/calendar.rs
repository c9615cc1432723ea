//! Periods in local time. A day has 23, 24 or 25 hours, and every instant lies in exactly one period.

use std::time::Duration;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

use crate::meter::Stamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    /// Whole seconds that divide a day, counted from local midnight. The day's last one ends with the day.
    PartOfDay(Duration),
    Day,
    /// From Monday.
    Week,
    Month,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Calendar(pub TimeZone);

impl Calendar {
    /// The start and the end of the period in which `instant` lies.
    pub fn around(&self, period: Period, instant: Stamp) -> (Stamp, Stamp) {
        let date = Timestamp::from(instant).to_zoned_datetime(self.0.clone()).date();
        let (first, length) = match period {
            Period::PartOfDay(_) | Period::Day => (date, 1.day()),
            Period::Week => (date.saturating_sub(date.weekday().to_monday_zero_offset().days()), 1.week()),
            Period::Month => (date.first_of_month(), 1.month()),
        };
        let (start, end) = (self.midnight(first), self.midnight(first.saturating_add(length)));
        let Period::PartOfDay(part) = period else { return (start, end) };
        let part = u32::try_from(part.as_secs()).unwrap_or(u32::MAX).max(1);
        let start = instant.0 - instant.0.saturating_sub(start.0) % part;
        (Stamp(start), Stamp(start.saturating_add(part)).min(end))
    }

    fn midnight(&self, date: Date) -> Stamp {
        let second = self.0.to_timestamp(date.into()).map_or(i64::MAX, Timestamp::as_second);
        Stamp(second.clamp(0, u32::MAX.into()) as u32)
    }
}
