//! The store in PostgreSQL, and the tables by which the nodes of a group, and the groups, find each other.

mod claims;
mod link;
mod mailbox;
mod registry;
mod rows;
mod schema;

use std::fmt;
use std::time::Duration;

use link::Link;
pub use mailbox::Mailbox;
pub use registry::{GroupView, NodeReport, Registry};
pub use rows::Postgres;

use super::{StateError, StoreError};
use crate::export::DatabaseUrl;

/// For anything but the lease.
const PATIENCE: Duration = Duration::from_secs(60);

/// One group's place in a database, and how this node takes part in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub url: DatabaseUrl,
    pub name: String,
    pub node: String,
    pub lease: Duration,
    /// The bytes of datagrams that a node keeps until a commit holds them.
    pub buffer: usize,
}

impl Group {
    pub fn about(&self) -> impl Fn(StoreError) -> StateError {
        move |error| StateError { place: self.to_string(), error }
    }

    fn link(&self, job: &str, patience: Duration) -> Link {
        Link::new(&self.url, self.application_name(job), patience)
    }

    fn application_name(&self, job: &str) -> String {
        format!("flowtally {job} {}", self.name)
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (group {})", self.url, self.name)
    }
}
