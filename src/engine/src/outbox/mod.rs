//! What billing has not yet acknowledged: its order, retries, pace and failover.
//!
//! The outbox is a numbered log of records. Its head is in memory ([`queue`]), and a longer backlog only on disk.
//! Whatever a record waits for has a lower number, so the head is all that sending ([`delivery`], [`failover`]) needs.

mod delivery;
mod dialect;
mod entry;
mod failover;
mod identifiers;
mod pace;
mod packet;
mod queue;
mod record;
mod replies;
mod server;
mod settings;
mod view;

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;

use bytes::Bytes;
pub use dialect::{Dialect, Editions, MAX_ADDED_BYTES, Piece};
use failover::Health;
pub use identifiers::{BadReply, Identifier, Identifiers};
pub use pace::{Pace, back_off, jittered};
pub use packet::MAX_PASSED_ON;
use queue::Queue;
pub use queue::{Page, PageRequest, Writes};
pub use record::{Barrier, Body, Kind, Nas, Record, Report, Seq, Stored};
use server::Server;
pub use settings::{ServerSettings, Settings};
use tracing::info;
use types::{Octets, SessionId, Time};
pub use view::{OutboxCounts, RecordState, RecordView, Refused, ServerState, ServerView};

pub struct Outbox {
    settings: Settings,
    editions: Editions,
    queue: Queue,
    servers: Vec<Server>,
    /// The index of the server that records go to.
    current: usize,
    health: Health,
    /// When each record's try times out, or its next is due.
    timers: BTreeSet<(Time, Seq)>,
    /// Records answered, by any server. It tells whether billing was at work since a record was first tried.
    answers: u64,
    groups_lost: u64,
    barriers_dropped: u64,
    events: VecDeque<Event>,
    rng: fastrand::Rng,
}

/// A datagram for one socket of the pool that talks to `to`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    pub to: SocketAddr,
    pub socket: u8,
    pub packet: Bytes,
}

/// What the sessions above must learn.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Billing has taken a record of the session.
    Acknowledged { session: SessionId },
    /// Billing holds `total` octets for the session, `growth` more than before.
    Confirmed { session: SessionId, total: u64, growth: Octets },
    /// The session's Interim or Stop has left the outbox, with `unconfirmed` octets if it was never acknowledged.
    Gone { session: SessionId, seq: Seq, unconfirmed: Octets, by_operator: bool },
    /// Nothing waits for this Stop any longer: it is acknowledged or parked, and that is committed.
    StopSettled { seq: Seq },
    /// Records go to another server from now on.
    Switched,
    /// The session reached billing ahead of a barrier, which may yet close it there.
    Crossed { session: SessionId },
}

impl Outbox {
    /// `backlog` records are on disk, all numbered below `next`.
    pub fn new(settings: Settings, mut editions: Editions, next: Seq, backlog: u64, seed: u64) -> Self {
        editions.publish(&settings.servers);
        Self {
            editions,
            queue: Queue::new(next, backlog, settings.records_in_memory),
            servers: settings.servers.iter().map(Server::new).collect(),
            current: 0,
            health: Health::default(),
            timers: BTreeSet::new(),
            answers: 0,
            groups_lost: 0,
            barriers_dropped: 0,
            events: VecDeque::new(),
            rng: fastrand::Rng::with_seed(seed),
            settings,
        }
    }

    pub fn reconfigure(&mut self, settings: Settings) {
        self.queue.set_capacity(settings.records_in_memory);
        self.editions.publish(&settings.servers);
        if settings.servers != self.settings.servers {
            self.abandon_tries();
            let was = self.servers.get(self.current).map(|server| server.settings.address);
            let mut old = std::mem::take(&mut self.servers);
            let keep = |wanted: &ServerSettings| match old.iter().position(|old| old.settings.address == wanted.address)
            {
                Some(index) => old.swap_remove(index).reconfigured(wanted),
                None => Server::new(wanted),
            };
            self.servers = settings.servers.iter().map(keep).collect();
            let stays = self.servers.iter().position(|server| Some(server.settings.address) == was);
            (self.current, self.health) = (stays.unwrap_or(0), Health::default());
            if let (None, Some(_), Some(first)) = (stays, was, self.servers.first()) {
                info!("the billing server in use left the settings; switching to {}", first.settings.address);
                self.events.push_back(Event::Switched);
            }
        }
        self.settings = settings;
    }

    /// Adds a record at the end of the log.
    pub fn push(&mut self, record: Record) -> Seq {
        self.queue.push(record)
    }

    /// Puts a newer record of the same session in the place of one that is still waiting.
    pub fn replace(&mut self, seq: Seq, record: Record) {
        let ends = record.kind().is_some_and(Kind::is_stop);
        self.queue.replace(seq, record);
        if ends {
            self.retry_now(seq);
        }
    }

    /// The changes that the next commit must hold. Until it is done, those records are not sent.
    pub fn poll_writes(&mut self) -> Writes {
        self.queue.poll_writes()
    }

    pub fn has_writes(&self) -> bool {
        self.queue.has_writes()
    }

    /// Changed records that no commit holds yet.
    pub fn unwritten(&self) -> usize {
        self.queue.unwritten()
    }

    /// `page` answers the request in the [`Writes`] that were committed.
    pub fn handle_committed(&mut self, page: Option<Page>) {
        self.events.extend(self.queue.handle_committed(page).into_iter().map(|seq| Event::StopSettled { seq }));
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn editions(&self) -> &Editions {
        &self.editions
    }

    pub fn next_seq(&self) -> Seq {
        self.queue.next
    }

    /// Records in memory and on disk, parked or not.
    pub fn len(&self) -> u64 {
        self.queue.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether nothing is left but parked records.
    pub fn is_drained(&self) -> bool {
        self.queue.is_drained()
    }

    /// Whether anything still waits for this record. Until the log is read in, that may be wrong on the safe side.
    pub fn is_unsettled(&self, seq: Seq) -> bool {
        self.queue.entries.get(&seq).map_or(self.tail().is_some_and(|tail| tail <= seq), |entry| !entry.released)
    }
}
