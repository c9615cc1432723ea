//! Which connection a record is of, and where and when it was seen.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Duration;

use flow::{Age, Flow, Remote, SamplingRate};
use foldhash::fast::FixedState;
use format::{handover, storable_struct};
use types::{Space, Time, rank};

/// Milliseconds. Headers have whole seconds, and datagrams take time.
const SLACK: i64 = 2_000;
/// A record without times passed at some time before it came.
const SLACK_WITHOUT_TIMES: i64 = 60_000;
const MAX_DURATION: u64 = 86_400_000;

const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMPV6: u8 = 58;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// A hash of the addresses, ports and protocol, as the subscriber sees them.
    pub connection: u64,
    /// A hash of the exporter, the interfaces and the direction.
    pub point: u32,
    pub span: Span,
    pub has_times: bool,
    pub kind: Kind,
    /// It names no connection, so it sums up traffic that another exporter's record of that name need not contain.
    pub is_aggregate: bool,
}

/// What a record's counters are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Exact,
    Sampled,
    /// Of one packet, which has this hash.
    Packet(u32),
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

storable_struct!(Span => handover::Span { end, duration, skew });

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
    kind: Kind,
}

impl Observer {
    #[inline]
    pub fn new(exporter: IpAddr, space: Space, rate: SamplingRate, now: Time, clock: u64) -> Self {
        Self {
            exporter: FixedState::default().hash_one(rank(exporter)),
            space,
            now: now.millis() as u32,
            skew: clock.wrapping_sub(now.millis()) as u32,
            kind: if rate == SamplingRate::UNSAMPLED { Kind::Exact } else { Kind::Sampled },
        }
    }

    /// For a whole flow, whose subscriber has `address` at the end that is not `remote`.
    pub fn sighting_of_flow(&self, flow: &Flow<'_>, remote: usize, address: IpAddr) -> Sighting {
        let mut seen_inside = *flow;
        let own = if remote == 0 { &mut seen_inside.destination } else { &mut seen_inside.source };
        if own.translated == Some(address) && own.translated_port != 0 {
            own.port = own.translated_port;
        }
        let sighting = self.sighting(&&seen_inside, remote, [Some(address), flow.end(remote).address], flow.age);
        let packet = flow.packet_mark().map(|mark| FixedState::default().hash_one((mark, flow.forward.octets)) as u32);
        Sighting { kind: packet.map_or(sighting.kind, Kind::Packet), ..sighting }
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
        // Some exporters put the type of an ICMP message into a port, and some do not.
        let ports = if matches!(protocol, ICMP | ICMPV6) { 0 } else { ports };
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
            kind: self.kind,
            is_aggregate: !has_remote || ports == 0 && matches!(protocol, 0 | TCP | UDP),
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
