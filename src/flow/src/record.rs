//! One flow record, the same whatever protocol carried it.

use std::net::IpAddr;

use super::Element;
use super::sampling::SamplingRate;
use super::settings::Direction;
use super::tunnel::Payload;

pub const MAX_WANTED: usize = 16;

/// Octets and packets as exported, before any scaling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub octets: u64,
    pub packets: u64,
}

/// One end of a flow. A number that the record lacks is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct End {
    /// `None` where a billing export leaves out the remote side.
    pub address: Option<IpAddr>,
    /// A second address under which this end may be a subscriber: the post-NAT one.
    pub translated: Option<IpAddr>,
    /// In a tunnel, this end's address in the record's other family.
    pub tunnelled: Option<IpAddr>,
    pub port: u16,
    /// After NAT.
    pub translated_port: u16,
    pub as_number: u32,
    /// The ingress interface for the source, the egress interface for the destination.
    pub interface: u32,
}

/// How many milliseconds before `now` a flow began and ended. `start >= end`.
///
/// Ages are the exporter's export time minus its own flow times, so its clock may be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Age {
    pub start: u64,
    pub end: u64,
}

/// What `forward` and `reverse` are relative to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Orientation {
    /// `forward` went from source to destination.
    #[default]
    SourceToDestination,
    /// `forward` is the subscriber's upload and `reverse` its download, whichever end the subscriber is.
    Subscriber,
}

/// Whether counters are new traffic or include what earlier records of the flow reported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Counting {
    #[default]
    Delta,
    /// `flow` identifies the flow within its exporter, by domain, key and start time. It is the same in every run and
    /// release, because baselines are stored under it.
    RunningTotal { flow: u128 },
    /// New traffic that a later running total of `flow` will include again, so it also raises that flow's baseline.
    PartOfTotal { flow: u128 },
}

/// What a DPI calls a flow's application.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ApplicationField<'a> {
    Number(u64),
    Text(&'a [u8]),
}

/// What no record says, and the enricher finds out for the rating-group rules. 0 is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    pub application: u32,
    /// Of the ingress and the egress interface.
    pub classes: [u8; 2],
    pub is_on_net: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flow<'a> {
    pub source: End,
    pub destination: End,
    pub protocol: u8,
    pub tos: u8,
    pub forward: Counters,
    pub reverse: Counters,
    pub orientation: Orientation,
    pub counting: Counting,
    /// The source's `sampling` setting is already applied.
    pub sampling_rate: SamplingRate,
    /// `None` if the record has no usable times.
    pub age: Option<Age>,
    /// What the exporter's own clock shows, in Unix milliseconds, at the time that `age` counts back from.
    pub clock: u64,
    /// Whether the device saw it on its way in or out.
    pub direction: Option<Direction>,
    /// Of a sampled packet, which may be a tunnel's.
    pub payload: Option<Payload<'a>>,
    /// One of the source's filters excludes this record.
    pub filtered: bool,
    /// From the field that the source's settings name.
    pub rating_group: Option<u64>,
    /// From the field that the source's settings name, without padding. Never empty.
    pub login: Option<&'a [u8]>,
    /// From the field that the source's settings name, unless that is empty or 0.
    pub application: Option<ApplicationField<'a>>,
    pub facts: Facts,
    /// Those of the fields that aggregation asks for which the record has, from the front.
    pub wanted: [Option<(Element, &'a [u8])>; MAX_WANTED],
}

impl Counters {
    /// Whether a device can have sent these packets on as `post`. It may drop some, fragment them, or add headers.
    pub(crate) fn may_become(self, post: Self) -> bool {
        const MAX_HEADERS: u64 = 128;
        const SHORTEST_PACKET: u64 = 20;
        let packets = if self.packets > 0 { self.packets } else { self.octets / SHORTEST_PACKET };
        let headers = packets.saturating_mul(MAX_HEADERS);
        if post.octets >= self.octets {
            // Each further fragment of a packet stands for hundreds of its octets.
            let fragments = post.packets.saturating_sub(packets).min(self.octets / 512);
            return post.octets - self.octets <= headers.saturating_add(fragments.saturating_mul(MAX_HEADERS));
        }
        if post.packets >= packets && post.octets > 0 {
            return post.packets == packets && self.octets - post.octets <= headers;
        }
        // Drops do not spare only the smallest packets, which is what acknowledgements look like.
        4 * u128::from(post.octets) * u128::from(packets) >= u128::from(self.octets) * u128::from(post.packets)
    }
}

impl Flow<'_> {
    /// 0 is the source, and 1 the destination.
    pub fn end(&self, end: usize) -> &End {
        if end == 0 { &self.source } else { &self.destination }
    }
}
