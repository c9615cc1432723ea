//! Rating-group rules by hour and weekday, and the dividing of a flow during which they change.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use flow::Charge;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use types::{RatingGroup, Time};

use super::Rule;

const MINUTES_A_DAY: u32 = 24 * 60;
/// Of a flow that lasts longer, the beginning takes the group of what follows it.
const MAX_STRETCHES: usize = 64;

#[derive(Debug)]
pub struct RuleSchedule {
    zone: TimeZone,
    /// The minutes of the day at which some rule begins or ends to hold, in order. Midnight is the first.
    edges: Vec<u32>,
    /// How many milliseconds the wall clock is ahead of the steady one.
    offset: AtomicI64,
}

/// The groups that a flow had before its last: each with the time until which it held, latest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Regrouping(Vec<(Time, RatingGroup)>);

impl RuleSchedule {
    /// `None` if no rule has hours or days.
    pub fn of(rules: &[Rule], zone: &TimeZone) -> Option<Self> {
        let ranges = rules.iter().flat_map(|rule| &rule.minutes_of_week);
        let mut edges: Vec<u32> = ranges.flat_map(|own| [0, *own.start(), own.end() + 1]).collect();
        for edge in &mut edges {
            *edge %= MINUTES_A_DAY;
        }
        edges.sort_unstable();
        edges.dedup();
        (!edges.is_empty()).then(|| Self { zone: zone.clone(), edges, offset: AtomicI64::new(0) })
    }

    pub fn set_clock(&self, offset: i64) {
        self.offset.store(offset, Ordering::Relaxed);
    }

    /// The group of a flow at its end, and those before. `group_at` is given a minute of the week, from Monday.
    pub fn groups(&self, start: Time, end: Time, group_at: impl Fn(u32) -> RatingGroup) -> (RatingGroup, Regrouping) {
        let just_before = |time: Time| time - Duration::from_millis(1);
        let (mut from, minute) = self.stretch_at(just_before(end).max(start));
        let last = group_at(minute);
        let mut earlier = Vec::new();
        for _ in 1..MAX_STRETCHES {
            if from <= start {
                break;
            }
            let (before, minute) = self.stretch_at(just_before(from));
            let group = group_at(minute);
            if earlier.last().map_or(last, |(_, later)| *later) != group {
                earlier.push((from, group));
            }
            from = before;
        }
        (last, Regrouping(earlier))
    }

    /// Since when the same rules have held, and the minute of the week at `time`.
    fn stretch_at(&self, time: Time) -> (Time, u32) {
        let offset = self.offset.load(Ordering::Relaxed);
        let on_wall =
            |time: Time| Timestamp::from_millisecond(time.millis().cast_signed() + offset).unwrap_or_default();
        let instant = on_wall(time);
        let zone_offset = self.zone.to_offset(instant);
        let local = zone_offset.to_datetime(instant);
        let minute = local.hour() as u32 * 60 + local.minute() as u32;
        let edge = self.edges[self.edges.partition_point(|edge| *edge <= minute) - 1];
        let seconds = u64::from(minute - edge) * 60 + local.second() as u64;
        let mut from = time - Duration::from_millis(seconds * 1000 + local.millisecond() as u64);
        // A change of the clocks is an edge too.
        if self.zone.to_offset(on_wall(from)) != zone_offset
            && let Some(change) = self.zone.following(on_wall(from)).next()
        {
            from = Time::from_millis((change.timestamp().as_millisecond() - offset).cast_unsigned());
        }
        (from, local.weekday().to_monday_zero_offset() as u32 * MINUTES_A_DAY + minute)
    }
}

impl Regrouping {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The charge in a part for each of its groups, latest first. They add up exactly.
    pub fn parts(&self, whole: Charge) -> impl Iterator<Item = Charge> {
        let mut rest = whole;
        let later_parts = self.0.iter().copied().map(Some).chain([None]).map(move |earlier| {
            let Some((until, group)) = earlier else { return rest };
            let until = until.clamp(rest.start, rest.end);
            let before = whole.usage.before(until, whole.start, whole.end);
            let part = Charge { usage: rest.usage.growth_over(before), start: until, ..rest };
            rest = Charge { usage: before, group, end: until, ..rest };
            part
        });
        later_parts.filter(|part| !part.usage.is_zero())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{BRAS_EXPORTER, net, usage};

    /// A flow of one octet a second, while 01:00 to 07:00 in Berlin is group 5.
    fn octets_by_group(start: &str, end: &str) -> Vec<(u16, u64)> {
        let nights = (0..7).map(|day| day * MINUTES_A_DAY + 60..=day * MINUTES_A_DAY + 419).collect();
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let schedule = RuleSchedule::of(&[Rule { minutes_of_week: nights, ..Rule::default() }], &zone).unwrap();
        let [start, end] =
            [start, end].map(|text| Time::from_millis(text.parse::<Timestamp>().unwrap().as_millisecond() as u64));
        let group_at = |minute| RatingGroup(if (60..420).contains(&(minute % MINUTES_A_DAY)) { 5 } else { 0 });
        let (group, earlier) = schedule.groups(start, end, group_at);
        let usage = usage(0, end.since(start).as_secs());
        let whole = Charge { key: net("100.64.0.1").into(), usage, group, exporter: BRAS_EXPORTER, start, end };
        earlier.parts(whole).map(|part| (part.group.0, part.usage.download.octets)).collect()
    }

    #[test]
    fn a_flow_is_divided_where_its_group_changes() {
        assert_eq!(octets_by_group("2027-01-05T06:59:00+01:00", "2027-01-05T07:00:00+01:00"), [(5, 60)]);
        assert_eq!(octets_by_group("2027-01-05T06:59:50+01:00", "2027-01-05T07:00:50+01:00"), [(0, 50), (5, 10)]);
    }

    #[test]
    fn the_night_is_shorter_or_longer_when_the_clocks_change() {
        let spring = octets_by_group("2027-03-27T23:00:00+01:00", "2027-03-28T08:00:00+02:00");
        assert_eq!(spring, [(0, 3600), (5, 5 * 3600), (0, 2 * 3600)]);
        let autumn = octets_by_group("2027-10-31T00:30:00+02:00", "2027-10-31T08:00:00+01:00");
        assert_eq!(autumn, [(0, 3600), (5, 7 * 3600), (0, 1800)]);
    }
}
