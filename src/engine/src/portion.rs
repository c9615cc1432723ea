//! Usage with the time over which it passed, so that it can be divided among holders.

use std::ops::Range;

use smallvec::SmallVec;
use types::{ExporterId, Groups, MeterKey, Time, Usage};

/// What one exporter has reported of one meter. Its rate is taken to be even.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Portion {
    pub key: MeterKey,
    pub usage: Usage,
    /// They add up to `usage`, or are not known.
    pub groups: Groups,
    pub exporter: ExporterId,
    pub start: Time,
    pub end: Time,
}

/// A bounded series of portions. Those that lie closest in time are joined to make room.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Timeline(Vec<Portion>);

impl Portion {
    /// The part between two times within it. Parts that meet add up exactly.
    pub fn part(&self, from: Time, until: Time) -> Self {
        let whole = self.end.millis() - self.start.millis();
        let part = |usage: Usage| {
            let up_to = |time: Time| usage.share(time.millis() - self.start.millis(), whole);
            let end = if until == self.end { usage } else { up_to(until) };
            end.growth_over(up_to(from))
        };
        let groups: Groups = self.groups.iter().map(|(group, usage)| (group, part(usage))).collect();
        let usage = if self.groups.is_empty() { part(self.usage) } else { groups.total() };
        Self { usage, groups, start: from, end: until, ..*self }
    }

    /// In a part for each side of the `boundaries`, which are in order.
    pub fn divide(self, boundaries: impl Iterator<Item = Time>) -> SmallVec<[Self; 2]> {
        let mut parts = SmallVec::new();
        let mut from = self.start;
        for boundary in boundaries.filter(|boundary| self.start < *boundary && *boundary < self.end) {
            parts.push(self.part(from, boundary));
            from = boundary;
        }
        parts.push(if from == self.start { self } else { self.part(from, self.end) });
        parts.retain(|part: &mut Self| !part.usage.is_zero());
        parts
    }

    fn overlaps(&self, time: &Range<Time>) -> bool {
        self.start < time.end && (time.start < self.end || time.start == self.start)
    }

    fn can_join(&self, other: &Self) -> bool {
        (self.key, self.exporter, self.groups.is_empty()) == (other.key, other.exporter, other.groups.is_empty())
            && self.usage.checked_add(other.usage).is_some()
    }

    fn join(&mut self, other: &Self) {
        self.usage += other.usage;
        self.groups.add_all(&other.groups);
        self.start = self.start.min(other.start);
        self.end = self.end.max(other.end);
    }
}

impl Timeline {
    pub const MAX_PORTIONS: usize = 16;

    pub fn iter(&self) -> impl Iterator<Item = &Portion> {
        self.0.iter()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// If it has `most` already and no two can be joined, the oldest is forgotten.
    pub fn add(&mut self, portion: Portion, most: usize) {
        self.add_between(portion, most, &[]);
    }

    /// The same where none may be joined across one of the `boundaries`.
    pub fn add_between(&mut self, portion: Portion, most: usize, boundaries: &[Time]) {
        if self.0.len() >= most {
            match self.closest_pair(boundaries) {
                Some((earlier, later)) => {
                    let later = self.0.remove(later);
                    self.0[earlier].join(&later);
                }
                None => _ = self.0.remove(0),
            }
        }
        self.0.reserve_exact(1);
        self.0.push(portion);
    }

    /// Takes out what lies within `time`, of the portions that are `wanted`.
    pub fn take(&mut self, time: &Range<Time>, wanted: impl Fn(&Portion) -> bool) -> Vec<Portion> {
        let mut taken = Vec::new();
        for portion in std::mem::take(&mut self.0) {
            if !wanted(&portion) || !portion.overlaps(time) {
                self.0.push(portion);
                continue;
            }
            let (from, until) = (portion.start.max(time.start), portion.end.min(time.end));
            let outside =
                [(portion.start, from), (until, portion.end)].into_iter().filter(|(from, until)| from < until);
            self.0.extend(outside.map(|(from, until)| portion.part(from, until)));
            taken.push(portion.part(from, until));
        }
        taken
    }

    /// The two that would span the least time together.
    fn closest_pair(&self, boundaries: &[Time]) -> Option<(usize, usize)> {
        let side = |portion: &Portion| boundaries.partition_point(|boundary| *boundary <= portion.start);
        let pairs = self.0.iter().enumerate().filter_map(|(earlier, one)| {
            let mut others = self.0.iter().enumerate().skip(earlier + 1);
            let (later, other) = others.find(|(_, other)| one.can_join(other) && side(one) == side(other))?;
            Some((one.end.max(other.end).since(one.start.min(other.start)), earlier, later))
        });
        pairs.min().map(|(_, earlier, later)| (earlier, later))
    }
}

impl FromIterator<Portion> for Timeline {
    fn from_iter<I: IntoIterator<Item = Portion>>(portions: I) -> Self {
        let mut timeline = Self::default();
        for portion in portions {
            timeline.add(portion, Self::MAX_PORTIONS);
        }
        timeline
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{at, portion};

    #[test]
    fn the_portions_that_lie_closest_are_joined() {
        let mut timeline = Timeline::default();
        for second in [0, 50, 52, 90] {
            timeline.add(portion(10, second, second), 3);
        }
        assert_eq!(timeline.0, [portion(10, 0, 0), portion(20, 50, 52), portion(10, 90, 90)]);
    }

    #[test]
    fn what_lies_within_a_time_is_taken_and_the_rest_stays() {
        let mut timeline: Timeline = [portion(100, 0, 10), portion(7, 5, 5), portion(1, 6, 6)].into_iter().collect();
        assert_eq!(timeline.take(&(at(4)..at(6)), |_| true), [portion(20, 4, 6), portion(7, 5, 5)]);
        assert_eq!(timeline.0, [portion(40, 0, 4), portion(40, 6, 10), portion(1, 6, 6)]);
    }

    proptest! {
        #![proptest_config(flow::testing::seeded(256))]

        #[test]
        fn joining_and_taking_lose_no_octet(
            added in vec((0..1u64 << 40, 0..100u64, 0..30u64), 0..60), from in 0..130u64, length in 0..130u64,
        ) {
            let mut timeline: Timeline =
                added.iter().map(|&(octets, start, length)| portion(octets, start, start + length)).collect();
            let taken = timeline.take(&(at(from)..at(from + length)), |_| true);
            let sum: u64 = taken.iter().chain(timeline.iter()).map(|part| part.usage.download.octets).sum();
            prop_assert_eq!(sum, added.iter().map(|(octets, ..)| octets).sum::<u64>());
        }
    }
}
