//! Sockets and the clock: flows in over UDP and TCP, RADIUS to billing, and RADIUS from a NAS or a CoA client.

mod arrival;
mod billing;
mod billing_event;
mod clock;
mod community;
mod forward;
mod ingest;
mod listener;
mod probe;
mod radsec;
mod rdr;
mod receivers;
mod relay;
mod requests;
mod shadow;
mod spool;
mod tcp;
#[cfg(test)]
mod tests;
mod trace;
mod udp;
mod unix;

pub use billing::{BillingSockets, Links};
pub use billing_event::BillingEvent;
pub use clock::Clock;
pub use community::{AgentSettings, Community};
pub use forward::ForwardCounts;
pub use ingest::{ExporterView, FlowCounts, FlowState, Ingest, Route};
pub use listener::{Listener, OpenConnection};
pub use probe::{Probe, probe};
pub use radsec::Tls;
pub use rdr::{RdrCounts, RdrIntake, RdrSource};
pub use receivers::{Destination, Receivers};
pub use relay::{Relay, RelayIntake};
pub use requests::RequestSocket;
pub use spool::Spool;
pub use storage::{unix_millis, unix_stamp, uptime};
pub use trace::{TraceDetail, TraceEvent, TraceFilter};
pub use udp::{BatchSocket, ListenerView, UdpReceiver, granted_buffer};
pub use unix::with_short_path;
