//! What is known of an exporter: its templates and sampling rates, and what it has said over SNMP.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exporter {
    pub templates: Vec<StreamTemplate>,
    pub rates: Vec<Rate>,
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
    pub stream: Stream,
    pub scope: RateScope,
    /// The low 32 bits are the population, and the high ones the sample's size less one.
    pub rate: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RateScope {
    Domain,
    Interface(u32),
    Sampler(u64),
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
