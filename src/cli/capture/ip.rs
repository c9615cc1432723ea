//! What a capture needs of an IP packet, in either family.

use std::net::IpAddr;

use etherparse::{IpFragOffset, IpNumber, Ipv6ExtensionSlice, LaxIpPayloadSlice, LaxNetSlice, LenSource};

pub struct IpPacket<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub fragment: Option<Fragment>,
    pub payload: LaxIpPayloadSlice<'a>,
}

#[derive(Clone, Copy)]
pub struct Fragment {
    pub id: u32,
    pub offset: IpFragOffset,
    pub more: bool,
}

impl<'a> IpPacket<'a> {
    pub fn new(packet: LaxNetSlice<'a>) -> Option<Self> {
        let (source, destination, fragment, payload) = match packet {
            LaxNetSlice::Ipv4(packet) => {
                let header = packet.header();
                let fragment = Fragment {
                    id: header.identification().into(),
                    offset: header.fragments_offset(),
                    more: header.more_fragments(),
                };
                (
                    header.source_addr().into(),
                    header.destination_addr().into(),
                    Some(fragment),
                    packet.payload().clone(),
                )
            }
            LaxNetSlice::Ipv6(packet) => {
                let header = packet.header();
                let fragment = packet.extensions().clone().into_iter().find_map(|extension| match extension {
                    Ipv6ExtensionSlice::Fragment(header) => Some(Fragment {
                        id: header.identification(),
                        offset: header.fragment_offset(),
                        more: header.more_fragments(),
                    }),
                    _ => None,
                });
                (header.source_addr().into(), header.destination_addr().into(), fragment, packet.payload().clone())
            }
            LaxNetSlice::Arp(_) => return None,
        };
        Some(Self { source, destination, fragment: fragment.filter(|_| payload.fragmented), payload })
    }

    pub fn protocol(&self) -> IpNumber {
        self.payload.ip_number
    }

    /// Segmentation offload leaves the header's length at zero, and then only the frame can tell.
    pub fn is_cut(&self, frame_is_cut: bool) -> bool {
        self.payload.incomplete || (frame_is_cut && self.payload.len_source == LenSource::Slice)
    }
}
