//! Gaps: times for which usage may be missing from the books.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use analytics::report;
use flow::Lost;
use format::state::{self, Change};
use format::{Damaged, Storable, storable_enum, storable_struct};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{SourceId, Stamp, Time};
use utoipa::ToSchema;

use crate::journal::{Journaled, Row, continue_map_checkpoint};

const MAX_GAPS: usize = 10_000;
/// Gaps of one cause and source that lie this many seconds apart, or less, are one.
const JOIN_SECONDS: u32 = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum GapCause {
    /// A running total may have been billed before, so it has only set its baseline.
    FirstTotal,
    /// A NAS's session has ended without its last counters.
    NoStop,
    /// A record with counters could not be used.
    UnusableRecord,
    /// An exporter's data was dropped, because its template did not come.
    NoTemplate,
    /// Flows were billed unscaled, because the sampling rate that they waited for did not come.
    NoSamplingRate,
    /// An sFlow agent says that it has dropped samples.
    DroppedSamples,
    /// The gateway was not listening, or has crashed before a commit.
    Down,
    /// An exporter's sequence numbers show that messages have not arrived.
    SequenceGap,
    /// A socket's receive buffer was full.
    KernelDrops,
}

impl From<flow::GapCause> for GapCause {
    fn from(cause: flow::GapCause) -> Self {
        match cause {
            flow::GapCause::NoTemplate => Self::NoTemplate,
            flow::GapCause::NoSamplingRate => Self::NoSamplingRate,
            flow::GapCause::DroppedSamples => Self::DroppedSamples,
            flow::GapCause::Sequence | flow::GapCause::WhileAway => Self::SequenceGap,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    from: Stamp,
    to: Stamp,
    cause: GapCause,
    source: Option<SourceId>,
    count: u64,
    lost_records: u64,
    lost_datagrams: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct GapView {
    pub from: Timestamp,
    pub to: Timestamp,
    pub cause: GapCause,
    pub source: Option<String>,
    /// How many sessions, flows, records or outages it concerns.
    pub count: u64,
    /// What the exporters' sequence numbers, or the kernel, say is missing. A protocol counts one or the other.
    #[serde(default)]
    pub lost_records: u64,
    #[serde(default)]
    pub lost_datagrams: u64,
}

impl GapView {
    /// An end that is left out is unbounded.
    pub fn touches(&self, from: Option<Stamp>, to: Option<Stamp>) -> bool {
        from.is_none_or(|from| from <= self.to.into()) && to.is_none_or(|to| Stamp::from(self.from) < to)
    }
}

impl From<GapView> for report::Gap {
    fn from(GapView { from, to, cause, source, .. }: GapView) -> Self {
        Self { from: from.into(), to: to.into(), cause: types::word(cause), source }
    }
}

#[derive(Default)]
pub struct Gaps {
    /// Numbered as they appear.
    gaps: BTreeMap<u64, Gap>,
    /// The last of each kind, which the next may join.
    latest: BTreeMap<(GapCause, Option<SourceId>), u64>,
    unsaved: BTreeSet<u64>,
    checkpoint_from: Option<Bound<u64>>,
}

impl Gaps {
    pub fn add(&mut self, cause: GapCause, source: Option<SourceId>, from: Stamp, to: Stamp) {
        let mut gap = Gap { from: from.min(to), to, cause, source, count: 1, lost_records: 0, lost_datagrams: 0 };
        let mut number = self.gaps.last_key_value().map_or(0, |(last, _)| last + 1);
        let latest = self.latest.get(&(cause, source)).and_then(|latest| self.gaps.get_key_value(latest));
        if let Some((earlier_number, earlier)) = latest.filter(|(_, earlier)| earlier.touches(&gap)) {
            number = *earlier_number;
            gap =
                Gap { from: gap.from.min(earlier.from), to: to.max(earlier.to), count: earlier.count + 1, ..*earlier };
        }
        self.insert(number, gap);
        self.unsaved.insert(number);
        if self.gaps.len() > MAX_GAPS {
            self.unsaved.extend(self.gaps.pop_first().map(|(oldest, _)| oldest));
        }
    }

    /// Adds to what is missing in the latest gap of a kind.
    pub fn measure(&mut self, cause: GapCause, source: Option<SourceId>, lost: Lost) {
        let Some(&number) = self.latest.get(&(cause, source)) else { return };
        if let Some(gap) = self.gaps.get_mut(&number) {
            gap.lost_records = gap.lost_records.saturating_add(lost.records);
            gap.lost_datagrams = gap.lost_datagrams.saturating_add(lost.datagrams);
            self.unsaved.insert(number);
        }
    }

    /// The `most` that appeared last, oldest first.
    pub fn latest(&self, most: usize, name_of: impl Fn(SourceId) -> String) -> Vec<GapView> {
        let view = |&Gap { from, to, cause, source, count, lost_records, lost_datagrams }: &Gap| {
            let source = source.map(&name_of);
            GapView { from: from.into(), to: to.into(), cause, source, count, lost_records, lost_datagrams }
        };
        self.gaps.values().skip(self.gaps.len().saturating_sub(most)).map(view).collect()
    }

    pub fn restore(&mut self, number: u64, stored: Option<state::Gap>) -> Result<(), Damaged> {
        match stored {
            Some(gap) => self.insert(number, Gap::from_stored(gap)?),
            None => _ = self.gaps.remove(&number),
        }
        Ok(())
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    fn insert(&mut self, number: u64, gap: Gap) {
        self.gaps.insert(number, gap);
        let latest = self.latest.entry((gap.cause, gap.source)).or_default();
        *latest = number.max(*latest);
    }
}

impl Gap {
    fn touches(&self, other: &Self) -> bool {
        self.from.max(other.from).0 <= self.to.min(other.to).0.saturating_add(JOIN_SECONDS)
    }
}

impl Journaled for Gaps {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        for number in std::mem::take(&mut self.unsaved) {
            row.push(&Change::Gap { number, gap: self.gaps.get(&number).map(Gap::to_stored) });
        }
    }

    fn begin_checkpoint(&mut self) {
        self.checkpoint_from = Some(Bound::Unbounded);
    }

    fn continue_checkpoint(&mut self, row: &mut Row, up_to: usize) -> bool {
        continue_map_checkpoint(&self.gaps, &mut self.checkpoint_from, row, up_to, |number, gap| Change::Gap {
            number: *number,
            gap: Some(gap.to_stored()),
        })
    }
}

storable_struct!(Gap => state::Gap { from, to, cause, source, count, lost_records, lost_datagrams });
storable_enum!(GapCause => state::GapCause { FirstTotal, NoStop, UnusableRecord, NoTemplate, NoSamplingRate, DroppedSamples, Down, SequenceGap, KernelDrops });

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::BRAS;

    #[test]
    fn gaps_of_one_kind_that_touch_are_one_and_the_oldest_goes_at_the_bound() {
        let mut gaps = Gaps::default();
        gaps.add(GapCause::FirstTotal, Some(BRAS), Stamp(100), Stamp(200));
        gaps.add(GapCause::NoStop, Some(BRAS), Stamp(150), Stamp(160));
        gaps.add(GapCause::FirstTotal, Some(BRAS), Stamp(260), Stamp(300));
        gaps.add(GapCause::FirstTotal, Some(BRAS), Stamp(361), Stamp(400));
        let shown = |gap: GapView| [gap.from.as_second(), gap.to.as_second(), gap.count as i64];
        let all: Vec<[i64; 3]> = gaps.latest(9, |_| String::new()).into_iter().map(shown).collect();
        assert_eq!(all, [[100, 300, 2], [150, 160, 1], [361, 400, 1]]);

        for second in (1000..).step_by(100).take(MAX_GAPS) {
            gaps.add(GapCause::NoStop, None, Stamp(second), Stamp(second));
        }
        let all = gaps.latest(usize::MAX, |_| String::new());
        assert_eq!((all.len(), all[0].from.as_second()), (MAX_GAPS, 1000));
    }
}
