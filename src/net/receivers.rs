//! The threads that read flows over UDP, one for each socket, from the first moment of a process to its last.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use flow::Transport;
use parking_lot::RwLock;
use types::Time;

use super::ingest::Intake;
use super::udp::{BATCH, Batch, BatchSocket, inode};
use super::{Clock, Ingest, Relay, RelayIntake, Spool};

/// Batches that are still read after the order to stop: more than a full receive buffer.
const LAST_BATCHES: usize = 4_096;

pub struct Receivers {
    /// A thread holds it from before it reads a batch until that has arrived there.
    destination: Arc<RwLock<Destination>>,
    threads: Vec<ReceiveThread>,
}

pub enum Destination {
    Spool(Arc<Spool>),
    /// No flow is taken to have arrived before `since`.
    Meters {
        ingest: Arc<Ingest>,
        clock: Clock,
        since: Time,
    },
    Relay {
        relay: Arc<Relay>,
        clock: Clock,
    },
}

struct ReceiveThread {
    inode: u64,
    stop: Arc<AtomicBool>,
    handle: JoinHandle<()>,
}

/// What one thread keeps from batch to batch.
#[derive(Default)]
struct Intakes {
    meters: Option<Intake>,
    relay: RelayIntake,
}

impl Receivers {
    pub fn new(spool: Spool) -> Self {
        Self { destination: Arc::new(RwLock::new(Destination::Spool(Arc::new(spool)))), threads: Vec::new() }
    }

    /// Reads these sockets from now on. It returns once the others have been read to their end.
    pub fn listen_to<'a>(&mut self, sockets: impl IntoIterator<Item = BorrowedFd<'a>>) -> io::Result<()> {
        let mut wanted = Vec::new();
        for socket in sockets {
            let inode = inode(socket)?;
            wanted.push(inode);
            if self.threads.iter().all(|thread| thread.inode != inode) {
                self.threads.push(self.spawn(socket, inode)?);
            }
        }
        let unwanted: Vec<ReceiveThread> = self.threads.extract_if(.., |own| !wanted.contains(&own.inode)).collect();
        for thread in &unwanted {
            thread.stop.store(true, Ordering::Relaxed);
        }
        for thread in unwanted {
            let _ = thread.handle.join();
        }
        Ok(())
    }

    /// Gives `next` what the spool holds, in order, and then all that arrives.
    pub fn deliver_to(&self, next: Destination) -> io::Result<()> {
        let spool = match &*self.destination.read() {
            Destination::Spool(spool) => spool.clone(),
            _ => Arc::new(Spool::new()?),
        };
        let mut intakes = Intakes::default();
        let mut position = 0;
        let mut replay = || spool.read(&mut position, |batch, arrived| next.take(&mut intakes, batch, arrived));
        while replay()? {
            if matches!(&next, Destination::Meters { ingest, .. } if ingest.is_engine_behind()) {
                thread::sleep(Duration::from_millis(2));
            }
        }
        let mut destination = self.destination.write();
        while replay()? {}
        *destination = next;
        Ok(())
    }

    /// Once it returns, all that was read before has reached its destination, and all later is in the spool.
    pub fn divert(&self) -> io::Result<Arc<Spool>> {
        let spool = Arc::new(Spool::new()?);
        *self.destination.write() = Destination::Spool(spool.clone());
        Ok(spool)
    }

    /// While `last_act` runs, what arrives stays in the sockets.
    pub fn pause<T>(&self, last_act: impl FnOnce() -> T) -> T {
        let _paused = self.destination.write();
        last_act()
    }

    fn spawn(&self, socket: BorrowedFd<'_>, inode: u64) -> io::Result<ReceiveThread> {
        let socket = socket.try_clone_to_owned()?;
        let destination = self.destination.clone();
        let stop = Arc::new(AtomicBool::new(false));
        let is_stopped = stop.clone();
        let handle = thread::Builder::new().name("receive".into()).spawn(move || {
            let Ok(mut socket) = BatchSocket::new(socket.into()) else { return };
            let mut intakes = Intakes::default();
            let mut receive = |socket: &mut BatchSocket| {
                let destination = destination.read();
                socket.receive(|batch, arrived| destination.take(&mut intakes, batch, arrived))
            };
            while !is_stopped.load(Ordering::Relaxed) {
                let received = receive(&mut socket);
                socket.wait(received);
            }
            for _ in 0..LAST_BATCHES {
                if receive(&mut socket) < BATCH {
                    break;
                }
            }
        })?;
        Ok(ReceiveThread { inode, stop, handle })
    }
}

impl Destination {
    fn take(&self, intakes: &mut Intakes, batch: Batch<'_, '_>, arrived: Instant) {
        match self {
            Self::Spool(spool) => spool.append(batch, arrived),
            Self::Relay { relay, clock } => relay.receive(&mut intakes.relay, batch, clock.time_at(arrived)),
            Self::Meters { ingest, clock, since } => {
                let arrived = clock.time_at(arrived).max(*since);
                let intake = intakes.meters.get_or_insert_with(|| ingest.intake());
                intake.refresh();
                for (from, datagram) in batch {
                    intake.add(from.ip(), Transport::Udp { port: from.port() }, datagram, arrived);
                }
                intake.flush(arrived);
            }
        }
    }
}
