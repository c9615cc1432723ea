//! The billing servers, and how patiently they are spoken to.

use std::net::SocketAddr;
use std::time::Duration;

use radius::{Secret, Vocabulary};

#[derive(Clone, Debug, PartialEq)]
pub struct OutboxSettings {
    /// In order of priority.
    pub servers: Vec<ServerSettings>,
    pub timeout: Duration,
    pub dead_after: Duration,
    pub revive_period: Duration,
    /// Sends of each rating-group packet before a Stop.
    pub final_tries: u32,
    pub records_in_memory: usize,
    pub vocabulary: Vocabulary,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ServerSettings {
    pub address: SocketAddr,
    pub auth_address: Option<SocketAddr>,
    pub secret: Secret,
    pub auth_secret: Secret,
    /// Requests a second; 0 is no limit.
    pub max_rate: u32,
    pub window: usize,
    /// In its pool, each with 256 identifiers. They must be more than `window`.
    pub sockets: usize,
    pub max_attributes: usize,
    pub require_message_authenticator: bool,
    pub status_server: bool,
    pub dialect: super::Dialect,
}
