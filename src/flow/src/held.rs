//! Data sets that came before their template.

use std::collections::VecDeque;

use super::header::StreamKey;
use super::times::Clock;

pub const MAX_HELD_BYTES: usize = 4 << 20;
pub const MAX_HELD_SETS: usize = 8192;
/// Milliseconds. Devices refresh their templates up to 30 minutes apart, and one refresh may be lost.
pub const MAX_HELD_AGE: u64 = 65 * 60_000;

#[derive(Debug)]
pub struct HeldSet {
    pub stream: StreamKey,
    pub template: u16,
    pub clock: Clock,
    pub arrived: u64,
    pub bytes: Box<[u8]>,
}

/// In order of arrival. At a bound the oldest go, as their template is the least likely still to come.
#[derive(Debug, Default)]
pub struct Held {
    sets: VecDeque<HeldSet>,
    bytes: usize,
    dropped: u64,
}

impl Held {
    /// Returns how many sets had to make room.
    pub fn push(&mut self, set: HeldSet) -> u32 {
        self.bytes += set.bytes.len();
        self.sets.push_back(set);
        self.drop_while(|held, _| held.bytes > MAX_HELD_BYTES || held.sets.len() > MAX_HELD_SETS)
    }

    /// Returns how many sets had waited too long.
    pub fn expire(&mut self, now: u64) -> u32 {
        self.drop_while(|_, oldest| now.saturating_sub(oldest.arrived) > MAX_HELD_AGE)
    }

    pub fn release(&mut self, ready: impl Fn(&HeldSet) -> bool) -> VecDeque<HeldSet> {
        if !self.sets.iter().any(&ready) {
            return VecDeque::new();
        }
        let (released, waiting) = self.sets.drain(..).partition(ready);
        self.sets = waiting;
        self.bytes = self.sets.iter().map(|set| set.bytes.len()).sum();
        released
    }

    pub fn discard(&mut self, unwanted: impl Fn(&HeldSet) -> bool) {
        self.dropped += self.release(unwanted).len() as u64;
    }

    pub fn sets(&self) -> &VecDeque<HeldSet> {
        &self.sets
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    fn drop_while(&mut self, over: impl Fn(&Self, &HeldSet) -> bool) -> u32 {
        let mut dropped = 0;
        while self.sets.front().is_some_and(|oldest| over(self, oldest)) {
            self.bytes -= self.sets.pop_front().map_or(0, |set| set.bytes.len());
            dropped += 1;
        }
        self.dropped += u64::from(dropped);
        dropped
    }
}
