//! The running gateway: its threads, its signals, reload, restart and shutdown.
//!
//! Receive threads fill the meters. One thread drives the engine ([`driver`]), one commits ([`committer`]), and the
//! caller's serves the control socket and reloads. The reports, the lease files and a refresh of the
//! list have threads of their own, which nothing waits for.
//!
//! A gateway by itself keeps one [`role`]. A cluster node has a [`membership`], and a new role at each [`failover`].

mod committer;
mod driver;
mod error;
mod event_loop;
mod exit;
mod failover;
mod handover;
mod last_list;
mod lease;
mod lifecycle;
mod list;
pub mod log;
mod membership;
mod monitor;
mod preload;
mod refresh;
mod reload;
mod report_replica;
mod restart;
mod role;
mod shared;
mod signals;
mod sockets;
mod system;
mod systemd;

pub use error::DaemonError;
pub use event_loop::{EventLoop, ExitMode, Host, Inputs, Outcome};
pub use handover::Inherited;
pub use lifecycle::Daemon;
pub use restart::answer_restart_check;
pub use signals::Signals;
pub use sockets::{addresses as listen_addresses, try_to_bind};
pub use system::yield_to_receivers;
