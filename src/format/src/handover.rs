//! What a gateway that restarts tells the program that takes its place, which may be of a later release.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::exporter::{Boot, Stream, StreamTemplate, Template};
use crate::state::ExporterId;

/// The version of all that is in this module.
pub const FORMAT: u8 = 1;

/// Asked beforehand, while the restart can still be refused.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Running {
    pub state_format: u8,
    pub state_dir: PathBuf,
    /// The database and the cluster's name.
    pub cluster: Option<String>,
    pub is_shadow: bool,
    pub has_billing: bool,
    /// Those that it listens on, with any protocol.
    pub ports: Vec<u16>,
}

/// It comes with file descriptors: the spool, and then one for each of `sockets`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Handover {
    /// A signal has asked for a shutdown meanwhile.
    pub must_stop: bool,
    pub sockets: Vec<Socket>,
    /// Only if the sessions go on: all that came before the spool is committed, and no other node has taken over.
    pub flows: Option<FlowState>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FlowState {
    pub exporters: Vec<(IpAddr, Exporter)>,
    pub copies: Copies,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Socket {
    /// The setting that it is there for, and that setting's value, with a space between.
    pub key: String,
    /// Of a TCP connection: what was read of a message that is not yet whole.
    pub unread: Option<Vec<u8>>,
}

/// The spool is a series of these, each after its length in four big-endian bytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch<'a> {
    /// By the machine's uptime.
    pub arrived: u64,
    #[serde(borrow)]
    pub datagrams: Vec<(SocketAddr, &'a [u8])>,
}

/// What no commit holds of an exporter.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exporter {
    pub tcp_templates: Vec<StreamTemplate>,
    pub tcp_boots: Vec<(Stream, Boot)>,
    pub has_sent_rates: bool,
    pub waiting: Vec<WaitingSet>,
    /// The older and the newer half of the latest messages.
    pub messages: [Vec<Fingerprint>; 2],
}

/// A release that hashes otherwise merely fails to match it. The same goes for the hashes in a [`Report`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub hash: u64,
    pub sequence: u32,
    pub length: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WaitingSet {
    pub stream: Stream,
    pub template: u16,
    pub exported: u64,
    pub uptime: Option<u32>,
    pub arrived: u64,
    pub bytes: Vec<u8>,
    /// `None` if it waits for its template.
    pub awaits: Option<AwaitedRates>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AwaitedRates {
    pub template: Template,
    pub has_replies: bool,
    pub selectors: Vec<Selector>,
    pub until: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Selector {
    pub samplers: Samplers,
    pub template: u16,
    pub interface: u32,
    pub is_of_any_sampler: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Samplers {
    pub selector: Option<u64>,
    pub sampler: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Copies {
    /// The oldest first.
    pub reports: Vec<Report>,
    pub votes: Vec<([ExporterId; 2], i8)>,
    pub alert_until: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub key: u64,
    pub octets: u64,
    pub packets: u32,
    pub first: u32,
    pub point: u32,
    pub span: Span,
    pub exporter: ExporterId,
    pub has_times: bool,
    pub is_sampled: bool,
    pub is_of_packets: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span {
    pub end: u32,
    pub duration: u32,
    pub skew: u32,
}
