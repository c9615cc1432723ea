//! Reads the UDP datagrams, and the IPFIX messages carried by TCP, out of a pcap or pcapng file.

mod error;
mod file;
mod fragments;
mod ip;
mod link;
mod skipped;
mod tcp;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use etherparse::{IpNumber, TcpSlice, UdpSlice};

pub use self::error::CaptureError;
use self::file::{CaptureFile, Frame};
use self::fragments::Fragments;
use self::ip::IpPacket;
use self::link::Link;
pub use self::skipped::Skipped;
use self::tcp::Connections;

pub struct Capture {
    file: CaptureFile,
    assembly: Assembly,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// Since the epoch, of the packet that completed the message.
    pub time: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub tcp: bool,
    pub payload: Vec<u8>,
}

impl Message {
    /// Whether it begins as NetFlow v5, NetFlow v9, IPFIX or sFlow v5 does. DNS and NTP may, by chance.
    pub fn is_export(&self) -> bool {
        let is_other_service =
            [self.from.port(), self.to.port()].iter().any(|port| [53, 123, 137, 5353].contains(port));
        !is_other_service && matches!(self.payload[..], [0, 5 | 9 | 10, ..] | [0, 0, 0, 5, ..])
    }
}

impl Capture {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, CaptureError> {
        if path == Path::new("-") { Self::new(io::stdin()) } else { Self::new(File::open(path)?) }
    }

    pub fn new(input: impl Read + Send + 'static) -> Result<Self, CaptureError> {
        Ok(Self { file: CaptureFile::new(input)?, assembly: Assembly::default() })
    }

    /// Bytes read so far.
    pub fn position(&self) -> u64 {
        self.file.position()
    }

    /// Complete once `next_message` has returned `None` or an error.
    pub fn skipped(&self) -> Skipped {
        self.assembly.skipped
    }

    pub fn next_message(&mut self) -> Result<Option<Message>, CaptureError> {
        while self.assembly.ready.is_empty() {
            let more = self.file.read(|frame| self.assembly.add(frame));
            if !matches!(more, Ok(true)) {
                self.assembly.finish();
                return more.map(|_| None);
            }
        }
        Ok(self.assembly.ready.pop_front())
    }
}

/// Turns frames into messages.
#[derive(Default)]
struct Assembly {
    fragments: Fragments,
    connections: Connections,
    ready: VecDeque<Message>,
    skipped: Skipped,
}

impl Assembly {
    fn add(&mut self, frame: Frame<'_>) {
        let Some(link) = Link::from_type(frame.link_type) else {
            self.skipped.unknown_link += 1;
            return;
        };
        let Some(packet) = link.packet(frame.bytes).and_then(IpPacket::new) else {
            self.skipped.cut += u64::from(frame.cut);
            return;
        };
        if packet.is_cut(frame.cut) {
            self.skipped.cut += 1;
            return;
        }
        let Some(fragment) = packet.fragment else {
            return self.add_payload(frame.time, &packet, packet.payload.payload);
        };
        if let Some(payload) = self.fragments.add(frame.time, &packet, fragment, &mut self.skipped) {
            self.add_payload(frame.time, &packet, &payload);
        }
    }

    fn add_payload(&mut self, time: Duration, packet: &IpPacket<'_>, payload: &[u8]) {
        let from = |port| SocketAddr::new(packet.source, port);
        let to = |port| SocketAddr::new(packet.destination, port);
        match packet.protocol() {
            IpNumber::UDP => match UdpSlice::from_slice(payload) {
                Ok(udp) => self.ready.push_back(Message {
                    time,
                    from: from(udp.source_port()),
                    to: to(udp.destination_port()),
                    tcp: false,
                    payload: udp.payload().into(),
                }),
                Err(_) => self.skipped.cut += 1,
            },
            IpNumber::TCP => {
                let Ok(segment) = TcpSlice::from_slice(payload) else { return };
                let from = from(segment.source_port());
                let to = to(segment.destination_port());
                self.connections.add((from, to), &segment, &mut self.skipped, |message| {
                    self.ready.push_back(Message { time, from, to, tcp: true, payload: message.into() });
                });
            }
            _ => {}
        }
    }

    fn finish(&mut self) {
        self.skipped.incomplete += std::mem::take(&mut self.fragments).unfinished();
        self.skipped.tcp_gaps += std::mem::take(&mut self.connections).unfinished();
    }
}
