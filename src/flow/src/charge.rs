//! What a flow amounts to for one subscriber: its octets by the source's rules, and its times on our clock.

use std::net::IpAddr;

use types::{ExporterId, MeterKey, Networks, RatingGroup, Space, Time, Traffic, Usage, rank};

use crate::{Age, Counters, Counting, SamplingRate};

/// A flow that ended longer ago, or lasted longer, has bad times.
const MAX_AGE: u64 = 3_600_000;
const MAX_DURATION: u64 = 50 * 86_400_000;

#[derive(Clone, Debug, PartialEq)]
pub struct SourceRules {
    /// The address space of its flows, its accounting and its counters.
    pub space: Space,
    /// Whether its flows are billed at all.
    pub bill: bool,
    /// If set, it bills only these.
    pub networks: Option<Networks>,
    /// Added to each packet; negative to take a link header off.
    pub overhead: i16,
    /// In bits a second.
    pub max_flow_rate: u64,
    /// Whether its flows are compared with the others, for copies.
    pub deduplicate: bool,
}

/// One subscriber's side of one flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Charge {
    /// The subscriber's address. An IPv6 one may lie in a wider meter.
    pub key: MeterKey,
    pub usage: Usage,
    pub group: RatingGroup,
    pub exporter: ExporterId,
    pub start: Time,
    pub end: Time,
}

/// Says that a charge is a running total, of which only the growth counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Total {
    /// The flow and its side. Baselines are stored under this.
    pub key: u128,
    /// It is not the total itself, but new traffic that a later total will include again.
    pub is_part: bool,
    pub filtered: bool,
}

impl Total {
    /// `None` for a delta.
    #[inline]
    pub fn of(counting: Counting, exporter: IpAddr, side: u8, filtered: bool) -> Option<Self> {
        let (Counting::RunningTotal { flow } | Counting::PartOfTotal { flow }) = counting else { return None };
        let key = flow ^ rank(exporter).rotate_left(1) ^ u128::from(side);
        Some(Self { key, is_part: matches!(counting, Counting::PartOfTotal { .. }), filtered })
    }
}

impl SourceRules {
    #[inline]
    pub fn bills(&self, address: IpAddr) -> bool {
        self.networks.as_ref().is_none_or(|networks| networks.contains(address))
    }

    /// A flow lasts at least a second, and an hour if it has no times.
    #[inline(always)]
    pub fn is_plausible(&self, usage: Usage, age: Option<Age>) -> bool {
        if self.is_plausible_at_any_age(usage.upload.octets | usage.download.octets) {
            return true;
        }
        let millis = age.map_or(MAX_AGE, |age| age.start.saturating_sub(age.end).clamp(1000, MAX_DURATION));
        u128::from(usage.upload.octets.max(usage.download.octets)) * 8000
            <= u128::from(self.max_flow_rate) * u128::from(millis)
    }

    #[inline(always)]
    pub fn is_plausible_at_any_age(&self, octets: u64) -> bool {
        octets <= self.max_flow_rate / 8
    }

    #[inline(always)]
    pub fn scale(&self, counters: Counters, sampling_rate: SamplingRate) -> Traffic {
        if self.overhead == 0 && sampling_rate == SamplingRate::UNSAMPLED {
            return Traffic { octets: counters.octets, packets: counters.packets };
        }
        let overhead = counters.packets.saturating_mul(self.overhead.unsigned_abs().into());
        let octets = if self.overhead < 0 {
            counters.octets.saturating_sub(overhead)
        } else {
            counters.octets.saturating_add(overhead)
        };
        Traffic { octets: sampling_rate.scale(octets), packets: sampling_rate.scale(counters.packets) }
    }
}

/// A bad time never loses octets: the flow counts as having happened on arrival, or at its end.
#[inline]
pub fn flow_times(age: Option<Age>, now: Time) -> (Time, Time) {
    let ago = |millis| Time::from_millis(now.millis().saturating_sub(millis));
    match age {
        Some(Age { start, end }) if end <= MAX_AGE && (end..=MAX_DURATION).contains(&start) => (ago(start), ago(end)),
        Some(Age { end, .. }) if end <= MAX_AGE => (ago(end), ago(end)),
        _ => (now, now),
    }
}
