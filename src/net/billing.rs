//! The fixed pool of sockets towards each billing server, and each NAS's CoA port.
//!
//! Each is connected, so the kernel drops datagrams from anywhere else, and tells us when nothing listens.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use engine::Transmit;
use radius::{Code, Dictionary, MAX_PACKET, Secret};
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tracing::warn;

use super::BillingEvent;
use super::radsec::{RadsecConnection, Tls};
use super::shadow::Shadow;

/// How each server is reached.
#[derive(Debug, Default)]
pub struct Links {
    /// Those that take RadSec.
    pub tls: HashMap<SocketAddr, Tls>,
    /// Every server's secret, by its address and whether that is for Access-Requests.
    pub secrets: HashMap<(SocketAddr, bool), Secret>,
}

pub struct BillingSockets {
    source: Option<IpAddr>,
    links: Arc<Links>,
    shadow: Option<Shadow>,
    /// Access-Requests have connections of their own, because they are numbered apart from accounting.
    connections: HashMap<(SocketAddr, u8, bool), Connection>,
    sockets: HashMap<(SocketAddr, u8), (Arc<UdpSocket>, JoinHandle<()>)>,
    events: mpsc::Sender<BillingEvent>,
}

/// The way to a [`RadsecConnection`], and its task.
type Connection = (mpsc::Sender<Bytes>, JoinHandle<()>);

impl BillingSockets {
    /// Requests leave from `source`, if it is of the server's family.
    pub fn new(source: Option<IpAddr>) -> (Self, mpsc::Receiver<BillingEvent>) {
        let (events, receiver) = mpsc::channel(1024);
        let connections = HashMap::new();
        let sockets = HashMap::new();
        (Self { source, links: Arc::default(), shadow: None, connections, sockets, events }, receiver)
    }

    /// From now on requests go to `file`, and nothing is sent.
    pub fn shadow(&mut self, file: PathBuf, dictionary: Arc<Dictionary>) -> io::Result<()> {
        self.shadow = Some(Shadow::spawn(file, dictionary, self.events.clone())?);
        Ok(())
    }

    /// A packet that cannot be sent is as good as lost, and is sent again in its time.
    pub fn send(&mut self, transmit: &Transmit) {
        let from = transmit.to;
        let is_access = transmit.packet.first() == Some(&(Code::AccessRequest as u8));
        if let Some(shadow) = &self.shadow {
            if let Some(secret) = self.links.secrets.get(&(from, is_access)) {
                shadow.send(transmit, secret);
            }
            return;
        }
        if let Some(tls) = self.links.tls.get(&from) {
            let (requests, _) = self.connections.entry((from, transmit.socket, is_access)).or_insert_with(|| {
                let (requests, waiting) = mpsc::channel(256);
                let tls = tls.clone();
                let events = self.events.clone();
                let connection =
                    RadsecConnection { tls, server: from, socket: transmit.socket, source: self.source, events };
                (requests, tokio::spawn(connection.run(waiting)))
            });
            let _ = requests.try_send(transmit.packet.clone());
            return;
        }
        let mut send = || SockRef::from(self.socket(from, transmit.socket)?).send(&transmit.packet);
        let Err(error) = send() else { return };
        if error.kind() == ErrorKind::ConnectionRefused {
            // That was about an earlier packet, and has kept this one from going.
            let _ = send();
        } else {
            warn!("cannot send RADIUS to {from}: {error}");
        }
        if error.kind() != ErrorKind::WouldBlock {
            let _ = self.events.try_send(BillingEvent::Refusal { from });
        }
    }

    /// Closes the sockets of servers that have left the settings, and the connections whose certificates have changed.
    pub fn reconfigure(&mut self, links: Arc<Links>) {
        let is_gone =
            |server: SocketAddr| [false, true].iter().all(|kind| !links.secrets.contains_key(&(server, *kind)));
        let gone = self.sockets.extract_if(|(server, _), _| is_gone(*server) || links.tls.contains_key(server));
        for (_, (_, reader)) in gone {
            reader.abort();
        }
        let changed =
            self.connections.extract_if(|(server, ..), _| links.tls.get(server) != self.links.tls.get(server));
        for (_, (_, connection)) in changed {
            connection.abort();
        }
        self.links = links;
    }

    fn socket(&mut self, server: SocketAddr, index: u8) -> io::Result<&UdpSocket> {
        let vacant = match self.sockets.entry((server, index)) {
            Entry::Occupied(open) => return Ok(&open.into_mut().0),
            Entry::Vacant(vacant) => vacant,
        };
        let socket = Arc::new(connected(server, self.source)?);
        let reader = tokio::spawn(read(socket.clone(), server, index, self.events.clone()));
        Ok(&vacant.insert((socket, reader)).0)
    }
}

pub(super) fn connected(server: SocketAddr, source: Option<IpAddr>) -> io::Result<UdpSocket> {
    let any = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket =
        std::net::UdpSocket::bind((source.filter(|source| source.is_ipv4() == server.is_ipv4()).unwrap_or(any), 0))?;
    socket.connect(server)?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

async fn read(socket: Arc<UdpSocket>, from: SocketAddr, index: u8, events: mpsc::Sender<BillingEvent>) {
    let mut buffer = vec![0; MAX_PACKET];
    loop {
        let event = match socket.recv(&mut buffer).await {
            Ok(length) => BillingEvent::Reply { from, socket: index, datagram: buffer[..length].to_vec() },
            Err(_) => BillingEvent::Refusal { from },
        };
        if events.send(event).await.is_err() {
            return;
        }
    }
}
