//! Every decision about usage, sessions and delivery. It does no I/O, and reads no clock.

pub mod cluster;
pub mod command;
pub mod meter;
pub mod outbox;
pub mod query;
pub mod session;
