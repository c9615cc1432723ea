//! What the settings allow in a subscriber list.

use ipnet::IpNet;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListRules {
    /// Every address must lie in these.
    pub networks: Vec<IpNet>,
    pub ipv6_prefix_length: u8,
    /// The names that the `source` column may hold.
    pub sources: Vec<String>,
    pub max_rows: usize,
}
