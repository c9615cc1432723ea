//! What the settings allow in a subscriber list.

use ipnet::IpNet;
use types::{MeterSize, Space};

use crate::config::Config;
use crate::dhcp::IdentifyBy;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListRules {
    /// Every address must lie in the networks of its space.
    pub spaces: Vec<(Space, Vec<IpNet>)>,
    pub meter_size: MeterSize,
    /// The names that the `source` column may hold, each with the space of its rows.
    pub sources: Vec<(String, Space)>,
    pub max_rows: usize,
    /// Every DHCP server's clients are known by their MAC addresses, so that any other `dhcp_id` is mistyped.
    pub wants_mac_addresses: bool,
}

impl ListRules {
    pub fn of(config: &Config) -> Self {
        let settings = &config.engine;
        let servers = &config.dhcp.servers;
        Self {
            spaces: settings.all_spaces().map(|(space, networks)| (space, networks.into())).collect(),
            meter_size: settings.meter_size,
            sources: settings.sources.iter().map(|source| (source.name.clone(), source.rules.space)).collect(),
            max_rows: settings.limits.sessions,
            wants_mac_addresses: !servers.is_empty()
                && servers.iter().all(|server| server.identify_by == IdentifyBy::Mac),
        }
    }
}
