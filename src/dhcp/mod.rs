//! DHCP leases, from the files of Kea and dnsmasq to news for the engine.
//!
//! [`files`] follows a server's files, [`kea`] and [`dnsmasq`] make rows of their lines, and [`table`] holds the
//! present leases and says what the rows change. Only `files` and the [`follower`]'s thread do I/O.

pub mod dnsmasq;
mod files;
mod follower;
mod identity;
mod kea;
mod row;
mod settings;
mod table;
#[cfg(test)]
mod tests;

pub use files::ServerFiles;
pub use follower::{DhcpStatus, Follower};
pub use kea::{KeaLog, KeaParser};
pub use row::{Reading, Rows};
pub use settings::{DhcpServer, DhcpSettings, IdentifyBy, LeaseFile};
pub use table::Leases;
