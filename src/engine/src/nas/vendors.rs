//! What vendors' attributes say about a record's parent, its addresses and its counters.

use std::collections::BTreeMap;

use radius::{AttributeId, Attributes, cisco, huawei, juniper, nokia, rfc2866, rfc2869};
use types::{Address, Name, Traffic, Usage};

use crate::counters::WRAP;
use crate::settings::Ipv6Counters;

/// The session that a record's own is a part of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Parent {
    None,
    /// Its Acct-Multi-Session-Id, which names a parent only if a session has that id.
    Perhaps(Name),
    Stated(Name),
    /// It is a service, and does not say of what.
    Unnamed,
}

/// What an Interim says about the addresses that it does not name, or that it names as they go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressChange {
    /// It names all that the session has, unless it names none.
    Usual,
    /// The same, even if it names none.
    Complete,
    Came(AddressKind),
    Went(AddressKind),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressKind {
    Ipv4,
    Ipv6Address,
    DelegatedPrefix,
    FramedPrefix,
}

/// Counters that run by themselves. A session's usage is the sum of its sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CounterSet {
    Standard,
    /// Huawei's, beside the standard ones.
    Ipv6,
    /// Nokia's for one queue or policer, in place of the standard ones.
    Queue(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CounterReading {
    pub set: CounterSet,
    pub usage: Usage,
    pub has_32_bits: bool,
}

/// For each direction: octets, Gigawords and packets. For a NAS, input is upload (RFC 2866 5.3).
type CounterAttributes = [[AttributeId; 3]; 2];

const STANDARD: CounterAttributes = [
    [
        AttributeId::standard(rfc2866::ACCT_INPUT_OCTETS.number),
        AttributeId::standard(rfc2869::ACCT_INPUT_GIGAWORDS.number),
        AttributeId::standard(rfc2866::ACCT_INPUT_PACKETS.number),
    ],
    [
        AttributeId::standard(rfc2866::ACCT_OUTPUT_OCTETS.number),
        AttributeId::standard(rfc2869::ACCT_OUTPUT_GIGAWORDS.number),
        AttributeId::standard(rfc2866::ACCT_OUTPUT_PACKETS.number),
    ],
];
const HUAWEI_IPV6: CounterAttributes = [
    [huawei::IPV6_INPUT_OCTETS, huawei::IPV6_INPUT_GIGAWORDS, huawei::IPV6_INPUT_PACKETS],
    [huawei::IPV6_OUTPUT_OCTETS, huawei::IPV6_OUTPUT_GIGAWORDS, huawei::IPV6_OUTPUT_PACKETS],
];

impl Parent {
    pub fn of(attributes: &Attributes, id: &Name) -> Self {
        let other = |bytes: &[u8]| Name::new(bytes).ok().filter(|parent| parent != id);
        let by_cisco = || attributes.values(cisco::AV_PAIR).find_map(|pair| pair.strip_prefix(b"parent-session-id="));
        let is_junipers = attributes.values(juniper::SERVICE_SESSION).next().is_some();
        let by_juniper = || Some(&id.bytes()[..id.bytes().iter().rposition(|byte| *byte == b':' && is_junipers)?]);
        if let Some(parent) = by_cisco().or_else(by_juniper).and_then(other) {
            return Self::Stated(parent);
        }
        let is_service = attributes.values(nokia::SERVICE_ACTIVATE).next().is_some();
        match (attributes.octets(rfc2866::ACCT_MULTI_SESSION_ID).and_then(other), is_service) {
            (Some(parent), true) => Self::Stated(parent),
            (Some(parent), false) => Self::Perhaps(parent),
            (None, true) => Self::Unnamed,
            (None, false) => Self::None,
        }
    }
}

impl AddressChange {
    pub fn of(attributes: &Attributes) -> Self {
        use AddressKind::*;
        match attributes.integer(nokia::TRIGGERED_REASON) {
            Some(4) => Self::Came(Ipv4),
            Some(5) => Self::Went(Ipv4),
            Some(6) => Self::Came(Ipv6Address),
            Some(7) => Self::Went(Ipv6Address),
            Some(8) => Self::Came(DelegatedPrefix),
            Some(9) => Self::Went(DelegatedPrefix),
            Some(10) => Self::Came(FramedPrefix),
            Some(11) => Self::Went(FramedPrefix),
            _ if attributes.integer(huawei::UPDATE_ADDRESS) == Some(1) => Self::Complete,
            _ => Self::Usual,
        }
    }
}

impl AddressKind {
    pub fn of(Address { prefix, delegated }: Address) -> Self {
        match (prefix.is_ipv4(), delegated, prefix.is_host()) {
            (true, ..) => Self::Ipv4,
            (_, true, _) => Self::DelegatedPrefix,
            (_, _, true) => Self::Ipv6Address,
            _ => Self::FramedPrefix,
        }
    }
}

pub fn has_counters(attributes: &Attributes) -> bool {
    counters(attributes, Ipv6Counters::Separate).iter().any(|reading| !reading.usage.is_zero())
}

/// Juniper's IPv6 counters are a part of the standard ones, and so are not read.
pub fn counters(attributes: &Attributes, ipv6: Ipv6Counters) -> Vec<CounterReading> {
    let standard = counter_set(attributes, CounterSet::Standard, STANDARD);
    let queues = queues(attributes);
    if !queues.is_empty() && standard.is_none_or(|standard| standard.usage.is_zero()) {
        let reading = |(queue, usage)| CounterReading { set: CounterSet::Queue(queue), usage, has_32_bits: false };
        return queues.into_iter().map(reading).collect();
    }
    let separate = counter_set(attributes, CounterSet::Ipv6, HUAWEI_IPV6).filter(|_| ipv6 == Ipv6Counters::Separate);
    standard.into_iter().chain(separate).collect()
}

fn counter_set(attributes: &Attributes, set: CounterSet, ids: CounterAttributes) -> Option<CounterReading> {
    let values = ids.map(|ids| ids.map(|id| attributes.integer(id).filter(|value| *value < WRAP)));
    let [upload, download] = values.map(|[octets, gigawords, packets]| Traffic {
        octets: gigawords.unwrap_or(0) * WRAP + octets.unwrap_or(0),
        packets: packets.unwrap_or(0),
    });
    let has_32_bits = values.iter().all(|[_, gigawords, _]| gigawords.is_none());
    let has_octets = values.iter().any(|[octets, ..]| octets.is_some());
    has_octets.then_some(CounterReading { set, usage: Usage { upload, download }, has_32_bits })
}

/// Each value is two bytes that name a queue or a policer, and eight of count.
fn queues(attributes: &Attributes) -> BTreeMap<u16, Usage> {
    let mut queues = BTreeMap::<u16, Usage>::new();
    let mut add = |ids: [AttributeId; 2], counter: fn(&mut Usage) -> &mut u64| {
        let values = ids.into_iter().flat_map(|id| attributes.values(id));
        for &[kind, number, count @ ..] in values.flat_map(|value| value.as_chunks::<10>().0) {
            // These count by application what the queues count too.
            if !(0x40..=0x70).contains(&kind) {
                let sum = counter(queues.entry(u16::from_be_bytes([kind, number])).or_default());
                *sum = sum.saturating_add(u64::from_be_bytes(count));
            }
        }
    };
    add([nokia::INPUT_IN_PROFILE_OCTETS, nokia::INPUT_OUT_OF_PROFILE_OCTETS], |own| &mut own.upload.octets);
    add([nokia::OUTPUT_IN_PROFILE_OCTETS, nokia::OUTPUT_OUT_OF_PROFILE_OCTETS], |own| &mut own.download.octets);
    add([nokia::INPUT_IN_PROFILE_PACKETS, nokia::INPUT_OUT_OF_PROFILE_PACKETS], |own| &mut own.upload.packets);
    add([nokia::OUTPUT_IN_PROFILE_PACKETS, nokia::OUTPUT_OUT_OF_PROFILE_PACKETS], |own| &mut own.download.packets);
    queues
}
