//! Sockets and the clock: flows in over UDP and TCP, RADIUS to billing, and RADIUS from a NAS or a CoA client.

mod billing;
mod clock;
mod ingest;
mod rdr;
mod requests;
mod tcp;
#[cfg(test)]
mod tests;
mod udp;
mod unix;

pub use billing::{BillingSockets, Heard};
pub use clock::{Clock, unix_millis};
pub use ingest::{ExporterView, FlowCounts, Ingest, Route};
pub use rdr::{RdrCounts, RdrIntake, RdrReceiver, RdrSource};
pub use requests::{Request, RequestSocket};
pub use tcp::TcpReceiver;
pub use udp::{ListenerView, UdpReceiver};
pub use unix::with_short_path;
