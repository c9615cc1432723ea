//! Generated flows as the datagrams that an exporter would send.

use std::net::IpAddr;

use bytes::BufMut;

use super::traffic::Generated;

const TEMPLATE_ID: u16 = 256;
/// Datagrams between two copies of the template.
const TEMPLATE_EVERY: u32 = 4096;
const TCP: u8 = 6;
const LOCAL_PORT: u16 = 50_000;
/// The exporter has been up for an hour when it begins.
const BOOTED_MS: u64 = 3_600_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    V5,
    V9,
    Ipfix,
    Sflow,
}

pub struct Export {
    format: Format,
    ipv6: bool,
    started_ms: u64,
    datagrams: u32,
    records: u32,
}

impl Export {
    pub fn new(format: Format, ipv6: bool, unix_millis: u64) -> Result<Self, String> {
        if ipv6 && format == Format::V5 {
            return Err("NetFlow v5 cannot carry IPv6".into());
        }
        Ok(Self { format, ipv6, started_ms: unix_millis, datagrams: 0, records: 0 })
    }

    /// As many as fit an Ethernet frame.
    pub fn records_per_datagram(&self) -> usize {
        match (self.format, self.ipv6) {
            (Format::Sflow, false) => 12,
            (Format::Sflow, true) => 10,
            (_, false) => 28,
            (_, true) => 18,
        }
    }

    /// The flows end as they are exported.
    pub fn write(&mut self, flows: &[Generated], unix_millis: u64, out: &mut Vec<u8>) {
        let seconds = (unix_millis / 1000) as u32;
        let uptime = (unix_millis.saturating_sub(self.started_ms) + BOOTED_MS) as u32;
        let count = flows.len() as u16;
        out.clear();
        match self.format {
            Format::V5 => {
                put_u16s(out, [5, count]);
                put_u32s(out, [uptime, seconds, 0, self.records, 0]);
                for flow in flows {
                    v5_record(flow, uptime, out);
                }
            }
            Format::V9 => {
                put_u16s(out, [9, count + u16::from(self.sends_template())]);
                put_u32s(out, [uptime, seconds, self.datagrams, 0]);
                self.sets(flows, uptime, out);
            }
            Format::Ipfix => {
                put_u16s(out, [10, 0]);
                put_u32s(out, [seconds, self.records, 0]);
                self.sets(flows, seconds, out);
                let length = (out.len() as u16).to_be_bytes();
                out[2..4].copy_from_slice(&length);
            }
            Format::Sflow => {
                put_u32s(out, [5, 1, 0x7f00_0001, 0, self.datagrams, uptime, count.into()]);
                for (index, flow) in (0..).zip(flows) {
                    sample(flow, self.records.wrapping_add(index), out);
                }
            }
        }
        self.datagrams = self.datagrams.wrapping_add(1);
        self.records = self.records.wrapping_add(count.into());
    }

    fn sends_template(&self) -> bool {
        self.datagrams.is_multiple_of(TEMPLATE_EVERY)
    }

    /// An IPv4 record has 48 bytes.
    fn sets(&self, flows: &[Generated], time: u32, out: &mut Vec<u8>) {
        let is_v9 = self.format == Format::V9;
        let addresses = if self.ipv6 { [[27, 16], [28, 16]] } else { [[8, 4], [12, 4]] };
        let times = if is_v9 { [[22, 4], [21, 4]] } else { [[150, 4], [151, 4]] };
        let rest = [[1, 8], [2, 8], [10, 4], [14, 4], [7, 2], [11, 2], [4, 1], [5, 1], [6, 1], [9, 1]];
        let fields = || addresses.iter().chain(&times).chain(&rest);
        if self.sends_template() {
            let count = fields().count() as u16;
            put_u16s(out, [if is_v9 { 0 } else { 2 }, 8 + 4 * count, TEMPLATE_ID, count]);
            for field in fields() {
                put_u16s(out, *field);
            }
        }
        put_u16s(out, [TEMPLATE_ID, 4 + flows.len() as u16 * fields().map(|[_, length]| length).sum::<u16>()]);
        for flow in flows {
            let (addresses, ports, interfaces) = ends(flow);
            for address in addresses {
                put_address(out, address);
            }
            put_u32s(out, [time, time, 0, flow.octets, 0, flow.packets, interfaces[0].into(), interfaces[1].into()]);
            put_u16s(out, ports);
            out.put_slice(&[TCP, 0, 0x18, 0]);
        }
    }
}

/// The source's and the destination's address, port and interface.
fn ends(flow: &Generated) -> ([IpAddr; 2], [u16; 2], [u16; 2]) {
    match flow.is_upload {
        true => ([flow.address, flow.remote], [LOCAL_PORT, flow.remote_port], [1, 2]),
        false => ([flow.remote, flow.address], [flow.remote_port, LOCAL_PORT], [2, 1]),
    }
}

fn v5_record(flow: &Generated, uptime: u32, out: &mut Vec<u8>) {
    let (addresses, ports, interfaces) = ends(flow);
    for address in addresses {
        put_address(out, address);
    }
    out.put_u32(0);
    put_u16s(out, interfaces);
    put_u32s(out, [flow.packets, flow.octets, uptime, uptime]);
    put_u16s(out, ports);
    out.put_slice(&[0, 0x18, TCP, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
}

/// One packet, sampled at a rate of the flow's packets, stands for the flow.
fn sample(flow: &Generated, sequence: u32, out: &mut Vec<u8>) {
    let (addresses, ports, interfaces) = ends(flow);
    let length = (flow.octets / flow.packets) as u16;
    let header: u32 = if flow.address.is_ipv4() { 14 + 20 + 20 } else { 14 + 40 + 20 };
    let record = 16 + header + 2;
    put_u32s(out, [1, 40 + record, sequence, 1, flow.packets, 0, 0, interfaces[0].into(), interfaces[1].into(), 1]);
    put_u32s(out, [1, record, 1, u32::from(length) + 18, 4, header]);
    out.put_slice(&[2; 12]);
    if flow.address.is_ipv4() {
        put_u16s(out, [0x0800, 0x4500, length, 0, 0, 64 << 8 | u16::from(TCP), 0]);
    } else {
        put_u16s(out, [0x86dd, 0x6000, 0, length - 40, u16::from(TCP) << 8 | 64]);
    }
    for address in addresses {
        put_address(out, address);
    }
    put_u16s(out, [ports[0], ports[1], 0, 0, 0, 0, 0x5018, 0, 0, 0, 0]);
}

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.extend_from_slice(&address.octets()),
        IpAddr::V6(address) => out.extend_from_slice(&address.octets()),
    }
}

fn put_u16s<const N: usize>(out: &mut Vec<u8>, values: [u16; N]) {
    out.extend_from_slice(values.map(u16::to_be_bytes).as_flattened());
}

fn put_u32s<const N: usize>(out: &mut Vec<u8>, values: [u32; N]) {
    out.extend_from_slice(values.map(u32::to_be_bytes).as_flattened());
}
