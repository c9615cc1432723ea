//! Flows over UDP: one thread for each socket, reading in batches.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use flow::Transport;
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, setsockopt, sockopt};
use nix::sys::time::{TimeVal, TimeValLike};
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Socket, Type};
use tracing::warn;
use utoipa::ToSchema;

use super::ingest::Intake;
use super::{Clock, Ingest, Relay, RelayIntake, unix_millis};

const BATCH: usize = 64;
/// Room for the largest datagram, and a little, so that the buffers do not all fall on the same cache lines.
const DATAGRAM: usize = 65_536 + 1_600;
/// After a short batch the thread sleeps, since a wake-up for each datagram costs more than the datagram.
/// It sleeps this long for each MiB of its receive buffer, which 5 million records a second would fill by a tenth.
const PAUSE_PER_MIB: Duration = Duration::from_micros(500);
const MAX_PAUSE: Duration = Duration::from_millis(4);
/// How often a waiting thread looks whether it should stop.
pub(super) const STOP_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The milliseconds in which a datagram's wait in its socket is counted.
const WAIT_UNIT: u64 = 100;
/// Batches that are still read after the order to stop: more than a full receive buffer.
const LAST_BATCHES: usize = 4_096;

type Batch<'b, 'd> = &'b mut dyn Iterator<Item = (SocketAddr, &'d [u8])>;

/// The sockets that share one address. The kernel keeps each exporter on one of them.
pub struct UdpReceiver {
    sockets: Vec<Arc<UdpSocket>>,
    address: SocketAddr,
    granted: usize,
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
    socket: Arc<UdpSocket>,
    headers: MultiHeaders<SockaddrStorage>,
    buffer: Vec<u8>,
    pause: Duration,
}

impl UdpReceiver {
    pub fn bind(address: SocketAddr, threads: usize, receive_buffer: usize) -> io::Result<Self> {
        // Without SO_REUSEPORT first, so that a port which another process shares out is found to be taken.
        let mut first = open(address, false, receive_buffer)?;
        let address = first.local_addr()?;
        if threads > 1 {
            drop(first);
            first = open(address, true, receive_buffer)?;
        }
        // Linux reports twice what it granted, the rest being for its own bookkeeping.
        let granted = SockRef::from(&first).recv_buffer_size()? / 2;
        if granted < receive_buffer {
            warn!(
                "the receive buffer for {address} is {granted} bytes, not {receive_buffer}, so a burst of flows may be lost; \
                 run `sysctl -w net.core.rmem_max={receive_buffer}` and restart"
            );
        }
        let rest = (1..threads).map(|_| open(address, true, receive_buffer));
        let sockets =
            [Ok(first)].into_iter().chain(rest).map(|socket| socket.map(Arc::new)).collect::<io::Result<_>>()?;
        Ok(Self { sockets, address, granted })
    }

    pub fn batch_sockets(&self) -> impl Iterator<Item = BatchSocket> {
        self.sockets.iter().map(|socket| BatchSocket {
            socket: socket.clone(),
            headers: MultiHeaders::preallocate(BATCH, is_stamped(socket).then(|| nix::cmsg_space!(TimeVal))),
            buffer: vec![0; BATCH * DATAGRAM],
            pause: PAUSE_PER_MIB.mul_f64(self.granted as f64 / f64::from(1 << 20)).min(MAX_PAUSE),
        })
    }

    /// The threads end once `stop` is set and they have read what had arrived.
    pub fn spawn(
        self: &Arc<Self>,
        ingest: &Arc<Ingest>,
        clock: Clock,
        stop: &Arc<AtomicBool>,
    ) -> io::Result<Vec<JoinHandle<()>>> {
        let take = move |intake: &mut Intake, batch: Batch<'_, '_>, _| {
            let now = clock.time();
            intake.refresh();
            for (from, datagram) in batch {
                let _ = intake.add(from.ip(), Transport::Udp { port: from.port() }, datagram, now);
            }
            intake.flush(now);
        };
        self.spawn_threads(stop, || ingest.intake(), take)
    }

    /// The same for a cluster node. Another node may have committed later flows while this one was paused, so the
    /// kernel says when each datagram came.
    pub fn spawn_for_cluster(
        self: &Arc<Self>,
        relay: &Arc<Relay>,
        clock: Clock,
        stop: &Arc<AtomicBool>,
    ) -> io::Result<Vec<JoinHandle<()>>> {
        self.sockets.iter().try_for_each(|socket| setsockopt(socket, sockopt::ReceiveTimestamp, &true))?;
        let take = move |(relay, relay_intake): &mut (Arc<Relay>, RelayIntake), batch: Batch<'_, '_>, waited| {
            relay.receive(relay_intake, batch, clock.time() - waited)
        };
        self.spawn_threads(stop, || (relay.clone(), RelayIntake::default()), take)
    }

    fn spawn_threads<T: Send + 'static>(
        self: &Arc<Self>,
        stop: &Arc<AtomicBool>,
        intake: impl Fn() -> T,
        take: impl Fn(&mut T, Batch<'_, '_>, Duration) + Copy + Send + 'static,
    ) -> io::Result<Vec<JoinHandle<()>>> {
        let spawn = |index: usize| {
            let receiver = self.clone();
            let mut intake = intake();
            let stop = stop.clone();
            thread::Builder::new().name("receive".into()).spawn(move || {
                let Some(mut socket) = receiver.batch_sockets().nth(index) else { return };
                socket.run(&stop, |batch, waited| take(&mut intake, batch, waited));
            })
        };
        (0..self.sockets.len()).map(spawn).collect()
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
    fn kernel_drops(&self) -> u64 {
        let inode = |socket: &Arc<UdpSocket>| nix::sys::stat::fstat(socket).ok().map(|stat| stat.st_ino.to_string());
        let inodes: Vec<String> = self.sockets.iter().filter_map(inode).collect();
        let table =
            std::fs::read_to_string(if self.address.is_ipv4() { "/proc/self/net/udp" } else { "/proc/self/net/udp6" });
        let drops = |line: &str| {
            let mut columns = line.split_whitespace();
            columns.nth(9).filter(|inode| inodes.iter().any(|own| own == inode))?;
            columns.last()?.parse::<u64>().ok()
        };
        table.unwrap_or_default().lines().filter_map(drops).sum()
    }
}

impl BatchSocket {
    /// Gives `each` every batch until `stop` is set and the socket is empty, with how long it has waited there if the
    /// socket is stamped.
    pub fn run(&mut self, stop: &AtomicBool, mut each: impl FnMut(Batch<'_, '_>, Duration)) {
        while !stop.load(Ordering::Relaxed) {
            if (1..BATCH).contains(&self.receive(MsgFlags::MSG_WAITFORONE, &mut each)) {
                thread::sleep(self.pause);
            }
        }
        for _ in 0..LAST_BATCHES {
            if self.receive(MsgFlags::MSG_DONTWAIT, &mut each) < BATCH {
                break;
            }
        }
    }

    fn receive(&mut self, flags: MsgFlags, each: &mut impl FnMut(Batch<'_, '_>, Duration)) -> usize {
        let mut buffers = self.buffer.chunks_exact_mut(DATAGRAM);
        let mut slices: [[IoSliceMut<'_>; 1]; BATCH] =
            std::array::from_fn(|_| [IoSliceMut::new(buffers.next().unwrap_or_default())]);
        let mut received = [None; BATCH];
        let mut waits = [0; BATCH];
        let mut count = 0;
        let mut now = None;
        match recvmmsg(self.socket.as_raw_fd(), &mut self.headers, &mut slices, flags, None) {
            Ok(messages) => {
                for (message, entry) in messages.zip(&mut received) {
                    *entry = message.address.as_ref().and_then(socket_address).map(|from| (from, message.bytes));
                    if let Some(ControlMessageOwned::ScmTimestamp(stamp)) = message.cmsgs().into_iter().flatten().next()
                    {
                        waits[count] =
                            now.get_or_insert_with(unix_millis).saturating_sub(stamp.num_milliseconds().unsigned_abs())
                                / WAIT_UNIT;
                    }
                    count += 1;
                }
            }
            Err(Errno::EAGAIN | Errno::EINTR) => return 0,
            Err(error) => {
                warn!("cannot receive flows: {error}");
                thread::sleep(STOP_POLL_INTERVAL);
                return 0;
            }
        }
        let mut first = 0;
        for alike in waits[..count].chunk_by(|a, b| a == b) {
            let datagrams = received.iter().zip(self.buffer.chunks_exact(DATAGRAM)).skip(first).take(alike.len());
            let mut datagrams = datagrams
                .filter_map(|(entry, buffer)| entry.and_then(|(from, length)| Some((from, buffer.get(..length)?))));
            each(&mut datagrams, Duration::from_millis(alike[0] * WAIT_UNIT));
            first += alike.len();
        }
        count
    }
}

fn is_stamped(socket: &UdpSocket) -> bool {
    nix::sys::socket::getsockopt(socket, sockopt::ReceiveTimestamp).unwrap_or(false)
}

pub(super) fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    address
        .as_sockaddr_in()
        .map(|address| (*address).into())
        .or_else(|| address.as_sockaddr_in6().map(|address| (*address).into()))
}

fn open(address: SocketAddr, shared: bool, receive_buffer: usize) -> io::Result<UdpSocket> {
    let socket = with_buffer(Domain::for_address(address), receive_buffer)?;
    socket.set_reuse_port(shared)?;
    socket.set_read_timeout(Some(STOP_POLL_INTERVAL))?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// What the kernel would grant this process.
pub fn granted_buffer(wanted: usize) -> io::Result<usize> {
    Ok(with_buffer(Domain::IPV4, wanted)?.recv_buffer_size()? / 2)
}

fn with_buffer(domain: Domain, receive_buffer: usize) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::DGRAM, None)?;
    // With CAP_NET_ADMIN, net.core.rmem_max does not apply.
    if setsockopt(&socket, sockopt::RcvBufForce, &receive_buffer).is_err() {
        socket.set_recv_buffer_size(receive_buffer)?;
    }
    Ok(socket)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamped_socket_says_how_long_each_datagram_has_waited() {
        let receiver = UdpReceiver::bind(([127, 0, 0, 1], 0).into(), 1, 4096).unwrap();
        setsockopt(&receiver.sockets[0], sockopt::ReceiveTimestamp, &true).unwrap();
        let mut socket = receiver.batch_sockets().next().unwrap();
        let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
        let send = |datagram: &[u8]| _ = sender.send_to(datagram, receiver.address).unwrap();
        let mut read = || {
            let mut waits = Vec::new();
            socket
                .run(&AtomicBool::new(true), |batch, waited| waits.extend(batch.map(|(_, bytes)| (bytes[0], waited))));
            waits
        };
        let mut one_old_and_one_new = || {
            send(b"a");
            // The wait is what is measured, so the wall clock is the condition.
            let is_old = unix_millis() + 2 * WAIT_UNIT;
            while unix_millis() <= is_old {
                thread::yield_now();
            }
            send(b"b");
            read()
        };
        // The kernel begins to stamp a moment after it is asked to, and until then no datagram seems to have waited.
        let is_stamping = (0..50).any(|_| one_old_and_one_new()[0].1 > Duration::ZERO);
        assert!(is_stamping);
        for _ in 0..2 {
            let waits = one_old_and_one_new();
            let [(b'a', old), (b'b', new)] = waits[..] else { panic!("{waits:?}") };
            assert!(old > new && old >= Duration::from_millis(200), "{waits:?}");
        }
    }
}
