//! The usage in each session that neither billing nor a closed report has been told of, and that can still move.
//!
//! It is not stored, so after a start all that a session holds is its own for good.

use std::ops::Range;

use types::{Time, reserve_for};

use super::Slot;
use crate::portion::{Portion, Timeline};

/// Past so many portions in all, each session keeps only a few.
const MANY_PORTIONS: usize = 1_000_000;
const FEW_PORTIONS: usize = 2;

#[derive(Default)]
pub struct UntoldUsage {
    /// It reaches no further than the last slot that has needed it.
    by_slot: Vec<Timeline>,
    portions: usize,
}

impl UntoldUsage {
    pub fn of(&self, slot: Slot) -> impl Iterator<Item = &Portion> {
        self.by_slot.get(slot.0 as usize).into_iter().flat_map(Timeline::iter)
    }

    pub fn add(&mut self, slot: Slot, portion: Portion, boundaries: &[Time]) {
        let most = if self.portions < MANY_PORTIONS { Timeline::MAX_PORTIONS } else { FEW_PORTIONS };
        reserve_for(&mut self.by_slot, 1);
        self.by_slot.resize_with(self.by_slot.len().max(slot.0 as usize + 1), Timeline::default);
        self.change(slot, |timeline| timeline.add_between(portion, most, boundaries));
    }

    pub fn take(&mut self, slot: Slot, time: &Range<Time>, wanted: impl Fn(&Portion) -> bool) -> Vec<Portion> {
        self.change(slot, |timeline| timeline.take(time, wanted)).unwrap_or_default()
    }

    pub fn clear_all(&mut self) {
        *self = Self::default();
    }

    pub fn clear(&mut self, slot: Slot) {
        self.change(slot, std::mem::take);
    }

    fn change<T>(&mut self, slot: Slot, change: impl FnOnce(&mut Timeline) -> T) -> Option<T> {
        let timeline = self.by_slot.get_mut(slot.0 as usize)?;
        self.portions -= timeline.len();
        let result = change(timeline);
        self.portions += timeline.len();
        Some(result)
    }
}
