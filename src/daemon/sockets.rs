//! What the gateway listens on: some of it always, and some only while it is active.

use std::fmt::Display;
use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use engine::Port;
use socket2::SockRef;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::DaemonError;
use crate::api::{Control, ControlSocket, HttpListener, Listeners, SocketFile};
use crate::config::StartupSettings;
use crate::net::{Listener, OpenConnection, RequestSocket, UdpReceiver};

const FLOWS: &str = "flows.listen";
const FLOWS_TCP: &str = "flows.listen_tcp";
const RDR: &str = "rdr.listen";
const NAS: &str = "nas.listen";
const COA: &str = "coa.listen";
const HTTP: &str = "http.listen";
const CONTROL: &str = "gateway.control_socket";
const TCP_BACKLOG: i32 = 1024;

/// A socket on its way from one process to the next.
pub struct Kept {
    /// The setting that it is there for, with that setting's value.
    pub key: String,
    pub fd: OwnedFd,
    /// Of a TCP connection.
    pub unread: Option<Vec<u8>>,
}

/// It takes up kept sockets where there are any, binds new ones where not, and keeps all for the next process.
#[derive(Default)]
pub struct Binder {
    pub inherited: Vec<Kept>,
    pub bound: Vec<Kept>,
}

pub struct Sockets {
    pub udp: Vec<Arc<UdpReceiver>>,
    control: ControlSocket,
    http: Option<HttpListener>,
    #[cfg(feature = "snmp")]
    agent: Option<crate::snmp::Agent>,
}

/// Those whose peers get an answer. A standby leaves them closed, so that the peers turn to the active node.
#[derive(Default)]
pub struct ActiveListeners {
    pub tcp: Vec<(String, Listener)>,
    pub rdr: Vec<(String, Listener)>,
    pub nas: Option<RequestSocket>,
    pub coa: Option<RequestSocket>,
    pub kept: Vec<Kept>,
}

/// The threads of the TCP listeners, each with its listener's key.
#[derive(Default)]
pub struct TcpReaders {
    pub stop: Arc<AtomicBool>,
    pub running: Vec<(String, JoinHandle<Vec<OpenConnection>>)>,
}

impl Kept {
    pub fn for_flows(socket: UdpSocket) -> io::Result<Self> {
        Ok(Self { key: key(FLOWS, socket.local_addr()?), fd: socket.into(), unread: None })
    }

    pub fn is_for_flows(&self) -> bool {
        self.key.split_once(' ').is_some_and(|(setting, _)| setting == FLOWS)
    }

    pub fn is_wanted_by(&self, fixed: &StartupSettings) -> bool {
        self.key == key(CONTROL, fixed.places.control_socket.display())
            || addresses(fixed).any(|(setting, address, _)| self.key == key(setting, address))
    }
}

impl Binder {
    fn flows(&mut self, address: SocketAddr, fixed: &StartupSettings) -> io::Result<Arc<UdpReceiver>> {
        let kept = self.take(FLOWS, address).map(|kept| kept.fd.into()).collect();
        let receiver = UdpReceiver::bind(address, fixed.threads, fixed.receive_buffer, kept)?;
        for socket in receiver.sockets() {
            self.keep(FLOWS, address, socket)?;
        }
        Ok(Arc::new(receiver))
    }

    fn requests(&mut self, setting: &str, address: SocketAddr, port: Port) -> io::Result<RequestSocket> {
        RequestSocket::new(self.socket(setting, address, || UdpSocket::bind(address))?, port)
    }

    fn tcp(&mut self, setting: &str, address: SocketAddr) -> io::Result<TcpListener> {
        let listener = self.socket(setting, address, || TcpListener::bind(address))?;
        SockRef::from(&listener).listen(TCP_BACKLOG)?;
        Ok(listener)
    }

    fn streams(&mut self, setting: &str, address: SocketAddr) -> io::Result<(String, Listener)> {
        let key = key(setting, address);
        let kept = self.inherited.extract_if(.., |kept| kept.key == key && kept.unread.is_some());
        let open = kept.map(|kept| OpenConnection { socket: kept.fd.into(), unread: kept.unread.unwrap_or_default() });
        let connections = open.collect();
        Ok((key, Listener::new(self.tcp(setting, address)?, connections)?))
    }

    fn socket<T: From<OwnedFd> + AsFd>(
        &mut self,
        setting: &str,
        place: impl Display,
        bind: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let socket = self.take(setting, &place).next().map_or_else(bind, |kept| Ok(kept.fd.into()))?;
        self.keep(setting, place, &socket)?;
        Ok(socket)
    }

    fn take(&mut self, setting: &str, place: impl Display) -> impl Iterator<Item = Kept> {
        let key = key(setting, place);
        self.inherited.extract_if(.., move |kept| kept.key == key)
    }

    fn keep(&mut self, setting: &str, place: impl Display, socket: impl AsFd) -> io::Result<()> {
        self.bound.push(Kept { key: key(setting, place), fd: socket.as_fd().try_clone_to_owned()?, unread: None });
        Ok(())
    }
}

impl Sockets {
    pub async fn bind(fixed: &StartupSettings, binder: &mut Binder) -> Result<(Self, SocketFile), DaemonError> {
        let udp = bind_all(FLOWS, &fixed.flows, |address| binder.flows(address, fixed))?;
        let http =
            bind_all(HTTP, fixed.http.as_slice(), |address| HttpListener::new(binder.tcp(HTTP, address)?))?.pop();
        #[cfg(feature = "snmp")]
        let agent = match &fixed.agent {
            Some(own) => Some(crate::snmp::Agent::bind(own).await.map_err(listen_error("snmp.listen", own.address))?),
            None => None,
        };
        let path = &fixed.places.control_socket;
        let control = (binder.socket::<UnixListener>(CONTROL, path.display(), || ControlSocket::bind(path)))
            .and_then(ControlSocket::new)
            .map_err(listen_error(CONTROL, path.display()))?;
        let sockets = Self {
            udp,
            control,
            http,
            #[cfg(feature = "snmp")]
            agent,
        };
        Ok((sockets, SocketFile(path.clone())))
    }

    pub fn listeners(&self) -> io::Result<Listeners> {
        Ok(Listeners {
            http: self.http.as_ref().map(HttpListener::address).transpose()?,
            #[cfg(feature = "snmp")]
            snmp: self.agent.as_ref().map(crate::snmp::Agent::address),
            ..Listeners::default()
        })
    }

    /// The services end at the first word from `closing`.
    pub fn serve(
        self,
        services: &mut JoinSet<()>,
        controls: &watch::Receiver<Arc<Control>>,
        closing: &watch::Sender<()>,
    ) {
        services.spawn(self.control.serve(controls.clone(), closing.subscribe()));
        if let Some(http) = self.http {
            services.spawn(http.serve(controls.clone(), closing.subscribe()));
        }
        #[cfg(feature = "snmp")]
        if let Some(agent) = self.agent {
            let serve = agent.serve(controls.clone());
            let mut closing = closing.subscribe();
            services.spawn(async move {
                tokio::select! { () = serve => (), _ = closing.changed() => () }
            });
        }
    }
}

impl ActiveListeners {
    pub fn bind(fixed: &StartupSettings, inherited: Vec<Kept>) -> Result<Self, DaemonError> {
        let mut binder = Binder { inherited, bound: Vec::new() };
        Ok(Self {
            tcp: bind_all(FLOWS_TCP, &fixed.flows_tcp, |address| binder.streams(FLOWS_TCP, address))?,
            rdr: bind_all(RDR, &fixed.rdr, |address| binder.streams(RDR, address))?,
            nas: bind_all(NAS, fixed.nas.as_slice(), |address| binder.requests(NAS, address, Port::Nas))?.pop(),
            coa: bind_all(COA, fixed.coa.as_slice(), |address| binder.requests(COA, address, Port::Coa))?.pop(),
            kept: binder.bound,
        })
    }

    pub fn addresses_with(&self, others: &Listeners) -> io::Result<Listeners> {
        Ok(Listeners {
            flows_tcp: self.tcp.iter().map(|(_, listener)| listener.address()).collect::<Result<_, _>>()?,
            rdr: self.rdr.iter().map(|(_, listener)| listener.address()).collect::<Result<_, _>>()?,
            nas: self.nas.as_ref().map(RequestSocket::address).transpose()?,
            coa: self.coa.as_ref().map(RequestSocket::address).transpose()?,
            ..others.clone()
        })
    }
}

impl TcpReaders {
    /// Returns the open connections, once what had arrived on them is read.
    pub async fn stop(&mut self) -> Vec<Kept> {
        self.stop.store(true, Ordering::Relaxed);
        let running = std::mem::take(&mut self.running);
        let join = || {
            let mut kept = Vec::new();
            for (key, thread) in running {
                for OpenConnection { socket, unread } in thread.join().unwrap_or_default() {
                    kept.push(Kept { key: key.clone(), fd: socket.into(), unread: Some(unread) });
                }
            }
            kept
        };
        tokio::task::spawn_blocking(join).await.unwrap_or_default()
    }
}

/// Each address to listen on, after its setting and before whether it is for TCP.
pub fn addresses(fixed: &StartupSettings) -> impl Iterator<Item = (&'static str, SocketAddr, bool)> {
    let lists = [
        (FLOWS, &fixed.flows[..], false),
        (NAS, fixed.nas.as_slice(), false),
        (COA, fixed.coa.as_slice(), false),
        (FLOWS_TCP, &fixed.flows_tcp[..], true),
        (RDR, &fixed.rdr[..], true),
        (HTTP, fixed.http.as_slice(), true),
    ];
    let listed =
        lists.into_iter().flat_map(|(setting, list, is_tcp)| list.iter().map(move |own| (setting, *own, is_tcp)));
    listed.chain(fixed.agent.as_ref().map(|agent| ("snmp.listen", agent.address, false)))
}

pub fn try_to_bind(address: SocketAddr, is_tcp: bool) -> io::Result<()> {
    if is_tcp { TcpListener::bind(address).map(drop) } else { UdpSocket::bind(address).map(drop) }
}

fn key(setting: &str, place: impl Display) -> String {
    format!("{setting} {place}")
}

fn bind_all<T>(
    setting: &'static str,
    addresses: &[SocketAddr],
    mut bind: impl FnMut(SocketAddr) -> io::Result<T>,
) -> Result<Vec<T>, DaemonError> {
    addresses.iter().map(|address| bind(*address).map_err(listen_error(setting, address))).collect()
}

pub fn listen_error(setting: &'static str, place: impl ToString) -> impl FnOnce(io::Error) -> DaemonError {
    move |error| DaemonError::Listen { setting, place: place.to_string(), error }
}
