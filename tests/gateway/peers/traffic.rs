//! Traffic for the gateway: IPFIX of our own, and packet captures for real exporters to read.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::time::SystemTime;

/// Upload and download, by user or by address.
pub type Totals = BTreeMap<String, (u64, u64)>;

/// From and to an address, with its payload.
pub type Datagram = (SocketAddr, SocketAddr, Vec<u8>);

pub struct Exporter {
    socket: UdpSocket,
    to: SocketAddr,
    sequence: u32,
}

impl Exporter {
    pub fn new(to: SocketAddr) -> Self {
        Self { socket: UdpSocket::bind("127.0.0.1:0").unwrap(), to, sequence: 0 }
    }

    /// Each download is an address, its octets, and the remote port.
    pub fn send(&mut self, downloads: &[(&str, u64, u16)]) {
        let message = self.message(downloads);
        self.send_bytes(&message);
    }

    /// A download between two times, in Unix milliseconds.
    pub fn send_timed(&mut self, address: &str, octets: u64, start: u64, end: u64) {
        let address: Ipv4Addr = address.parse().unwrap();
        let [octets, start, end] = [octets, start, end].map(u64::to_be_bytes);
        self.send_record(&[(8, &[198, 51, 100, 9]), (12, &address.octets()), (1, &octets), (152, &start), (153, &end)]);
    }

    pub fn send_bytes(&self, datagram: &[u8]) {
        self.socket.send_to(datagram, self.to).unwrap();
    }

    /// One record of these fields, each with its number, under a template of its own.
    pub fn send_record(&mut self, fields: &[(u16, &[u8])]) {
        let specifiers: Vec<u16> = fields.iter().flat_map(|(number, value)| [*number, value.len() as u16]).collect();
        let values: Vec<u8> = fields.iter().flat_map(|(_, value)| *value).copied().collect();
        let template = halves(&[&[2, 8 + 4 * fields.len() as u16, 300, fields.len() as u16], &specifiers[..]].concat());
        let message = self.frame([template, halves(&[300, 4 + values.len() as u16]), values].concat(), 1);
        self.send_bytes(&message);
    }

    /// An IPFIX message with its template.
    pub fn message(&mut self, downloads: &[(&str, u64, u16)]) -> Vec<u8> {
        let mut sets = halves(&[2, 28, 256, 5, 8, 4, 12, 4, 1, 8, 2, 4, 7, 2, 256, 4 + 22 * downloads.len() as u16]);
        for (address, octets, port) in downloads {
            let address: Ipv4Addr = address.parse().unwrap();
            sets.extend(
                [&[198, 51, 100, 9], &address.octets()[..], &octets.to_be_bytes(), &halves(&[0, 1, *port])].concat(),
            );
        }
        self.frame(sets, downloads.len() as u32)
    }

    fn frame(&mut self, sets: Vec<u8>, records: u32) -> Vec<u8> {
        let header = [halves(&[10, 16 + sets.len() as u16]), [now(), self.sequence, 0].map(u32::to_be_bytes).concat()];
        self.sequence += records;
        [header.concat(), sets].concat()
    }
}

/// Writes seeded UDP traffic of these subscribers, and returns their IP octets.
pub fn write_subscriber_pcap(path: &Path, subscribers: &[String], seed: u64) -> Totals {
    let (packets, totals) = subscriber_packets(subscribers, seed);
    write_pcap(path, &packets);
    totals
}

/// Packets of others follow theirs, because an sFlow agent keeps its last samples.
pub fn subscriber_packets(subscribers: &[String], seed: u64) -> (Vec<Datagram>, Totals) {
    let (mut rng, mut totals, mut packets) = (fastrand::Rng::with_seed(seed), Totals::new(), Vec::new());
    for _ in 0..600 {
        let subscriber = rng.choice(subscribers).unwrap();
        let own = SocketAddr::new(subscriber.parse().unwrap(), rng.u16(40_000..40_003));
        let remote = SocketAddr::new(if own.is_ipv4() { "198.51.100.9" } else { "2001:2::9" }.parse().unwrap(), 4500);
        let (is_upload, payload) = (rng.bool(), vec![0; rng.usize(40..1400)]);
        let (upload, download) = totals.entry(subscriber.clone()).or_default();
        *if is_upload { upload } else { download } += payload.len() as u64 + if own.is_ipv4() { 28 } else { 48 };
        packets.push(if is_upload { (own, remote, payload) } else { (remote, own, payload) });
    }
    packets.extend((0..40).map(|_| ("192.0.2.200:1".parse().unwrap(), "192.0.2.201:2".parse().unwrap(), vec![0; 100])));
    (packets, totals)
}

/// Writes UDP datagrams as Ethernet frames.
pub fn write_pcap(path: &Path, packets: &[Datagram]) {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    for (index, (from, to, payload)) in (0..).zip(packets) {
        let length = 8 + payload.len() as u16;
        let ip = match (from.ip(), to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                [&halves(&[0x0800, 0x4500, 20 + length, 0, 0, 0x4011, 0])[..], &from.octets(), &to.octets()].concat()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                [&halves(&[0x86dd, 0x6000, 0, length, 0x1140])[..], &from.octets(), &to.octets()].concat()
            }
            _ => panic!("mixed families"),
        };
        let frame = [&[2; 12], &ip[..], &halves(&[from.port(), to.port(), length, 0]), payload].concat();
        file.extend([now(), index, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        file.extend(frame);
    }
    std::fs::write(path, file).unwrap();
}

fn now() -> u32 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32
}

fn halves(values: &[u16]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}
