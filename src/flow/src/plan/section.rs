//! Records that hold the beginning of a packet (RFC 5477, section 8.5; RFC 7133).

use crate::element as ie;
use crate::layout::{FieldSlots, Record, Slot};
use crate::packet::{IpPacket, MPLS, ip_behind, ip_in_ethernet, ip_in_mpls_payload};
use crate::record::{Counters, Flow};
use crate::tunnel::Payload;

/// The bit of `dataLinkFrameType` for IEEE 802.3.
const ETHERNET: u64 = 1;

#[derive(Debug)]
pub struct SectionPlan {
    start: Start,
    section: Slot,
    /// How much of a section of fixed size is filled.
    length: Slot,
    offset: Slot,
    frame_type: Slot,
    frame_size: Slot,
}

/// What a section begins with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Start {
    Ethernet,
    IpHeader,
    MplsPayload,
    MplsLabels,
    IpPayload,
}

impl SectionPlan {
    /// `None` if the template has no section.
    pub fn compile(field_slots: &FieldSlots) -> Option<Self> {
        let sections = [
            (ie::FRAME_SECTION, Start::Ethernet),
            (ie::LAYER2_SECTION, Start::Ethernet),
            (ie::IP_HEADER_SECTION, Start::IpHeader),
            (ie::MPLS_PAYLOAD_SECTION, Start::MplsPayload),
            (ie::MPLS_STACK_SECTION, Start::MplsLabels),
            (ie::IP_PAYLOAD_SECTION, Start::IpPayload),
        ];
        let mut slots = sections.into_iter().map(|(element, start)| (field_slots.bytes(Some(element)), start));
        let (section, start) = slots.find(|(slot, _)| slot.is_present())?;
        Some(Self {
            start,
            section,
            length: field_slots.number(&[ie::SECTION_LENGTH, ie::LAYER2_SIZE]),
            offset: field_slots.number(&[ie::SECTION_OFFSET, ie::LAYER2_OFFSET]),
            frame_type: field_slots.number(&[ie::FRAME_TYPE]),
            frame_size: field_slots.number(&[ie::FRAME_SIZE]),
        })
    }

    pub fn has_addresses(&self) -> bool {
        self.start != Start::IpPayload
    }

    /// Fills in what the record's own fields have left open. Returns false if there is then no flow.
    pub fn read<'a>(&self, record: &impl Record<'a>, flow: &mut Flow<'a>) -> bool {
        let section = self.section(record);
        let own_address = flow.source.address.or(flow.destination.address);
        flow.payload = None;
        let ip = match self.start {
            Start::Ethernet => ip_in_ethernet(section),
            Start::IpHeader => Some(section),
            Start::MplsPayload => ip_in_mpls_payload(section),
            Start::MplsLabels => ip_behind(MPLS, section),
            Start::IpPayload => {
                let header_length = if own_address.is_some_and(|address| address.is_ipv6()) { 40 } else { 20 };
                flow.payload = Some(Payload { header_length, identification: 0, bytes: section });
                None
            }
        };
        let Some((ip, packet)) = ip.and_then(|ip| Some((ip, IpPacket::parse(ip)?))) else {
            return own_address.is_some() && flow.forward.octets > 0;
        };
        if own_address.is_none_or(|address| address == packet.source || address.is_unspecified()) {
            packet.describe(flow);
        }
        if flow.forward.octets == 0 {
            let frame_size = usize::try_from(record.number(self.frame_size)).unwrap_or(usize::MAX);
            let length = packet.length_in_frame(frame_size, section.len() - ip.len());
            flow.forward = Counters { octets: length as u64, packets: 1 };
        }
        true
    }

    /// Empty unless it begins where its headers do.
    fn section<'a>(&self, record: &impl Record<'a>) -> &'a [u8] {
        let frame_type = record.number(self.frame_type);
        let is_other_link = self.start == Start::Ethernet && frame_type != 0 && frame_type & ETHERNET == 0;
        if is_other_link || record.number(self.offset) != 0 {
            return &[];
        }
        let section = record.bytes(self.section);
        let filled = usize::try_from(record.number(self.length)).ok().filter(|length| *length > 0);
        filled.and_then(|length| section.get(..length)).unwrap_or(section)
    }
}
