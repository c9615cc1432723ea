//! The fragmented datagrams that are under way, bounded in number and in age.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use etherparse::IpNumber;
use etherparse::defrag::IpDefragBuf;

use super::Skipped;
use super::ip::{Fragment, IpPacket};

/// Datagrams under way at once, of up to 64 KiB each.
pub const MAX_UNFINISHED: usize = 256;
/// As in Linux. After it, the same id belongs to another datagram.
const LIFETIME: Duration = Duration::from_secs(30);

/// The oldest first.
#[derive(Default)]
pub struct Fragments(VecDeque<Datagram>);

struct Datagram {
    key: (IpAddr, IpAddr, u32, IpNumber),
    began: Duration,
    buffer: IpDefragBuf,
}

impl Fragments {
    /// Returns the payload of the datagram that this fragment completes.
    pub fn add(
        &mut self,
        time: Duration,
        packet: &IpPacket<'_>,
        fragment: Fragment,
        skipped: &mut Skipped,
    ) -> Option<Vec<u8>> {
        let before = self.0.len();
        self.0.retain(|datagram| time.abs_diff(datagram.began) <= LIFETIME);
        skipped.incomplete += (before - self.0.len()) as u64;

        let key = (packet.source, packet.destination, fragment.id, packet.protocol());
        if self.0.iter().all(|datagram| datagram.key != key) {
            if self.0.len() == MAX_UNFINISHED {
                self.0.pop_front();
                skipped.incomplete += 1;
            }
            let buffer = IpDefragBuf::new(packet.protocol(), Vec::new(), Vec::new());
            self.0.push_back(Datagram { key, began: time, buffer });
        }
        let index = self.0.iter().position(|datagram| datagram.key == key)?;
        let buffer = &mut self.0[index].buffer;
        buffer.add(fragment.offset, fragment.more, packet.payload.payload).ok()?;
        if !buffer.is_complete() {
            return None;
        }
        let (payload, _) = self.0.remove(index)?.buffer.take_bufs();
        Some(payload)
    }

    pub fn unfinished(&self) -> u64 {
        self.0.len() as u64
    }
}
