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
/// Reads after the order to stop, and how long each may wait.
const LAST_READS: usize = 128;
const LAST_WAIT: Duration = Duration::from_millis(1);

pub struct Listener {
    socket: TcpListener,
    /// Those that an earlier process has left open.
    resumed: Vec<OpenConnection>,
}

/// A connection that nobody reads just now.
pub struct OpenConnection {
    pub socket: TcpStream,
    /// The beginning of a message that is not yet whole.
    pub unread: Vec<u8>,
}

pub(super) struct Connection {
    socket: TcpStream,
    unread: Vec<u8>,
    stop: Arc<AtomicBool>,
    last_reads: usize,
}

/// How the reading of a connection has ended, if not in an error.
pub(super) enum Ending {
    Closed,
    /// By the order to stop, with what was read in vain.
    LeftOpen(Vec<u8>),
}

impl Listener {
    pub fn new(socket: TcpListener, resumed: Vec<OpenConnection>) -> io::Result<Self> {
        SockRef::from(&socket).set_read_timeout(Some(STOP_POLL_INTERVAL))?;
        Ok(Self { socket, resumed })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// `admit` gives the reader for a sender's connection, or none to close it. The thread ends once `stop` is set
    /// and its connections have been read, and returns those that are still open.
    pub(super) fn spawn<R: FnOnce(&mut Connection) -> io::Result<Ending> + Send + 'static>(
        mut self,
        protocol: &'static str,
        stop: &Arc<AtomicBool>,
        admit: impl Fn(SocketAddr) -> Option<R> + Send + 'static,
    ) -> io::Result<JoinHandle<Vec<OpenConnection>>> {
        let stop = stop.clone();
        thread::Builder::new().name("accept".into()).spawn(move || {
            let mut readers: Vec<JoinHandle<Option<OpenConnection>>> = Vec::new();
            while !self.resumed.is_empty() || !stop.load(Ordering::Relaxed) {
                let Some(open) = self.resumed.pop().or_else(|| self.accept(protocol)) else { continue };
                let Ok(from) = open.socket.peer_addr() else { continue };
                let Some(read) = admit(from) else { continue };
                // After the order to stop, one that has finished may hold a connection.
                readers.retain(|reader| !reader.is_finished() || stop.load(Ordering::Relaxed));
                let stop = stop.clone();
                let serve = move || {
                    let served = serve(open, stop, read);
                    match &served {
                        Ok(Some(_)) => {}
                        Ok(None) => info!("the {protocol} connection from {from} has ended"),
                        Err(error) => warn!("closed the {protocol} connection from {from}: {error}"),
                    }
                    served.ok().flatten()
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
            readers.into_iter().filter_map(|reader| reader.join().ok().flatten()).collect()
        })
    }

    fn accept(&self, protocol: &str) -> Option<OpenConnection> {
        let accepted = self.socket.accept();
        if let Some(error) = accepted.as_ref().err().filter(|error| !is_timeout(error)) {
            warn!("cannot accept an {protocol} connection: {error}");
            thread::sleep(STOP_POLL_INTERVAL);
        }
        accepted.ok().map(|(socket, _)| OpenConnection { socket, unread: Vec::new() })
    }
}

impl Connection {
    /// Waits for bytes. It gives 0 at the stream's end, and `None` after the order to stop once all is read.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        if !self.unread.is_empty() {
            let count = self.unread.as_slice().read(buffer)?;
            self.unread.drain(..count);
            return Ok(Some(count));
        }
        while self.last_reads > 0 {
            let is_stopping = self.stop.load(Ordering::Relaxed);
            if is_stopping {
                self.last_reads -= 1;
                self.socket.set_read_timeout(Some(LAST_WAIT))?;
            }
            match self.socket.read(buffer) {
                Err(error) if is_timeout(&error) && is_stopping => break,
                Err(error) if is_timeout(&error) => {}
                read => return read.map(Some),
            }
        }
        Ok(None)
    }
}

/// Returns the connection if it is still open.
fn serve(
    OpenConnection { socket, unread }: OpenConnection,
    stop: Arc<AtomicBool>,
    read: impl FnOnce(&mut Connection) -> io::Result<Ending>,
) -> io::Result<Option<OpenConnection>> {
    socket.set_read_timeout(Some(STOP_POLL_INTERVAL))?;
    // A device that has rebooted never closes its old connection.
    SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
    let mut connection = Connection { socket, unread, stop, last_reads: LAST_READS };
    Ok(match read(&mut connection)? {
        Ending::Closed => None,
        Ending::LeftOpen(unread) => Some(OpenConnection { socket: connection.socket, unread }),
    })
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}
