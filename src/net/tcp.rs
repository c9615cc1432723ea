//! IPFIX over TCP: one thread for each connection.

use std::io::{self, ErrorKind, Read};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tracing::{info, warn};

use super::ingest::Intake;
use super::udp::PATIENCE;
use super::{Clock, Ingest};
use crate::flow::{Transport, ipfix_message_length};

const MAX_CONNECTIONS: usize = 256;
/// Two of the longest messages.
const BUFFER: usize = 2 << 16;
/// Reads after the order to stop.
const LAST_READS: usize = 64;

pub struct TcpReceiver(TcpListener);

impl TcpReceiver {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        SockRef::from(&listener).set_read_timeout(Some(PATIENCE))?;
        Ok(Self(listener))
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// The thread ends once `stop` is set and its connections have been read.
    pub fn spawn(self, ingest: &Arc<Ingest>, clock: Clock, stop: &Arc<AtomicBool>) -> io::Result<JoinHandle<()>> {
        let (ingest, stop) = (ingest.clone(), stop.clone());
        thread::Builder::new().name("accept".into()).spawn(move || {
            let mut connections: Vec<JoinHandle<()>> = Vec::new();
            while !stop.load(Ordering::Relaxed) {
                let (stream, from) = match self.0.accept() {
                    Ok(accepted) => accepted,
                    Err(error) if is_no_news(&error) => continue,
                    Err(error) => {
                        warn!("cannot accept an IPFIX connection: {error}");
                        thread::sleep(PATIENCE);
                        continue;
                    }
                };
                let (mut intake, stop) = (ingest.intake(), stop.clone());
                connections.retain(|connection| !connection.is_finished());
                if !intake.admits(from.ip()) {
                    intake.flush(clock.time());
                } else if connections.len() >= MAX_CONNECTIONS {
                    warn!("refused the IPFIX connection from {from}: there are {MAX_CONNECTIONS} already");
                } else {
                    let serve = move || {
                        match read_messages(stream, from, &mut intake, clock, &stop) {
                            Ok(()) => info!("the IPFIX connection from {from} has ended"),
                            Err(error) => warn!("closed the IPFIX connection from {from}: {error}"),
                        }
                        intake.close(from.ip(), Transport::Tcp { port: from.port() });
                    };
                    match thread::Builder::new().name("receive".into()).spawn(serve) {
                        Ok(connection) => connections.push(connection),
                        Err(error) => warn!("refused the IPFIX connection from {from}: {error}"),
                    }
                }
            }
            connections.into_iter().for_each(|connection| _ = connection.join());
        })
    }
}

fn read_messages(
    mut stream: TcpStream,
    from: SocketAddr,
    intake: &mut Intake,
    clock: Clock,
    stop: &AtomicBool,
) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    // An exporter that has rebooted never closes its old connection.
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
    let (mut buffer, mut filled, mut last_reads) = (vec![0; BUFFER], 0, LAST_READS);
    while last_reads > 0 {
        let stopping = stop.load(Ordering::Relaxed);
        last_reads -= usize::from(stopping);
        let count = match stream.read(&mut buffer[filled..]) {
            Err(error) if is_no_news(&error) && stopping => break,
            Err(error) if is_no_news(&error) => continue,
            read => read?,
        };
        filled += count;
        let (now, transport, mut rest) = (clock.time(), Transport::Tcp { port: from.port() }, &buffer[..filled]);
        intake.refresh();
        let mut framing = Ok(());
        while let Some(header) = rest.first_chunk() {
            let length = ipfix_message_length(*header).map_err(|malformed| framing = Err(io::Error::other(malformed)));
            let Some((message, after)) = length.ok().and_then(|length| rest.split_at_checked(length)) else { break };
            intake.add(from.ip(), transport, message, now);
            rest = after;
        }
        if framing.is_err() || (count == 0 && !rest.is_empty()) {
            intake.count_malformed();
            framing = framing.and(Err(io::Error::other("it ended within a message")));
        }
        intake.flush(now);
        framing?;
        let used = filled - rest.len();
        buffer.copy_within(used..filled, 0);
        filled -= used;
        if count == 0 {
            break;
        }
    }
    Ok(())
}

fn is_no_news(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}
