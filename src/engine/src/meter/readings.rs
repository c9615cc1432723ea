//! What meters have counted since they were last read.

use std::ops::Range;

use smallvec::SmallVec;
use types::{ExporterId, MeterKey, RatingGroup, Time, Usage};

use super::later::Piece;
use crate::session::Slot;

/// The rating groups of all lie in one buffer, so that reading a meter allocates nothing.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Readings {
    meters: Vec<(Reading, Range<usize>)>,
    groups: Vec<(RatingGroup, Usage)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    pub key: MeterKey,
    /// `None` too if it depends on the source.
    pub holder: Option<Slot>,
    pub usage: Usage,
    pub exporter: ExporterId,
    /// From the earliest start of its flows to the latest end, if the meter has kept that.
    pub span: Option<(Time, Time)>,
    /// The open boundary that all of it passed after, or zero. A meter gives a reading for each.
    pub since: Time,
}

impl Readings {
    /// Each with its groups that have traffic, in order. They add up to its usage, or else the meter has kept none.
    pub fn iter(&self) -> impl Iterator<Item = (&Reading, &[(RatingGroup, Usage)])> + Clone {
        self.meters.iter().map(|(reading, groups)| (reading, &self.groups[groups.clone()]))
    }

    pub fn is_empty(&self) -> bool {
        self.meters.is_empty()
    }

    pub fn retain(&mut self, is_wanted: impl Fn(&Reading) -> bool) {
        self.meters.retain(|(reading, _)| is_wanted(reading));
    }

    pub fn clear(&mut self) {
        self.meters.clear();
        self.groups.clear();
    }

    /// Takes `pieces` out of the last reading, and makes each a reading of its own.
    pub(super) fn divide_last(&mut self, pieces: impl Iterator<Item = Piece>, boundary_after: impl Fn(Time) -> Time) {
        let Some((whole, whole_groups)) = self.meters.pop() else { return };
        let mut rest = whole.usage;
        let mut rest_groups: SmallVec<[_; 4]> = self.groups.drain(whole_groups).collect();
        let mut push = |since: Time, usage: Usage, groups: &[(RatingGroup, Usage)]| {
            let within = |time: Time| time.clamp(since, boundary_after(since));
            let span = whole.span.map(|(start, end)| (within(start), within(end)));
            let with_traffic = groups.iter().filter(|(_, usage)| !usage.is_zero());
            self.push(Reading { usage, span, since, ..whole }, |all| all.extend(with_traffic));
        };
        for Piece { since, usage, groups } in pieces {
            rest = rest.growth_over(usage);
            for (group, own) in &mut rest_groups {
                *own =
                    groups.iter().find(|(other, _)| other == group).map_or(*own, |(_, later)| own.growth_over(*later));
            }
            push(since, usage, &groups);
        }
        if !rest.is_zero() {
            push(Time::ZERO, rest, &rest_groups);
        }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, reading: Reading, add_groups: impl FnOnce(&mut Vec<(RatingGroup, Usage)>)) {
        let first = self.groups.len();
        add_groups(&mut self.groups);
        self.meters.push((reading, first..self.groups.len()));
    }
}
