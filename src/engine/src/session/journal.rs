//! What a commit holds, and when one is made.
//!
//! The journal is a series of packed rows of [`Change`]s. Each change gives a thing's whole new value, so a snapshot
//! is only the same changes for everything, spread over several commits; the rows before it can then go.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use analytics::traffic::Router;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use types::{Books, Name, Now, PrefixTable, RatingGroup, SourceId, Stamp, StopReason, Time, Usage};

use super::Engine;
use super::binding::Binding;
use super::counters::Totals;
use super::events::EventLog;
use super::hands::{MEMORY, Tenure};
use super::nas::Ended;
use super::recent::Recent;
use super::table::{Slot, Unsaved};
use super::usage::Baseline;
use crate::cluster::Digest;
use crate::outbox::{Editions, Page, Seq, Writes};

/// Records and acknowledgements that come within this time share a commit.
const GATHER: Duration = Duration::from_millis(5);
/// In a group each commit takes all the usage that there is, so they are fewer.
const GATHER_IN_GROUP: Duration = Duration::from_millis(100);
/// After a crash, sessions are stopped as of the last commit; so there is one at least this often.
const HEARTBEAT: Duration = Duration::from_secs(60);
/// Changed bindings that make a commit worthwhile in the middle of a round.
pub const MANY: usize = 16_384;
/// The same for bytes of events, or of changes to rating groups.
pub const MANY_BYTES: usize = 256 << 10;
/// A snapshot begins when the journal is this many times the size of the last, and at least this large.
const GROWTH: u64 = 2;
const SMALLEST: u64 = 4 << 20;
/// What one commit adds to a snapshot: bytes of bindings, or entries of a table.
const RESTATE_BYTES: usize = 512 << 10;
const RESTATE_ENTRIES: usize = 4096;

const BASELINE_LIFE: Duration = Duration::from_secs(86_400);
const TOTALS_LIFE: Duration = Duration::from_secs(35 * 86_400);
const BATCH_LIFE: Duration = Duration::from_secs(7 * 86_400);
const MAX_BATCHES: usize = 1_000_000;
const MAX_EXPORTERS: usize = 16_384;

/// One atomic write to the store.
#[derive(Debug)]
pub struct Commit {
    pub head: Vec<u8>,
    /// A new row of the journal, with its number.
    pub changes: Option<(u64, Vec<u8>)>,
    /// The journal's rows below this are no longer needed.
    pub first_row: u64,
    pub outbox: Writes,
    /// A new row of the log of events, with its number.
    pub events: Option<(u64, Vec<u8>)>,
    /// The events' rows below this are no longer needed.
    pub first_events: u64,
    /// In a group, the datagrams whose usage it holds.
    pub digest: Digest,
}

/// Commits are numbered from 1 in each run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommitNumber(u64);

/// Stored state that cannot be what was written.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Damaged(pub String);

/// The small part of the state, which every commit writes whole. Its fields and their order are stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Head {
    pub now: Now,
    /// When this state directory was first used, and since when no baseline or ended NAS session has been forgotten.
    pub born: Time,
    pub forgotten: Time,
    pub forgotten_sessions: Time,
    pub books: Books,
    pub stops: [u64; StopReason::ALL.len()],
    /// The latest Event-Timestamps of a barrier and of a Start.
    pub barrier_stamp: Stamp,
    pub start_stamp: Stamp,
    pub next_seq: Seq,
    pub backlog: u64,
    pub first_row: u64,
    pub next_row: u64,
    pub snapshot_bytes: u64,
    pub events: EventLog,
    /// Its records went to a file, and must never reach billing.
    pub is_shadow: bool,
    /// For a node that takes over: the billing server in use, and whether a shutdown has begun.
    pub server: Option<SocketAddr>,
    pub is_shutting_down: bool,
}

/// New kinds go at the end; the order is stored.
#[derive(Serialize, Deserialize)]
pub enum Change<'a> {
    Counters {
        slot: Slot,
        usage: Usage,
        confirmed: u64,
        waiting: Seq,
        idle: u64,
        via: Option<SourceId>,
    },
    Group(Slot, RatingGroup, Usage),
    Bound(Slot, Cow<'a, Binding>),
    Unbound(Slot),
    /// Each row begins with it. `idle` counts tenths of a second back from here.
    Clock(Time),
    Sources(Vec<String>),
    Tenures(IpNet, Time, Cow<'a, [Tenure]>),
    Baseline(u128, Time, Baseline),
    Ended((SourceId, Name), Time, Cow<'a, Ended>),
    Totals((SourceId, IpNet), Time, Cow<'a, Totals>),
    Batch((SourceId, Name), Time, u32),
    Exporter(IpAddr, Time, Cow<'a, [u8]>),
    Dialects(Cow<'a, Editions>),
    Router(IpAddr, Time, Cow<'a, Router>),
    /// In the order of `Sources`.
    SourceAddresses(Vec<Option<IpNet>>),
}

/// What keeps usage from being billed twice, or to the wrong subscriber, beyond the bindings themselves.
#[derive(Default)]
pub struct Memory {
    pub tenures: Recent<IpNet, Vec<Tenure>>,
    /// The keys of `tenures`, for look-up by address.
    pub held: PrefixTable<()>,
    pub baselines: Recent<u128, Baseline>,
    pub ended: Recent<(SourceId, Name), Ended>,
    pub totals: Recent<(SourceId, IpNet), Totals>,
    /// Counter batches by id, each with a checksum of its content.
    pub batches: Recent<(SourceId, Name), u32>,
    /// Templates and sampling rates, as the flow decoder packs them.
    pub exporters: Recent<IpAddr, Vec<u8>>,
    pub routers: Recent<IpAddr, Router>,
}

#[derive(Default)]
pub struct Journal {
    pub started: Time,
    pub committed: CommitNumber,
    in_flight: bool,
    /// Somebody waits for the next commit.
    awaited: bool,
    /// A round of the meters has passed since the last commit.
    pub usage_due: bool,
    pub sources_changed: bool,
    /// They go first in the next row, so that a later change to the whole binding overrides them.
    pub groups: Row,
    /// Since this start.
    pub snapshots: u64,
    /// The books as of the last commit.
    books: Books,
    /// The size of the journal's rows.
    pub bytes: u64,
    snapshot: Option<Snapshot>,
    /// Packed events that no commit holds.
    pub events: Vec<u8>,
    pub next_cut: Option<Stamp>,
}

struct Snapshot {
    first_row: u64,
    next_slot: u32,
    /// The size of the rows since `first_row`, and of the snapshot's own part in them.
    bytes: u64,
    restated: u64,
}

impl Engine {
    /// The commit that holds everything so far. It is made without delay.
    pub fn commit_soon(&mut self) -> CommitNumber {
        self.journal.awaited = true;
        CommitNumber(self.journal.committed.0 + 1 + u64::from(self.journal.in_flight))
    }

    pub fn committed(&self) -> CommitNumber {
        self.journal.committed
    }

    pub fn unsaved_bindings(&self) -> usize {
        self.table.unsaved()
    }

    pub fn is_commit_due(&self) -> bool {
        self.commit_deadline().is_some_and(|deadline| deadline <= self.now.time)
    }

    /// There is one commit at a time. One that fails must be tried again until it succeeds.
    pub fn poll_commit(&mut self) -> Option<Commit> {
        self.is_commit_due().then_some(())?;
        (self.head.server, self.head.is_shutting_down) = (self.outbox.server_in_use(), self.chores.is_shutting_down());
        if self.journal.snapshot.is_none() && self.journal.bytes > SMALLEST.max(GROWTH * self.head.snapshot_bytes) {
            self.begin_snapshot();
        }
        let changes = self.pack_changes().map(|changes| (self.head.next_row, changes));
        if let Some((_, changes)) = &changes {
            self.head.next_row += 1;
            self.journal.bytes += changes.len() as u64;
            self.journal.snapshot.iter_mut().for_each(|snapshot| snapshot.bytes += changes.len() as u64);
        }
        let is_complete =
            |snapshot: &mut Snapshot| snapshot.next_slot >= self.table.end() && !self.memory.is_restating();
        if let Some(snapshot) = self.journal.snapshot.take_if(is_complete) {
            (self.head.first_row, self.head.snapshot_bytes, self.journal.bytes) =
                (snapshot.first_row, snapshot.restated, snapshot.bytes);
            self.journal.snapshots += 1;
        }
        let events = (!self.journal.events.is_empty()).then(|| {
            let mut row = postcard::to_stdvec(&self.now.stamp(self.now.time)).expect("a stamp encodes");
            row.extend(std::mem::take(&mut self.journal.events));
            (self.head.events.next, row)
        });
        self.head.events.next += events.as_ref().map_or(0, |(_, row)| row.len() as u64);
        (self.head.now, self.head.next_seq, self.head.backlog) = (self.now, self.outbox.next_seq(), self.outbox.len());
        let journal = &mut self.journal;
        (journal.in_flight, journal.awaited, journal.usage_due, journal.books) =
            (true, false, false, self.head.books.clone());
        let head = postcard::to_stdvec(&self.head).expect("the head encodes");
        let (first_row, first_events) = (self.head.first_row, self.head.events.first);
        Some(Commit {
            head,
            changes,
            first_row,
            outbox: self.outbox.poll_writes(),
            events,
            first_events,
            digest: Digest::default(),
        })
    }

    /// `page` is what the commit asked to have read.
    pub fn handle_committed(&mut self, page: Option<Page>) {
        (self.journal.in_flight, self.journal.committed) = (false, CommitNumber(self.journal.committed.0 + 1));
        let read_in = page.is_some();
        self.outbox.handle_committed(page);
        self.follow_outbox();
        if read_in {
            let delay = self.settings.accounting.auth_sync_delay;
            self.access.review_stops(|seq| self.outbox.is_unsettled(seq), delay, self.now.time);
        }
    }

    /// Keeps an exporter's templates for the next start.
    pub fn save_exporter(&mut self, address: IpAddr, packed: Vec<u8>) {
        self.memory.exporters.put(address, packed, self.now.time);
    }

    pub fn saved_exporters(&self) -> impl Iterator<Item = (IpAddr, &[u8])> {
        self.memory.exporters.iter().map(|(address, packed)| (*address, packed.as_slice()))
    }

    pub(super) fn commit_deadline(&self) -> Option<Time> {
        let (journal, last) = (&self.journal, self.head.now.time);
        let round_is_over = journal.usage_due && !self.is_draining() && self.has_unsaved_usage();
        if journal.in_flight {
            None
        } else if journal.awaited
            || round_is_over
            || self.table.unsaved() >= MANY
            || journal.groups.0.len() >= MANY_BYTES
            || journal.events.len() >= MANY_BYTES
        {
            Some(self.now.time)
        } else if self.outbox.has_writes() || journal.snapshot.is_some() {
            let is_worth_waiting = self.settings.is_in_group && self.outbox.unwritten() < super::chores::CHUNK;
            Some(last + if is_worth_waiting { GATHER_IN_GROUP } else { GATHER })
        } else {
            (self.table.len() > 0).then(|| last + HEARTBEAT)
        }
    }

    pub(super) fn has_unsaved_usage(&self) -> bool {
        self.table.unsaved() > 0
            || self.journal.books != self.head.books
            || self.memory.has_unsaved()
            || self.journal.sources_changed
            || !self.journal.events.is_empty()
    }

    pub(super) fn forget_old(&mut self) {
        let (memory, now, limits) = (&mut self.memory, self.now.time, self.settings.limits);
        let keep = MEMORY.max(self.settings.accounting.late_flow_wait);
        while let Some((prefix, _)) = memory.tenures.expire(now, keep, limits.sessions) {
            memory.held.remove(&prefix);
            self.meters.lock().forget(prefix);
            self.surveying.slices.packages().expire(prefix);
        }
        // What guards against billing twice ages only while the gateway runs: a clock that was set forward in between
        // looks like a long absence.
        let uptime = now.since(self.journal.started);
        let life = |life: Duration| if uptime < life { Duration::MAX } else { life };
        let baselines = memory.baselines.expire_all(now, life(BASELINE_LIFE), limits.baselines);
        let totals = memory.totals.expire_all(now, life(TOTALS_LIFE), limits.sessions);
        self.head.forgotten = self.head.forgotten.max(baselines.max(totals).unwrap_or_default());
        let sessions = memory.ended.expire_all(now, life(keep), limits.sessions);
        self.head.forgotten_sessions = self.head.forgotten_sessions.max(sessions.unwrap_or_default());
        memory.batches.expire_all(now, life(BATCH_LIFE), MAX_BATCHES);
        memory.exporters.expire_all(now, Duration::MAX, MAX_EXPORTERS);
        memory.routers.expire_all(now, Duration::MAX, MAX_EXPORTERS);
    }

    pub fn begin_snapshot(&mut self) {
        self.journal.snapshot = Some(Snapshot { first_row: self.head.next_row, next_slot: 0, bytes: 0, restated: 0 });
        self.journal.sources_changed = true;
        self.memory.begin_restating();
    }

    fn pack_changes(&mut self) -> Option<Vec<u8>> {
        let now = self.now.time;
        let mut row = Row(Vec::with_capacity(64 + 32 * self.table.unsaved()));
        row.push(&Change::Clock(now));
        let empty = row.0.len();
        if std::mem::take(&mut self.journal.sources_changed) {
            row.push(&Change::Sources(self.sources.names()));
            row.push(&Change::SourceAddresses(self.sources.addresses()));
            row.push(&Change::Dialects(Cow::Borrowed(self.outbox.editions())));
        }
        row.0.extend(std::mem::take(&mut self.journal.groups).0);
        self.table.save(|slot, binding, unsaved| {
            row.push(&match (binding, unsaved) {
                (None, _) => Change::Unbound(slot),
                (Some(binding @ Binding { session, .. }), Unsaved::Counters) => Change::Counters {
                    slot,
                    usage: session.usage,
                    confirmed: session.confirmed,
                    waiting: session.waiting,
                    idle: now.millis().saturating_sub(binding.last_active.millis()) / 100,
                    via: binding.via,
                },
                (Some(binding), _) => Change::Bound(slot, Cow::Borrowed(binding)),
            })
        });
        self.memory.save(0, &mut row);
        if let Some(snapshot) = &mut self.journal.snapshot {
            let before = row.0.len();
            while snapshot.next_slot < self.table.end() && row.0.len() < before + RESTATE_BYTES {
                let slot = Slot(snapshot.next_slot);
                self.table
                    .get(slot)
                    .into_iter()
                    .for_each(|binding| row.push(&Change::Bound(slot, Cow::Borrowed(binding))));
                snapshot.next_slot += 1;
            }
            self.memory.save(RESTATE_ENTRIES, &mut row);
            snapshot.restated += (row.0.len() - before) as u64;
        }
        (row.0.len() > empty).then_some(row.0)
    }
}

#[derive(Default)]
pub struct Row(pub Vec<u8>);

impl Row {
    pub fn push(&mut self, change: &Change<'_>) {
        self.0 = postcard::to_extend(change, std::mem::take(&mut self.0)).expect("a change encodes");
    }
}

impl Memory {
    fn has_unsaved(&self) -> bool {
        self.tenures.has_unsaved()
            || self.baselines.has_unsaved()
            || self.ended.has_unsaved()
            || self.totals.has_unsaved()
            || self.batches.has_unsaved()
            || self.exporters.has_unsaved()
            || self.routers.has_unsaved()
    }

    fn is_restating(&self) -> bool {
        self.tenures.is_restating()
            || self.baselines.is_restating()
            || self.ended.is_restating()
            || self.totals.is_restating()
            || self.batches.is_restating()
            || self.exporters.is_restating()
            || self.routers.is_restating()
    }

    fn begin_restating(&mut self) {
        self.tenures.begin_restating();
        self.baselines.begin_restating();
        self.ended.begin_restating();
        self.totals.begin_restating();
        self.batches.begin_restating();
        self.exporters.begin_restating();
        self.routers.begin_restating();
    }

    fn save(&mut self, restate: usize, row: &mut Row) {
        self.tenures.save(restate, |key, at, tenures| row.push(&Change::Tenures(*key, at, Cow::Borrowed(tenures))));
        self.baselines.save(restate, |key, at, baseline| row.push(&Change::Baseline(*key, at, *baseline)));
        self.ended.save(restate, |key, at, ended| row.push(&Change::Ended(key.clone(), at, Cow::Borrowed(ended))));
        self.totals.save(restate, |key, at, totals| row.push(&Change::Totals(*key, at, Cow::Borrowed(totals))));
        self.batches.save(restate, |key, at, checksum| row.push(&Change::Batch(key.clone(), at, *checksum)));
        self.exporters
            .save(restate.min(64), |key, at, packed| row.push(&Change::Exporter(*key, at, Cow::Borrowed(packed))));
        self.routers
            .save(restate.min(64), |key, at, router| row.push(&Change::Router(*key, at, Cow::Borrowed(router))));
    }
}
