//! What billing has not yet acknowledged: its order, retries, pace and failover.
//!
//! The outbox is a numbered log of records. Its head is in memory ([`queue`]), and a longer backlog only on disk.
//! Whatever a record waits for has a lower number, so the head is all that sending ([`delivery`], [`failover`]) needs.

mod delivery;
mod dialect;
mod entry;
mod failover;
mod packet;
mod queue;
mod record;
mod replies;
mod server;
mod settings;
mod stored;
#[cfg(test)]
mod tests;
mod view;
mod window;

use std::collections::{BTreeSet, VecDeque};

pub use dialect::{Dialect, Editions, MAX_ADDED_BYTES, Piece};
use failover::Health;
pub use packet::{MAX_PASSED_ON_BYTES, MAX_PASSED_ON_COUNT};
use queue::Queue;
pub use queue::{Page, PageRequest, Writes};
use radius::client::Nonces;
pub use record::{Barrier, Body, Kind, NasIdentity, Record, Report, Seq, StoredRecord};
use server::Server;
pub use settings::{OutboxSettings, ServerSettings};
use tracing::{info, warn};
use types::{Octets, SessionId, Time, Unbilled};
pub use view::{OutboxCounts, RecordState, RecordView, Refused, ServerState, ServerView};

use crate::journal::Journaled;

/// Records that wait for a failing disk before new sessions are refused.
const MAX_UNWRITTEN: usize = 200_000;

pub struct Outbox {
    settings: OutboxSettings,
    editions: Editions,
    queue: Queue,
    /// The octets in sessions' last records, in memory or on disk, that billing has yet to confirm.
    pending: Octets,
    servers: Vec<Server>,
    /// The index of the server that records go to.
    current: usize,
    health: Health,
    /// When each record's try times out, or its next is due.
    timers: BTreeSet<(Time, Seq)>,
    /// Records answered, by any server. It tells whether billing was at work since a record was first tried.
    answers: u64,
    /// When something last hinted at an outage: a try from before then may have been lost to it.
    last_doubt: Time,
    /// As of the last timeout.
    now: Time,
    groups_lost: u64,
    barriers_dropped: u64,
    events: VecDeque<Event>,
    nonces: Nonces,
    rng: fastrand::Rng,
}

/// What is on disk at the start.
pub struct Backlog {
    /// Every record is numbered below this.
    pub next: Seq,
    pub records: u64,
    pub pending: Octets,
}

/// What the sessions above must learn.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Billing has taken a record of the session.
    Acknowledged { session: SessionId },
    /// Billing holds `total` octets for the session. `was_pending` of them were in its last record.
    Confirmed { session: SessionId, total: u64, was_pending: Octets },
    /// The session's Interim or Stop has left the outbox. If it was not the last, the next carries its octets again.
    Left { session: SessionId, seq: Seq },
    /// A session's last record has left without being acknowledged.
    Lost { reason: Unbilled, octets: Octets },
    /// Nothing waits for this Stop any longer: it is acknowledged or parked, and that is committed.
    StopSettled { seq: Seq },
    /// Records go to another server from now on.
    Switched,
    /// The session reached billing ahead of a barrier, which may yet close it there.
    Crossed { session: SessionId },
}

impl Outbox {
    pub fn new(
        settings: OutboxSettings,
        mut editions: Editions,
        backlog: Backlog,
        mut nonces: Nonces,
        seed: u64,
    ) -> Self {
        editions.publish(&settings.servers);
        Self {
            editions,
            queue: Queue::new(backlog.next, backlog.records, settings.records_in_memory),
            servers: settings.servers.iter().map(|server| Server::new(server, nonces.fork())).collect(),
            pending: backlog.pending,
            current: 0,
            health: Health::default(),
            timers: BTreeSet::new(),
            answers: 0,
            last_doubt: Time::ZERO,
            now: Time::ZERO,
            groups_lost: 0,
            barriers_dropped: 0,
            events: VecDeque::new(),
            nonces,
            rng: fastrand::Rng::with_seed(seed),
            settings,
        }
    }

    pub fn reconfigure(&mut self, settings: OutboxSettings) {
        self.queue.set_capacity(settings.records_in_memory);
        self.editions.publish(&settings.servers);
        if settings.servers != self.settings.servers {
            self.abandon_tries();
            let was = self.servers.get(self.current).map(|server| server.settings.address);
            let mut old = std::mem::take(&mut self.servers);
            let keep = |wanted: &ServerSettings| match old.iter().position(|old| old.settings.address == wanted.address)
            {
                Some(index) => old.swap_remove(index).reconfigured(wanted),
                None => Server::new(wanted, self.nonces.fork()),
            };
            self.servers = settings.servers.iter().map(keep).collect();
            let stays = self.servers.iter().position(|server| Some(server.settings.address) == was);
            self.current = stays.unwrap_or(0);
            self.health = Health::default();
            self.follow_ignored_classes();
            if let (None, Some(_), Some(first)) = (stays, was, self.servers.first()) {
                info!("the billing server in use left the settings; switching to {}", first.settings.address);
                self.events.push_back(Event::Switched);
            }
        }
        self.settings = settings;
    }

    /// Adds a record at the end of the log.
    pub fn push(&mut self, record: Record) -> Seq {
        self.pending += record.pending();
        self.queue.push(record, self.now)
    }

    /// Puts a newer record of the same session in the place of one that is still waiting, and is not its last.
    pub fn replace(&mut self, seq: Seq, record: Record) {
        self.pending += record.pending();
        let ends = record.kind().is_some_and(Kind::is_stop);
        self.queue.replace(seq, record, self.now);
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

    pub(crate) fn editions_table(&mut self) -> &mut dyn Journaled {
        &mut self.editions
    }

    pub fn pending(&self) -> Octets {
        self.pending
    }

    /// Whether a session may start. A Stop is never refused, so every session has a place for its own.
    pub fn has_capacity(&self, limit: u64) -> bool {
        if self.len() >= limit {
            warn!(
                "new sessions are refused: {limit} records wait for billing; repair billing, or raise limits.backlog"
            );
        }
        self.len() < limit && self.unwritten() < MAX_UNWRITTEN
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
