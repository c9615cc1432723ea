//! The gateway and the programs around it, as tests start and watch them.

mod browser;
mod coa_listener;
mod dhcp;
mod freeradius;
mod gateway;
mod http;
mod process;
mod proxy;
mod sce;
mod sql;
mod tap;
mod traffic;
mod webhook;

pub use browser::Browser;
pub use coa_listener::CoaListener;
pub use dhcp::{DhcpClient, Lan};
pub use freeradius::{FreeRadius, SECRET, radclient};
pub use gateway::{Gateway, Outcome, flowtally, with_fake_time};
pub use http::{Answer, http};
pub use process::{Process, free_port, pace, peer, wait_for, wait_until};
pub use proxy::Proxy;
pub use sce::Sce;
pub use sql::{Dialect, PASSWORD, SqlServer};
pub use tap::Tap;
pub use traffic::{Exporter, Totals, subscriber_packets, write_pcap, write_subscriber_pcap};
pub use webhook::Receiver;
