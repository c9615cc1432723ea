//! Data sets that wait: for their template, or for their sampling rate.

use std::collections::VecDeque;
use std::sync::Arc;

use super::header::StreamKey;
use super::sampling::Selector;
use super::templates::Compiled;
use super::times::Clock;

pub const MAX_HELD_BYTES: usize = 4 << 20;
pub const MAX_HELD_SETS: usize = 8192;
/// Milliseconds. Devices refresh their templates up to 30 minutes apart, and one refresh may be lost.
pub const MAX_HELD_AGE: u64 = 65 * 60_000;

#[derive(Debug)]
pub struct HeldSet<T> {
    pub stream: StreamKey,
    pub template: u16,
    pub clock: Clock,
    pub arrived: u64,
    pub bytes: Box<[u8]>,
    pub awaits: T,
}

#[derive(Debug)]
pub struct ItsTemplate;

#[derive(Debug)]
pub struct ItsRates {
    /// The template as it was, since it may be redefined meanwhile.
    pub compiled: Arc<Compiled>,
    /// Of the records that wait.
    pub selectors: Vec<Selector>,
    pub until: u64,
}

/// In order of arrival. At a bound the oldest go, as what they wait for is the least likely still to come.
#[derive(Debug)]
pub struct Held<T> {
    sets: VecDeque<HeldSet<T>>,
    bytes: usize,
}

impl<T> Default for Held<T> {
    fn default() -> Self {
        Self { sets: VecDeque::new(), bytes: 0 }
    }
}

impl<T> Held<T> {
    pub fn push(&mut self, set: HeldSet<T>) {
        self.bytes += set.bytes.len();
        self.sets.push_back(set);
    }

    /// The oldest set, while a bound is exceeded.
    pub fn pop_excess(&mut self, now: u64) -> Option<HeldSet<T>> {
        let is_too_old = now.saturating_sub(self.sets.front()?.arrived) > MAX_HELD_AGE;
        if !is_too_old && self.bytes <= MAX_HELD_BYTES && self.sets.len() <= MAX_HELD_SETS {
            return None;
        }
        self.sets.pop_front().inspect(|set| self.bytes -= set.bytes.len())
    }

    pub fn take(&mut self, is_ready: impl Fn(&HeldSet<T>) -> bool) -> Vec<HeldSet<T>> {
        if !self.sets.iter().any(&is_ready) {
            return Vec::new();
        }
        let (ready, waiting): (Vec<_>, Vec<_>) = self.sets.drain(..).partition(is_ready);
        self.sets = waiting.into();
        self.bytes = self.sets.iter().map(|set| set.bytes.len()).sum();
        ready
    }

    pub fn sets(&self) -> &VecDeque<HeldSet<T>> {
        &self.sets
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
