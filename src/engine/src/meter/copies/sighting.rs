//! Which connection a record is of, and where and when it was seen.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Duration;

use flow::{Age, Remote, SamplingRate};
use foldhash::fast::FixedState;
use types::{Space, Time, rank};

/// Milliseconds. Headers have whole seconds, and datagrams take time.
const SLACK: i64 = 2_000;
/// A record without times passed at some time before it came.
const SLACK_WITHOUT_TIMES: i64 = 60_000;
const MAX_DURATION: u64 = 86_400_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// A hash of the addresses, ports and protocol, as the subscriber sees them.
    pub connection: u64,
    /// A hash of the exporter, the interfaces and the direction.
    pub point: u32,
    pub span: Span,
    pub has_times: bool,
    pub is_sampled: bool,
    /// It names no connection, so it sums up traffic that another exporter's record of that name need not contain.
    pub is_aggregate: bool,
}

/// In milliseconds that wrap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// By our clock.
    end: u32,
    duration: u32,
    /// How far the exporter's clock is ahead of ours.
    skew: u32,
}

/// How two spans lie to each other, by our clock and by the exporters' own. Either may mislead: an exporter's clock
/// may be wrong, and so may the export time that we count back from.
#[derive(Clone, Copy)]
pub struct Timing {
    /// For each clock, how much later the one began and ended than the other.
    offsets: [(i64, i64); 2],
    durations: [i64; 2],
    slack: i64,
}

/// What the records of one set have in common.
#[derive(Clone, Copy)]
pub struct Observer {
    exporter: u64,
    space: Space,
    now: u32,
    skew: u32,
    is_sampled: bool,
}

impl Observer {
    #[inline]
    pub fn new(exporter: IpAddr, space: Space, rate: SamplingRate, now: Time, clock: u64) -> Self {
        Self {
            exporter: FixedState::default().hash_one(rank(exporter)),
            space,
            now: now.millis() as u32,
            skew: clock.wrapping_sub(now.millis()) as u32,
            is_sampled: rate != SamplingRate::UNSAMPLED,
        }
    }

    /// `remote` is the end that is not the subscriber's. `addresses` has the subscriber's first.
    #[inline(always)]
    pub fn sighting(
        &self,
        record: &impl Remote,
        remote: usize,
        addresses: [Option<IpAddr>; 2],
        age: Option<Age>,
    ) -> Sighting {
        let own = 1 - remote;
        let protocol = record.protocol();
        let ports = u32::from(record.port(own)) << 16 | u32::from(record.port(remote));
        let interfaces = u64::from(record.interface(own)) << 32 | u64::from(record.interface(remote));
        let direction = record.direction().map_or(0, |direction| 1 + direction as u64);
        let has_remote = addresses[1].is_some_and(|address| !address.is_unspecified());
        let [subscriber, other] = addresses.map(|address| address.map_or(0, rank));
        let Age { start, end } = age.unwrap_or(Age { start: 0, end: 0 });
        let hasher = FixedState::default();
        Sighting {
            connection: hasher.hash_one((subscriber, other, ports, protocol, self.space)),
            point: hasher.hash_one((self.exporter ^ direction, interfaces)) as u32,
            span: Span {
                end: self.now.wrapping_sub(end as u32),
                duration: start.saturating_sub(end).min(MAX_DURATION) as u32,
                skew: self.skew,
            },
            has_times: age.is_some(),
            is_sampled: self.is_sampled,
            is_aggregate: !has_remote || ports == 0 && matches!(protocol, 0 | 6 | 17),
        }
    }
}

impl Sighting {
    /// A running total spans the whole flow, and its growth only the end of it.
    pub fn last_part(mut self, duration: Duration) -> Self {
        self.span.duration = self.span.duration.min(duration.as_millis().try_into().unwrap_or(u32::MAX));
        self
    }
}

impl Span {
    /// From the earlier start to the later end.
    pub fn join(self, other: Self) -> Self {
        let lead = i64::from(other.end.wrapping_sub(self.end).cast_signed());
        let end = lead.max(0);
        let start = (lead - i64::from(other.duration)).min(-i64::from(self.duration));
        let duration = (end - start).unsigned_abs().min(MAX_DURATION) as u32;
        Self { end: self.end.wrapping_add(end as u32), duration, ..self }
    }

    pub fn against(self, other: Self, have_times: bool) -> Timing {
        let durations = [self.duration, other.duration].map(i64::from);
        let by_ours = self.end.wrapping_sub(other.end);
        let by_theirs = by_ours.wrapping_add(self.skew).wrapping_sub(other.skew);
        let offsets = [by_ours, by_theirs].map(|end| {
            let end = i64::from(end.cast_signed());
            (end - durations[0] + durations[1], end)
        });
        Timing { offsets, durations, slack: if have_times { SLACK } else { SLACK_WITHOUT_TIMES } }
    }
}

impl Timing {
    /// By each clock. Spans that merely touch do not overlap, unless one is too short for more.
    pub fn overlaps(self) -> [bool; 2] {
        let [own, other] = self.durations;
        let enough = (own.min(other) - self.slack).min(self.slack);
        self.offsets.map(|(start, end)| other + end.min(0) - start.max(0) >= enough)
    }

    pub fn begin_together(self) -> bool {
        self.offsets.iter().any(|(start, _)| start.abs() <= self.slack)
    }

    pub fn coincide(self) -> bool {
        self.offsets.iter().any(|(start, end)| start.abs().max(end.abs()) <= self.slack)
    }
}
