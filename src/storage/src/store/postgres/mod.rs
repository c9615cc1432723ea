//! The store in PostgreSQL, and the tables by which the nodes of a cluster, and the clusters, find each other.

mod backend;
mod claims;
mod mailbox;
mod registry;
mod schema;

use std::fmt;
use std::time::Duration;

pub use backend::Postgres;
pub use mailbox::Mailbox;
pub use registry::{ClusterSummary, NodeReport, Registry};

use super::{StateError, StoreError};
use crate::sql::{Connection, DatabaseUrl, SessionSettings, SqlError, SqlValue};

/// For anything but the lease.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(60);

/// One cluster's place in a database, and how this node takes part in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    pub url: DatabaseUrl,
    pub name: String,
    pub node: String,
    pub lease: Duration,
    /// The bytes of datagrams that a node keeps until a commit holds them.
    pub buffer: usize,
}

impl Cluster {
    pub fn about(&self) -> impl Fn(StoreError) -> StateError {
        move |error| StateError { place: self.to_string(), error }
    }

    fn connection(&self, job: &str, timeout: Duration) -> Connection {
        let statements = vec![
            // A commit that the server could still lose is none.
            "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"
                .into(),
            // The server gives up on a statement when we do, so that it holds no lock for nobody.
            format!("SET statement_timeout = {}", timeout.as_millis()),
        ];
        let application_name = self.application_name(job);
        Connection::new(&self.url, SessionSettings { application_name, timeout, statements })
    }

    fn application_name(&self, job: &str) -> String {
        format!("flowtally {job} {}", self.name)
    }
}

impl fmt::Display for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (cluster {})", self.url, self.name)
    }
}

impl From<SqlError> for StoreError {
    fn from(error: SqlError) -> Self {
        match error {
            SqlError::Denied(cause) => Self::Refused(cause),
            SqlError::BadValues(cause) | SqlError::Failed(cause) => Self::Unreachable(cause),
        }
    }
}

impl From<engine::cluster::NodeId> for SqlValue {
    fn from(id: engine::cluster::NodeId) -> Self {
        Self::Number(id.0)
    }
}
