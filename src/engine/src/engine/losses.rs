//! Usage that may be missing, on its way into the gaps.

use std::time::Duration;

use flow::Lost;
use format::state::Manifest;
use jiff::Timestamp;
use tracing::warn;
use types::{Now, SourceId, Time};

use super::Engine;
use crate::gaps::GapCause;

/// Gaps are in whole seconds, and a flow takes a moment from its socket to a meter.
const MARGIN: Duration = Duration::from_secs(1);

impl Engine {
    pub fn note_exporters_gap(&mut self, source: SourceId, gap: flow::Gap) {
        if gap.cause == flow::GapCause::WhileAway && self.was_down {
            return self.gaps.measure(GapCause::Down, None, gap.lost);
        }
        self.note_gap(gap.cause.into(), source, Time::from_millis(gap.from), Time::from_millis(gap.to));
        self.gaps.measure(gap.cause.into(), Some(source), gap.lost);
    }

    pub fn note_kernel_drops(&mut self, datagrams: u64, within: Duration) {
        let now = self.now;
        self.gaps.add(GapCause::KernelDrops, None, now.stamp(now.time - within), now.stamp(now.time + MARGIN));
        self.gaps.measure(GapCause::KernelDrops, None, Lost { records: 0, datagrams });
    }

    pub(crate) fn note_downtime(&mut self, last: &Manifest) {
        let since = Time::from_millis(last.metered_until) - MARGIN;
        let from = Now::from(last.now).stamp(since).min(self.now.stamp(since));
        self.gaps.add(GapCause::Down, None, from, self.now.stamp(self.now.time + MARGIN));
        self.was_down = true;
        if !last.has_exited {
            warn!(
                "the last run ended in a crash, or was killed; flows since {} may be missing, see `flowtally report gaps`",
                Timestamp::from(from)
            );
        }
    }

    pub(super) fn note_gap(&mut self, cause: GapCause, source: SourceId, from: Time, to: Time) {
        self.gaps.add(cause, Some(source), self.now.stamp(from), self.now.stamp(to));
    }
}
