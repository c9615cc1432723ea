//! When the unread flows of a meter passed. Only meters whose holder may yet change keep that.

use flow::Charge;
use types::{Time, prefetch, reserve_for};

use super::cell::{HELD, Meter};

/// A sum of flows can be divided only as if its rate were even. So this many a second are kept apart instead.
const FLOWS_KEPT_APART: u32 = 4096;

#[derive(Default)]
pub struct Spans {
    /// While addresses are about to be bound, those that nobody holds gather all their flows for the holder to come.
    pub gathers_unheld: bool,
    /// The earliest start and the latest end. It reaches no further than the last meter that has needed it.
    by_slot: Vec<(Time, Time)>,
    /// How many flows have been kept apart in which second.
    kept_apart: u32,
    second: u32,
}

const NONE: (Time, Time) = (Time::NEVER, Time::ZERO);

impl Spans {
    /// Returns false for a flow that is better not added to the meter's others.
    #[inline]
    pub fn widen(&mut self, slot: u32, charge: &Charge, meter: &Meter, second: u32) -> bool {
        let Charge { start, end, exporter, .. } = *charge;
        if self.by_slot.len() <= slot as usize {
            reserve_for(&mut self.by_slot, 1);
            self.by_slot.resize(slot as usize + 1, NONE);
        }
        let span = &mut self.by_slot[slot as usize];
        if self.second != second {
            self.second = second;
            self.kept_apart = 0;
        }
        let gathers = self.gathers_unheld && meter.flags & HELD == 0;
        let has_room = !gathers && self.kept_apart < FLOWS_KEPT_APART;
        if has_room && *span != NONE && (*span, meter.exporter()) != ((start, end), exporter) {
            self.kept_apart += 1;
            return false;
        }
        *span = (span.0.min(start), span.1.max(end));
        true
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: u32) {
        if let Some(span) = self.by_slot.get(slot as usize) {
            prefetch(span);
        }
    }

    pub fn get(&self, slot: u32) -> Option<(Time, Time)> {
        self.by_slot.get(slot as usize).copied().filter(|span| *span != NONE)
    }

    pub fn clear(&mut self, slot: u32) {
        if let Some(span) = self.by_slot.get_mut(slot as usize) {
            *span = NONE;
        }
    }
}
