//! Times as people type them.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::AmbiguousOffset;
use jiff::{Span, Timestamp, ToSpan};
use types::Stamp;

use super::{Calendar, Period};

const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const FORMS: &str = "write \"2026-03-14 18:30\", \"2026-03-14\", \"2026-03\", \"18:30\", \"yesterday 6pm\", \
                     \"last tuesday\", \"last month\", \"2h ago\" or \"now\"";

/// A day, a week or a month, or an instant, whose end is its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct When {
    pub start: Stamp,
    pub end: Stamp,
}

impl When {
    pub fn parse(text: &str, now: Stamp, calendar: &Calendar) -> Result<Self, String> {
        let words = text.to_lowercase().split_whitespace().filter(|word| *word != "at").collect::<Vec<_>>().join(" ");
        let words = words.replace(" am", "am").replace(" pm", "pm");
        let reader = Reader { now, calendar, today: calendar.0.to_datetime(now.into()).date() };
        let instant = |start| Self { start, end: start };
        if let Some((start, end)) = reader.period(&words) {
            Ok(Self { start, end })
        } else if let Some(time) = reader.exact(&words) {
            stamp(time).map(instant).ok_or_else(|| format!("{text:?} does not lie between 1970 and 2106"))
        } else {
            let local = reader.local(&words).ok_or_else(|| format!("{text:?} is not understood as a time; {FORMS}"))?;
            reader.resolve(local).map(instant).map_err(|cause| format!("{text:?} {cause}"))
        }
    }

    /// The bounds that a report's options give. A day or a month counts in full, and `on` stands for both.
    pub fn range(
        [from, to, on]: [Option<&str>; 3],
        now: Stamp,
        calendar: &Calendar,
    ) -> Result<(Option<Stamp>, Option<Stamp>), String> {
        let parse = |text: Option<&str>| text.map(|text| Self::parse(text, now, calendar)).transpose();
        Ok(match parse(on)? {
            Some(Self { start, end }) => (Some(start), Some(end.max(Stamp(start.0.saturating_add(1))))),
            None => (parse(from)?.map(|when| when.start), parse(to)?.map(|when| when.end)),
        })
    }
}

struct Reader<'a> {
    now: Stamp,
    today: Date,
    calendar: &'a Calendar,
}

impl Reader<'_> {
    fn period(&self, words: &str) -> Option<(Stamp, Stamp)> {
        let (period, date) = match words {
            "this week" => (Period::Week, self.today),
            "last week" => (Period::Week, self.today.saturating_sub(1.week())),
            "this month" => (Period::Month, self.today),
            "last month" => (Period::Month, self.today.saturating_sub(1.month())),
            _ if words.len() == "2026-03".len() && words.contains('-') => {
                (Period::Month, self.date(&format!("{words}-01"))?)
            }
            _ => (Period::Day, self.date(words)?),
        };
        Some(self.calendar.around(period, stamp(self.calendar.0.to_timestamp(date.at(12, 0, 0, 0)).ok()?)?))
    }

    /// What needs no time zone, or brings its own.
    fn exact(&self, words: &str) -> Option<Timestamp> {
        let now = Timestamp::from(self.now);
        let unix = words.strip_prefix('@').or((words.len() >= 9).then_some(words)).and_then(|text| text.parse().ok());
        let ago = || {
            let span: Span = Some(words).filter(|words| !words.contains(':'))?.parse().ok()?;
            Some(now.to_zoned_datetime(self.calendar.0.clone()).checked_sub(span.abs()).ok()?.timestamp())
        };
        let with_offset = || words.replace(" utc", "z").replace(" +", "+").replace(" -", "-").parse().ok();
        match unix {
            Some(second) => Timestamp::from_second(second).ok(),
            None => (words == "now").then_some(now).or_else(with_offset).or_else(ago),
        }
    }

    fn local(&self, words: &str) -> Option<DateTime> {
        let is_iso = words.starts_with(|c: char| c.is_ascii_digit());
        match words.rsplit_once(' ').or(words.split_once('t').filter(|_| is_iso)) {
            Some((date, clock)) => Some(self.date(date)?.to_datetime(time(clock)?)),
            None => Some(self.today.to_datetime(time(words)?)),
        }
    }

    /// A weekday is the latest such day; with "last", today does not count.
    fn date(&self, words: &str) -> Option<Date> {
        let name = words.strip_prefix("last ").unwrap_or(words);
        let back = match (words, WEEKDAYS.iter().position(|day| name.len() >= 3 && day.starts_with(name))) {
            ("today", _) => 0,
            ("yesterday", _) => 1,
            (_, Some(day)) => match (i64::from(self.today.weekday().to_monday_zero_offset()) + 7 - day as i64) % 7 {
                0 if name != words => 7,
                back => back,
            },
            _ => {
                let formats = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d %B %Y"];
                return formats
                    .iter()
                    .filter_map(|format| Date::strptime(format, words).ok())
                    .find(|date| date.year() >= 1970);
            }
        };
        Some(self.today.saturating_sub(back.days()))
    }

    /// An hour's error could name the wrong holder of an address, so a change of the clocks is not guessed at.
    fn resolve(&self, local: DateTime) -> Result<Stamp, String> {
        let ambiguous = self.calendar.0.to_ambiguous_timestamp(local);
        match ambiguous.offset() {
            AmbiguousOffset::Gap { .. } => Err("never was on the clock, which was put forward then".into()),
            AmbiguousOffset::Fold { before, after } => Err(format!(
                "was on the clock twice, because it was put back; write {local}{before} for the first, or {local}{after}"
            )),
            AmbiguousOffset::Unambiguous { .. } => {
                ambiguous.compatible().ok().and_then(stamp).ok_or_else(|| "does not lie between 1970 and 2106".into())
            }
        }
    }
}

/// `18:30`, `18:30:15`, `6pm` or `6:30pm`.
fn time(text: &str) -> Option<Time> {
    let half = [("am", 0), ("pm", 12)].into_iter().find_map(|(name, hours)| Some((text.strip_suffix(name)?, hours)));
    let numbers: Option<Vec<i8>> =
        half.map_or(text, |(digits, _)| digits).split(':').map(|part| part.parse().ok()).collect();
    let (hour, minute, second) = match *numbers? {
        [hour] if half.is_some() => (hour, 0, 0),
        [hour, minute] => (hour, minute, 0),
        [hour, minute, second] => (hour, minute, second),
        _ => return None,
    };
    let hour = half.map_or(Some(hour), |(_, hours)| (1..=12).contains(&hour).then(|| hour % 12 + hours))?;
    Time::new(hour, minute, second, 0).ok()
}

fn stamp(time: Timestamp) -> Option<Stamp> {
    time.as_second().try_into().ok().map(Stamp)
}
