//! What the lines of a lease file say, whichever server has written them.

use types::{Address, Stamp};

use super::identity::Client;
use crate::config::text::LineFaults;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LeaseRow {
    pub address: Address,
    /// `None` if the lease has been released, declined or reclaimed.
    pub client: Option<Client>,
    /// dnsmasq notes neither.
    pub began: Option<Stamp>,
    pub renewed: Option<Stamp>,
    /// `None` for a lease without an end, and for a row that deletes one.
    pub expires: Option<Stamp>,
}

/// What a look at a server's files has brought.
#[derive(Debug, Default)]
pub struct Reading {
    pub rows: Rows,
    /// The rows are from a file that is missing a part, so they say nothing of the other leases.
    pub problem: Option<String>,
    pub bad_lines: LineFaults,
    /// When the file was last written, in Unix milliseconds.
    pub written: Option<u64>,
}

#[derive(Debug)]
pub enum Rows {
    /// What has been added since the last reading.
    Added(Vec<LeaseRow>),
    /// All of Kea's log. Its clean-up leaves out leases whose end has been read before.
    Log(Vec<LeaseRow>),
    /// All present leases, so that any other has ended.
    Snapshot(Vec<LeaseRow>),
}

impl Default for Rows {
    fn default() -> Self {
        Self::Added(Vec::new())
    }
}

impl From<Rows> for Reading {
    fn from(rows: Rows) -> Self {
        Self { rows, ..Self::default() }
    }
}

impl Reading {
    pub fn failed(problem: impl ToString) -> Self {
        Self { problem: Some(problem.to_string()), ..Self::default() }
    }
}

/// A time beyond 2106 is how a lease without an end is written.
pub fn stamp(unix_seconds: u64) -> Option<Stamp> {
    u32::try_from(unix_seconds).ok().map(Stamp)
}
