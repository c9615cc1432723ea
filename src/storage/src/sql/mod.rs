//! Connections to PostgreSQL and MySQL, for the state, the outputs, the subscriber list and `reconcile`.

mod connection;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod driver;
#[cfg(not(any(feature = "postgres", feature = "mysql")))]
#[path = "no_driver.rs"]
mod driver;
mod select;
mod url;
mod value;

use std::time::Duration;

pub use connection::Connection;
pub use select::select_read_only;
pub use url::{DatabaseUrl, Dialect};
pub use value::{SqlRow, SqlValue};

/// It is given the cells of one row after another. An error ends the query.
pub type TakeRow<'a> = &'a mut dyn FnMut(&[&str]) -> Result<(), SqlError>;

/// How each connection to a server is set up.
#[derive(Clone, Debug)]
pub struct SessionSettings {
    /// What PostgreSQL shows in `pg_stat_activity`.
    pub application_name: String,
    /// For each statement.
    pub timeout: Duration,
    /// They are run first.
    pub statements: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum SqlError {
    /// The server works, and objects to these values.
    #[error("{0}")]
    BadValues(String),
    /// The URL, the password, the certificates or the rights are wrong.
    #[error("{0}")]
    Denied(String),
    #[error("{0}")]
    Failed(String),
}

impl Default for SessionSettings {
    fn default() -> Self {
        Self { application_name: "flowtally".into(), timeout: Duration::from_secs(60), statements: Vec::new() }
    }
}
