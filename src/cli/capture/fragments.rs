//! Puts IP fragments back together, in whatever order they came.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use flow::{Fragment, IpPacket};

use super::Skipped;

/// Datagrams under way at once, of up to 64 KiB each.
pub const MAX_UNFINISHED: usize = 256;
const MAX_LENGTH: usize = 65_535;
/// As in Linux. After it, the same id belongs to another datagram.
const LIFETIME: Duration = Duration::from_secs(30);

/// The oldest first.
#[derive(Default)]
pub struct Fragments(Vec<Datagram>);

struct Datagram {
    key: Key,
    began: Duration,
    protocol: u8,
    bytes: Vec<u8>,
    /// Which of `bytes` have come. No two touch.
    filled: Vec<Range<usize>>,
    /// Known from the last fragment.
    length: Option<usize>,
}

/// The protocol is part of it in IPv4 alone (RFC 791, section 3.2; RFC 8200, section 4.5).
type Key = (IpAddr, IpAddr, u32, Option<u8>);

impl Fragments {
    /// Returns the protocol and payload of the datagram that this fragment completes.
    pub fn add(
        &mut self,
        time: Duration,
        packet: &IpPacket<'_>,
        fragment: Fragment,
        skipped: &mut Skipped,
    ) -> Option<(u8, Vec<u8>)> {
        let before = self.0.len();
        self.0.retain(|datagram| time.abs_diff(datagram.began) <= LIFETIME);
        skipped.incomplete += (before - self.0.len()) as u64;

        let key = (packet.source, packet.destination, fragment.id, packet.source.is_ipv4().then_some(packet.protocol));
        let index = self.0.iter().position(|datagram| datagram.key == key).unwrap_or_else(|| {
            if self.0.len() == MAX_UNFINISHED {
                self.0.remove(0);
                skipped.incomplete += 1;
            }
            self.0.push(Datagram {
                key,
                began: time,
                protocol: 0,
                bytes: Vec::new(),
                filled: Vec::new(),
                length: None,
            });
            self.0.len() - 1
        });
        let length = self.0.get_mut(index)?.fill(packet, fragment)?;
        let Datagram { protocol, mut bytes, .. } = self.0.remove(index);
        bytes.truncate(length);
        Some((protocol, bytes))
    }

    pub fn unfinished(&self) -> u64 {
        self.0.len() as u64
    }
}

impl Datagram {
    /// Returns the length once nothing is missing.
    fn fill(&mut self, packet: &IpPacket<'_>, fragment: Fragment) -> Option<usize> {
        let mut range = fragment.offset..fragment.offset + packet.payload.len();
        if range.end > MAX_LENGTH {
            return None;
        }
        self.bytes.resize(self.bytes.len().max(range.end), 0);
        self.bytes.get_mut(range.clone())?.copy_from_slice(packet.payload);
        if fragment.offset == 0 {
            self.protocol = packet.protocol;
        }
        if !fragment.more {
            self.length = Some(range.end);
        }
        self.filled.retain(|other| {
            let apart = other.end < range.start || range.end < other.start;
            if !apart {
                range = range.start.min(other.start)..range.end.max(other.end);
            }
            apart
        });
        self.filled.push(range);
        self.length.filter(|&length| self.filled.iter().any(|range| range.start == 0 && range.end >= length))
    }
}
