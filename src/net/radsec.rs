//! RADIUS over TLS (RFC 6614): one connection for each socket of the pool, with certificates verified both ways.

mod diagnosis;
mod tls;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
pub use diagnosis::diagnose;
use radius::{HEADER, MAX_PACKET};
use tls::SILENCE_TIMEOUT;
pub use tls::Tls;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::BillingEvent;

const PAUSE: Duration = Duration::from_millis(500);
/// How long a failed write waits for the server to say why.
const ALERT_WAIT: Duration = Duration::from_millis(200);

/// Stands for one socket of the pool.
pub struct RadsecConnection {
    pub tls: Tls,
    pub server: SocketAddr,
    pub socket: u8,
    pub source: Option<IpAddr>,
    pub events: mpsc::Sender<BillingEvent>,
}

/// Since when the server has answered nothing, if it has been asked.
type UnansweredSince = watch::Sender<Option<Instant>>;

impl RadsecConnection {
    /// Connects whenever there is a request to send.
    pub async fn run(self, mut requests: mpsc::Receiver<Bytes>) {
        while let Some(first) = requests.recv().await {
            if let Err(error) = self.exchange_packets(first, &mut requests).await {
                warn!("RadSec to {} fails: {}", self.server, diagnose(&error, &self.tls));
                let _ = self.events.send(BillingEvent::Refusal { from: self.server }).await;
                sleep(PAUSE).await;
                // What waited meanwhile is stale, and the outbox sends it again.
                while requests.try_recv().is_ok() {}
            }
        }
    }

    /// Returns without an error if the server closes a connection that owes nothing.
    async fn exchange_packets(&self, first: Bytes, requests: &mut mpsc::Receiver<Bytes>) -> io::Result<()> {
        let (reader, writer) = tokio::io::split(self.tls.connect(self.server, self.source).await?);
        let unanswered_since = UnansweredSince::new(Some(Instant::now()));
        let write = async {
            let written = write_requests(writer, first, requests, &unanswered_since).await;
            sleep(ALERT_WAIT).await;
            written
        };
        tokio::select! { ended = self.read_replies(reader, &unanswered_since) => ended, ended = write => ended }
    }

    async fn read_replies(
        &self,
        mut reader: impl AsyncRead + Unpin,
        unanswered_since: &UnansweredSince,
    ) -> io::Result<()> {
        loop {
            let datagram = match read_packet(&mut reader).await {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof && unanswered_since.borrow().is_none() => {
                    return Ok(());
                }
                read => read?,
            };
            unanswered_since.send_replace(None);
            let _ = self.events.send(BillingEvent::Reply { from: self.server, socket: self.socket, datagram }).await;
        }
    }
}

async fn write_requests(
    mut writer: impl AsyncWrite + Unpin,
    first: Bytes,
    requests: &mut mpsc::Receiver<Bytes>,
    unanswered_since: &UnansweredSince,
) -> io::Result<()> {
    let silent = || io::Error::other("the server has stopped answering on this connection; reconnecting");
    let mut last_by_identifier = vec![[0; HEADER]; 256];
    let mut next = Some(first);
    while let Some(request) = next {
        let since = unanswered_since.borrow().unwrap_or_else(Instant::now);
        unanswered_since.send_replace(Some(since));
        if since.elapsed() > SILENCE_TIMEOUT {
            return Err(silent());
        }
        // RFC 6613 2.6.1: the same packet never goes twice over one connection.
        let header: [u8; HEADER] = request.first_chunk().copied().unwrap_or_default();
        if std::mem::replace(&mut last_by_identifier[usize::from(header[1])], header) != header {
            let write = async { writer.write_all(&request).await.and(writer.flush().await) };
            timeout(SILENCE_TIMEOUT, write).await.map_err(|_| silent())??;
        }
        next = requests.recv().await;
    }
    Ok(())
}

pub async fn read_packet(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut packet = vec![0; 4];
    reader.read_exact(&mut packet).await?;
    let length = usize::from(u16::from_be_bytes([packet[2], packet[3]]));
    if !(HEADER..=MAX_PACKET).contains(&length) {
        return Err(io::Error::other("the server sends something that is not RADIUS"));
    }
    packet.resize(length, 0);
    reader.read_exact(&mut packet[4..]).await.map(|_| packet)
}
