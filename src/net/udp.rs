//! The UDP sockets for flows, and reading from one in batches.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::thread;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, setsockopt, sockopt};
use nix::sys::time::TimeVal;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Socket, Type};
use tracing::warn;
use utoipa::ToSchema;

use super::arrival::Arrivals;

pub(super) const BATCH: usize = 64;
/// Room for the largest datagram, and a little, so that the buffers do not all fall on the same cache lines.
const DATAGRAM: usize = 65_536 + 1_600;
/// After a short batch the thread sleeps, since a wake-up for each datagram costs more than the datagram.
/// It sleeps this long for each MiB of its receive buffer, which 5 million records a second would fill by a tenth.
const PAUSE_PER_MIB: Duration = Duration::from_micros(500);
const MAX_PAUSE: Duration = Duration::from_millis(4);
/// How often a waiting thread looks whether it should stop.
pub(super) const STOP_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// Datagrams that come this soon after another are metered with it, and dated by it.
const TOGETHER: Duration = Duration::from_micros(250);

pub(super) type Batch<'b, 'd> = &'b mut dyn Iterator<Item = (SocketAddr, &'d [u8])>;

/// The sockets that share one address. The kernel keeps each exporter on one of them.
pub struct UdpReceiver {
    sockets: Vec<UdpSocket>,
    address: SocketAddr,
    granted: usize,
    /// Those of an earlier process.
    drops_before: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ListenerView {
    #[schema(value_type = String)]
    pub address: SocketAddr,
    pub threads: usize,
    /// As the kernel granted it, for each thread.
    pub receive_buffer: usize,
    pub kernel_drops: u64,
}

/// A socket with the buffers to read a batch from it.
pub struct BatchSocket {
    socket: UdpSocket,
    headers: MultiHeaders<SockaddrStorage>,
    buffer: Vec<u8>,
    pause: Duration,
    last_empty: Option<Instant>,
}

impl UdpReceiver {
    /// It goes on with the sockets that an earlier process has `kept` on that address.
    pub fn bind(address: SocketAddr, threads: usize, receive_buffer: usize, kept: Vec<UdpSocket>) -> io::Result<Self> {
        let mut sockets = kept;
        sockets.truncate(threads);
        if sockets.is_empty() {
            // Without SO_REUSEPORT at first, so that a port which another process shares out is found to be taken.
            sockets.push(open(address, false)?);
        }
        let address = sockets[0].local_addr()?;
        SockRef::from(&sockets[0]).set_reuse_port(threads > 1)?;
        while sockets.len() < threads {
            sockets.push(open(address, true)?);
        }
        let mut granted = 0;
        for socket in &sockets {
            granted = set_buffer(socket, receive_buffer)?;
        }
        if granted < receive_buffer {
            warn!(
                "the receive buffer for {address} is {granted} bytes, not {receive_buffer}, so a burst of flows may be lost; \
                 run `sysctl -w net.core.rmem_max={receive_buffer}` and restart"
            );
        }
        let receiver = Self { sockets, address, granted, drops_before: 0 };
        Ok(Self { drops_before: receiver.kernel_drops(), ..receiver })
    }

    pub fn sockets(&self) -> &[UdpSocket] {
        &self.sockets
    }

    pub fn view(&self) -> ListenerView {
        ListenerView {
            address: self.address,
            threads: self.sockets.len(),
            receive_buffer: self.granted,
            kernel_drops: self.kernel_drops(),
        }
    }

    /// From the kernel's table of sockets, which is right even if no datagram has come since the drops.
    pub fn kernel_drops(&self) -> u64 {
        let inodes: Vec<String> = self.sockets.iter().flat_map(inode).map(|inode| inode.to_string()).collect();
        let table =
            std::fs::read_to_string(if self.address.is_ipv4() { "/proc/self/net/udp" } else { "/proc/self/net/udp6" });
        let drops = |line: &str| {
            let mut columns = line.split_whitespace();
            columns.nth(9).filter(|inode| inodes.iter().any(|own| own == inode))?;
            columns.last()?.parse::<u64>().ok()
        };
        table.unwrap_or_default().lines().filter_map(drops).sum::<u64>().saturating_sub(self.drops_before)
    }
}

impl BatchSocket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let granted = SockRef::from(&socket).recv_buffer_size()? / 2;
        Ok(Self {
            socket,
            headers: MultiHeaders::preallocate(BATCH, Some(nix::cmsg_space!(TimeVal))),
            buffer: vec![0; BATCH * DATAGRAM],
            pause: PAUSE_PER_MIB.mul_f64(granted as f64 / f64::from(1 << 20)).min(MAX_PAUSE),
            last_empty: None,
        })
    }

    /// Gives `each` what has arrived, up to a batch, with when it came. Returns how many datagrams.
    pub fn receive(&mut self, mut each: impl FnMut(Batch<'_, '_>, Instant)) -> usize {
        let mut buffers = self.buffer.chunks_exact_mut(DATAGRAM);
        let mut slices: [[IoSliceMut<'_>; 1]; BATCH] =
            std::array::from_fn(|_| [IoSliceMut::new(buffers.next().unwrap_or_default())]);
        let mut received = [None; BATCH];
        let mut count = 0;
        let began = Instant::now();
        let mut instants = [began; BATCH];
        match recvmmsg(self.socket.as_raw_fd(), &mut self.headers, &mut slices, MsgFlags::MSG_DONTWAIT, None) {
            Ok(messages) => {
                let arrivals = Arrivals::new(self.last_empty);
                for (message, entry) in messages.zip(&mut received) {
                    *entry = message.address.as_ref().and_then(socket_address).map(|from| (from, message.bytes));
                    if let Some(ControlMessageOwned::ScmTimestamp(stamp)) = message.cmsgs().into_iter().flatten().next()
                    {
                        instants[count] = arrivals.of(stamp);
                    }
                    count += 1;
                }
            }
            Err(Errno::EAGAIN) => {}
            Err(error) => {
                warn!("cannot receive flows: {error}");
                return 0;
            }
        }
        if count < BATCH {
            self.last_empty = Some(began);
        }
        let mut first = 0;
        while let Some(&arrived) = instants[..count].get(first) {
            let together = instants[first..count].iter().take_while(|own| **own <= arrived + TOGETHER).count();
            let datagrams = received.iter().zip(self.buffer.chunks_exact(DATAGRAM)).skip(first).take(together);
            let mut datagrams = datagrams
                .filter_map(|(entry, buffer)| entry.and_then(|(from, length)| Some((from, buffer.get(..length)?))));
            each(&mut datagrams, arrived);
            first += together;
        }
        count
    }

    /// Until it is worth receiving again after so many datagrams, and no longer than a moment.
    pub fn wait(&self, received: usize) {
        match received {
            0 => {
                let timeout = PollTimeout::try_from(STOP_POLL_INTERVAL).unwrap_or(PollTimeout::MAX);
                let _ = poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], timeout);
            }
            1..BATCH => thread::sleep(self.pause),
            _ => {}
        }
    }
}

/// It is the same for every descriptor of one socket.
pub(super) fn inode(socket: impl AsFd) -> io::Result<u64> {
    Ok(nix::sys::stat::fstat(socket)?.st_ino)
}

pub(super) fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    address
        .as_sockaddr_in()
        .map(|address| (*address).into())
        .or_else(|| address.as_sockaddr_in6().map(|address| (*address).into()))
}

/// What the kernel would grant this process.
pub fn granted_buffer(wanted: usize) -> io::Result<usize> {
    set_buffer(&Socket::new(Domain::IPV4, Type::DGRAM, None)?, wanted)
}

fn open(address: SocketAddr, shared: bool) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_reuse_port(shared)?;
    setsockopt(&socket, sockopt::ReceiveTimestamp, &true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Returns what the kernel has granted.
fn set_buffer(socket: &impl AsFd, wanted: usize) -> io::Result<usize> {
    // With CAP_NET_ADMIN, net.core.rmem_max does not apply.
    if setsockopt(socket, sockopt::RcvBufForce, &wanted).is_err() {
        SockRef::from(socket).set_recv_buffer_size(wanted)?;
    }
    // Linux reports twice as much, the rest being for its own bookkeeping.
    Ok(SockRef::from(socket).recv_buffer_size()? / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_socket_says_when_each_datagram_came() {
        let receiver = UdpReceiver::bind(([127, 0, 0, 1], 0).into(), 1, 4096, Vec::new()).unwrap();
        let mut socket = BatchSocket::new(receiver.sockets[0].try_clone().unwrap()).unwrap();
        let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut one_old_and_one_new = || {
            sender.send_to(b"a", receiver.address).unwrap();
            // The wait is what is measured, so the time is the condition.
            thread::sleep(Duration::from_millis(210));
            sender.send_to(b"b", receiver.address).unwrap();
            let reading = Instant::now();
            let mut waits = Vec::new();
            socket.receive(|batch, arrived| waits.extend(batch.map(|(_, bytes)| (bytes[0], reading - arrived))));
            waits
        };
        // The kernel begins to stamp a moment after it is asked to, and until then no datagram seems to have waited.
        let is_stamping = (0..50).any(|_| one_old_and_one_new()[0].1 > Duration::ZERO);
        assert!(is_stamping);
        for _ in 0..2 {
            let waits = one_old_and_one_new();
            let [(b'a', old), (b'b', new)] = waits[..] else { panic!("{waits:?}") };
            assert!(old >= new + Duration::from_millis(200), "{waits:?}");
        }
    }
}
