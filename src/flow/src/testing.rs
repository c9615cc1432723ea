//! Builds the datagrams that exporters send, for tests.

#![allow(clippy::unwrap_used, reason = "only tests use it")]

use std::net::{IpAddr, SocketAddr};

use proptest::test_runner::{Config, RngSeed};

use super::rdr;
use super::template::VARIABLE;

/// The export time of a message unless a test sets another, in Unix seconds.
pub const EXPORTED: u32 = 1_800_000_000;
/// Likewise its uptime, in milliseconds.
pub const UPTIME: u32 = 10_000_000;

/// For properties that run the same cases every time, and leave no files behind.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// A field with its value. A record is a slice of these, and also describes its own template.
#[derive(Clone, Debug)]
pub struct Value {
    enterprise: u32,
    number: u16,
    variable: bool,
    bytes: Vec<u8>,
}

/// `value` in `length` bytes.
pub fn number(number: u16, length: usize, value: u64) -> Value {
    bytes(number, &u128::from(value).to_be_bytes()[16 - length..])
}

pub fn address(number: u16, address: &str) -> Value {
    bytes(number, &octets(address.parse().unwrap()))
}

pub fn bytes(number: u16, bytes: &[u8]) -> Value {
    Value { enterprise: 0, number, variable: false, bytes: bytes.into() }
}

/// The addresses, in either family, and delta counters.
pub fn record(source: &str, destination: &str, octets: u64, packets: u64) -> Vec<Value> {
    let (from, to) = if source.contains(':') { (27, 28) } else { (8, 12) };
    vec![address(from, source), address(to, destination), number(1, 8, octets), number(2, 8, packets)]
}

impl Value {
    pub fn enterprise(self, enterprise: u32) -> Self {
        Self { enterprise, ..self }
    }

    pub fn variable(self) -> Self {
        Self { variable: true, ..self }
    }

    fn specifier(&self) -> Vec<u8> {
        let length = if self.variable { VARIABLE } else { self.bytes.len() as u16 };
        match self.enterprise {
            0 => halves(&[self.number, length]),
            enterprise => [halves(&[self.number | 0x8000, length]), words(&[enterprise])].concat(),
        }
    }

    fn encoded(&self) -> Vec<u8> {
        let prefix = match self.bytes.len() {
            _ if !self.variable => vec![],
            short @ ..255 => vec![short as u8],
            long => [vec![255], halves(&[long as u16])].concat(),
        };
        [prefix, self.bytes.clone()].concat()
    }
}

/// A NetFlow v9 or IPFIX message.
#[derive(Clone, Debug)]
pub struct Message {
    ipfix: bool,
    sequence: u32,
    domain: u32,
    exported: u32,
    uptime: u32,
    sets: Vec<u8>,
}

impl Message {
    pub fn v9(sequence: u32) -> Self {
        Self { ipfix: false, sequence, domain: 0, exported: EXPORTED, uptime: UPTIME, sets: Vec::new() }
    }

    pub fn ipfix(sequence: u32) -> Self {
        Self { ipfix: true, ..Self::v9(sequence) }
    }

    pub fn domain(self, domain: u32) -> Self {
        Self { domain, ..self }
    }

    pub fn exported(self, seconds: u32) -> Self {
        Self { exported: seconds, ..self }
    }

    pub fn uptime(self, uptime: u32) -> Self {
        Self { uptime, ..self }
    }

    /// The template of the first record, and then the records.
    pub fn flows(self, id: u16, records: &[Vec<Value>]) -> Self {
        self.template(id, &records[0]).data(id, records)
    }

    /// An options template whose first field is its scope, and then the records.
    pub fn options(self, id: u16, records: &[Vec<Value>]) -> Self {
        self.options_template(id, 1, &records[0]).data(id, records)
    }

    pub fn template(self, id: u16, record: &[Value]) -> Self {
        let set = if self.ipfix { 2 } else { 0 };
        self.set(set, &[halves(&[id, record.len() as u16]), specifiers(record)].concat())
    }

    pub fn options_template(self, id: u16, scope: u16, record: &[Value]) -> Self {
        let count = record.len() as u16;
        let (set, head) = if self.ipfix { (3, [id, count, scope]) } else { (1, [id, scope * 4, (count - scope) * 4]) };
        self.set(set, &[halves(&head), specifiers(record)].concat())
    }

    pub fn data(self, id: u16, records: &[Vec<Value>]) -> Self {
        self.set(id, &encoded(records))
    }

    pub fn set(self, id: u16, body: &[u8]) -> Self {
        self.raw(&halves(&[id, body.len() as u16 + 4])).raw(body)
    }

    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.sets.extend(bytes);
        self
    }

    /// A v9 header's count is left at zero: like those of real devices, it is not to be trusted.
    pub fn build(self) -> Vec<u8> {
        let start = match self.ipfix {
            true => halves(&[10, self.sets.len() as u16 + 16]),
            false => [halves(&[9, 0]), words(&[self.uptime])].concat(),
        };
        [start, words(&[self.exported, self.sequence, self.domain]), self.sets].concat()
    }
}

/// The body of a data set.
pub fn encoded(records: &[Vec<Value>]) -> Vec<u8> {
    records.iter().flatten().flat_map(Value::encoded).collect()
}

/// A NetFlow v5 datagram.
#[derive(Clone, Debug)]
pub struct V5 {
    pub sequence: u32,
    pub engine: u16,
    pub sampling: u16,
    pub exported: u32,
    pub uptime: u32,
}

impl V5 {
    pub fn new(sequence: u32) -> Self {
        Self { sequence, engine: 0, sampling: 0, exported: EXPORTED, uptime: UPTIME }
    }

    /// Records name their fields as v9 does. What they leave out is zero.
    pub fn build(&self, records: &[Vec<Value>]) -> Vec<u8> {
        #[rustfmt::skip]
        const LAYOUT: [(u16, usize); 19] = [
            (8, 4), (12, 4), (15, 4), (10, 2), (14, 2), (2, 4), (1, 4), (22, 4), (21, 4), (7, 2), (11, 2), (6, 2),
            (4, 1), (5, 1), (16, 2), (17, 2), (9, 1), (13, 1), (210, 2),
        ];
        let mut datagram = halves(&[5, records.len() as u16]);
        datagram.extend(words(&[self.uptime, self.exported, 0, self.sequence]));
        datagram.extend(halves(&[self.engine, self.sampling]));
        for record in records {
            for (number, length) in LAYOUT {
                let value = record.iter().find(|value| value.number == number);
                let padded = [&[0; 4][..], value.map_or(&[][..], |value| &value.bytes)].concat();
                datagram.extend(&padded[padded.len() - length..]);
            }
        }
        datagram
    }
}

/// An sFlow flow sample.
#[derive(Clone, Debug)]
pub struct Sample {
    pub expanded: bool,
    pub rate: u32,
    pub drops: u32,
    /// The interface that took the sample.
    pub data_source: u32,
    pub input: u32,
    /// In the compact form, with the format in the top two bits.
    pub output: u32,
    /// Each with its format number.
    pub records: Vec<(u32, Vec<u8>)>,
}

impl Sample {
    /// Holds the first 128 bytes of an Ethernet frame.
    pub fn of_frame(rate: u32, frame: &[u8]) -> Self {
        let captured = &frame[..frame.len().min(128)];
        let header = [&words(&[1, frame.len() as u32 + 4, 4, captured.len() as u32]), captured].concat();
        Self { expanded: false, rate, drops: 0, data_source: 1, input: 1, output: 2, records: vec![(1, header)] }
    }

    /// With its format number, for [`sflow`].
    pub fn build(&self) -> (u32, Vec<u8>) {
        let Self { rate, drops, data_source, input, output, .. } = *self;
        let (format, head) = match self.expanded {
            true => (3, words(&[1, 0, data_source, rate, 0, drops, 0, input, output >> 30, output & 0x3fff_ffff])),
            false => (1, words(&[1, data_source, rate, 0, drops, input, output])),
        };
        (format, [head, tagged_list(&self.records)].concat())
    }
}

pub fn sflow(sequence: u32, samples: &[(u32, Vec<u8>)]) -> Vec<u8> {
    [words(&[5, 1, 0xc000_0201, 0, sequence, UPTIME]), tagged_list(samples)].concat()
}

/// `layers` begins with the first EtherType, and holds any tags, labels and PPPoE header.
pub fn ethernet(layers: &[u16], packet: &[u8]) -> Vec<u8> {
    [&[2; 12], &halves(layers)[..], packet].concat()
}

/// A UDP packet in either family, from and to `address:port`.
pub fn udp(from: &str, to: &str, payload: &[u8]) -> Vec<u8> {
    let from: SocketAddr = from.parse().unwrap();
    let to: SocketAddr = to.parse().unwrap();
    let header = halves(&[from.port(), to.port(), payload.len() as u16 + 8, 0]);
    ip(from.ip(), to.ip(), 17, &[&header, payload].concat())
}

pub fn vxlan(from: &str, to: &str, packet: &[u8]) -> Vec<u8> {
    let payload = [words(&[0x0800_0000, 0x0100]), ethernet(&[0x0800], packet)].concat();
    udp(&format!("{from}:50000"), &format!("{to}:4789"), &payload)
}

pub fn gre(from: &str, to: &str, packet: &[u8]) -> Vec<u8> {
    ip(from.parse().unwrap(), to.parse().unwrap(), 47, &[&halves(&[0, 0x0800]), packet].concat())
}

pub fn ip(from: IpAddr, to: IpAddr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let length = payload.len() as u16;
    let protocol = u16::from(protocol);
    let head = match from {
        IpAddr::V4(_) => halves(&[0x4500, length + 20, 0, 0, 64 << 8 | protocol, 0]),
        IpAddr::V6(_) => halves(&[0x6000, 0, length, protocol << 8 | 64]),
    };
    [head, octets(from), octets(to), payload.into()].concat()
}

pub fn halves(values: &[u16]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

pub fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

fn tagged_list(items: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let mut list = words(&[items.len() as u32]);
    for (format, bytes) in items {
        list.extend(words(&[*format, bytes.len().next_multiple_of(4) as u32]));
        list.extend(bytes);
        list.resize(list.len().next_multiple_of(4), 0);
    }
    list
}

fn specifiers(record: &[Value]) -> Vec<u8> {
    record.iter().flat_map(Value::specifier).collect()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => v4.octets().into(),
        IpAddr::V6(v6) => v6.octets().into(),
    }
}

/// The values of a transaction usage record. Those that are not named are 0.
pub fn transaction(named: &[(&str, rdr::Value)]) -> Vec<rdr::Value> {
    let value = |(name, _): &(String, rdr::FieldType)| named.iter().find(|own| own.0 == name).map(|own| own.1.clone());
    let dictionary = rdr::Dictionary::shipped();
    dictionary
        .named("transaction_usage")
        .unwrap()
        .fields
        .iter()
        .map(|field| value(field).unwrap_or(rdr::Value::Integer(0)))
        .collect()
}
