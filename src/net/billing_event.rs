//! What comes back from a billing server, over UDP, RadSec or a shadow run.

use std::net::SocketAddr;

pub enum BillingEvent {
    Reply {
        from: SocketAddr,
        socket: u8,
        datagram: Vec<u8>,
    },
    /// An ICMP error, or a connection that failed.
    Refusal {
        from: SocketAddr,
    },
}
