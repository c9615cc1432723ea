//! A RADIUS accounting gateway: flow counters in, exact subscriber accounting out.
//!
//! The product is the `flowtally` command, and [`main`] is all that the library offers. The modules form four layers,
//! each using only those before it; `docs/architecture.md` describes them.

mod api;
mod cli;
mod cluster;
mod config;
mod daemon;
mod export;
mod flow;
mod lab;
mod meter;
mod net;
mod outbox;
mod radius;
mod report;
mod session;
#[cfg(feature = "snmp")]
mod snmp;
mod store;
mod traffic;

pub use cli::main;
#[cfg(fuzzing)]
pub use lab::fuzzing;
