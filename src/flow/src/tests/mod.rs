//! Datagrams in and flows out, through [`Exporter`]: one test for each way in which devices differ.

mod addresses;
mod counting;
mod framing;
mod properties;
mod restarts;
mod sampling;
mod sequence;
mod settings;
mod sflow;
mod templates;
mod times;
mod tunnels;

use std::net::IpAddr;
use std::sync::Arc;

use super::element::Element;
use super::exporter::Outcome;
use super::header::Protocol;
use super::malformed::Malformed;
use super::report::HeldReport;
use super::sampling::{RateInUse, RateOrigin, SamplingRate};
use super::testing::{EXPORTED, Message, Sample, UPTIME, V5, Value, address, bytes, number, record};
use super::warning::Warning;
use super::*;

const NOW: u64 = EXPORTED as u64 * 1000;
const SUBSCRIBER: &str = "100.64.0.7";
const REMOTE: &str = "203.0.113.9";

/// An exporter with a clock and a port, which keeps what came out.
struct Collector {
    exporter: Exporter,
    from: Transport,
    now: u64,
    flows: Vec<Flow<'static>>,
    logins: Vec<Option<Vec<u8>>>,
}

impl Collector {
    fn new() -> Self {
        Self::with(ExporterSettings::default())
    }

    fn with(settings: ExporterSettings) -> Self {
        let exporter = Exporter::new(Arc::new(settings));
        Self { exporter, from: Transport::Udp { port: 4000 }, now: NOW, flows: Vec::new(), logins: Vec::new() }
    }

    fn filtering(filter: &str) -> Self {
        Self::with(ExporterSettings { filter: toml::from_str(filter).unwrap(), ..ExporterSettings::default() })
    }

    fn mapping(fields: &str) -> Self {
        Self::with(ExporterSettings { fields: toml::from_str(fields).unwrap(), ..ExporterSettings::default() })
    }

    fn port(&mut self, port: u16) -> &mut Self {
        self.from = Transport::Udp { port };
        self
    }

    fn send(&mut self, message: Message) -> Outcome {
        self.receive(&message.build())
    }

    fn receive(&mut self, datagram: &[u8]) -> Outcome {
        self.exporter.handle_message(self.from, datagram, self.now, &mut |flow| {
            self.logins.push(flow.login.map(Vec::from));
            self.flows.push(owned(flow));
        })
    }

    /// Ends every wait for a rate.
    fn finish(&mut self) -> Outcome {
        self.exporter.finish(self.now, &mut Each(|flow: &Flow<'_>| self.flows.push(owned(flow))))
    }

    /// The flow that one IPFIX record gives.
    fn decode(&mut self, record: Vec<Value>) -> Flow<'static> {
        let outcome = self.send(Message::ipfix(self.flows.len() as u32).flows(256, &[record]));
        assert_eq!((outcome.records, outcome.malformed), (1, None));
        *self.flows.last().unwrap()
    }

    fn each<T>(&self, part: impl Fn(&Flow<'static>) -> T) -> Vec<T> {
        self.flows.iter().map(part).collect()
    }

    fn octets(&self) -> Vec<u64> {
        self.each(|flow| flow.forward.octets)
    }

    fn warnings(&mut self) -> Vec<Warning> {
        std::iter::from_fn(|| self.exporter.poll_warning()).collect()
    }

    fn stream(&self) -> StreamReport {
        self.exporter.report().streams.remove(0)
    }
}

fn owned(flow: &Flow<'_>) -> Flow<'static> {
    Flow { login: None, application: None, payload: None, wanted: Default::default(), ..*flow }
}

fn decode(record: Vec<Value>) -> Flow<'static> {
    Collector::new().decode(record)
}

fn upload(octets: u64) -> Vec<Value> {
    record(SUBSCRIBER, REMOTE, octets, 1)
}

/// An upload of 100 octets with further fields.
fn upload_with(fields: &[Value]) -> Vec<Value> {
    [&upload(100), fields].concat()
}

/// Addresses and these fields, with no counters of its own.
fn addressed(fields: &[Value]) -> Vec<Value> {
    [&[address(8, SUBSCRIBER), address(12, REMOTE)], fields].concat()
}

fn ip(text: &str) -> Option<IpAddr> {
    Some(text.parse().unwrap())
}

fn ipfix_form(template: u16) -> warning::TemplateRef {
    warning::TemplateRef { protocol: Protocol::Ipfix, template: Some(template) }
}
