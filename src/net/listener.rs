//! A TCP port for streams of records: one thread for each connection.

use std::io::{self, ErrorKind, Read};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tracing::{info, warn};

use super::udp::STOP_POLL_INTERVAL;

const MAX_CONNECTIONS: usize = 256;
/// Reads after the order to stop.
const LAST_READS: usize = 128;

pub struct Listener(TcpListener);

pub(super) struct Connection {
    socket: TcpStream,
    stop: Arc<AtomicBool>,
    last_reads: usize,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        SockRef::from(&listener).set_read_timeout(Some(STOP_POLL_INTERVAL))?;
        Ok(Self(listener))
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// `admit` gives the reader for a sender's connection, or none to close it. The thread ends once `stop` is set
    /// and its connections have been read.
    pub(super) fn spawn<R: FnOnce(Connection) -> io::Result<()> + Send + 'static>(
        self,
        protocol: &'static str,
        stop: &Arc<AtomicBool>,
        admit: impl Fn(SocketAddr) -> Option<R> + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let stop = stop.clone();
        thread::Builder::new().name("accept".into()).spawn(move || {
            let mut readers: Vec<JoinHandle<()>> = Vec::new();
            while !stop.load(Ordering::Relaxed) {
                let Some((socket, from)) = self.accept(protocol) else { continue };
                let Some(read) = admit(from) else { continue };
                readers.retain(|reader| !reader.is_finished());
                let stop = stop.clone();
                let serve = move || match Connection::new(socket, stop).and_then(read) {
                    Ok(()) => info!("the {protocol} connection from {from} has ended"),
                    Err(error) => warn!("closed the {protocol} connection from {from}: {error}"),
                };
                let reader = match readers.len() {
                    ..MAX_CONNECTIONS => thread::Builder::new().name("receive".into()).spawn(serve),
                    _ => Err(io::Error::other(format!("the limit of {MAX_CONNECTIONS} connections is reached"))),
                };
                match reader {
                    Ok(reader) => readers.push(reader),
                    Err(error) => warn!("refused the {protocol} connection from {from}: {error}"),
                }
            }
            for reader in readers {
                let _ = reader.join();
            }
        })
    }

    fn accept(&self, protocol: &str) -> Option<(TcpStream, SocketAddr)> {
        let accepted = self.0.accept();
        if let Some(error) = accepted.as_ref().err().filter(|error| !is_timeout(error)) {
            warn!("cannot accept an {protocol} connection: {error}");
            thread::sleep(STOP_POLL_INTERVAL);
        }
        accepted.ok()
    }
}

impl Connection {
    fn new(socket: TcpStream, stop: Arc<AtomicBool>) -> io::Result<Self> {
        socket.set_read_timeout(Some(STOP_POLL_INTERVAL))?;
        // A device that has rebooted never closes its old connection.
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        Ok(Self { socket, stop, last_reads: LAST_READS })
    }

    /// Waits for bytes. It gives 0 at the stream's end, and `None` after the order to stop once all is read.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        while self.last_reads > 0 {
            let is_stopping = self.stop.load(Ordering::Relaxed);
            self.last_reads -= usize::from(is_stopping);
            match self.socket.read(buffer) {
                Err(error) if is_timeout(&error) && is_stopping => break,
                Err(error) if is_timeout(&error) => {}
                read => return read.map(Some),
            }
        }
        Ok(None)
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}
