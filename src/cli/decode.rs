//! `decode`: the flows and RADIUS packets in a capture.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use flow::{Counting, Each, End, Exporter, ExporterSettings, Flow, Orientation, SamplingRate, Transport};
use jiff::Timestamp;
use radius::{Described, Dictionary, Packet};
use serde::Serialize;
use types::escaped;

use super::Error;
use super::arguments::DecodeOptions;
use super::capture::{Capture, Message};
use super::output::{Output, note, plural, say};
use crate::config::{Config, DEFAULT_PATH};

const MAX_EXPORTERS: usize = 1024;
/// A message that does not decode is reported if it went to one of these ports, and is otherwise other traffic.
const FLOW_PORTS: [u16; 7] = [2055, 2056, 4739, 6343, 9995, 9996, 9997];
const RADIUS_PORTS: [u16; 6] = [1645, 1646, 1700, 1812, 1813, 3799];
const MAX_REMARKS: usize = 20;

#[derive(Serialize)]
struct FlowLine {
    exporter: IpAddr,
    time: Timestamp,
    src: Option<IpAddr>,
    dst: Option<IpAddr>,
    src_port: u16,
    dst_port: u16,
    protocol: u8,
    octets: u64,
    packets: u64,
    reverse_octets: u64,
    reverse_packets: u64,
    sampling_rate: SamplingRate,
    #[serde(skip_serializing_if = "Option::is_none")]
    post_nat_src: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    post_nat_dst: Option<IpAddr>,
    /// Of the innermost packet of a tunnel.
    #[serde(skip_serializing_if = "Option::is_none")]
    inner_src: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    inner_dst: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rating_group: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    login: Option<String>,
    /// What else bears on the bill: "running_total", "by_subscriber", "filtered".
    #[serde(skip_serializing_if = "Vec::is_empty")]
    notes: Vec<&'static str>,
}

#[derive(Serialize)]
struct RadiusLine {
    time: Timestamp,
    from: SocketAddr,
    to: SocketAddr,
    code: String,
    identifier: u8,
    attributes: Vec<Described>,
}

#[derive(Default)]
struct Decoder {
    settings: Arc<ExporterSettings>,
    dictionary: Arc<Dictionary>,
    exporters: BTreeMap<IpAddr, Exporter>,
    /// Of the last message.
    time: Timestamp,
    flows: u64,
    packets: u64,
    repeated: u64,
    unusable: u64,
    remarks: Vec<String>,
}

pub fn run(options: &DecodeOptions, config: Option<&Path>, out: &mut Output) -> Result<(), Error> {
    let mut decoder = Decoder { dictionary: Arc::new(Dictionary::shipped()), ..Decoder::default() };
    if let Some(name) = &options.source {
        let config = Config::load(config.unwrap_or(Path::new(DEFAULT_PATH)))?;
        let route = config.routes.iter().find(|route| route.name == *name);
        decoder.settings = route
            .ok_or_else(|| Error::failed(format!("{} has no source named {name:?}", config.path.display())))?
            .exporter
            .clone();
        decoder.dictionary = config.dictionary;
    } else if let Some(config) = config.and_then(|path| Config::load(path).ok()) {
        decoder.dictionary = config.dictionary;
    }
    let unreadable = |error| Error::failed(format!("{} {error}", options.file.display()));
    let mut capture = Capture::open(&options.file).map_err(unreadable)?;
    let read = loop {
        match capture.next_message() {
            Ok(Some(message)) => decoder.decode(&message, out)?,
            end => break end.map(drop).map_err(unreadable),
        }
    };
    decoder.finish_flows(out)?;
    out.flush()?;
    decoder.conclude(out.is_json());
    if !capture.skipped().is_empty() {
        note(format_args!("warning: {}", capture.skipped()));
    }
    read
}

impl Decoder {
    fn decode(&mut self, message: &Message, out: &mut Output) -> Result<(), Error> {
        let time =
            Timestamp::try_from(std::time::UNIX_EPOCH + message.time.min(std::time::Duration::from_secs(1 << 37)))
                .unwrap_or_default();
        let uses = |ports: &[u16]| ports.contains(&message.to.port()) || ports.contains(&message.from.port());
        if message.is_export() {
            return self.decode_flows(message, time, uses(&FLOW_PORTS), out);
        }
        match Packet::parse(&message.payload) {
            // Elsewhere it must fit exactly, or it is other traffic that happens to parse.
            Ok(packet)
                if uses(&RADIUS_PORTS) || radius::HEADER + packet.attributes.wire().len() == message.payload.len() =>
            {
                self.packets += 1;
                let code = packet.code.to_string();
                let attributes = self.dictionary.describe(&packet.attributes);
                show_radius(
                    &RadiusLine {
                        time,
                        from: message.from,
                        to: message.to,
                        code,
                        identifier: packet.identifier,
                        attributes,
                    },
                    out,
                )?;
            }
            Err(malformed) if uses(&RADIUS_PORTS) => {
                self.remark(format!("a RADIUS packet from {} is malformed: {malformed}", message.from))
            }
            _ if FLOW_PORTS.contains(&message.to.port()) => {
                self.remark(format!("a datagram from {} is not NetFlow v5 or v9, IPFIX or sFlow v5", message.from))
            }
            _ => {}
        }
        Ok(())
    }

    fn decode_flows(
        &mut self,
        message: &Message,
        time: Timestamp,
        expected: bool,
        out: &mut Output,
    ) -> Result<(), Error> {
        let from = message.from.ip();
        let port = message.from.port();
        if self.exporters.len() >= MAX_EXPORTERS && !self.exporters.contains_key(&from) {
            self.remark(format!("the capture has more than {MAX_EXPORTERS} exporters; the rest are left out"));
            return Ok(());
        }
        let exporter = self.exporters.entry(from).or_insert_with(|| Exporter::new(self.settings.clone()));
        let transport = if message.tcp { Transport::Tcp { port } } else { Transport::Udp { port } };
        let mut lines = Vec::new();
        let outcome =
            exporter.handle_message(transport, &message.payload, time.as_millisecond().unsigned_abs(), &mut |flow| {
                lines.push(FlowLine::new(from, time, flow));
            });
        self.repeated += u64::from(outcome.repeated);
        self.unusable += u64::from(outcome.unusable);
        self.flows += lines.len() as u64;
        self.time = time;
        if let Some(malformed) = outcome.malformed.filter(|_| expected || outcome.records > 0) {
            self.remark(format!("a message from {} is malformed: {malformed}", message.from));
        }
        lines.iter().try_for_each(|line| show_flow(line, out))
    }

    /// Shows the flows that still wait for their sampling rate.
    fn finish_flows(&mut self, out: &mut Output) -> Result<(), Error> {
        let mut lines = Vec::new();
        for (from, exporter) in &mut self.exporters {
            let mut sink = Each(|flow: &Flow<'_>| lines.push(FlowLine::new(*from, self.time, flow)));
            exporter.finish(self.time.as_millisecond().unsigned_abs(), &mut sink);
        }
        self.flows += lines.len() as u64;
        lines.iter().try_for_each(|line| show_flow(line, out))
    }

    fn remark(&mut self, remark: String) {
        if self.remarks.len() < MAX_REMARKS && !self.remarks.contains(&remark) {
            self.remarks.push(remark);
        }
    }

    fn conclude(mut self, json: bool) {
        for (address, exporter) in std::mem::take(&mut self.exporters) {
            for warning in exporter.report().warnings {
                self.remark(format!("{address}: {warning}"));
            }
        }
        if self.unusable > 0 {
            self.remark(format!("{} had no address or no known counter", plural(self.unusable, "record")));
        }
        if self.repeated > 0 {
            self.remark(format!(
                "left out {} that repeated an earlier one byte for byte",
                plural(self.repeated, "datagram")
            ));
        }
        for remark in &self.remarks {
            note(format_args!("warning: {remark}"));
        }
        if !json || self.flows + self.packets == 0 {
            note(format_args!(
                "Found {} and {}.",
                plural(self.flows, "flow record"),
                plural(self.packets, "RADIUS packet")
            ));
        }
    }
}

impl FlowLine {
    fn new(exporter: IpAddr, time: Timestamp, flow: &Flow<'_>) -> Self {
        let translated = |end: &End| end.translated.filter(|address| Some(*address) != end.address);
        let inner = flow.inner_layers().last().unwrap_or_default();
        let notes = [
            (matches!(flow.counting, Counting::RunningTotal { .. }), "running_total"),
            (flow.orientation == Orientation::Subscriber, "by_subscriber"),
            (flow.filtered, "filtered"),
        ];
        Self {
            exporter,
            time,
            src: flow.source.address,
            dst: flow.destination.address,
            src_port: flow.source.port,
            dst_port: flow.destination.port,
            protocol: flow.protocol,
            octets: flow.forward.octets,
            packets: flow.forward.packets,
            reverse_octets: flow.reverse.octets,
            reverse_packets: flow.reverse.packets,
            sampling_rate: flow.sampling_rate,
            post_nat_src: translated(&flow.source),
            post_nat_dst: translated(&flow.destination),
            inner_src: inner.source.address,
            inner_dst: inner.destination.address,
            rating_group: flow.rating_group,
            login: flow.login.map(escaped),
            notes: notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note).collect(),
        }
    }
}

fn show_flow(line: &FlowLine, out: &mut Output) -> Result<(), Error> {
    if out.is_json() {
        return out.json(line);
    }
    let end = |address: Option<IpAddr>, port: u16, translated: Option<IpAddr>| {
        let plain = address.map_or_else(
            || "?".into(),
            |address| if port == 0 { address.to_string() } else { SocketAddr::new(address, port).to_string() },
        );
        translated.map_or_else(|| plain.clone(), |translated| format!("{plain} (NAT {translated})"))
    };
    let more = [
        (line.reverse_octets > 0).then(|| {
            format!("back {} in {}", plural(line.reverse_octets, "octet"), plural(line.reverse_packets, "packet"))
        }),
        (line.sampling_rate != SamplingRate::UNSAMPLED).then(|| format!("sampled {}", line.sampling_rate)),
        line.inner_src.zip(line.inner_dst).map(|(from, to)| format!("tunnels {from} -> {to}")),
        line.rating_group.map(|group| format!("rating group {group}")),
        line.login.as_ref().map(|login| format!("login {login}")),
    ];
    let more: String = more
        .into_iter()
        .flatten()
        .chain(line.notes.iter().map(|note| note.replace('_', " ")))
        .map(|text| format!(", {text}"))
        .collect();
    let from = end(line.src, line.src_port, line.post_nat_src);
    let to = end(line.dst, line.dst_port, line.post_nat_dst);
    say!(
        out,
        "{:.0} {}: {from} -> {to}, protocol {}, {} in {}{more}",
        line.time,
        line.exporter,
        line.protocol,
        plural(line.octets, "octet"),
        plural(line.packets, "packet")
    );
    Ok(())
}

fn show_radius(line: &RadiusLine, out: &mut Output) -> Result<(), Error> {
    if out.is_json() {
        return out.json(line);
    }
    say!(out, "{:.0} {} -> {}: {}, identifier {}", line.time, line.from, line.to, line.code, line.identifier);
    line.attributes
        .iter()
        .try_for_each(|attribute| out.line(format_args!("    {} = {}", attribute.name, escaped(&attribute.value))))
}
