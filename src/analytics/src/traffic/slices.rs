//! The slices that receive threads add to and the engine drains.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use flow::{Charge, Total};
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use tracing::warn;
use types::{Now, Stamp, Time, Usage};

use super::labels::{Label, Labels};
use super::packages::Packages;
use super::{Cells, Key, PackedCells, SampleBuffer, Volume};

/// In seconds.
pub const SLICE: u32 = 300;
const SLICE_MILLIS: u64 = SLICE as u64 * 1000;
/// A longer flow is spread over its last day.
const LONGEST: u64 = 86_400_000;
/// Running totals that wait for the engine, which looks ten times a second.
const MAX_TOTALS: usize = 262_144;
/// Names that come from a DPI, and as many from the subscriber list.
const MAX_LEARNED: usize = 4096;
/// Which keys are the largest shows only when a slice closes, so more are kept until then.
const SPARE: usize = 8;

#[derive(Clone)]
pub struct Slices {
    table: Arc<Mutex<OpenSlices>>,
    packages: Arc<RwLock<Packages>>,
}

pub struct OpenSlices {
    /// Sets the steady clock against the wall clock.
    now: Now,
    max_keys: usize,
    pub(super) labels: Labels,
    free_application_names: usize,
    free_package_names: usize,
    open: BTreeMap<Stamp, Cells>,
    totals: Vec<(Key, Charge, Total)>,
}

/// A customer's side of one flow.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub key: Key,
    /// Upload is outbound.
    pub usage: Usage,
    pub start: Time,
    pub end: Time,
}

impl Slices {
    pub fn new(now: Now) -> Self {
        let table = OpenSlices {
            now,
            max_keys: 0,
            labels: Labels::default(),
            free_application_names: MAX_LEARNED,
            free_package_names: MAX_LEARNED,
            open: BTreeMap::new(),
            totals: Vec::new(),
        };
        Self { table: Arc::new(Mutex::new(table)), packages: Arc::default() }
    }

    pub fn lock(&self) -> MutexGuard<'_, OpenSlices> {
        self.table.lock()
    }

    pub fn packages(&self) -> RwLockWriteGuard<'_, Packages> {
        self.packages.write()
    }

    pub(super) fn read_packages(&self) -> RwLockReadGuard<'_, Packages> {
        self.packages.read()
    }

    /// Empties the samples of `samples` into the slices.
    pub fn add(&self, samples: &mut SampleBuffer) {
        if samples.deltas.is_empty() && samples.totals.is_empty() {
            return;
        }
        let mut table = self.lock();
        for sample in samples.deltas.drain(..) {
            table.add(sample);
        }
        let capacity = MAX_TOTALS - table.totals.len();
        if samples.totals.len() > capacity {
            warn!("the traffic slices lag behind the running totals; they catch up at each flow's next report");
        }
        table.totals.extend(samples.totals.drain(..).take(capacity));
    }
}

impl OpenSlices {
    pub fn configure(&mut self, max_keys: usize) {
        self.max_keys = max_keys;
    }

    /// Spreads a sample evenly over the slices that it touches. The parts add up exactly.
    pub fn add(&mut self, Sample { key, usage, start, end }: Sample) {
        let wall =
            |time: Time| self.now.unix_millis.saturating_add(time.millis()).saturating_sub(self.now.time.millis());
        let end = wall(end);
        let start = wall(start).clamp(end.saturating_sub(LONGEST), end);
        let first = start / SLICE_MILLIS;
        let last = end.saturating_sub(1).max(start) / SLICE_MILLIS;
        let mut given = Usage::default();
        for slice in first..=last {
            let so_far =
                if slice == last { usage } else { usage.share((slice + 1) * SLICE_MILLIS - start, end - start) };
            let part = so_far.growth_over(mem::replace(&mut given, so_far));
            let volume = Volume { inbound: part.download.octets, outbound: part.upload.octets };
            if volume.total() > 0 {
                let stamp = Stamp(u32::try_from(slice).unwrap_or(u32::MAX).min(u32::MAX / SLICE - 1) * SLICE);
                self.open.entry(stamp).or_default().add(key, volume, SPARE * self.max_keys);
            }
        }
    }

    /// What has come since the last time, by the start of its slice.
    pub fn drain(&mut self, now: Now) -> Vec<(Stamp, PackedCells)> {
        self.now = now;
        mem::take(&mut self.open).into_iter().map(|(start, cells)| (start, cells.pack(&self.labels))).collect()
    }

    pub fn take_totals(&mut self) -> Vec<(Key, Charge, Total)> {
        mem::take(&mut self.totals)
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty() && self.totals.is_empty()
    }

    pub fn package(&mut self, name: &str) -> Label {
        self.labels.admit(name, &mut self.free_package_names)
    }

    pub(super) fn application(&mut self, name: &str) -> Label {
        self.labels.admit(name, &mut self.free_application_names)
    }
}
