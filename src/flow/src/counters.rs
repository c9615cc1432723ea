//! Which of a template's counters are billed, and whether they are deltas or running totals.

use std::net::IpAddr;

use md5::{Digest, Md5};

use super::element::{self as ie, Element};
use super::layout::{FieldSlots, Record, Slot};
use super::record::{Counters, Flow, Orientation};
use super::settings::{CounterKind, ExporterSettings};

/// For each of the four counters, the standard elements in order of preference. They are alternatives and never add
/// up.
const STANDARD: [[Element; 3]; 4] = [
    [ie::OCTETS, ie::INITIATOR_OCTETS, ie::TOTAL_OCTETS],
    [ie::PACKETS, ie::INITIATOR_PACKETS, ie::TOTAL_PACKETS],
    [ie::OCTETS.reversed(), ie::RESPONDER_OCTETS, ie::TOTAL_OCTETS.reversed()],
    [ie::PACKETS.reversed(), ie::RESPONDER_PACKETS, ie::TOTAL_PACKETS.reversed()],
];

/// By IANA, and on a FortiGate, the same packets as they leave the device. nProbe and Meraki count the replies in them.
const POST: [Element; 2] = [ie::POST_OCTETS, ie::POST_PACKETS];

#[derive(Debug)]
pub struct CounterPlan {
    slots: [Slot; 4],
    /// Only if they may be replies.
    post: [Slot; 2],
    /// The records have shown that they are.
    pub has_replies: bool,
    /// Forward octets and packets, then reverse octets and packets.
    pub elements: [Option<Element>; 4],
    pub orientation: Orientation,
    pub kind: CounterKind,
    /// A counter in use that is not of that kind.
    pub mismatched: Option<Element>,
}

impl CounterPlan {
    pub fn compile(field_slots: &FieldSlots, settings: &ExporterSettings, has_shown_replies: bool) -> Self {
        let map = &settings.fields;
        let present = |(_, element): (_, Option<Element>)| element.filter(|&element| field_slots.has_number(element));
        let (orientation, mapped) = match map.by_subscriber().map(present) {
            [None, _, None, _] => (Orientation::SourceToDestination, map.by_flow().map(present)),
            mapped => (Orientation::Subscriber, mapped),
        };
        let kind_of = |element: Element| match map.counters {
            Some(kind) if mapped.contains(&Some(element)) => kind,
            _ if STANDARD.iter().any(|&[_, _, total]| total == element) => CounterKind::Total,
            _ => CounterKind::Delta,
        };

        // The first counter found sets the kind, and the others follow it where the template leaves a choice.
        let mut elements = mapped;
        let mut kind = mapped[0].or(mapped[2]).map(kind_of);
        if orientation == Orientation::SourceToDestination {
            for (chosen, standard) in elements.iter_mut().zip(STANDARD) {
                let free = standard.into_iter().filter(|&it| field_slots.has_number(it) && !mapped.contains(&Some(it)));
                *chosen = chosen.or(free.min_by_key(|&element| kind.is_some_and(|kind| kind != kind_of(element))));
                kind = kind.or(chosen.map(kind_of));
            }
        }
        let kind = kind.unwrap_or(CounterKind::Delta);
        let is_open = !settings.repeats_counters
            && mapped == [None; 4]
            && kind == CounterKind::Delta
            && matches!(elements, [Some(_), _, None, None])
            && field_slots.has_number(ie::POST_OCTETS);
        let has_replies = is_open && has_shown_replies;
        if has_replies {
            [elements[2], elements[3]] = POST.map(|element| field_slots.has_number(element).then_some(element));
        }
        Self {
            post: if is_open { POST.map(|it| field_slots.number(&[it])) } else { Default::default() },
            has_replies,
            slots: elements.map(|element| field_slots.number(element.as_slice())),
            elements,
            orientation,
            kind,
            mismatched: elements.into_iter().flatten().find(|&element| kind_of(element) != kind),
        }
    }

    pub fn has_octets(&self) -> bool {
        self.slots[0].is_present() || self.slots[2].is_present()
    }

    pub fn has_reverse(&self) -> bool {
        self.slots[2].is_present() || self.slots[3].is_present()
    }

    pub fn may_have_replies(&self) -> bool {
        self.post[0].is_present()
    }

    pub fn post<'a>(&self, record: &impl Record<'a>) -> Counters {
        Counters { octets: record.number(self.post[0]), packets: record.number(self.post[1]) }
    }

    #[inline]
    pub fn forward<'a>(&self, record: &impl Record<'a>) -> Counters {
        Counters { octets: record.number(self.slots[0]), packets: record.number(self.slots[1]) }
    }

    pub fn reverse<'a>(&self, record: &impl Record<'a>) -> Counters {
        Counters { octets: record.number(self.slots[2]), packets: record.number(self.slots[3]) }
    }
}

/// What tells one flow of an exporter from another, beside the addresses, ports and protocol.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    pub domain: u32,
    pub flow_id: u64,
    /// In whatever unit the exporter uses.
    pub start: u64,
    pub direction: u8,
}

impl Identity {
    /// Baselines are stored under this number, so neither the hash nor its input may ever change.
    pub fn of(self, flow: &Flow<'_>) -> u128 {
        let mut hash = Md5::new();
        for end in [&flow.source, &flow.destination] {
            for address in [end.address, end.tunnelled] {
                match address {
                    None => hash.update([0]),
                    Some(IpAddr::V4(v4)) => hash = hash.chain_update([4]).chain_update(v4.octets()),
                    Some(IpAddr::V6(v6)) => hash = hash.chain_update([6]).chain_update(v6.octets()),
                }
            }
            hash.update(end.port.to_be_bytes());
        }
        hash.update([flow.protocol, self.direction]);
        hash.update(flow.source.interface.to_be_bytes());
        hash.update(self.domain.to_be_bytes());
        for number in [self.flow_id, self.start] {
            hash.update(number.to_be_bytes());
        }
        u128::from_be_bytes(hash.finalize().into())
    }
}
