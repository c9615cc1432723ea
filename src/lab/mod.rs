//! Stand-ins for the gateway's peers, for `demo`, `generate` and `sink`: a traffic generator and a billing server.

mod billing;
mod export;
pub mod history;
mod sending;
mod traffic;

pub use billing::{BillingRow, TestBilling};
pub use export::{Export, Format};
pub use sending::{Pacer, socket_between, socket_to};
pub use traffic::{Generated, TrafficSource};
