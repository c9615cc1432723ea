//! The link layers that captures of export traffic have.

use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket};

#[derive(Clone, Copy, Debug)]
pub enum Link {
    Ethernet,
    /// BSD's loopback, whose address family differs by system and is in the capturing host's byte order.
    Loopback,
    Ip,
    LinuxCooked,
    LinuxCooked2,
}

impl Link {
    /// By tcpdump.org's LINKTYPE numbers. In a pcap header, the upper bits describe the frame check sequence.
    pub fn from_type(link_type: u32) -> Option<Self> {
        match link_type & 0xffff {
            1 => Some(Self::Ethernet),
            0 | 108 => Some(Self::Loopback),
            12 | 14 | 101 | 228 | 229 => Some(Self::Ip),
            113 => Some(Self::LinuxCooked),
            276 => Some(Self::LinuxCooked2),
            _ => None,
        }
    }

    /// The packet in a frame, as far as it was captured.
    pub fn packet(self, frame: &[u8]) -> Option<LaxNetSlice<'_>> {
        let cooked = |type_at: usize, header_length: usize| {
            let ether_type = EtherType(u16::from_be_bytes(*frame.get(type_at..)?.first_chunk()?));
            Some(LaxSlicedPacket::from_ether_type(ether_type, frame.get(header_length..)?))
        };
        let ip = |bytes| LaxSlicedPacket::from_ip(bytes).ok()?.net;
        let sliced = match self {
            Self::Ethernet => LaxSlicedPacket::from_ethernet(frame).ok()?,
            Self::LinuxCooked => cooked(14, 16)?,
            Self::LinuxCooked2 => cooked(0, 20)?,
            Self::Loopback => return ip(frame.get(4..)?),
            Self::Ip => return ip(frame),
        };
        if sliced.net.is_some() {
            return sliced.net;
        }
        // etherparse knows neither MPLS nor PPPoE, which the sFlow decoder does.
        let rest = sliced.ether_payload()?;
        ip(flow::ip_behind(rest.ether_type.0, rest.payload)?)
    }
}
