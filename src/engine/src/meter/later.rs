//! Of the meters' unread usage, what has passed after each open boundary of a period.

use flow::Charge;
use smallvec::SmallVec;
use types::{RatingGroup, Time, Usage, prefetch, reserve_for};

use super::groups::{Place, UnreadGroups};
use super::unread::Unread;

pub struct LaterUsage {
    /// The first boundary, or never. Most flows end before it, and need not come here.
    first: Time,
    stretches: Vec<Stretch>,
}

/// The time from one boundary to the next.
struct Stretch {
    since: Time,
    /// It reaches no further than the last meter that has needed it.
    by_slot: Vec<(Unread, Option<Place>)>,
    groups: UnreadGroups,
}

/// What one meter has counted in a stretch.
pub struct Piece {
    pub since: Time,
    pub usage: Usage,
    pub groups: SmallVec<[(RatingGroup, Usage); 4]>,
}

impl Default for LaterUsage {
    fn default() -> Self {
        Self { first: Time::NEVER, stretches: Vec::new() }
    }
}

impl LaterUsage {
    /// What has passed after a boundary that is no longer among these then counts as having passed before them all.
    pub fn set_boundaries(&mut self, boundaries: &[Time]) {
        let mut before = std::mem::take(&mut self.stretches);
        let stretch = |&since| match before.iter().position(|own| own.since == since) {
            Some(index) => before.swap_remove(index),
            None => Stretch { since, by_slot: Vec::new(), groups: UnreadGroups::default() },
        };
        self.stretches = boundaries.iter().map(stretch).collect();
        self.first = boundaries.first().copied().unwrap_or(Time::NEVER);
    }

    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        self.stretches.len() > 1 || self.stretches.first().is_some_and(|first| !first.by_slot.is_empty())
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: u32) {
        if let Some(entry) = self.stretches.first().and_then(|first| first.by_slot.get(slot as usize)) {
            prefetch(entry);
        }
    }

    /// The charge must have fitted its meter; its parts then fit here too.
    #[inline(always)]
    pub fn add(&mut self, slot: u32, charge: &Charge, keeps_group: bool) {
        if charge.end >= self.first {
            self.divide(slot, charge, keeps_group);
        }
    }

    /// Those that have traffic, in order.
    pub fn pieces(&self, slot: u32, with_groups: bool) -> impl Iterator<Item = Piece> {
        self.stretches.iter().filter_map(move |stretch| {
            let &(unread, place) = stretch.by_slot.get(slot as usize).filter(|(unread, _)| !unread.is_zero())?;
            let groups = if with_groups { stretch.groups.parts(place, unread).collect() } else { SmallVec::new() };
            Some(Piece { since: stretch.since, usage: unread.usage(), groups })
        })
    }

    /// The first boundary after `time`.
    pub fn boundary_after(&self, time: Time) -> Time {
        self.stretches.iter().map(|stretch| stretch.since).find(|since| time < *since).unwrap_or(Time::NEVER)
    }

    pub fn clear(&mut self, slot: u32) {
        for stretch in &mut self.stretches {
            if let Some((unread, place)) = stretch.by_slot.get_mut(slot as usize) {
                *unread = Unread::default();
                stretch.groups.release(place);
            }
        }
    }

    #[inline(never)]
    fn divide(&mut self, slot: u32, charge: &Charge, keeps_group: bool) {
        let mut rest = charge.usage;
        for stretch in self.stretches.iter_mut().rev().filter(|stretch| stretch.since <= charge.end) {
            let before = charge.usage.before(stretch.since, charge.start, charge.end);
            if let Some(own) = Unread::of(rest.growth_over(before)).filter(|own| !own.is_zero()) {
                stretch.add(slot as usize, own, keeps_group.then_some(charge.group));
            }
            rest = before;
        }
    }
}

impl Stretch {
    fn add(&mut self, slot: usize, more: Unread, group: Option<RatingGroup>) {
        if self.by_slot.len() <= slot {
            reserve_for(&mut self.by_slot, 1);
            self.by_slot.resize(slot + 1, Default::default());
        }
        let (unread, place) = &mut self.by_slot[slot];
        *unread = unread.checked_add(more).unwrap_or(*unread);
        if let Some(group) = group {
            self.groups.add(place, group, more);
        }
    }
}
