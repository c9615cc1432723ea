//! The packet inside a tunnel.

use super::packet::{IpPacket, MPLS, ip_behind, ip_in_ethernet};
use super::record::{Counters, End, Flow};
use super::wire::Reader;

/// How many tunnels within each other are opened.
pub const MAX_DEPTH: usize = 3;

const IPV4_IN_IP: u8 = 4;
const UDP: u8 = 17;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;
const MPLS_IN_IP: u8 = 137;
const ETHERNET_IN_IP: u8 = 143;

const GTP_U_PORT: u16 = 2152;
/// IANA's, and the one that Linux uses by default.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const MPLS_PORT: u16 = 6635;
const TRANSPARENT_ETHERNET: u16 = 0x6558;

/// What was captured behind a packet's IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Payload<'a> {
    pub header_length: usize,
    /// That of an IPv4 header, or 0.
    pub identification: u16,
    pub bytes: &'a [u8],
}

impl<'a> Flow<'a> {
    /// If the record is of one sampled packet, what tells that from its connection's others, at any hop. For TCP this
    /// reaches through the acknowledgement number.
    pub fn packet_mark(&self) -> Option<(u16, &'a [u8])> {
        let Payload { identification, bytes, .. } = self.payload.filter(|_| self.forward.packets <= 1)?;
        Some((identification, &bytes[..bytes.len().min(12)]))
    }

    /// A quick test, which most flows fail.
    #[inline]
    pub fn may_be_tunnel(&self) -> bool {
        self.payload.is_some() || self.source.tunnelled.is_some() || self.destination.tunnelled.is_some()
    }

    /// The flows inside this one, from the outside in.
    pub fn inner_layers(&self) -> impl Iterator<Item = Flow<'a>> + use<'a> {
        std::iter::successors(self.inner(), Self::inner).take(MAX_DEPTH)
    }

    fn inner(&self) -> Option<Self> {
        if self.source.tunnelled.is_some() || self.destination.tunnelled.is_some() {
            let inside = |end: End| End { address: end.tunnelled, translated: None, tunnelled: None, ..end };
            return Some(Self {
                source: inside(self.source),
                destination: inside(self.destination),
                payload: None,
                ..*self
            });
        }
        let payload = self.payload?;
        let bytes = ip_inside(self.protocol, payload.bytes)?;
        let packet = IpPacket::parse(bytes)?;
        let headers = (payload.header_length + payload.bytes.len() - bytes.len()) as u64;
        let Counters { octets, packets } = self.forward;
        let mut octets = octets.saturating_sub(headers.saturating_mul(packets.max(1)));
        if let (0 | 1, Some(length)) = (packets, packet.length) {
            octets = octets.min(length as u64);
        }
        let at_interface = |end: End| End { interface: end.interface, ..End::default() };
        let mut inner = Self {
            source: at_interface(self.source),
            destination: at_interface(self.destination),
            forward: Counters { octets, packets },
            ..*self
        };
        packet.describe(&mut inner);
        Some(inner)
    }
}

fn ip_inside(protocol: u8, payload: &[u8]) -> Option<&[u8]> {
    match protocol {
        IPV4_IN_IP | IPV6_IN_IP => Some(payload),
        GRE => ip_in_gre(payload),
        MPLS_IN_IP => ip_behind(MPLS, payload),
        ETHERNET_IN_IP => ip_in_ethernet(payload),
        UDP => ip_in_udp(payload),
        _ => None,
    }
}

fn ip_in_udp(datagram: &[u8]) -> Option<&[u8]> {
    let (&[_, _, high, low, ..], payload) = datagram.split_first_chunk::<8>()?;
    match u16::from_be_bytes([high, low]) {
        GTP_U_PORT => ip_in_gtp(payload),
        MPLS_PORT => ip_behind(MPLS, payload),
        // RFC 7348, section 5.
        port if VXLAN_PORTS.contains(&port) => ip_in_ethernet(payload.get(8..)?),
        _ => None,
    }
}

/// RFC 2784 and RFC 2890: a checksum, a key and a sequence number take a word each, if their flags are set.
fn ip_in_gre(packet: &[u8]) -> Option<&[u8]> {
    const OPTIONAL_WORDS: u16 = 0xb000;
    const ROUTING_AND_VERSION: u16 = 0x4007;
    let mut reader = Reader::new(packet);
    let flags = reader.u16().filter(|flags| flags & ROUTING_AND_VERSION == 0)?;
    let ether_type = reader.u16()?;
    reader.take(4 * (flags & OPTIONAL_WORDS).count_ones() as usize)?;
    if ether_type == TRANSPARENT_ETHERNET {
        ip_in_ethernet(reader.rest())
    } else {
        ip_behind(ether_type, reader.rest())
    }
}

/// 3GPP TS 29.281, section 5.
fn ip_in_gtp(packet: &[u8]) -> Option<&[u8]> {
    const USER_DATA: u8 = 255;
    const OPTIONAL_FIELDS: u8 = 0x07;
    const EXTENSION: u8 = 0x04;
    let mut reader = Reader::new(packet);
    let [flags, kind, ..] = reader.array::<8>()?;
    if flags >> 5 != 1 || kind != USER_DATA {
        return None;
    }
    if flags & OPTIONAL_FIELDS != 0 {
        let [.., mut next] = reader.array::<4>()?;
        // An extension begins with its length in words, and ends with the type of the next.
        while flags & EXTENSION != 0 && next != 0 {
            let rest = (usize::from(reader.u8()?) * 4).checked_sub(1)?;
            next = *reader.take(rest)?.last()?;
        }
    }
    Some(reader.rest())
}
