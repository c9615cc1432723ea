//! Times for which an exporter's usage may be missing.

use std::collections::BTreeMap;
use std::ops::AddAssign;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum GapCause {
    NoTemplate,
    NoSamplingRate,
    DroppedSamples,
    /// Sequence numbers are missing between two messages.
    Sequence,
    /// The same, and our last process had the first of the two.
    WhileAway,
}

/// In milliseconds by our clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    pub cause: GapCause,
    pub from: u64,
    pub to: u64,
    pub lost: Lost,
}

/// NetFlow v5 and IPFIX number their records, and the others their datagrams.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lost {
    pub records: u64,
    pub datagrams: u64,
}

/// Those that nobody has taken yet. Gaps of one cause are joined.
#[derive(Debug, Default)]
pub struct Gaps(BTreeMap<GapCause, Gap>);

impl Gaps {
    pub fn add(&mut self, cause: GapCause, from: u64, to: u64) -> &mut Gap {
        let gap = self.0.entry(cause).or_insert(Gap { cause, from, to, lost: Lost::default() });
        gap.from = gap.from.min(from);
        gap.to = gap.to.max(to);
        gap
    }

    pub fn poll(&mut self) -> Option<Gap> {
        self.0.pop_first().map(|(_, gap)| gap)
    }
}

impl AddAssign for Lost {
    fn add_assign(&mut self, other: Self) {
        self.records = self.records.saturating_add(other.records);
        self.datagrams = self.datagrams.saturating_add(other.datagrams);
    }
}
