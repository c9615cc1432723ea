//! The log of events, from which the reports are made. A row is the stamp of its commit, and then its events.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::traffic::Cells;
use crate::{Addresses, Groups, Name, RatedUsage, SessionId, Usage};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Event {
    Cut(u32),
    Reading(Reading),
    Finished(Reading, Finished),
    Held(Held),
    Flow(Flow),
    Raw(RawRecord),
    ShutDown,
    /// By the start of their slice.
    Traffic(Vec<(u32, Cells)>),
    /// With the name of the address space. The others are in the default one.
    HeldInSpace(String, Held),
    FlowInSpace(String, Flow),
    /// With the session's end, if it is the last.
    DatedReading(Reading, Dating, Option<Finished>),
    PeriodEnded(Boundary),
    PeriodClosed(Boundary, Vec<Gap>),
    Quota(QuotaEvent),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Dating {
    pub free: Groups,
    pub billing_day: Option<u8>,
    pub date: u32,
    pub later: Vec<LaterUsage>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LaterUsage {
    pub since: u64,
    pub date: u32,
    pub used: RatedUsage,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Boundary {
    pub at: u64,
    pub ends: u32,
    pub begins: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gap {
    pub from: u32,
    pub to: u32,
    pub cause: String,
    pub source: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QuotaEvent {
    pub change: QuotaChange,
    pub user: Name,
    pub quota: String,
    pub period: (u32, u32),
    pub volume: u64,
    pub used: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum QuotaChange {
    /// In per cent.
    Threshold(u8),
    Exceeded,
    Restored,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub session: SessionId,
    pub user: Name,
    pub package: Option<Name>,
    pub source: Option<String>,
    pub started: u32,
    pub usage: Usage,
    pub groups: Groups,
    /// RADIUS attributes, as on the wire.
    pub passed_on: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finished {
    pub addresses: Addresses,
    pub nas_ip: Ipv4Addr,
    pub nas_id: Name,
    pub nas_session: Option<Name>,
    pub stopped: u32,
    pub session_time: u32,
    /// The stop reason's code.
    pub reason: u8,
    pub cause: u32,
    pub has_stop: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Held {
    pub prefix: IpNet,
    pub user: Name,
    pub source: Option<String>,
    pub from: u32,
    pub until: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flow {
    pub source: String,
    pub address: IpAddr,
    pub user: Option<Name>,
    pub group: u16,
    pub usage: Usage,
    pub fields: Vec<FlowField>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FlowField {
    pub enterprise: u32,
    pub number: u16,
    pub value: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RawRecord {
    pub source: String,
    pub tag: u32,
    pub values: Vec<RawValue>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RawValue {
    Integer(i64),
    Float(f64),
    Boolean(bool),
    Text(Vec<u8>),
    Bytes(Vec<u8>),
}
