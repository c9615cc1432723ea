//! What meters have counted since they were last read.

use std::ops::Range;

use types::{ExporterId, MeterKey, RatingGroup, Time, Usage};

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

    #[inline(always)]
    pub(super) fn push(&mut self, reading: Reading, add_groups: impl FnOnce(&mut Vec<(RatingGroup, Usage)>)) {
        let first = self.groups.len();
        add_groups(&mut self.groups);
        self.meters.push((reading, first..self.groups.len()));
    }
}
