//! RADIUS and IPFIX as the simulated peers speak them, written apart from the gateway's codecs.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use md5::{Digest, Md5};

use crate::usage::Usage;

pub const SECRET: &str = "simulated-secret";
pub const START: u32 = 1;
pub const STOP: u32 = 2;
pub const INTERIM: u32 = 3;
pub const ON: u32 = 7;
pub const OFF: u32 = 8;
const VENDOR: [u8; 4] = 43823_u32.to_be_bytes();

/// Attributes by number. The vendor's are numbered from 1000.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields(Vec<(u16, Vec<u8>)>);

/// A request from the gateway.
#[derive(Clone, Debug)]
pub struct Request {
    pub code: u8,
    pub fields: Fields,
    pub header: Vec<u8>,
}

impl Fields {
    pub fn with(mut self, number: u16, value: impl AsRef<[u8]>) -> Self {
        self.0.push((number, value.as_ref().into()));
        self
    }

    pub fn with_number(self, number: u16, value: u64) -> Self {
        self.with(number, (value as u32).to_be_bytes())
    }

    /// Another vendor's attribute.
    pub fn with_vendors(self, vendor: u32, number: u8, value: impl AsRef<[u8]>) -> Self {
        let value = value.as_ref();
        self.with(26, [&vendor.to_be_bytes()[..], &[number, value.len() as u8 + 2], value].concat())
    }

    pub fn all(&self, wanted: u16) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter(move |(number, _)| *number == wanted).map(|(_, value)| value.as_slice())
    }

    pub fn numbers(&self, wanted: u16) -> impl Iterator<Item = u64> {
        self.all(wanted).map(|value| value.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    pub fn number(&self, wanted: u16) -> Option<u64> {
        self.numbers(wanted).next()
    }

    pub fn text(&self, wanted: u16) -> String {
        String::from_utf8_lossy(self.all(wanted).next().unwrap_or_default()).into()
    }

    /// A packet whose authenticator is the hash of itself with `seed` in that place, and of `secret`.
    pub fn sign(&self, code: u8, identifier: u8, seed: &[u8], secret: &str) -> Vec<u8> {
        let mut packet = [&[code, identifier, 0, 0], seed].concat();
        for (number, value) in &self.0 {
            if *number >= 1000 {
                packet.extend([26, value.len() as u8 + 8].into_iter().chain(VENDOR));
            }
            packet.extend([(number % 1000) as u8, value.len() as u8 + 2].iter().chain(value));
        }
        let length = packet.len() as u16;
        packet[2..4].copy_from_slice(&length.to_be_bytes());
        let hash = Md5::new().chain_update(&packet).chain_update(secret).finalize();
        packet[4..20].copy_from_slice(&hash);
        packet
    }

    fn read(&mut self, mut bytes: &[u8], base: u16) {
        while let [number, length, ..] = *bytes {
            let value = &bytes[2..length.into()];
            match value.strip_prefix(&VENDOR).filter(|_| (base, number) == (0, 26)) {
                Some(inner) => self.read(inner, 1000),
                None => self.0.push((base + u16::from(number), value.into())),
            }
            bytes = &bytes[length.into()..];
        }
    }
}

impl Request {
    pub fn parse(packet: &[u8]) -> Self {
        let mut fields = Fields::default();
        fields.read(&packet[20..], 0);
        Self { code: packet[0], fields, header: packet[..20].into() }
    }

    pub fn reply(&self, code: u8, fields: &Fields, secret: &str) -> Vec<u8> {
        fields.sign(code, self.header[1], &self.header[4..], secret)
    }

    /// 0 unless it is an Accounting-Request.
    pub fn status(&self) -> u32 {
        self.fields.number(40).unwrap_or(0) as u32
    }

    pub fn is_barrier(&self) -> bool {
        matches!(self.status(), ON | OFF)
    }

    pub fn has_groups(&self) -> bool {
        self.fields.number(1028) == Some(1)
    }

    pub fn session(&self) -> String {
        self.fields.text(44)
    }

    pub fn user(&self) -> String {
        self.fields.text(1)
    }

    pub fn address(&self, number: u16) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.fields.number(number).unwrap_or(0) as u32)
    }

    pub fn stamp(&self) -> u64 {
        self.fields.number(55).unwrap_or(0)
    }

    /// Input and output, with what is missing read as zero.
    pub fn usage(&self) -> Usage {
        let number = |attribute| self.fields.number(attribute).unwrap_or(0);
        let octets = [number(52) << 32 | number(42), number(53) << 32 | number(43)];
        Usage { octets, packets: [number(47), number(48)] }
    }

    /// Input and output by rating group.
    pub fn groups(&self) -> Vec<(u16, Usage)> {
        let columns = [1250, 1251, 1252, 1253, 1254].map(|number| self.fields.numbers(number).collect::<Vec<u64>>());
        let group = |row: usize| {
            let [number, input, output, input_packets, output_packets] = columns.each_ref().map(|column| column[row]);
            (number as u16, Usage { octets: [input, output], packets: [input_packets, output_packets] })
        };
        (0..columns[0].len()).map(group).collect()
    }

    pub fn delay_seconds(&self) -> u64 {
        self.fields.number(41).unwrap_or(0)
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match (self.code, self.status()) {
            (12, _) => return f.write_str("Status-Server"),
            (_, ON) => return write!(f, "On of {} at {}", self.address(4), self.stamp() % 100_000),
            (_, OFF) => return write!(f, "Off of {} at {}", self.address(4), self.stamp() % 100_000),
            (1, _) => "Access-Request".into(),
            (_, START) => "Start".into(),
            (_, STOP) => format!("Stop (reason {})", self.fields.number(1255).unwrap_or(0)),
            _ if self.has_groups() => "rating groups".into(),
            _ => "Interim".to_string(),
        };
        let [input, output] = self.usage().octets;
        let session = self.session();
        write!(
            f,
            "{kind} of {:.20} on {}, {session}, {input}/{output} at {}",
            self.user(),
            self.address(8),
            self.stamp() % 100_000
        )
    }
}

/// One flow in both directions, with its template. Times are on the exporter's clock.
pub struct Export {
    pub sequence: u32,
    pub clock: u64,
    pub address: IpAddr,
    /// The subscriber's, and the remote one.
    pub ports: [u16; 2],
    pub usage: Usage,
    pub times: [u64; 2],
    pub is_total: bool,
    /// A second record reports the same traffic at another interface.
    pub is_copied: bool,
}

impl Export {
    pub fn ipfix(&self) -> Vec<u8> {
        let (template_id, octets, packets) = if self.is_total { (257, 85, 86) } else { (256, 1, 2) };
        let outside = Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 9).octets();
        let (template_id, addresses_and_ports, mut record) = match self.address {
            IpAddr::V4(own) => {
                (template_id, vec![8, 4, 12, 4, 7, 2, 11, 2], [own.octets(), [198, 51, 100, 9]].concat())
            }
            IpAddr::V6(own) => (template_id + 2, vec![27, 16, 28, 16, 7, 2, 11, 2], [own.octets(), outside].concat()),
        };
        // RFC 5103: the reverse direction has the same elements, under an enterprise number.
        let both_ways = |element: u16| vec![element, 8, 0x8000 | element, 8, 0, 29305];
        let times_and_interface = vec![152, 8, 153, 8, 10, 1];
        let template =
            [vec![template_id, 11], addresses_and_ports, both_ways(octets), both_ways(packets), times_and_interface];
        let template: Vec<u8> = template.concat().into_iter().flat_map(u16::to_be_bytes).collect();

        record.extend(self.ports.into_iter().flat_map(u16::to_be_bytes));
        record.extend(self.usage.counters().into_iter().chain(self.times).flat_map(u64::to_be_bytes));
        let interfaces: &[u8] = if self.is_copied { &[1, 2] } else { &[1] };
        let records: Vec<u8> = interfaces.iter().flat_map(|index| [&record[..], &[*index]].concat()).collect();

        let header = [(self.clock / 1000) as u32, self.sequence, 0].map(u32::to_be_bytes).concat();
        with_id_and_length(
            10,
            &[header, with_id_and_length(2, &template), with_id_and_length(template_id, &records)].concat(),
        )
    }
}

/// An IPFIX message and its sets begin alike.
fn with_id_and_length(id: u16, body: &[u8]) -> Vec<u8> {
    [&id.to_be_bytes()[..], &(body.len() as u16 + 4).to_be_bytes(), body].concat()
}
