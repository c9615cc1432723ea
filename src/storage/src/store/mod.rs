//! Durable state: the engine's commits, kept whole or not at all.
//!
//! A store holds the manifest, the journal's rows, the outbox's records and the reports' events: in SQLite in the
//! state directory, or for a cluster of nodes in PostgreSQL.

pub(crate) mod backend;
mod digest;
mod directory;
mod log_files;
mod postgres;
pub mod relocate;
mod sqlite;
mod state;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};

pub use backend::{Backend, StateTable};
pub use digest::unpack_digest;
pub use directory::{LockedDirectory, StateDirectory};
use engine::{Audit, Commit, Damaged, Page, Restorer};
pub use postgres::{Cluster, ClusterSummary, Mailbox, NodeReport, Postgres, Registry};
pub use sqlite::Sqlite;
pub use state::Preloaded;

pub trait Store: Send {
    /// Reads and verifies everything. A state of an earlier format is upgraded first.
    fn load(&mut self) -> Result<Restorer, StoreError>;

    /// Returns once the commit is durable, with the page that it asks for. It may be repeated after an error.
    fn commit(&mut self, commit: &Commit) -> Result<Option<Page>, StoreError>;

    /// Call it now and then while there is nothing to commit. It fails if the store is no longer sound.
    fn maintain(&mut self) -> Result<(), StoreError> {
        Ok(())
    }
}

/// The committed events, for the reports to read while the engine writes more.
pub trait Events: Send {
    /// The rows from number `from` on, up to the one that reaches `bytes`.
    fn read(&mut self, from: u64, bytes: u64) -> Result<Vec<analytics::report::EventRow>, StoreError>;
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("is damaged: {0}. It is left as it is; see \"Recovering\" in the manual's page on stored state")]
    Damaged(#[from] Damaged),
    #[error("has format {0}, and this flowtally reads formats up to {max}. It is left as it is; use a newer flowtally", max = backend::FORMAT)]
    Newer(i64),
    #[error("is in use by another flowtally{}; stop that one, or give this one another gateway.state_dir", .0.map(|id| format!(" (process {id})")).unwrap_or_default())]
    Locked(Option<u32>),
    #[error("does not exist; the gateway has not run with this gateway.state_dir")]
    Missing,
    #[error("does not exist; no node of this store.group has run")]
    NoCluster,
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    #[error("cannot be used: {0}; check store.url")]
    Refused(String),
    #[error("has passed to another node")]
    LeaseLost,
    #[error(
        "has {has} of the {made} commits that it confirmed, so its replication is not synchronous; see the manual's page on standbys"
    )]
    LostCommits { has: u64, made: u64 },
    #[error(
        "cannot be used: the clusters {own} and {other} overlap: {what}; give each its own sources or networks, and its own nas_ip"
    )]
    Overlap { own: String, other: String, what: String },
    #[error("is in use by the node {0}; stop every node of the cluster first")]
    Running(String),
    #[error("is not empty, and a migration overwrites nothing")]
    NotEmpty,
    #[error("the cluster {cluster} gives no answer: {cause}")]
    Unanswered { cluster: String, cause: String },
    #[error("still has {0} records and {1} octets for billing; run a node of it until they are delivered, and stop it")]
    Undelivered(u64, u128),
    #[error("cannot be used: {0}")]
    Database(rusqlite::Error),
    #[error("cannot be used: {0}")]
    Io(#[from] io::Error),
}

/// A [`StoreError`] with the file, folder or database that it is about.
#[derive(Debug, thiserror::Error)]
#[error("the state in {place} {error}")]
pub struct StateError {
    pub place: String,
    pub error: StoreError,
}

/// Where a state is, for whoever only reads it. It may be in use.
#[derive(Clone, Debug)]
pub enum StateLocation {
    /// A state directory, or a backup.
    Files(PathBuf),
    Cluster(Cluster),
}

impl StateLocation {
    pub fn read<T>(&self, read: impl FnOnce(&mut dyn Backend) -> Result<T, StoreError>) -> Result<T, StateError> {
        match self {
            Self::Files(path) => read(&mut directory::read(path)?).map_err(directory::about(path)),
            Self::Cluster(cluster) => read(&mut Postgres::new(cluster, None)).map_err(cluster.about()),
        }
    }

    pub fn check(&self) -> Result<Audit, StateError> {
        self.read(|rows| rows.audit())
    }

    pub fn peek(&self) -> Result<Restorer, StateError> {
        self.read(|rows| state::peek(rows))
    }

    /// Writes a verified copy into a new file.
    pub fn back_up(&self, file: &Path) -> Result<Audit, StateError> {
        self.read(|rows| Ok(directory::write_copy(rows, file)))?.map_err(directory::about(file))
    }
}

impl std::fmt::Display for StateLocation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Files(path) => path.display().fmt(f),
            Self::Cluster(cluster) => cluster.fmt(f),
        }
    }
}

/// The events of a state directory that may be in use.
pub fn open_events(directory: &Path) -> Result<Box<dyn Events>, StateError> {
    Ok(Box::new(directory::DirectoryEvents::open(directory)?))
}

/// For a standby, whose engine only stands in for one.
pub struct NullStore;

impl Store for NullStore {
    fn load(&mut self) -> Result<Restorer, StoreError> {
        Ok(Restorer::default())
    }

    fn commit(&mut self, commit: &Commit) -> Result<Option<Page>, StoreError> {
        Ok(commit.outbox.read.map(|_| Page::default()))
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase, Unknown};
        match (&error, error.sqlite_error_code()) {
            // Our statements are fixed, so a general error means that a table or a column is not as we made it.
            (_, Some(DatabaseCorrupt | NotADatabase | Unknown))
            | (
                rusqlite::Error::InvalidColumnType(..)
                | rusqlite::Error::FromSqlConversionFailure(..)
                | rusqlite::Error::SqlInputError { .. },
                _,
            ) => Self::Damaged(Damaged(format!("SQLite says: {error}"))),
            _ => Self::Database(error),
        }
    }
}
