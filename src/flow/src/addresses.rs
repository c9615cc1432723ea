//! The addresses of a record: plain, inside a tunnel, and after NAT.

use std::net::IpAddr;

use super::element::{self as ie, Element};
use super::layout::{FieldSlots, Record, Slot};
use super::record::Flow;
use super::sink::Bits;

/// An outer and an inner header, each with fields for both families.
const MAX_PAIRS: usize = 4;

/// A source and a destination. Either may be absent.
type Pair = [Slot; 2];

#[derive(Debug, Default)]
pub struct AddressPlan {
    first: Pair,
    /// In the order of the template, which puts outer headers first.
    further: Box<[Pair]>,
    translated: Box<[Pair]>,
    translated_ports: Pair,
}

impl AddressPlan {
    /// `None` if the template has no address.
    pub fn compile(field_slots: &FieldSlots) -> Option<Self> {
        let mut plain =
            pairs(field_slots, &[[ie::SOURCE_IPV4, ie::DESTINATION_IPV4], [ie::SOURCE_IPV6, ie::DESTINATION_IPV6]]);
        let translated = pairs(
            field_slots,
            &[
                [ie::NAT_SOURCE_IPV4, ie::NAT_DESTINATION_IPV4],
                [ie::NAT_SOURCE_IPV6, ie::NAT_DESTINATION_IPV6],
                [ie::ASA_NAT_SOURCE, ie::ASA_NAT_DESTINATION],
            ],
        );
        let translated_ports = [ie::NAT_SOURCE_PORT, ie::NAT_DESTINATION_PORT].map(|it| field_slots.number(&[it]));
        Some(Self {
            first: plain.next()?,
            further: plain.collect(),
            translated: translated.collect(),
            translated_ports,
        })
    }

    pub fn has_further(&self) -> bool {
        !self.further.is_empty() || !self.translated.is_empty()
    }

    /// The size of both addresses, if there are two of one size.
    pub fn plain_width(&self) -> Option<u16> {
        Some(self.first[0].length()).filter(|width| *width == self.first[1].length())
    }

    #[inline(always)]
    pub fn read_plain<'a, A: Bits>(&self, record: &impl Record<'a>) -> [A; 2] {
        let read = |slot| A::read(record.bytes(slot)).unwrap_or_default();
        [read(self.first[0]), read(self.first[1])]
    }

    #[inline]
    pub fn read_first<'a>(&self, record: &impl Record<'a>, flow: &mut Flow<'_>) {
        flow.source.address = address(record.bytes(self.first[0]));
        flow.destination.address = address(record.bytes(self.first[1]));
    }

    /// Follows [`Self::read_first`]. The first pair that is not zero is the flow's, and a second one is a tunnel's.
    pub fn read_further<'a>(&self, record: &impl Record<'a>, flow: &mut Flow<'_>) {
        let read = |pair: &Pair| pair.map(|slot| address(record.bytes(slot)));
        let mut used = self.further.iter().map(read).filter(|pair| pair.iter().any(is_set));
        if !is_set(&flow.source.address)
            && !is_set(&flow.destination.address)
            && let Some(pair) = used.next()
        {
            [flow.source.address, flow.destination.address] = pair;
        }
        let inner = used.next().unwrap_or_default();
        [flow.source.tunnelled, flow.destination.tunnelled] = inner.map(|address| address.filter(is_specified));

        [flow.source.translated, flow.destination.translated] = [None; 2];
        [flow.source.translated_port, flow.destination.translated_port] =
            self.translated_ports.map(|slot| record.number(slot) as u16);
        for pair in &self.translated {
            for (end, after) in [&mut flow.source, &mut flow.destination].into_iter().zip(read(pair)) {
                if end.translated.is_none() && is_set(&after) && after != end.address {
                    end.translated = after;
                }
            }
        }
    }
}

fn pairs(field_slots: &FieldSlots, families: &[[Element; 2]]) -> impl Iterator<Item = Pair> + use<> {
    let mut found = Vec::new();
    for &family in families {
        let [mut sources, mut destinations] = family.map(|element| field_slots.addresses(element));
        loop {
            let ends = [sources.next(), destinations.next()];
            let Some(position) = ends.iter().flatten().map(|&(position, _)| position).min() else { break };
            found.push((position, ends.map(|end| end.map(|(_, slot)| slot).unwrap_or_default())));
        }
    }
    found.sort_by_key(|&(position, _)| position);
    found.into_iter().take(MAX_PAIRS).map(|(_, pair)| pair)
}

#[inline]
pub fn address(bytes: &[u8]) -> Option<IpAddr> {
    match <[u8; 4]>::try_from(bytes) {
        Ok(v4) => Some(v4.into()),
        Err(_) => <[u8; 16]>::try_from(bytes).ok().map(IpAddr::from),
    }
}

pub fn is_specified(address: &IpAddr) -> bool {
    !address.is_unspecified()
}

fn is_set(address: &Option<IpAddr>) -> bool {
    address.as_ref().is_some_and(is_specified)
}
