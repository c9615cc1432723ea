//! The link layers that captures of export traffic have.

use flow::{ip_behind, ip_in_ethernet};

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

    pub fn ip(self, frame: &[u8]) -> Option<&[u8]> {
        let cooked = |type_at: usize, length: usize| {
            ip_behind(u16::from_be_bytes(*frame.get(type_at..)?.first_chunk()?), frame.get(length..)?)
        };
        match self {
            Self::Ethernet => ip_in_ethernet(frame),
            Self::Loopback => frame.get(4..),
            Self::Ip => Some(frame),
            Self::LinuxCooked => cooked(14, 16),
            Self::LinuxCooked2 => cooked(0, 20),
        }
    }
}
