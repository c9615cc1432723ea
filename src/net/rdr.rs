//! Cisco SCE raw data records over TCP: one thread for each connection.

use std::io::{self, ErrorKind, Read};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use socket2::{SockRef, TcpKeepalive};
use tracing::{info, warn};
use utoipa::ToSchema;

use super::udp::PATIENCE;
use crate::flow::rdr::{Meaning, Record, Reported, Stream};
use crate::meter::{Name, Traffic, Usage};
use crate::report::RawRecord;
use crate::session::RawUsage;

const MAX_CONNECTIONS: usize = 256;
const BUFFER: usize = 64 << 10;
/// Reads after the order to stop.
const LAST_READS: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub struct RdrSource {
    pub name: String,
    pub address: IpNet,
    /// The one kind of its records that bills.
    pub usage: Option<Meaning>,
}

/// Since this start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RdrCounts {
    pub connections: u64,
    pub records: u64,
    /// Records of the kind that bills, whose volumes are not where the dictionary says.
    pub unusable: u64,
    pub broken_streams: u64,
    /// Connections from an address that no source has.
    pub unknown_senders: u64,
}

/// What the connections share.
pub struct RdrIntake {
    sources: Mutex<Vec<RdrSource>>,
    counts: Mutex<RdrCounts>,
    deliver: Box<Deliver>,
}

/// It returns once the engine has the records, so a sender that is too fast is held back by TCP.
type Deliver = dyn Fn(Vec<(RawRecord, Option<RawUsage>)>) + Send + Sync;

pub struct RdrReceiver(TcpListener);

impl RdrReceiver {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        SockRef::from(&listener).set_read_timeout(Some(PATIENCE))?;
        Ok(Self(listener))
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// The thread ends once `stop` is set and its connections have been read.
    pub fn spawn(self, intake: &Arc<RdrIntake>, stop: &Arc<AtomicBool>) -> io::Result<JoinHandle<()>> {
        let (intake, stop) = (intake.clone(), stop.clone());
        thread::Builder::new().name("accept".into()).spawn(move || {
            let mut connections: Vec<JoinHandle<()>> = Vec::new();
            while !stop.load(Ordering::Relaxed) {
                match self.0.accept() {
                    Ok((_, from)) if intake.source(from).is_none() => {
                        lock(&intake.counts).unknown_senders += 1;
                        warn!("refused the RDR connection from {from}: no [[source]] has its address");
                    }
                    Ok((stream, from)) => {
                        connections.retain(|connection| !connection.is_finished());
                        let (intake, stop) = (intake.clone(), stop.clone());
                        let spawned = match connections.len() {
                            ..MAX_CONNECTIONS => thread::Builder::new()
                                .name("rdr".into())
                                .spawn(move || intake.serve(stream, from, &stop)),
                            _ => Err(io::Error::other(format!("there are {MAX_CONNECTIONS} already"))),
                        };
                        connections.extend(
                            spawned.inspect_err(|error| warn!("refused the RDR connection from {from}: {error}")),
                        );
                    }
                    Err(error) if is_no_news(&error) => {}
                    Err(error) => {
                        warn!("cannot accept an RDR connection: {error}");
                        thread::sleep(PATIENCE);
                    }
                }
            }
            connections.into_iter().for_each(|connection| _ = connection.join());
        })
    }
}

impl RdrIntake {
    pub fn new(sources: &[RdrSource], deliver: Box<Deliver>) -> Arc<Self> {
        Arc::new(Self { sources: Mutex::new(sources.into()), counts: Mutex::default(), deliver })
    }

    pub fn reconfigure(&self, sources: Vec<RdrSource>) {
        *lock(&self.sources) = sources;
    }

    pub fn counts(&self) -> RdrCounts {
        *lock(&self.counts)
    }

    fn source(&self, from: SocketAddr) -> Option<RdrSource> {
        let sources = lock(&self.sources);
        let covering = sources.iter().filter(|source| source.address.contains(&from.ip().to_canonical()));
        covering.max_by_key(|source| source.address.prefix_len()).cloned()
    }

    fn serve(&self, socket: TcpStream, from: SocketAddr, stop: &AtomicBool) {
        lock(&self.counts).connections += 1;
        match self.read(socket, from, stop) {
            Ok(()) => info!("the RDR connection from {from} has ended"),
            Err(error) => {
                lock(&self.counts).broken_streams += u64::from(error.kind() == ErrorKind::InvalidData);
                warn!("closed the RDR connection from {from}: {error}");
            }
        }
    }

    fn read(&self, mut socket: TcpStream, from: SocketAddr, stop: &AtomicBool) -> io::Result<()> {
        socket.set_read_timeout(Some(PATIENCE))?;
        // A device that has rebooted never closes its old connection.
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        let (mut stream, mut buffer, mut last_reads) = (Stream::default(), vec![0; BUFFER], LAST_READS);
        while last_reads > 0 {
            let stopping = stop.load(Ordering::Relaxed);
            last_reads -= usize::from(stopping);
            let count = match socket.read(&mut buffer) {
                Err(error) if is_no_news(&error) && stopping => break,
                Err(error) if is_no_news(&error) => continue,
                Ok(0) if stream.is_within_record() => {
                    return Err(io::Error::new(ErrorKind::InvalidData, "it ended within a record"));
                }
                Ok(0) => break,
                read => read?,
            };
            let source = self.source(from).ok_or_else(|| io::Error::other("its source has left the settings"))?;
            stream.handle_bytes(&buffer[..count]);
            let mut broken = None;
            let records = std::iter::from_fn(|| stream.poll_record().map_err(|cause| broken = Some(cause)).ok()?);
            let records: Vec<_> = records.map(|record| self.take(&source, record)).collect();
            let taken = records.len() as u64;
            if taken > 0 {
                (self.deliver)(records);
                lock(&self.counts).records += taken;
            }
            broken.map_or(Ok(()), |cause| Err(io::Error::new(ErrorKind::InvalidData, cause)))?;
        }
        Ok(())
    }

    fn take(&self, source: &RdrSource, Record { tag, values }: Record) -> (RawRecord, Option<RawUsage>) {
        let reported = source.usage.as_ref().filter(|meaning| meaning.tag == tag).map(|meaning| meaning.read(&values));
        if reported == Some(None) {
            lock(&self.counts).unusable += 1;
            warn!(
                "a record of the source {} is not billed: its volumes are not where the RDR dictionary says",
                source.name
            );
        }
        let usage = reported.flatten().map(|Reported { subscriber, address, service, upload, download }| {
            let [upload, download] = [upload, download].map(|octets| Traffic { octets, packets: 0 });
            let (subscriber, address) = (Name::new(subscriber).ok(), address.map(Into::into));
            RawUsage { subscriber, address, service, usage: Usage { upload, download } }
        });
        (RawRecord { source: source.name.clone(), tag, values }, usage)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn is_no_news(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}
