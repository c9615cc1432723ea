//! The thread that sends customers their own flow records. Nothing waits for it.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::{io, thread};

use flow::{Forwarded, Writer};
use serde::{Deserialize, Serialize};
use tracing::warn;
use utoipa::ToSchema;

use super::unix_millis;

/// Batches of a receive thread that may wait.
const QUEUE_LENGTH: usize = 256;

type Records = Vec<(SocketAddr, Forwarded)>;

/// Its thread starts with the first record.
#[derive(Default)]
pub struct Forwarder {
    batches: OnceLock<mpsc::SyncSender<Records>>,
    sent: Arc<AtomicU64>,
    dropped: Arc<AtomicU64>,
}

/// Flow records for customers' collectors.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct ForwardCounts {
    pub sent: u64,
    pub dropped: u64,
}

impl Forwarder {
    /// Empties `records`.
    pub fn send(&self, records: &mut Records) {
        let count = records.len() as u64;
        if count > 0 && self.batches.get_or_init(|| self.spawn()).try_send(std::mem::take(records)).is_err() {
            warn!("flow records are not forwarded, because they come faster than they can be sent");
            self.dropped.fetch_add(count, Ordering::Relaxed);
        }
    }

    pub fn counts(&self) -> ForwardCounts {
        ForwardCounts { sent: self.sent.load(Ordering::Relaxed), dropped: self.dropped.load(Ordering::Relaxed) }
    }

    fn spawn(&self) -> mpsc::SyncSender<Records> {
        let (batches, waiting) = mpsc::sync_channel(QUEUE_LENGTH);
        let sent = self.sent.clone();
        let dropped = self.dropped.clone();
        if let Err(error) =
            thread::Builder::new().name("forward".into()).spawn(move || forward(&waiting, &sent, &dropped))
        {
            warn!("cannot forward flows: {error}");
        }
        batches
    }
}

fn forward(batches: &mpsc::Receiver<Records>, sent: &AtomicU64, dropped: &AtomicU64) {
    let mut writers = HashMap::<SocketAddr, Writer>::new();
    let mut ipv4_socket = None;
    let mut ipv6_socket = None;
    for batch in batches {
        let mut by_collector: HashMap<SocketAddr, Vec<Forwarded>> = HashMap::new();
        for (collector, record) in batch {
            by_collector.entry(collector).or_default().push(record);
        }
        for (collector, records) in by_collector {
            let socket = if collector.is_ipv4() { &mut ipv4_socket } else { &mut ipv6_socket };
            writers.entry(collector).or_default().write(&records, unix_millis(), |message, count| {
                let counter = match send(socket, message, collector) {
                    Ok(_) => sent,
                    Err(error) => {
                        warn!("cannot forward flows to {collector}: {error}");
                        dropped
                    }
                };
                counter.fetch_add(count as u64, Ordering::Relaxed);
            });
        }
    }
}

fn send(socket: &mut Option<UdpSocket>, message: &[u8], to: SocketAddr) -> io::Result<usize> {
    let any: IpAddr = if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let open = socket.take().map_or_else(|| UdpSocket::bind((any, 0)), Ok)?;
    socket.insert(open).send_to(message, to)
}
