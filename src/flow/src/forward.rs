//! Flow records as IPFIX (RFC 7011), for a customer's own collector.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::record::{Counting, Flow};

/// It fits the smallest IPv6 link.
const MAX_MESSAGE: usize = 1232;
const FIRST_TEMPLATE: u16 = 256;
/// A collector that has restarted can read again after this many milliseconds.
const TEMPLATE_INTERVAL: u64 = 30_000;

/// One direction of a flow. It has no interface, since that would tell of other customers' links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Forwarded {
    /// The source's and the destination's, in one family.
    addresses: [IpAddr; 2],
    ports: [u16; 2],
    as_numbers: [u32; 2],
    protocol: u8,
    tos: u8,
    octets: u64,
    packets: u64,
    is_total: bool,
    /// How long ago it began and ended.
    ages: [Duration; 2],
}

/// The stream to one collector.
#[derive(Debug, Default)]
pub struct Writer {
    sequence: u32,
    templates_due: u64,
}

impl Forwarded {
    /// The records of a flow whose end `side` has the customer's `address`. `counters` are the octets and packets of
    /// its upload and its download.
    pub fn of(
        flow: &Flow<'_>,
        (side, address): (usize, IpAddr),
        counters: [(u64, u64); 2],
        ages: [Duration; 2],
    ) -> impl Iterator<Item = Self> {
        let near = flow.end(side);
        let far = flow.end(1 - side);
        let nobody: IpAddr =
            if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let remote = [far.address, far.tunnelled].into_iter().flatten().find(|own| own.is_ipv4() == address.is_ipv4());
        let upload = Self {
            addresses: [address, remote.unwrap_or(nobody)],
            ports: [near.port, far.port],
            as_numbers: [near.as_number, far.as_number],
            protocol: flow.protocol,
            tos: flow.tos,
            octets: 0,
            packets: 0,
            is_total: matches!(flow.counting, Counting::RunningTotal { .. }),
            ages,
        };
        let mut download = upload;
        download.addresses.reverse();
        download.ports.reverse();
        download.as_numbers.reverse();
        let both = [upload, download].into_iter().zip(counters);
        both.map(|(record, (octets, packets))| Self { octets, packets, ..record }).filter(|record| record.octets > 0)
    }

    fn template(&self) -> u16 {
        FIRST_TEMPLATE + u16::from(self.addresses[0].is_ipv6()) + 2 * u16::from(self.is_total)
    }

    fn write(&self, unix_millis: u64, bytes: &mut Vec<u8>) {
        for address in self.addresses {
            match address {
                IpAddr::V4(address) => bytes.extend(address.octets()),
                IpAddr::V6(address) => bytes.extend(address.octets()),
            }
        }
        bytes.extend(self.ports.map(u16::to_be_bytes).as_flattened());
        bytes.extend(self.as_numbers.map(u32::to_be_bytes).as_flattened());
        bytes.extend([self.protocol, self.tos]);
        let [start, end] = self.ages.map(|age| unix_millis.saturating_sub(age.as_millis() as u64));
        bytes.extend([self.octets, self.packets, start, end].map(u64::to_be_bytes).as_flattened());
    }
}

impl Writer {
    /// Gives `send` each message, with the number of its records.
    pub fn write(&mut self, records: &[Forwarded], unix_millis: u64, mut send: impl FnMut(&[u8], usize)) {
        let mut records = records.iter().peekable();
        let mut message = Vec::with_capacity(MAX_MESSAGE);
        while records.peek().is_some() {
            message.clear();
            message.extend([0, 10, 0, 0]);
            message.extend([(unix_millis / 1000) as u32, self.sequence, 0].map(u32::to_be_bytes).as_flattened());
            if !(unix_millis + 1..=unix_millis + TEMPLATE_INTERVAL).contains(&self.templates_due) {
                self.templates_due = unix_millis + TEMPLATE_INTERVAL;
                set(&mut message, 2, |bytes| {
                    for kind in 0..4 {
                        template(kind, bytes);
                    }
                });
            }
            let has_room = |message: &[u8]| message.len() + 84 <= MAX_MESSAGE;
            let mut count = 0;
            while let Some(id) = records.peek().filter(|_| has_room(&message)).map(|record| record.template()) {
                set(&mut message, id, |bytes| {
                    let mut is_first = true;
                    while let Some(record) =
                        records.next_if(|own| own.template() == id && (is_first || has_room(bytes)))
                    {
                        record.write(unix_millis, bytes);
                        count += 1;
                        is_first = false;
                    }
                });
            }
            let length = message.len() as u16;
            message[2..4].copy_from_slice(&length.to_be_bytes());
            self.sequence = self.sequence.wrapping_add(count as u32);
            send(&message, count);
        }
    }
}

fn set(message: &mut Vec<u8>, id: u16, content: impl FnOnce(&mut Vec<u8>)) {
    let start = message.len();
    message.extend([id, 0].map(u16::to_be_bytes).as_flattened());
    content(message);
    let length = (message.len() - start) as u16;
    message[start + 2..start + 4].copy_from_slice(&length.to_be_bytes());
}

/// Bit 0 of `kind` is for IPv6, and bit 1 for running totals.
fn template(kind: u16, bytes: &mut Vec<u8>) {
    let addresses: [[u16; 2]; 2] = if kind & 1 == 0 { [[8, 4], [12, 4]] } else { [[27, 16], [28, 16]] };
    let counters = if kind & 2 == 0 { [[1, 8], [2, 8]] } else { [[85, 8], [86, 8]] };
    let between = [[7, 2], [11, 2], [16, 4], [17, 4], [4, 1], [5, 1]];
    let fields = [&addresses[..], &between, &counters, &[[152, 8], [153, 8]]].concat();
    let halves = [FIRST_TEMPLATE + kind, fields.len() as u16].into_iter().chain(fields.into_iter().flatten());
    bytes.extend(halves.flat_map(u16::to_be_bytes));
}
