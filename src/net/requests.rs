//! The ports on which a NAS or a CoA client is served.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use engine::{Answer, Port};
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::sync::mpsc;
use tracing::warn;

use super::udp::socket_address;

/// A NAS that restarts sends thousands of Starts at once.
const RECEIVE_BUFFER: usize = 4 << 20;

/// It answers from the address that it was asked at: on a host with several, a client drops any other answer.
pub struct RequestSocket {
    socket: UdpSocket,
    port: Port,
}

pub struct Request {
    pub port: Port,
    pub from: SocketAddr,
    pub local: Option<IpAddr>,
    pub datagram: Vec<u8>,
}

impl RequestSocket {
    pub fn new(socket: UdpSocket, port: Port) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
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

    pub async fn forward(&self, requests: mpsc::Sender<Request>) -> io::Result<()> {
        let ready = tokio::net::UdpSocket::from_std(self.socket.try_clone()?)?;
        let mut buffer = vec![0; 4096];
        loop {
            match ready.async_io(Interest::READABLE, || self.receive(&mut buffer)).await {
                Ok(request) => requests.send(request).await.map_err(|_| io::Error::other("the engine has stopped"))?,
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

    fn receive(&self, buffer: &mut [u8]) -> io::Result<Request> {
        let mut slices = [IoSliceMut::new(buffer)];
        let mut control = nix::cmsg_space!(in6_pktinfo);
        let message = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut slices,
            Some(&mut control),
            MsgFlags::MSG_DONTWAIT,
        )?;
        let local = message.cmsgs().into_iter().flatten().find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(Ipv4Addr::from_bits(u32::from_be(info.ipi_spec_dst.s_addr)).into())
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).into()),
            _ => None,
        });
        let from =
            message.address.as_ref().and_then(socket_address).ok_or_else(|| io::Error::other("it has no sender"))?;
        let length = message.bytes;
        Ok(Request { port: self.port, from, local, datagram: buffer[..length].to_vec() })
    }
}
