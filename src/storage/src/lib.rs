//! All that is kept: the engine's state in SQLite or PostgreSQL, the reports' pipeline, and their outputs.

pub mod export;
mod migration;
mod open_files;
pub mod sql;
pub mod store;
mod wall_clock;

pub use wall_clock::{unix_millis, unix_stamp};
