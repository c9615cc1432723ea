//! Cisco SCE raw data records over TCP.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::JoinHandle;

use analytics::report::RawRecord;
use engine::RawUsage;
use flow::rdr::{Record, ReportedUsage, Stream, UsageFields};
use ipnet::IpNet;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{Name, Traffic, Usage};
use utoipa::ToSchema;

use super::listener::{Connection, Ending};
use super::{Listener, OpenConnection};

const BUFFER: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq)]
pub struct RdrSource {
    pub name: String,
    pub address: IpNet,
    /// The one kind of its records that bills.
    pub usage: Option<UsageFields>,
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

impl Listener {
    pub fn spawn_for_rdr(
        self,
        intake: &Arc<RdrIntake>,
        stop: &Arc<AtomicBool>,
    ) -> io::Result<JoinHandle<Vec<OpenConnection>>> {
        let intake = intake.clone();
        self.spawn("RDR", stop, move |from| {
            if intake.source(from).is_none() {
                intake.counts.lock().unknown_senders += 1;
                warn!("refused the RDR connection from {from}: no [[source]] has its address");
                return None;
            }
            let intake = intake.clone();
            Some(move |connection: &mut Connection| intake.serve(connection, from))
        })
    }
}

impl RdrIntake {
    pub fn new(sources: &[RdrSource], deliver: Box<Deliver>) -> Arc<Self> {
        Arc::new(Self { sources: Mutex::new(sources.into()), counts: Mutex::default(), deliver })
    }

    pub fn reconfigure(&self, sources: Vec<RdrSource>) {
        *self.sources.lock() = sources;
    }

    pub fn counts(&self) -> RdrCounts {
        *self.counts.lock()
    }

    fn source(&self, from: SocketAddr) -> Option<RdrSource> {
        let sources = self.sources.lock();
        let covering = sources.iter().filter(|source| source.address.contains(&from.ip().to_canonical()));
        covering.max_by_key(|source| source.address.prefix_len()).cloned()
    }

    fn serve(&self, connection: &mut Connection, from: SocketAddr) -> io::Result<Ending> {
        self.counts.lock().connections += 1;
        let result = self.read(connection, from);
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::InvalidData) {
            self.counts.lock().broken_streams += 1;
        }
        result
    }

    fn read(&self, connection: &mut Connection, from: SocketAddr) -> io::Result<Ending> {
        let mut stream = Stream::default();
        let mut buffer = vec![0; BUFFER];
        while let Some(count) = connection.read(&mut buffer)? {
            match count {
                0 if !stream.unread().is_empty() => {
                    return Err(io::Error::new(ErrorKind::InvalidData, "it ended within a record"));
                }
                0 => return Ok(Ending::Closed),
                _ => {}
            }
            let source =
                self.source(from).ok_or_else(|| io::Error::other("its [[source]] was removed from the settings"))?;
            stream.handle_bytes(&buffer[..count]);
            let mut records = Vec::new();
            let framing = loop {
                match stream.poll_record() {
                    Ok(Some(record)) => records.push(self.take(&source, record)),
                    Ok(None) => break Ok(()),
                    Err(cause) => break Err(cause),
                }
            };
            let taken = records.len() as u64;
            if taken > 0 {
                (self.deliver)(records);
                self.counts.lock().records += taken;
            }
            framing.map_err(|cause| io::Error::new(ErrorKind::InvalidData, cause))?;
        }
        Ok(Ending::LeftOpen(stream.unread().into()))
    }

    fn take(&self, source: &RdrSource, Record { tag, values }: Record) -> (RawRecord, Option<RawUsage>) {
        let reported = source
            .usage
            .as_ref()
            .filter(|usage_fields| usage_fields.tag == tag)
            .map(|usage_fields| usage_fields.read(&values));
        if reported == Some(None) {
            self.counts.lock().unusable += 1;
            warn!(
                "a record of the source {} is not billed: its volumes are not where the RDR dictionary says",
                source.name
            );
        }
        let usage = reported.flatten().map(|ReportedUsage { subscriber, address, service, upload, download }| {
            let [upload, download] = [upload, download].map(|octets| Traffic { octets, packets: 0 });
            let subscriber = Name::new(subscriber).ok();
            let address = address.map(Into::into);
            RawUsage { subscriber, address, service, usage: Usage { upload, download } }
        });
        (RawRecord { source: source.name.clone(), tag, values }, usage)
    }
}
