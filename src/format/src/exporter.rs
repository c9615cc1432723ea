//! What is known of an exporter: its templates, sampling rates and habits, and what it has said over SNMP.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exporter {
    pub templates: Vec<StreamTemplate>,
    pub rates: Vec<Rate>,
    pub streams: Vec<StreamState>,
    /// The definitions whose fields 23 and 24 count replies.
    pub with_replies: Vec<Template>,
    pub frame_lengths: FrameLengths,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StreamTemplate {
    pub stream: Stream,
    pub id: u16,
    pub template: Template,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stream {
    pub transport: Transport,
    pub protocol: Protocol,
    pub domain: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Transport {
    Udp { port: u16 },
    Tcp { port: u16 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Protocol {
    Netflow5,
    Netflow9,
    Ipfix,
    Sflow5,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Template {
    pub kind: TemplateKind,
    pub fields: Vec<Field>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum TemplateKind {
    Data,
    Options { scope: u16 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Field {
    pub enterprise: u32,
    pub number: u16,
    pub length: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rate {
    pub announcement: Announcement,
    pub refreshes: Refreshes,
    /// Observation domains.
    pub ended_in: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Announcement {
    pub stream: Stream,
    pub scope: RateScope,
    pub is_for_domain_alone: bool,
    /// The low 32 bits are the population, and the high ones the sample's size less one.
    pub rate: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RateScope {
    All,
    Interface(u32),
    Sampler(u64),
    Selector(u64),
    Template(u16),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refreshes {
    pub count: u8,
    pub millis: u64,
    pub messages: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StreamState {
    pub stream: Stream,
    pub mark: Mark,
    pub boot: Boot,
}

/// How far a stream's messages have been metered.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    pub stream: Stream,
    pub front: MessageNumber,
    pub is_inclusive: bool,
    pub heard: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MessageNumber {
    pub number: u32,
    pub count: Option<u32>,
    pub options: u32,
    pub exported: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    pub sequence: u32,
    pub uptime: Option<u32>,
    pub exported: Option<u64>,
    pub heard: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Boot {
    Unknown,
    Announced(u64),
    Estimated(BootEstimate),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BootEstimate {
    pub offset: u32,
    pub earlier_offset: u32,
    pub began: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FrameLengths {
    Unknown,
    Whole,
    Cut,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Router {
    pub name: String,
    /// In order of index.
    pub interfaces: Vec<(u32, Interface)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    pub addresses: Vec<IpAddr>,
}
