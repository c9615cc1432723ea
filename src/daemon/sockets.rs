//! What the gateway listens on: some of it always, and some only while it is active.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use engine::Port;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::DaemonError;
use crate::api::{Control, ControlSocket, HttpListener, Listeners};
use crate::config::StartupSettings;
use crate::net::{Listener, RequestSocket, UdpReceiver};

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
    pub tcp: Vec<Listener>,
    pub rdr: Vec<Listener>,
    pub nas: Option<RequestSocket>,
    pub coa: Option<RequestSocket>,
}

/// ReceiveThreads that receive until they are stopped.
#[derive(Default)]
pub struct ReceiveThreads {
    stop: Arc<AtomicBool>,
    running: Vec<JoinHandle<()>>,
}

impl Sockets {
    pub async fn bind(fixed: &StartupSettings) -> Result<Self, DaemonError> {
        let udp = |address: SocketAddr| UdpReceiver::bind(address, fixed.threads, fixed.receive_buffer).map(Arc::new);
        let path = &fixed.places.control_socket;
        Ok(Self {
            udp: bind_all("flows.listen", &fixed.flows, udp)?,
            http: match fixed.http {
                Some(address) => Some(HttpListener::bind(address).await.map_err(listen_error("http.listen", address))?),
                None => None,
            },
            #[cfg(feature = "snmp")]
            agent: match &fixed.agent {
                Some(own) => {
                    Some(crate::snmp::Agent::bind(own).await.map_err(listen_error("snmp.listen", own.address))?)
                }
                None => None,
            },
            control: ControlSocket::bind(path).map_err(listen_error("gateway.control_socket", path.display()))?,
        })
    }

    pub fn listeners(&self) -> io::Result<Listeners> {
        Ok(Listeners {
            http: self.http.as_ref().map(HttpListener::address).transpose()?,
            #[cfg(feature = "snmp")]
            snmp: self.agent.as_ref().map(crate::snmp::Agent::address),
            ..Listeners::default()
        })
    }

    pub fn serve(self, services: &mut JoinSet<()>, controls: &watch::Sender<Arc<Control>>) {
        services.spawn(self.control.serve(controls.subscribe()));
        if let Some(http) = self.http {
            services.spawn(http.serve(controls.subscribe()));
        }
        #[cfg(feature = "snmp")]
        if let Some(agent) = self.agent {
            services.spawn(agent.serve(controls.subscribe()));
        }
    }
}

impl ActiveListeners {
    pub fn bind(fixed: &StartupSettings) -> Result<Self, DaemonError> {
        Ok(Self {
            tcp: bind_all("flows.listen_tcp", &fixed.flows_tcp, Listener::bind)?,
            rdr: bind_all("rdr.listen", &fixed.rdr, Listener::bind)?,
            nas: bind_all("nas.listen", fixed.nas.as_slice(), |address| RequestSocket::bind(address, Port::Nas))?.pop(),
            coa: bind_all("coa.listen", fixed.coa.as_slice(), |address| RequestSocket::bind(address, Port::Coa))?.pop(),
        })
    }

    pub fn addresses_with(&self, others: &Listeners) -> io::Result<Listeners> {
        Ok(Listeners {
            flows_tcp: self.tcp.iter().map(Listener::address).collect::<Result<_, _>>()?,
            rdr: self.rdr.iter().map(Listener::address).collect::<Result<_, _>>()?,
            nas: self.nas.as_ref().map(RequestSocket::address).transpose()?,
            coa: self.coa.as_ref().map(RequestSocket::address).transpose()?,
            ..others.clone()
        })
    }
}

impl ReceiveThreads {
    pub fn add<T: IntoIterator<Item = JoinHandle<()>>>(
        &mut self,
        spawn: impl FnOnce(&Arc<AtomicBool>) -> io::Result<T>,
    ) -> io::Result<()> {
        self.running.extend(spawn(&self.stop)?);
        Ok(())
    }

    /// Returns once they have read what had arrived.
    pub async fn stop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let running = std::mem::take(&mut self.running);
        let _ = tokio::task::spawn_blocking(|| {
            for thread in running {
                let _ = thread.join();
            }
        })
        .await;
    }
}

fn bind_all<T>(
    setting: &'static str,
    addresses: &[SocketAddr],
    bind: impl Fn(SocketAddr) -> io::Result<T>,
) -> Result<Vec<T>, DaemonError> {
    addresses.iter().map(|address| bind(*address).map_err(listen_error(setting, address))).collect()
}

fn listen_error(setting: &'static str, place: impl ToString) -> impl FnOnce(io::Error) -> DaemonError {
    move |error| DaemonError::Listen { setting, place: place.to_string(), error }
}
