//! What comes back from a billing server, over UDP, RadSec or a shadow run.

use std::net::SocketAddr;

pub enum Heard {
    Reply {
        from: SocketAddr,
        socket: u8,
        datagram: Vec<u8>,
    },
    /// The host or the way to it says that the server is not there.
    Refusal {
        from: SocketAddr,
    },
}
