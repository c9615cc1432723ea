//! Each `[[dhcp]]`, as the gateway runs with it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use engine::LeasePolicy;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use types::Space;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DhcpSettings {
    pub servers: Vec<DhcpServer>,
    /// Of all servers together.
    pub max_leases: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DhcpServer {
    pub name: String,
    pub file: LeaseFile,
    pub identify_by: IdentifyBy,
    pub space: Space,
    /// Those of its space.
    pub networks: Vec<IpNet>,
    pub policy: Arc<LeasePolicy>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LeaseFile {
    Kea(PathBuf),
    Dnsmasq(PathBuf),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum IdentifyBy {
    Mac,
    ClientId,
    Duid,
    CircuitId,
    RemoteId,
    Hostname,
}

impl LeaseFile {
    pub fn path(&self) -> &Path {
        match self {
            Self::Kea(path) | Self::Dnsmasq(path) => path,
        }
    }
}

impl IdentifyBy {
    /// A relay adds these to a client's request.
    pub fn is_relays(self) -> bool {
        matches!(self, Self::CircuitId | Self::RemoteId)
    }
}
