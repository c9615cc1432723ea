//! The headers of a sampled packet, from Ethernet to IP, which may be cut short anywhere.

use std::net::IpAddr;

use super::record::Flow;
use super::tunnel::{MAX_DEPTH, Payload};
use super::wire::Reader;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
const MPLS_MULTICAST: u16 = 0x8848;
const PPPOE_SESSION: u16 = 0x8864;
/// 802.1Q, 802.1ad, and two types that QinQ used before that standard.
const VLAN_TAGS: [u16; 4] = [0x8100, 0x88a8, 0x9100, 0x9200];
const MAC_ADDRESSES: usize = 12;
const IPV6_HEADER: usize = 40;
const IPV6_FRAGMENT: u8 = 44;

/// The IP packet in an Ethernet frame.
pub fn ip_in_ethernet(frame: &[u8]) -> Option<&[u8]> {
    behind_macs(frame, MAX_DEPTH)
}

/// The IP packet in what follows an EtherType, through any VLAN tags, MPLS labels, pseudowires and PPPoE.
pub fn ip_behind(ether_type: u16, bytes: &[u8]) -> Option<&[u8]> {
    behind_type(ether_type, bytes, MAX_DEPTH)
}

pub fn ip_in_mpls_payload(payload: &[u8]) -> Option<&[u8]> {
    behind_labels(payload, MAX_DEPTH)
}

/// The IP packet in a PPP frame, with or without the HDLC address and control bytes.
pub fn ip_in_ppp(frame: &[u8]) -> Option<&[u8]> {
    let mut reader = Reader::new(frame.strip_prefix(&[0xff, 0x03]).unwrap_or(frame));
    ip_behind(ppp_protocol(&mut reader)?, reader.rest())
}

/// `depth` is how many pseudowires may still be opened.
fn behind_macs(frame: &[u8], depth: usize) -> Option<&[u8]> {
    let mut reader = Reader::new(frame);
    reader.take(MAC_ADDRESSES)?;
    behind_type(reader.u16()?, reader.rest(), depth)
}

fn behind_type(mut ether_type: u16, bytes: &[u8], depth: usize) -> Option<&[u8]> {
    const BOTTOM_OF_STACK: u32 = 0x100;
    let mut reader = Reader::new(bytes);
    loop {
        ether_type = match ether_type {
            IPV4 | IPV6 => return Some(reader.rest()),
            MPLS | MPLS_MULTICAST => {
                while reader.u32()? & BOTTOM_OF_STACK == 0 {}
                return behind_labels(reader.rest(), depth);
            }
            PPPOE_SESSION => reader.take(6).and_then(|_| ppp_protocol(&mut reader))?,
            tag if VLAN_TAGS.contains(&tag) => reader.take(2).and_then(|_| reader.u16())?,
            _ => return None,
        };
    }
}

/// MPLS does not name its payload. A pseudowire's control word begins with four zero bits (RFC 4385, section 2), but it
/// may have none, and its first MAC address may then begin like anything.
fn behind_labels(payload: &[u8], depth: usize) -> Option<&[u8]> {
    let nibble = payload.first()? >> 4;
    let as_ethernet = |from: usize| {
        let ip = behind_macs(payload.get(from..)?, depth.checked_sub(1)?);
        ip.filter(|ip| IpPacket::parse(ip).is_some())
    };
    match nibble {
        4 | 6 if is_sound_ip(payload) => Some(payload),
        4 | 6 => as_ethernet(0).or(Some(payload)),
        0 => as_ethernet(4).or_else(|| as_ethernet(0)),
        _ => as_ethernet(0),
    }
}

/// By its checksum, or for IPv6 by addresses that are global or unique local.
fn is_sound_ip(bytes: &[u8]) -> bool {
    let Some(packet) = IpPacket::parse(bytes) else { return false };
    if let (IpAddr::V6(source), IpAddr::V6(destination)) = (packet.source, packet.destination) {
        return [source, destination].iter().all(|end| end.octets()[0] >> 5 == 1 || end.is_unique_local());
    }
    let words = bytes.as_chunks().0.iter().take(packet.payload.header_length / 2);
    words.map(|word| u32::from(u16::from_be_bytes(*word))).sum::<u32>().is_multiple_of(0xffff)
}

/// As an EtherType. The field may be compressed to its odd last byte (RFC 1661, section 6.5).
fn ppp_protocol(reader: &mut Reader<'_>) -> Option<u16> {
    let protocol = match reader.u8()? {
        last if last % 2 == 1 => last.into(),
        first => u16::from_be_bytes([first, reader.u8()?]),
    };
    match protocol {
        0x0021 => Some(IPV4),
        0x0057 => Some(IPV6),
        0x0281 => Some(MPLS),
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpPacket<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// Behind the extension headers of IPv6, as far as they were captured and precede any fragment.
    pub protocol: u8,
    pub tos: u8,
    /// With the IP header. `None` where segmentation offload has left it at zero.
    pub length: Option<usize>,
    /// A fragment other than the first has no ports.
    is_later_fragment: bool,
    /// Without the link's padding.
    payload: Payload<'a>,
}

impl<'a> IpPacket<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        match bytes.first()? >> 4 {
            4 => Self::v4(bytes),
            6 => Self::v6(bytes),
            _ => None,
        }
    }

    /// Gives `flow` all that the headers say, but for the length.
    pub fn describe(&self, flow: &mut Flow<'a>) {
        flow.source.address = Some(self.source);
        flow.destination.address = Some(self.destination);
        (flow.source.port, flow.destination.port) = self.ports().unwrap_or_default();
        flow.protocol = self.protocol;
        flow.tos = self.tos;
        flow.payload = Some(self.payload).filter(|_| !self.is_later_fragment);
    }

    /// The sender of a packet chooses its length field, and must not be able to claim more than the frame held.
    ///
    /// A `frame_length` of 0 is unknown. `link_octets` of the frame are not the packet's.
    pub fn length_in_frame(&self, frame_length: usize, link_octets: usize) -> usize {
        match self.length {
            Some(length) if length <= frame_length || frame_length == 0 => length,
            _ => frame_length.saturating_sub(link_octets),
        }
    }

    /// Source and destination, for TCP, UDP, DCCP, SCTP and UDP-Lite.
    fn ports(&self) -> Option<(u16, u16)> {
        if self.is_later_fragment || !matches!(self.protocol, 6 | 17 | 33 | 132 | 136) {
            return None;
        }
        let mut reader = Reader::new(self.payload.bytes);
        reader.u16().zip(reader.u16())
    }

    /// RFC 791, section 3.1.
    fn v4(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let header_length = usize::from(reader.u8()? & 0xf) * 4;
        let tos = reader.u8()?;
        let length = usize::from(reader.u16()?);
        let identification = reader.u16()?;
        let is_later_fragment = reader.u16()? & 0x1fff != 0;
        let [_, protocol, _, _] = reader.array()?;
        let source = reader.array::<4>()?.into();
        let destination = reader.array::<4>()?.into();
        if header_length < 20 || (1..header_length).contains(&length) {
            return None;
        }
        let length = Some(length).filter(|&length| length > 0);
        let payload = Payload { header_length, identification, bytes: captured(bytes, header_length, length) };
        Some(Self { source, destination, protocol, tos, length, is_later_fragment, payload })
    }

    /// RFC 8200, sections 3 and 4.5.
    fn v6(bytes: &'a [u8]) -> Option<Self> {
        const NO_NEXT_HEADER: u8 = 59;
        let mut reader = Reader::new(bytes);
        let tos = (reader.u32()? >> 20) as u8;
        let payload_length = usize::from(reader.u16()?);
        let [next, _] = reader.array()?;
        let source = reader.array::<16>()?.into();
        let destination = reader.array::<16>()?.into();
        let length = (payload_length > 0 || next == NO_NEXT_HEADER).then_some(IPV6_HEADER + payload_length);
        let extended = captured(bytes, IPV6_HEADER, length);
        let (mut protocol, mut payload) = skip_ipv6_extensions(next, extended);
        let mut is_later_fragment = false;
        if protocol == IPV6_FRAGMENT
            && let Some((&[next, _, high, low, _, _, _, _], rest)) = payload.split_first_chunk()
        {
            is_later_fragment = u16::from_be_bytes([high, low]) & !7 != 0;
            let is_partial = is_later_fragment || low & 1 != 0;
            (protocol, payload) = if is_partial { (next, rest) } else { skip_ipv6_extensions(next, rest) };
        }
        let header_length = IPV6_HEADER + extended.len() - payload.len();
        let payload = Payload { header_length, identification: 0, bytes: payload };
        Some(Self { source, destination, protocol, tos, length, is_later_fragment, payload })
    }
}

fn captured(bytes: &[u8], header_length: usize, length: Option<usize>) -> &[u8] {
    let end = length.unwrap_or(bytes.len());
    bytes.get(header_length..end.min(bytes.len())).unwrap_or_default()
}

/// Returns the first header that is no extension, is a fragment header or is cut short, and the bytes from it on.
fn skip_ipv6_extensions(mut protocol: u8, mut bytes: &[u8]) -> (u8, &[u8]) {
    while let Some(&[next, length]) = bytes.first_chunk() {
        let length = match protocol {
            // Hop-by-hop, routing, destination options and mobility.
            0 | 43 | 60 | 135 => (usize::from(length) + 1) * 8,
            // The authentication header counts in words (RFC 4302, section 2.2).
            51 => (usize::from(length) + 2) * 4,
            _ => break,
        };
        let Some(rest) = bytes.get(length..) else { break };
        protocol = next;
        bytes = rest;
    }
    (protocol, bytes)
}
