//! All that is kept: the engine's state in SQLite or PostgreSQL, the reports' pipeline, and their outputs.

mod clocks;
pub mod export;
mod migration;
mod open_files;
pub mod sql;
pub mod store;

pub use clocks::{unix_millis, unix_stamp, uptime};
