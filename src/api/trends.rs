//! What has happened in the last quarter of an hour, by which health is judged.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use engine::EngineStatus;
use types::Unbilled;

use crate::net::FlowCounts;

pub const WINDOW: Duration = Duration::from_secs(15 * 60);
const SAMPLE_EVERY: Duration = Duration::from_secs(15);
/// Usage under these reasons was meant to be billed.
pub const FAULTS: [Unbilled; 4] = [Unbilled::NoSession, Unbilled::Late, Unbilled::Limit, Unbilled::Implausible];

/// The first sample is the latest that is no younger than the window, or else that of the start.
pub struct Trends(VecDeque<(Instant, Totals)>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub records: u64,
    pub datagrams: u64,
    pub metered_datagrams: u64,
    pub lost_records: u64,
    pub lost_datagrams: u64,
    pub kernel_drops: u64,
    /// Datagrams of flows or of RADIUS accounting that no source has sent.
    pub from_unknown_senders: u64,
    pub seen_octets: u128,
    pub faulty_octets: u128,
}

impl Trends {
    pub fn new(flows: FlowCounts, engine: &EngineStatus) -> Self {
        Self([(Instant::now(), Totals::of(flows, engine))].into())
    }

    pub fn is_sample_due(&self, now: Instant) -> bool {
        self.0.back().is_none_or(|(at, _)| *at + SAMPLE_EVERY <= now)
    }

    /// Returns by how much the totals have grown within the window.
    pub fn update(&mut self, totals: Totals, now: Instant) -> Totals {
        if self.is_sample_due(now) {
            self.0.push_back((now, totals));
        }
        while self.0.get(1).is_some_and(|(at, _)| *at + WINDOW <= now) {
            self.0.pop_front();
        }
        totals.since(self.0.front().map(|(_, first)| *first).unwrap_or_default())
    }
}

impl Totals {
    pub fn of(flows: FlowCounts, engine: &EngineStatus) -> Self {
        let FlowCounts { records, datagrams, metered_datagrams, lost_records, lost_datagrams, kernel_drops, .. } =
            flows;
        let books = &engine.books;
        let faulty_octets = FAULTS.iter().filter_map(|reason| books.unbilled.get(reason)).map(|octets| octets.0).sum();
        let seen_octets = books.seen.0;
        Self {
            records,
            datagrams,
            metered_datagrams,
            lost_records,
            lost_datagrams,
            kernel_drops,
            from_unknown_senders: flows.unknown_senders + engine.unknown_nas_senders,
            seen_octets,
            faulty_octets,
        }
    }

    fn since(self, earlier: Self) -> Self {
        Self {
            records: self.records.saturating_sub(earlier.records),
            datagrams: self.datagrams.saturating_sub(earlier.datagrams),
            metered_datagrams: self.metered_datagrams.saturating_sub(earlier.metered_datagrams),
            lost_records: self.lost_records.saturating_sub(earlier.lost_records),
            lost_datagrams: self.lost_datagrams.saturating_sub(earlier.lost_datagrams),
            kernel_drops: self.kernel_drops.saturating_sub(earlier.kernel_drops),
            from_unknown_senders: self.from_unknown_senders.saturating_sub(earlier.from_unknown_senders),
            seen_octets: self.seen_octets.saturating_sub(earlier.seen_octets),
            faulty_octets: self.faulty_octets.saturating_sub(earlier.faulty_octets),
        }
    }

    /// The kernel's drops show in the sequence numbers too, so the two are not added.
    pub fn lost_share(self) -> f64 {
        let share = |lost: u64, received: u64| lost as f64 / (lost + received).max(1) as f64;
        let by_sequence = share(self.lost_records, self.records) + share(self.lost_datagrams, self.datagrams);
        by_sequence.max(share(self.kernel_drops, self.datagrams))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_happened_over_a_quarter_of_an_hour_ago_no_longer_counts() {
        let start = Instant::now();
        let mut trends = Trends([(start, Totals::default())].into());
        let mut grown_by = |minute: u64| {
            let totals = Totals { records: minute * 10, kernel_drops: minute.min(2), ..Totals::default() };
            let grown = trends.update(totals, start + Duration::from_secs(minute * 60));
            (grown.records, grown.kernel_drops)
        };
        let all: Vec<(u64, u64)> = (0..=17).map(&mut grown_by).collect();
        assert_eq!([all[3], all[15], all[16], all[17]], [(30, 2), (150, 2), (150, 1), (150, 0)]);
    }
}
