//! The fixed pool of sockets towards each billing server.
//!
//! Each is connected, so the kernel drops datagrams from anywhere else, and tells us when nothing listens.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tracing::warn;

use crate::outbox::Transmit;

const MAX_PACKET: usize = 4096;

pub struct BillingSockets {
    source: Option<IpAddr>,
    sockets: HashMap<(SocketAddr, u8), (Arc<UdpSocket>, JoinHandle<()>)>,
    heard: mpsc::Sender<Heard>,
}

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

impl BillingSockets {
    /// Requests leave from `source`, if it is of the server's family.
    pub fn new(source: Option<IpAddr>) -> (Self, mpsc::Receiver<Heard>) {
        let (heard, receiver) = mpsc::channel(1024);
        (Self { source, sockets: HashMap::new(), heard }, receiver)
    }

    /// A packet that cannot be sent is as good as lost, and is sent again in its time.
    pub fn send(&mut self, transmit: &Transmit) {
        let from = transmit.to;
        let mut send = || SockRef::from(self.socket(from, transmit.socket)?).send(&transmit.packet);
        let Err(error) = send() else { return };
        if error.kind() == ErrorKind::ConnectionRefused {
            // That was about an earlier packet, and has kept this one from going.
            let _ = send();
        } else {
            warn!("cannot send to the billing server {from}: {error}");
        }
        if error.kind() != ErrorKind::WouldBlock {
            let _ = self.heard.try_send(Heard::Refusal { from });
        }
    }

    /// Closes the sockets of servers that have left the settings.
    pub fn keep_only(&mut self, servers: &[SocketAddr]) {
        self.sockets.extract_if(|(server, _), _| !servers.contains(server)).for_each(|(_, (_, reader))| reader.abort());
    }

    fn socket(&mut self, server: SocketAddr, index: u8) -> io::Result<&UdpSocket> {
        let vacant = match self.sockets.entry((server, index)) {
            Entry::Occupied(open) => return Ok(&open.into_mut().0),
            Entry::Vacant(vacant) => vacant,
        };
        let any = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = std::net::UdpSocket::bind((
            self.source.filter(|source| source.is_ipv4() == server.is_ipv4()).unwrap_or(any),
            0,
        ))?;
        socket.connect(server)?;
        socket.set_nonblocking(true)?;
        let socket = Arc::new(UdpSocket::from_std(socket)?);
        let reader = tokio::spawn(read(socket.clone(), server, index, self.heard.clone()));
        Ok(&vacant.insert((socket, reader)).0)
    }
}

async fn read(socket: Arc<UdpSocket>, from: SocketAddr, index: u8, heard: mpsc::Sender<Heard>) {
    let mut buffer = vec![0; MAX_PACKET];
    loop {
        let news = match socket.recv(&mut buffer).await {
            Ok(length) => Heard::Reply { from, socket: index, datagram: buffer[..length].to_vec() },
            Err(_) => Heard::Refusal { from },
        };
        if heard.send(news).await.is_err() {
            return;
        }
    }
}
