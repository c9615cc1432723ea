//! The API's own answers. The engine and the data path have the rest.

use std::net::SocketAddr;

use engine::{Claimable, EngineStatus, SourceView};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use storage::export::{Location, ReportsView};
use storage::store::ClusterSummary;
use types::Octets;
use utoipa::ToSchema;

use super::Health;
use super::ListStatus;
use crate::dhcp::DhcpStatus;
use crate::net::{ExporterView, FlowCounts, ForwardCounts, ListenerView, RdrCounts};

/// `flatten` cannot be read back with 128-bit numbers in it, so a reader takes the two parts one after the other.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Status<E = EngineStatus> {
    pub version: String,
    pub pid: u32,
    pub started: Timestamp,
    /// Why the settings or the list were refused when last read. The ones before them are in force.
    pub refused: Option<String>,
    pub list: Option<ListStatus>,
    #[serde(default)]
    pub dhcp: Vec<DhcpStatus>,
    /// An earlier release has none.
    #[serde(default)]
    pub health: Health,
    pub listeners: Listeners,
    pub flows: FlowCounts,
    pub forwarded: ForwardCounts,
    pub rdr: RdrCounts,
    pub store: StoreHealth,
    pub reports: ReportsView,
    /// In a cluster. A standby's sessions, outbox and books are empty: the active node has them.
    pub cluster: Option<NodeStatus>,
    #[serde(flatten)]
    pub engine: E,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Listeners {
    pub flows: Vec<ListenerView>,
    #[schema(value_type = Vec<String>)]
    pub flows_tcp: Vec<SocketAddr>,
    #[schema(value_type = Vec<String>)]
    pub rdr: Vec<SocketAddr>,
    #[schema(value_type = Option<String>)]
    pub nas: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    pub coa: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    pub http: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    pub snmp: Option<SocketAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct SourceDetail {
    #[serde(flatten)]
    pub source: SourceView,
    pub flows: FlowCounts,
    /// The rest is left out of lists.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub late_flow_wait_ms: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exporters: Option<Vec<ExporterView>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warnings: Option<Vec<String>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Reloaded {
    pub changed: Vec<String>,
    /// These keep their old values until then.
    pub needs_restart: Vec<String>,
    pub subscribers_added: usize,
    pub subscribers_removed: usize,
    /// Rows with a `dhcp_id` that have come, gone or changed.
    #[serde(default)]
    pub dhcp_clients_changed: usize,
    /// Unbilled traffic at the addresses of the added rows: in all, and the hundred largest.
    #[serde(default)]
    pub claimable_octets: Octets,
    #[serde(default)]
    pub claimable: Vec<Claimable>,
    pub warnings: Vec<String>,
}

/// The restart is done once the status has a later `started`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Restarting {
    pub started: Timestamp,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Retried {
    pub retried: usize,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Switched {
    pub sessions_stopped: usize,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Dropped {
    pub dropped: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct CaughtUp {
    /// False if the reports are failing, or too far behind to wait for.
    pub complete: bool,
    pub location: Location,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Holder {
    pub user: String,
    pub since: Timestamp,
    pub source: Option<String>,
    /// Who holds it too, at other NASes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(no_recursion)]
    pub others: Vec<Holder>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct StoreHealth {
    /// Since this start.
    pub commits: u64,
    pub bytes_written: u64,
    /// While it is set, usage is metered in memory and nothing new is sent.
    pub error: Option<String>,
    pub failing_since: Option<Timestamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NodeStatus {
    pub group: String,
    pub node: String,
    /// `active` or `standby`.
    pub role: String,
    /// The node that holds the lease.
    pub active: Option<String>,
    pub epoch: u64,
    /// Other nodes that could take over.
    pub standbys_ready: usize,
    /// Why this standby could not.
    #[serde(rename = "hindrance")]
    pub not_ready_reason: Option<String>,
    /// While it is set, the database is unreachable.
    pub error: Option<String>,
    /// What this node has received and no commit holds.
    pub kept_datagrams: usize,
    pub kept_bytes: usize,
    pub dropped_datagrams: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ClusterView {
    #[serde(flatten)]
    pub own: NodeStatus,
    /// Empty while the database is unreachable.
    pub groups: Vec<ClusterSummary>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct HandedOver {
    /// The node that takes over.
    pub to: String,
}
