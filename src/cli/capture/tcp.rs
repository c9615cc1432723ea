//! Cuts TCP streams that carry IPFIX into messages. Other streams are ignored.

use std::net::SocketAddr;

use etherparse::TcpSlice;
use flow::ipfix_message_length;

use super::Skipped;

/// Followed at once, each with less than 128 KiB waiting.
const MAX_CONNECTIONS: usize = 256;
const IPFIX_VERSION: [u8; 2] = [0, 10];

/// The one silent for longest first.
#[derive(Default)]
pub struct Connections(Vec<Connection>);

struct Connection {
    ends: (SocketAddr, SocketAddr),
    /// The sequence number of the first byte not yet seen.
    next: u32,
    /// The start of a message. Empty between messages, and while looking for one after a gap.
    waiting: Vec<u8>,
}

impl Connections {
    pub fn add(
        &mut self,
        ends: (SocketAddr, SocketAddr),
        segment: &TcpSlice<'_>,
        skipped: &mut Skipped,
        each: impl FnMut(&[u8]),
    ) {
        let payload = segment.payload();
        let mut known = self.0.iter().position(|connection| connection.ends == ends).map(|index| self.0.remove(index));
        if segment.syn() {
            skipped.tcp_gaps += known.take().map_or(0, |old| old.unfinished());
        }
        let sequence = segment.sequence_number().wrapping_add(segment.syn().into());
        let new = || begins_message(payload).then(|| Connection { ends, next: sequence, waiting: Vec::new() });
        let Some(mut connection) = known.or_else(new) else { return };
        connection.add(sequence, payload, skipped, each);
        if self.0.len() == MAX_CONNECTIONS {
            skipped.tcp_gaps += self.0.remove(0).unfinished();
        }
        self.0.push(connection);
    }

    pub fn unfinished(&self) -> u64 {
        self.0.iter().map(Connection::unfinished).sum()
    }
}

impl Connection {
    fn add(&mut self, sequence: u32, payload: &[u8], skipped: &mut Skipped, mut each: impl FnMut(&[u8])) {
        let ahead = sequence.wrapping_sub(self.next).cast_signed();
        let repeated = ahead.min(0).unsigned_abs() as usize;
        let Some(fresh) = payload.get(repeated..).filter(|fresh| !fresh.is_empty()) else { return };
        self.next = sequence.wrapping_add(payload.len() as u32);
        if ahead > 0 {
            skipped.tcp_gaps += 1;
            self.waiting.clear();
        }
        if self.waiting.is_empty() && !begins_message(fresh) {
            return;
        }
        self.waiting.extend(fresh);
        let mut rest = &self.waiting[..];
        while let Some(&header) = rest.first_chunk() {
            let Ok(length) = ipfix_message_length(header) else {
                skipped.tcp_gaps += 1;
                rest = &[];
                break;
            };
            let Some(message) = rest.split_off(..length) else { break };
            each(message);
        }
        self.waiting.drain(..self.waiting.len() - rest.len());
    }

    fn unfinished(&self) -> u64 {
        (!self.waiting.is_empty()).into()
    }
}

fn begins_message(bytes: &[u8]) -> bool {
    match bytes.first_chunk() {
        Some(&header) => ipfix_message_length(header).is_ok(),
        None => !bytes.is_empty() && bytes.iter().zip(&IPFIX_VERSION).all(|(byte, expected)| byte == expected),
    }
}
