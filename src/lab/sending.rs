//! Sending datagrams to a collector at a set rate.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

/// Keeps a loop to a rate.
pub struct Pacer {
    started: Instant,
    rate: u64,
    done: u64,
}

impl Pacer {
    /// A `rate` of 0 is no limit.
    pub fn new(rate: u64) -> Self {
        Self { started: Instant::now(), rate, done: 0 }
    }

    /// Returns when the next `count` things are due.
    pub fn wait(&mut self, count: u64) {
        if self.rate > 0 {
            std::thread::sleep(
                Duration::from_secs_f64(self.done as f64 / self.rate as f64).saturating_sub(self.started.elapsed()),
            );
        }
        self.done += count;
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }
}

/// A socket that sends to `to`, and that reports when nothing listens there.
pub fn socket_to(to: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr = if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    socket_between(any, to)
}

pub fn socket_between(from: IpAddr, to: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((from, 0))?;
    socket.connect(to)?;
    Ok(socket)
}
