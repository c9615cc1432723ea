//! Durable state: the engine's commits, kept whole or not at all.
//!
//! A store holds the head, the journal's rows, the outbox's records and the reports' events.

mod directory;
mod sqlite;
#[cfg(test)]
mod tests;

use std::io;
use std::path::PathBuf;

pub use directory::{StateDirectory, back_up, check, open_events, read_outbox};
#[cfg(test)]
pub use sqlite::Sqlite;

use crate::outbox::Page;
use crate::session::{Commit, Damaged, Restorer};

pub trait Store: Send {
    /// Reads and verifies everything.
    fn load(&mut self) -> Result<Restorer, StoreError>;

    /// Returns once the commit is durable, with the page that it asks for. It may be repeated after an error.
    fn commit(&mut self, commit: &Commit) -> Result<Option<Page>, StoreError>;
}

/// The committed events, for the reports to read while the engine writes more.
pub trait Events: Send {
    /// The rows from number `from` on, up to the one that reaches `bytes`.
    fn read(&mut self, from: u64, bytes: u64) -> Result<Vec<crate::report::Row>, StoreError>;
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("is damaged: {0}. It is left as it is; see \"Recovering\" in the manual's page on stored state")]
    Damaged(#[from] Damaged),
    #[error("has format {0}, and this flowtally reads formats up to {max}. It is left as it is; use a newer flowtally", max = sqlite::FORMAT)]
    Newer(i64),
    #[error("is in use by another flowtally{}; stop that one, or give this one another gateway.state_dir", .0.map(|id| format!(" (process {id})")).unwrap_or_default())]
    Locked(Option<u32>),
    #[error("does not exist; the gateway has not run with this gateway.state_dir")]
    Missing,
    #[error("cannot be used: {0}")]
    Database(rusqlite::Error),
    #[error("cannot be used: {0}")]
    Io(#[from] io::Error),
}

/// A [`StoreError`] with the file or folder that it is about.
#[derive(Debug, thiserror::Error)]
#[error("the state in {} {error}", path.display())]
pub struct StateError {
    pub path: PathBuf,
    pub error: StoreError,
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
