//! A RADIUS accounting gateway: flow counters in, exact subscriber accounting out.
//!
//! The product is the `flowtally` command, and [`main`] is all that the library offers. This package has the settings,
//! sockets, threads, API and commands; `docs/architecture.md` describes the crates that it is built on.

mod api;
mod cli;
mod config;
mod daemon;
mod dhcp;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod lab;
mod net;
#[cfg(feature = "snmp")]
mod snmp;
#[cfg(test)]
mod stories;

pub use cli::main;

/// What the simulator runs beside the engine. It is no public interface.
#[doc(hidden)]
pub mod internals {
    pub use crate::config::Config;
    pub use crate::daemon::{EventLoop, ExitMode, Host, Inputs, Outcome};
    pub use crate::dhcp::{KeaLog, KeaParser, Leases, Rows};
    pub use crate::net::{BillingEvent, FlowState, Ingest, Relay, RelayIntake};
}
