//! What the settings allow in a subscriber list.

use ipnet::IpNet;
use types::{MeterSize, Space};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListRules {
    /// Every address must lie in the networks of its space.
    pub spaces: Vec<(Space, Vec<IpNet>)>,
    pub meter_size: MeterSize,
    /// The names that the `source` column may hold, each with the space of its rows.
    pub sources: Vec<(String, Space)>,
    pub max_rows: usize,
}

impl ListRules {
    pub fn of(settings: &engine::Settings) -> Self {
        Self {
            spaces: settings.all_spaces().map(|(space, networks)| (space, networks.into())).collect(),
            meter_size: settings.meter_size,
            sources: settings.sources.iter().map(|source| (source.name.clone(), source.rules.space)).collect(),
            max_rows: settings.limits.sessions,
        }
    }
}
