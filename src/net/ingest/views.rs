//! What the API shows of the flows that are received.

use std::net::IpAddr;

use analytics::traffic::InterfaceView;
use flow::ExporterReport;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FlowCounts {
    pub datagrams: u64,
    pub records: u64,
    pub malformed: u64,
    /// Byte for byte the same as a recent datagram.
    pub repeated: u64,
    /// Datagrams from an address that no source has.
    pub unknown_senders: u64,
    /// Datagrams that showed a gap in their exporter's sequence.
    pub sequence_gaps: u64,
    /// What those gaps have lost for good, in the unit that each protocol numbers. Downtime is not counted here.
    #[serde(default)]
    pub lost_records: u64,
    #[serde(default)]
    pub lost_datagrams: u64,
    /// Datagrams with a flow that has an end in `networks`.
    #[serde(default)]
    pub metered_datagrams: u64,
    /// Exporters, templates and held data that met a bound.
    pub refused: u64,
    /// Datagrams that found the socket's receive buffer full.
    pub kernel_drops: u64,
    /// Records with traffic that cannot be billed, for want of an address or of a known counter.
    #[serde(default)]
    pub unusable: u64,
    /// The octets of flows that had no end in `networks`.
    #[serde(default)]
    pub outside_networks: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ExporterView {
    #[schema(value_type = String)]
    pub address: IpAddr,
    pub counts: FlowCounts,
    /// These three are from SNMP.
    pub name: Option<String>,
    pub interfaces: Vec<InterfaceView>,
    pub snmp_error: Option<String>,
    #[serde(flatten)]
    pub report: ExporterReport,
}

impl std::ops::AddAssign for FlowCounts {
    fn add_assign(&mut self, other: Self) {
        self.datagrams += other.datagrams;
        self.records += other.records;
        self.malformed += other.malformed;
        self.repeated += other.repeated;
        self.unknown_senders += other.unknown_senders;
        self.sequence_gaps += other.sequence_gaps;
        self.lost_records += other.lost_records;
        self.lost_datagrams += other.lost_datagrams;
        self.metered_datagrams += other.metered_datagrams;
        self.refused += other.refused;
        self.kernel_drops += other.kernel_drops;
        self.unusable += other.unusable;
        self.outside_networks = self.outside_networks.saturating_add(other.outside_networks);
    }
}
