//! Times for which an exporter's usage may be missing.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum GapCause {
    NoTemplate,
    NoSamplingRate,
    DroppedSamples,
}

/// In milliseconds by our clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    pub cause: GapCause,
    pub from: u64,
    pub to: u64,
}

/// Those that nobody has taken yet. Gaps of one cause are joined.
#[derive(Debug, Default)]
pub struct Gaps(BTreeMap<GapCause, Gap>);

impl Gaps {
    pub fn add(&mut self, cause: GapCause, from: u64, to: u64) {
        let gap = self.0.entry(cause).or_insert(Gap { cause, from, to });
        gap.from = gap.from.min(from);
        gap.to = gap.to.max(to);
    }

    pub fn poll(&mut self) -> Option<Gap> {
        self.0.pop_first().map(|(_, gap)| gap)
    }
}
