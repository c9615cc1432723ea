//! The types of format 1, in their stored order.
//!
//! Where a type has not changed since, the present one stands for it. Copy it here before changing it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use format::exporter::{Stream, StreamTemplate};
use format::state::{
    AddressBaseline, Editions, EventLogExtent, FlowBaseline, JournalExtent, Kind, NasIdentity, Origin, Stop,
};
use format::{Addresses, Groups, Name, Now, Router, SessionId, Usage};
use ipnet::IpNet;
use serde::Deserialize;

#[derive(Deserialize)]
pub struct Head {
    pub now: Now,
    pub created: u64,
    pub baselines_since: u64,
    pub nas_sessions_since: u64,
    pub seen: u128,
    pub acknowledged: u128,
    pub pending: u128,
    /// These two are indexed by the reasons' codes.
    pub unbilled: [u128; 10],
    pub stops: [u64; 20],
    pub barrier_stamp: u32,
    pub start_stamp: u32,
    pub next_seq: u64,
    pub backlog: u64,
    pub journal: JournalExtent,
    pub events: EventLogExtent,
    pub is_shadow: bool,
    pub server: Option<SocketAddr>,
    pub is_shutting_down: bool,
}

/// A `waiting` of 0 is none.
#[derive(Deserialize)]
pub enum Change {
    Counters { slot: u32, usage: Usage, confirmed: u64, waiting: u64, idle: u64, via: Option<u16> },
    Group { slot: u32, group: u16, usage: Usage },
    Bound { slot: u32, binding: Box<Binding> },
    Unbound { slot: u32 },
    Clock(u64),
    Sources(Vec<String>),
    PastAssignments { prefix: IpNet, at: u64, past: Vec<PastAssignment> },
    FlowBaseline { flow: u128, at: u64, baseline: FlowBaseline },
    EndedNasSession { source: u16, id: Name, at: u64, session: Box<EndedNasSession> },
    AddressBaseline { source: u16, prefix: IpNet, at: u64, baseline: AddressBaseline },
    Batch { source: u16, id: Name, at: u64, checksum: u32 },
    Templates { exporter: IpAddr, at: u64, bytes: Vec<u8> },
    Dialects(Editions),
    Router { exporter: IpAddr, at: u64, router: Router },
    SourceAddresses(Vec<Option<IpNet>>),
}

#[derive(Deserialize)]
pub struct Binding {
    pub user: Name,
    pub addresses: Addresses,
    pub origin: Origin,
    pub source: Option<u16>,
    pub since: u64,
    pub state: State,
    pub session: Session,
    pub last_active: u64,
    pub via: Option<u16>,
    pub wants_groups: Option<bool>,
    pub has_groups: bool,
    pub details: Option<Details>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum State {
    Idle,
    Authorizing,
    Due,
    Active,
    Off,
    Rejected,
    Closing,
}

/// In a state without a session, it is what was left of the last.
#[derive(Deserialize)]
pub struct Session {
    pub id: SessionId,
    pub identity: NasIdentity,
    pub started: u64,
    pub stamp: u32,
    pub usage: Usage,
    pub groups: Groups,
    pub confirmed: u64,
    pub waiting: u64,
}

#[derive(Deserialize)]
pub struct Details {
    pub package: Option<Name>,
    pub nas: Option<NasSession>,
    pub grant: Option<Grant>,
    pub ask_again: Option<u64>,
    pub interim_interval: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub closing: Option<Closing>,
    pub groups_by_billing: bool,
}

#[derive(Deserialize)]
pub struct NasSession {
    pub id: Name,
    pub own_start: Option<u32>,
    pub unique_key: Option<Name>,
    pub passed_on: Vec<u8>,
    pub reading: Option<NasReading>,
}

#[derive(Deserialize)]
pub struct EndedNasSession {
    pub at: u64,
    pub user: Name,
    pub _addresses: Addresses,
    /// `None` if its Stop was the first that was heard of it.
    pub session: Option<SessionId>,
    pub may_return: bool,
    pub own_start: Option<u32>,
    pub reading: Option<NasReading>,
}

#[derive(Clone, Copy, Deserialize)]
pub struct NasReading {
    pub usage: Usage,
    pub _has_gigawords: bool,
    pub stamp: Option<u32>,
    pub session_time: Option<u32>,
    pub at: u64,
}

#[derive(Deserialize)]
pub struct Grant {
    pub asks_as: Name,
    pub own_addresses: u64,
    pub passed_on: Vec<u8>,
    pub accepted: bool,
}

#[derive(Deserialize)]
pub struct PastAssignment {
    pub user: Name,
    pub from: u64,
    pub until: u64,
    pub session: SessionId,
    pub stop: Option<u64>,
    pub service_off: bool,
}

#[derive(Clone, Copy, Deserialize)]
pub struct Closing {
    pub stop: Stop,
    pub stamp: u32,
    pub release_at: u64,
}

#[derive(Deserialize)]
pub struct Record {
    pub at: u64,
    pub stamp: u32,
    pub identity: NasIdentity,
    pub body: Body,
    pub parked: bool,
}

#[derive(Deserialize)]
pub enum Body {
    Barrier { on: bool, bars_all: bool },
    Session(Box<Report>),
}

#[derive(Deserialize)]
pub struct Report {
    pub kind: Kind,
    pub id: SessionId,
    pub user: Name,
    pub addresses: Addresses,
    pub passed_on: Vec<u8>,
    pub authorized: bool,
    pub package: Option<Name>,
    pub session_time: u32,
    pub usage: Usage,
    pub groups: Groups,
    pub confirmed: u64,
}

/// The bytes of [`Change::Templates`].
#[derive(Deserialize)]
pub struct Exporter {
    pub templates: Vec<StreamTemplate>,
    pub rates: Vec<Rate>,
}

#[derive(Deserialize)]
pub struct Rate {
    pub stream: Stream,
    pub scope: RateScope,
    pub rate: u64,
}

#[derive(Deserialize)]
pub enum RateScope {
    Domain,
    Interface(u32),
    Sampler(u64),
}
