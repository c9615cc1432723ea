//! The gateway's state: the manifest, the rows of the journal, and the records of the outbox.
//!
//! A source is a `u16`, its place in [`Change::Sources`]. A slot is a `u32`, a binding's key in the journal. A reason
//! is a `u8` code. RADIUS attributes are in wire form.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::periods::{Account, BackBill, Periods, Plan, Restriction, UnbilledUsage};
use crate::{
    Addresses, Damaged, GroupUsage, Groups, Name, Now, PackedGrowth, Prefix, RatedUsage, Router, SessionId, Traffic,
    Uptime, Usage,
};

/// The version of all that is in this module.
pub const FORMAT: u8 = 2;

/// A manifest begins with this, and then its format. No varint is this long, so a reader of format 1 fails on it and
/// cannot misread it.
const MARKER: [u8; 10] = [0xff; 10];

/// The small part of the state, which every commit writes whole.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub now: Now,
    /// When this state was first used.
    pub created: u64,
    /// Since when no baseline, and no ended NAS session, has been forgotten.
    pub baselines_since: u64,
    pub nas_sessions_since: u64,
    pub books: Books,
    /// Counts by reason.
    pub stops: Vec<(u8, u64)>,
    /// The latest Event-Timestamps of a barrier and of a Start.
    pub barrier_stamp: u32,
    pub start_stamp: u32,
    /// The outbox's next number, and how many records it has.
    pub next_seq: u64,
    pub backlog: u64,
    pub journal: JournalExtent,
    pub events: EventLogExtent,
    /// Its records went to a file, and must never reach billing.
    pub is_shadow: bool,
    /// For a node that takes over: the billing server in use, and whether a shutdown has begun.
    pub server: Option<SocketAddr>,
    pub is_shutting_down: bool,
    /// The machine's, at `now`.
    pub uptime: Uptime,
    /// What the wall clock read at `now` as far as the reports believe it.
    pub believed_unix_millis: u64,
    /// All flows that were received before this time are in the state.
    pub metered_until: u64,
    /// This was the last commit of a process that ended in order.
    pub has_exited: bool,
    /// `None` before the first start that has known of them.
    pub periods: Option<Periods>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Books {
    pub seen: u128,
    pub acknowledged: u128,
    pub pending: u128,
    /// Octets by reason.
    pub unbilled: Vec<(u8, u128)>,
    /// Octets that nobody held at first, and that a later claim has taken.
    pub claimed: u128,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalExtent {
    pub first_row: u64,
    pub next_row: u64,
    /// The size of the last complete checkpoint.
    pub checkpoint_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventLogExtent {
    pub first: u64,
    pub next: u64,
    pub dropped: u64,
    pub last_cut: Option<u32>,
}

/// A row of the journal is a series of these. All but growth give a thing's whole new value. `at` is when it was last used.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Counters(SlotCounters),
    Group {
        slot: u32,
        group: u16,
        usage: Usage,
    },
    Bound {
        slot: u32,
        binding: Box<Binding>,
    },
    Unbound {
        slot: u32,
    },
    Clock(u64),
    Sources(Vec<String>),
    /// In the order of the sources; `None` for one that has left the settings.
    SourceAddresses(Vec<Option<IpNet>>),
    Dialects(Editions),
    PastAssignments {
        prefix: Prefix,
        at: u64,
        past: Vec<PastAssignment>,
    },
    /// All that a meter has counted while nobody held it; or with `is_added`, more of that.
    Unheld {
        meter: Prefix,
        at: u64,
        is_added: bool,
        /// What passed before this time is for no NAS to claim.
        sealed_until: u64,
        usage: Vec<UnheldUsage>,
    },
    /// `None` when it has been joined to another, or forgotten.
    Gap {
        number: u64,
        gap: Option<Gap>,
    },
    Nas {
        id: NasId,
        nas: Nas,
    },
    /// `None` when it is over.
    NasSession {
        nas: NasId,
        id: Name,
        session: Option<Box<NasSession>>,
    },
    /// `None` when it has proved to be alive.
    EndedNasSession {
        key: EndedKey,
        at: u64,
        session: Option<Box<EndedNasSession>>,
    },
    FlowBaseline {
        flow: u128,
        at: u64,
        baseline: FlowBaseline,
    },
    AddressBaseline {
        source: u16,
        prefix: Prefix,
        at: u64,
        baseline: AddressBaseline,
    },
    Batch {
        source: u16,
        id: Name,
        at: u64,
        checksum: u32,
    },
    /// The bytes are stored types of their own.
    Templates {
        exporter: IpAddr,
        at: u64,
        bytes: Vec<u8>,
    },
    Router {
        exporter: IpAddr,
        at: u64,
        router: Router,
    },
    /// The bytes are stored types of their own.
    Sequences {
        exporter: IpAddr,
        at: u64,
        bytes: Vec<u8>,
    },
    /// It is added to the sessions, which were active at the row's clock. It precedes the row's other changes to them.
    Growth(PackedGrowth),
    /// Of what the sessions have grown by, this passed after the boundary `since`.
    LaterGrowth {
        since: u64,
        growth: PackedGrowth,
    },
    /// Free traffic, with the boundary that it passed after if that is open.
    FreeGrowth {
        since: Option<u64>,
        growth: PackedGrowth,
    },
    /// `None` when the user has left the list.
    Plan {
        user: Name,
        plan: Option<Plan>,
    },
    /// `None` when it is forgotten.
    Account {
        number: u32,
        account: Option<Account>,
    },
    /// A slot in it is an account's number, and a group has a bit for each total that has grown; none is the first.
    AccountGrowth(PackedGrowth),
    Unbilled {
        address: Prefix,
        reason: u8,
        at: u64,
        usage: UnbilledUsage,
    },
    BackBill {
        number: u64,
        at: u64,
        bill: BackBill,
    },
    /// `None` when it has left the list.
    DhcpClient {
        key: Name,
        client: Option<DhcpClient>,
    },
    /// An operator has given up on it.
    DroppedStop {
        session: SessionId,
        user: Name,
        at: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DhcpClient {
    pub user: Name,
    pub package: Option<Name>,
    pub rating_groups: Option<bool>,
    pub source: Option<String>,
}

/// What traffic and acknowledgements change of a binding.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SlotCounters {
    pub slot: u32,
    pub usage: Usage,
    pub confirmed: u64,
    pub waiting: Option<u64>,
    /// Tenths of a second from its last activity to the row's clock.
    pub idle: u64,
    pub via: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Binding {
    pub user: Name,
    pub addresses: Addresses,
    pub origin: Origin,
    pub source: Option<u16>,
    pub since: u64,
    pub last_active: u64,
    pub via: Option<u16>,
    pub wants_groups: Option<bool>,
    pub has_groups: bool,
    pub details: Option<Box<Details>>,
    /// These three are of its present session, or else of its last.
    pub session_id: SessionId,
    pub identity: NasIdentity,
    pub waiting: Option<u64>,
    pub session: Session,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    Nas,
    FirstFlow,
    List,
    Operator,
    Late,
    Dhcp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Session {
    Idle,
    Off,
    Rejected,
    Authorizing(Counters),
    Due(Counters),
    Active { counters: Counters, start_stamp: u32 },
    Closing { counters: Counters, start_stamp: u32, stop: Stop, stop_stamp: u32, release_at: u64 },
    Gathering(Counters),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    pub started: u64,
    pub usage: Usage,
    pub groups: Groups,
    pub confirmed: u64,
    pub free: Groups,
    /// By boundary, how much of all that passed after it, and before the next.
    pub later: Vec<(u64, RatedUsage)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stop {
    pub reason: u8,
    pub cause: u32,
    pub at: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Details {
    pub package: Option<Name>,
    pub nas: Option<NasDetails>,
    pub grant: Option<Grant>,
    pub ask_again: Option<u64>,
    pub interim_interval: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub groups_by_billing: bool,
    pub held: Vec<HeldAddress>,
    pub restrictions: Vec<Restriction>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeldAddress {
    pub prefix: Prefix,
    pub since: u64,
    pub is_shared: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NasDetails {
    pub nas: NasId,
    pub exporter: ExporterId,
    pub session_id: Name,
    pub multi_session_id: Option<Name>,
    pub passed_on: Vec<u8>,
    pub counts_usage: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub asks_as: Name,
    pub own_addresses: u64,
    pub passed_on: Vec<u8>,
    pub accepted: bool,
    pub is_admitted: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NasIdentity {
    pub ip: Ipv4Addr,
    pub id: Name,
    pub swap_dir: bool,
    pub billed: bool,
    pub edition: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PastAssignment {
    pub user: Name,
    pub from: u64,
    pub until: u64,
    pub last_record: Option<u64>,
    pub session: SessionId,
    pub stop: Option<u64>,
    pub exporter: Option<ExporterId>,
    pub is_shared: bool,
    pub late_usage: LateUsage,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum LateUsage {
    Billed(Box<Payer>),
    Unbilled(u8),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Payer {
    pub user: Name,
    pub source: Option<u16>,
    pub has_groups: bool,
    pub details: Option<Details>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExporterId {
    pub source: u16,
    /// The bytes of its address, joined by exclusive or.
    pub host: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnheldUsage {
    pub exporter: ExporterId,
    pub start: u64,
    pub end: u64,
    pub usage: Usage,
    pub groups: Groups,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gap {
    pub from: u32,
    pub to: u32,
    pub cause: GapCause,
    pub source: Option<u16>,
    pub count: u64,
    pub lost_records: u64,
    pub lost_datagrams: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum GapCause {
    FirstTotal,
    NoStop,
    UnusableRecord,
    NoTemplate,
    NoSamplingRate,
    DroppedSamples,
    Down,
    SequenceGap,
    KernelDrops,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NasId {
    pub source: u16,
    pub number: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Nas {
    pub name: NasName,
    pub last_restart: Option<NasRestart>,
    pub forgotten_start: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NasName {
    pub address: Option<IpAddr>,
    pub identifier: Option<Name>,
    pub sender: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct NasRestart {
    pub on: bool,
    pub at: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NasSession {
    pub progress: NasProgress,
    pub role: NasSessionRole,
    pub addresses: Addresses,
    pub routes: Addresses,
    pub unique_key: Option<Name>,
    pub binding: Option<u32>,
    pub restrictions: Vec<Restriction>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum NasSessionRole {
    Subscriber,
    Grouped(Name),
    Service(Name),
    Implied,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NasProgress {
    pub user: Name,
    pub began: u64,
    pub own_start: Option<u32>,
    pub has_start: bool,
    pub last: NasClocks,
    pub counters: Option<Box<NasCounters>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct NasClocks {
    pub at: u64,
    pub age: Option<u32>,
    pub stamp: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NasCounters {
    pub baselines: Vec<(CounterSet, Usage)>,
    pub age: Option<u32>,
    pub billed_ahead: Usage,
    pub replay_of: Option<(Usage, Option<u32>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum CounterSet {
    Standard,
    Ipv6,
    Queue(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct EndedKey {
    /// [`id_hash`] of its Acct-Session-Id, or the complement of that of its Acct-Multi-Session-Id.
    pub id_hash: u64,
    pub began: u64,
    pub nas: NasId,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EndedNasSession {
    pub progress: NasProgress,
    pub address: Option<Prefix>,
    pub at: u64,
    pub has_stop: bool,
    pub is_service: bool,
    pub restrictions: Vec<Restriction>,
}

/// FNV-1a with 64 bits. It is a part of the format.
pub fn id_hash(id: &[u8]) -> u64 {
    id.iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3))
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct FlowBaseline {
    pub usage: Usage,
    pub parts: Usage,
    pub end: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AddressBaseline {
    pub usage: Usage,
    pub groups: Groups,
    /// Unix seconds by the source's clock.
    pub own_time: Option<f64>,
    pub at: u64,
}

/// A batch's checksum is the CRC-32 of this.
#[derive(Serialize)]
pub struct BatchContent<'a> {
    pub is_total: bool,
    pub counters: Vec<BatchCounters<'a>>,
}

#[derive(Serialize)]
pub struct BatchCounters<'a> {
    pub address: &'a str,
    pub upload: Option<Traffic>,
    pub download: Option<Traffic>,
    pub groups: Vec<GroupUsage>,
}

/// Each edition has a dialect for each billing server.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Editions {
    pub first: u32,
    pub kept: Vec<Vec<(SocketAddr, Dialect)>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Dialect {
    pub standard_only: bool,
    pub omit: Vec<AttributeId>,
    pub rename: Vec<(AttributeId, AttributeId)>,
    pub add: Vec<(AttributeId, Vec<Piece>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct AttributeId {
    pub vendor: u32,
    pub number: u32,
    /// The bytes of a vendor attribute's type and of its length.
    pub type_bytes: u8,
    pub length_bytes: u8,
    pub continuation: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Piece {
    Fixed(Vec<u8>),
    User,
    SessionId,
    Address { as_text: bool },
    NasIp { as_text: bool },
    NasId,
    Package,
    NasSessionId,
}

/// A row of the outbox.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub at: u64,
    pub stamp: u32,
    pub identity: NasIdentity,
    pub body: Body,
    pub parked: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Body {
    Barrier { on: bool, bars_all: bool },
    Session(Box<Report>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub kind: Kind,
    pub id: SessionId,
    pub user: Name,
    pub addresses: Addresses,
    pub passed_on: Vec<u8>,
    pub authorized: bool,
    pub package: Option<Name>,
    pub nas_session_id: Option<Name>,
    pub session_time: u32,
    pub usage: Usage,
    pub groups: Groups,
    pub confirmed: u64,
    /// Its session is over, so what billing has not confirmed is pending here.
    pub is_last: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Start,
    Interim,
    Stop { reason: u8, cause: u32, held: bool },
    BoundaryInterim,
}

impl Manifest {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [&MARKER[..], &[FORMAT]].concat();
        crate::append(self, &mut bytes);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Damaged> {
        match bytes.strip_prefix(&MARKER) {
            Some([FORMAT, fields @ ..]) => crate::decode(fields),
            _ => Err(Damaged(format!("it does not begin as one of format {FORMAT} does"))),
        }
    }

    /// The format of the state whose manifest begins so. Only the first had no marker.
    pub fn format_of(bytes: &[u8]) -> u8 {
        bytes.strip_prefix(&MARKER).and_then(|rest| rest.first().copied()).unwrap_or(1)
    }
}
