//! The ports on which a NAS or a CoA client is served.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use engine::{Answer, Port, PortRequest};
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeVal;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tracing::warn;

use super::Clock;
use super::arrival::Arrivals;
use super::udp::socket_address;

/// A NAS that restarts sends thousands of Starts at once.
const RECEIVE_BUFFER: usize = 4 << 20;
/// A quiet socket is seen to be empty this often, which bounds what a step of the wall clock can misdate.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// It answers from the address that it was asked at: on a host with several, a client drops any other answer.
pub struct RequestSocket {
    socket: UdpSocket,
    port: Port,
}

impl RequestSocket {
    pub fn new(socket: UdpSocket, port: Port) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
        setsockopt(&socket, sockopt::ReceiveTimestamp, &true)?;
        match socket.local_addr()? {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self { socket, port })
    }

    pub fn port(&self) -> Port {
        self.port
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub async fn forward(&self, requests: mpsc::Sender<PortRequest>, clock: Clock) -> io::Result<()> {
        let ready = tokio::net::UdpSocket::from_std(self.socket.try_clone()?)?;
        let mut buffer = vec![0; 4096];
        let mut last_empty = Instant::now();
        loop {
            let mut receive = || self.receive(&mut buffer, clock, &mut last_empty);
            let received = timeout(LOOK_INTERVAL, ready.async_io(Interest::READABLE, &mut receive)).await;
            match received.unwrap_or_else(|_| receive()) {
                Ok(request) => requests.send(request).await.map_err(|_| io::Error::other("the engine has stopped"))?,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => warn!("cannot receive a RADIUS request: {error}"),
            }
        }
    }

    /// An answer that cannot be sent is as good as lost, and the client asks again.
    pub fn answer(&self, answer: &Answer) {
        let send = |control: &[ControlMessage<'_>]| {
            let to = SockaddrStorage::from(answer.to);
            sendmsg(
                self.socket.as_raw_fd(),
                &[IoSlice::new(&answer.packet)],
                control,
                MsgFlags::MSG_DONTWAIT,
                Some(&to),
            )
        };
        let sent = match answer.local {
            Some(IpAddr::V4(local)) => {
                let local = in_addr { s_addr: local.to_bits().to_be() };
                send(&[ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: local,
                    ipi_addr: local,
                })])
            }
            Some(IpAddr::V6(local)) => send(&[ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_addr: in6_addr { s6_addr: local.octets() },
                ipi6_ifindex: 0,
            })]),
            None => send(&[]),
        };
        if let Err(error) = sent {
            warn!("cannot answer {}: {error}", answer.to);
        }
    }

    fn receive(&self, buffer: &mut [u8], clock: Clock, last_empty: &mut Instant) -> io::Result<PortRequest> {
        let mut slices = [IoSliceMut::new(buffer)];
        let mut control = nix::cmsg_space!(in6_pktinfo, TimeVal);
        let began = Instant::now();
        let message = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut slices,
            Some(&mut control),
            MsgFlags::MSG_DONTWAIT,
        )
        .inspect_err(|_| *last_empty = began)?;
        let mut local = None;
        let arrivals = Arrivals::new(Some(*last_empty));
        let mut arrived = began;
        for control in message.cmsgs().into_iter().flatten() {
            match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    local = Some(Ipv4Addr::from_bits(u32::from_be(info.ipi_spec_dst.s_addr)).into());
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    local = Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).into())
                }
                ControlMessageOwned::ScmTimestamp(stamp) => arrived = arrivals.of(stamp),
                _ => {}
            }
        }
        let from =
            message.address.as_ref().and_then(socket_address).ok_or_else(|| io::Error::other("it has no sender"))?;
        let arrived = clock.time_at(arrived);
        let length = message.bytes;
        Ok(PortRequest { port: self.port, from, local, arrived, datagram: buffer[..length].to_vec() })
    }
}
