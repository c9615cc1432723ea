//! The latest reports of connections, in a ring with an index by connection.
//!
//! Every flow is looked up here, and most are new. That costs one cache line, which can be fetched ahead.

use std::time::Duration;

use types::{Time, prefetch};

use super::Report;

/// It grows to the usual size as reports come. Once there are copies, it grows on until it covers `WANTED`.
const SMALLEST: usize = 1 << 8;
pub const USUAL: usize = 1 << 18;
pub const LARGEST: usize = 1 << 22;
const WANTED: Duration = Duration::from_secs(300);
/// A bucket is a quarter full on average, so that it hardly ever loses a report before the ring does.
const REPORTS_PER_BUCKET: usize = 4;
const GONE: u64 = 0;

pub struct Recent {
    reports: Vec<Report>,
    next: usize,
    lap_began: Time,
    buckets: Vec<Bucket>,
    may_grow: bool,
}

/// The newest first. Each is a position in the ring, under some bits of the connection's hash.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([u32; 16]);

impl Default for Recent {
    fn default() -> Self {
        let buckets = vec![Bucket::default(); SMALLEST / REPORTS_PER_BUCKET];
        Self { reports: Vec::new(), next: 0, lap_began: Time::ZERO, buckets, may_grow: false }
    }
}

impl Recent {
    pub fn of(reports: Vec<Report>) -> Self {
        let mut recent = Self { may_grow: reports.len() > USUAL, ..Self::default() };
        for report in reports {
            recent.push(report, Time::ZERO);
        }
        recent
    }

    pub fn oldest_first(&self) -> impl Iterator<Item = &Report> {
        let (newer, older) = self.reports.split_at(self.next);
        older.iter().chain(newer).filter(|report| report.key != GONE)
    }

    pub fn allow_growth(&mut self) {
        self.may_grow = true;
    }

    #[inline(always)]
    pub fn prefetch(&self, key: u64) {
        prefetch(&self.buckets[self.bucket_of(key)]);
    }

    /// It errs only towards true.
    #[inline(always)]
    pub fn may_have(&self, key: u64) -> bool {
        self.tagged(key) != 0
    }

    pub fn reports_of(&self, key: u64) -> impl Iterator<Item = &Report> {
        self.candidates(key).map(|(_, position)| &self.reports[position])
    }

    /// Takes out the report of a connection from one point.
    pub fn take(&mut self, key: u64, point: u32) -> Option<Report> {
        let (index, position) = self.candidates(key).find(|(_, position)| self.reports[*position].point == point)?;
        let bucket = self.bucket_of(key);
        let slots = &mut self.buckets[bucket].0[index..];
        slots[0] = 0;
        slots.rotate_left(1);
        let report = self.reports[position];
        self.reports[position].key = GONE;
        Some(report)
    }

    #[inline(always)]
    pub fn push(&mut self, report: Report, now: Time) {
        if self.next == self.capacity() {
            self.end_lap(now);
        }
        match self.reports.get_mut(self.next) {
            Some(oldest) => *oldest = report,
            None => self.reports.push(report),
        }
        self.index(report.key, self.next);
        self.next += 1;
    }

    #[cold]
    fn end_lap(&mut self, now: Time) {
        let capacity = self.capacity();
        let is_too_short = self.may_grow && capacity < LARGEST && now < self.lap_began + WANTED;
        if capacity >= USUAL && !is_too_short {
            self.next = 0;
            self.lap_began = now;
            return;
        }
        // Each step leaves a table behind in the heap, so the way to the usual size has few.
        let larger = if capacity < USUAL { capacity << 5 } else { capacity << 1 };
        if larger == USUAL {
            self.lap_began = now;
        }
        self.reports.reserve_exact(larger - capacity);
        self.buckets = vec![Bucket::default(); larger / REPORTS_PER_BUCKET];
        for position in 0..capacity {
            if let key @ 1.. = self.reports[position].key {
                self.index(key, position);
            }
        }
    }

    #[inline(always)]
    fn index(&mut self, key: u64, position: usize) {
        let slot = self.tag(key) | position as u32;
        let bucket = self.bucket_of(key);
        let slots = &mut self.buckets[bucket].0;
        slots.copy_within(..15, 1);
        slots[0] = slot;
    }

    /// The key's reports: where each is in its bucket, and in the ring. That may have moved on since a slot was written.
    #[inline(always)]
    fn candidates(&self, key: u64) -> impl Iterator<Item = (usize, usize)> {
        let slots = &self.buckets[self.bucket_of(key)].0;
        let without_lowest = |bits: &u32| Some(bits & bits.wrapping_sub(1));
        let tagged = std::iter::successors(Some(self.tagged(key)), without_lowest).take_while(|bits| *bits != 0);
        let indexes = tagged.map(|bits| bits.trailing_zeros() as usize);
        let places = indexes.map(|index| (index, slots[index] as usize & (self.capacity() - 1)));
        places.filter(move |(_, position)| self.reports.get(*position).is_some_and(|report| report.key == key))
    }

    /// A bit for each slot of the key's bucket that has its tag.
    #[inline(always)]
    fn tagged(&self, key: u64) -> u32 {
        let tag = self.tag(key);
        let positions = self.capacity() as u32 - 1;
        let slots = self.buckets[self.bucket_of(key)].0.iter().enumerate();
        slots.fold(0, |bits, (index, slot)| bits | u32::from(slot & !positions == tag) << index)
    }

    #[inline(always)]
    fn capacity(&self) -> usize {
        self.buckets.len() * REPORTS_PER_BUCKET
    }

    /// The last bit of a key, which is its direction, does not count here.
    #[inline(always)]
    fn bucket_of(&self, key: u64) -> usize {
        (key >> 32) as usize & (self.buckets.len() - 1)
    }

    /// It is never that of an empty slot.
    #[inline(always)]
    fn tag(&self, key: u64) -> u32 {
        let tag = (key as u32).rotate_right(1) & !(self.capacity() as u32 - 1);
        tag.max(self.capacity() as u32)
    }
}
