//! The unread counters of the meters' rating groups.
//!
//! Group 0 has none: it is what the others leave of a meter's own counters. So most flows need not come here.

use std::mem;
use std::num::NonZeroU32;

use smallvec::SmallVec;
use types::{RatingGroup, Usage, prefetch, reserve_for, warm};

use super::unread::Unread;

/// Past half of them, a meter gives its own up when it is read.
const MAX_COUNTERS: usize = 32_000_000;
/// So many of a meter's counters fit one cache line, and are searched without a branch.
const FEW: usize = 3;

/// Where one meter's counters are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place(NonZeroU32);

#[derive(Default)]
pub struct UnreadGroups {
    by_place: Vec<Line>,
    free: Vec<Place>,
    counters: usize,
}

/// In order of group. A counter stays once it is made, so that flows allocate nothing.
#[derive(Default)]
#[repr(align(64))]
struct Line(SmallVec<[Counter; FEW]>);

const _: () = assert!(size_of::<Line>() == 64);

#[derive(Clone, Copy, Debug)]
#[repr(Rust, packed(2))]
struct Counter {
    group: RatingGroup,
    unread: Unread,
}

impl UnreadGroups {
    pub fn is_full(&self) -> bool {
        self.counters >= MAX_COUNTERS
    }

    pub fn is_crowded(&self) -> bool {
        self.counters > MAX_COUNTERS / 2
    }

    #[inline(always)]
    pub fn warm(&self, places: impl Iterator<Item = Place>) {
        if self.counters > 0 {
            warm(places.map(|place| &self.by_place[place.index()]), |line| line.0.spilled().into());
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, place: Place) {
        prefetch(&self.by_place[place.index()]);
    }

    /// `more` must have fitted the meter's own counters; it then fits a group's too.
    #[inline(always)]
    pub fn add(&mut self, place: &mut Option<Place>, group: RatingGroup, more: Unread) {
        if group == RatingGroup(0) {
            return;
        }
        let place = *place.get_or_insert_with(|| self.new_place());
        let Line(counters) = &mut self.by_place[place.index()];
        let densest = usize::from(group.0 - 1);
        let index = match counters.len() {
            ..=FEW => counters.iter().map(|counter| usize::from(counter.group < group)).sum(),
            // That is where it lies once all lower groups have had traffic, and a search would miss the cache at each step.
            _ if counters.get(densest).is_some_and(|counter| counter.group == group) => densest,
            _ => counters.partition_point(|counter| counter.group < group),
        };
        match counters.get_mut(index).filter(|counter| counter.group == group) {
            Some(counter) => counter.unread = counter.unread.checked_add(more).unwrap_or(counter.unread),
            None => {
                counters.insert(index, Counter { group, unread: more });
                self.counters += 1;
            }
        }
    }

    /// Appends the groups that have traffic, in order, of a meter that has counted `whole`.
    #[inline(always)]
    pub fn divide(&self, place: Option<Place>, whole: Unread, groups: &mut Vec<(RatingGroup, Usage)>) {
        let counters = place.map_or(&[][..], |place| &self.by_place[place.index()].0);
        let rest = counters.iter().fold(whole, |rest, counter| rest.without(counter.unread));
        // Which of them have traffic cannot be predicted, so each is written, and taken back if it has none.
        let mut push = |group, unread: Unread| {
            groups.push((group, unread.usage()));
            groups.truncate(groups.len() - usize::from(unread.is_zero()));
        };
        push(RatingGroup(0), rest);
        for &Counter { group, unread } in counters {
            push(group, unread);
        }
    }

    /// The same groups, where speed matters less.
    pub fn parts(&self, place: Option<Place>, whole: Unread) -> impl Iterator<Item = (RatingGroup, Usage)> {
        let counters = place.map_or(&[][..], |place| &self.by_place[place.index()].0);
        let rest = counters.iter().fold(whole, |rest, counter| rest.without(counter.unread));
        let all = [Counter { group: RatingGroup(0), unread: rest }].into_iter().chain(counters.iter().copied());
        all.map(|Counter { group, unread }| (group, unread.usage())).filter(|(_, usage)| !usage.is_zero())
    }

    #[inline(always)]
    pub fn clear(&mut self, place: Place) {
        for counter in &mut self.by_place[place.index()].0 {
            counter.unread = Unread::default();
        }
    }

    pub fn release(&mut self, place: &mut Option<Place>) {
        if let Some(place) = place.take() {
            self.counters -= mem::take(&mut self.by_place[place.index()]).0.len();
            self.free.push(place);
        }
    }

    #[cold]
    fn new_place(&mut self) -> Place {
        self.free.pop().unwrap_or_else(|| {
            let place = Place(NonZeroU32::MIN.saturating_add(self.by_place.len() as u32));
            reserve_for(&mut self.by_place, 1);
            self.by_place.push(Line::default());
            place
        })
    }
}

impl Place {
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}
