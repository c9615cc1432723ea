//! From what the store holds to a running engine.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use types::{Books, Now, Octets, SessionId, SessionIds, StopReason, Time, reserve_for};

use super::access::Access;
use super::answers::Answers;
use super::binding::{Binding, State, Stop};
use super::chores::Chores;
use super::deadlines::Deadlines;
use super::engine::classifier;
use super::journal::{Change, Head, Journal, Memory};
use super::sources::{SavedSources, Sources};
use super::table::{Slot, Table};
use super::traffic::Surveying;
use super::usage::Draining;
use super::{Damaged, Engine, Settings};
use crate::meter::{Hands, Meters};
use crate::outbox::{Editions, Nas, Outbox, Seq, Stored};

/// No setting allows more bindings, so a higher slot is damage.
const MAX_SLOT: u32 = 100_000_000;

/// Takes the head and then the journal's rows, in order.
pub struct Restorer {
    /// `None` in a new state directory.
    pub(super) head: Option<Head>,
    next_row: u64,
    bytes: u64,
    pub(super) slots: Vec<Option<Binding>>,
    identities: HashSet<Arc<Nas>>,
    sources: SavedSources,
    editions: Editions,
    memory: Memory,
}

/// What a sound state holds.
#[derive(Debug)]
pub struct Audit {
    pub bindings: usize,
    pub backlog: u64,
    pub books: Books,
    pub last_commit: Option<Now>,
}

impl Restorer {
    pub fn new(head: Option<&[u8]>) -> Result<Self, Damaged> {
        let head: Option<Head> = head
            .map(postcard::from_bytes)
            .transpose()
            .map_err(|error| Damaged(format!("its head is unreadable: {error}")))?;
        Ok(Self { next_row: head.as_ref().map_or(0, |head| head.first_row), head, ..Self::empty() })
    }

    pub fn empty() -> Self {
        Self {
            head: None,
            next_row: 0,
            bytes: 0,
            slots: Vec::new(),
            identities: HashSet::default(),
            sources: SavedSources::default(),
            editions: Editions::default(),
            memory: Memory::default(),
        }
    }

    pub fn apply(&mut self, number: u64, mut row: &[u8]) -> Result<(), Damaged> {
        if number != self.next_row || self.head.is_none() {
            return Err(Damaged(format!("the journal has row {number} where row {} belongs", self.next_row)));
        }
        self.next_row += 1;
        self.bytes += row.len() as u64;
        let mut clock = Time::ZERO;
        while !row.is_empty() {
            let change;
            (change, row) = postcard::take_from_bytes(row)
                .map_err(|error| Damaged(format!("row {number} of the journal is unreadable: {error}")))?;
            match change {
                Change::Bound(Slot(MAX_SLOT..), _) => {
                    return Err(Damaged(format!("row {number} of the journal has an impossible slot")));
                }
                Change::Clock(time) => clock = time,
                change => self.apply_change(change, clock),
            }
        }
        Ok(())
    }

    /// Whether the state is that of a shadow run; `None` if it is new.
    pub fn is_shadow(&self) -> Option<bool> {
        self.head.as_ref().map(|head| head.is_shadow)
    }

    /// Checks that the journal is all there, and that the outbox has `records`.
    pub fn check_complete(&self, records: u64) -> Result<(), Damaged> {
        let (next_row, backlog) = self.head.as_ref().map_or((0, 0), |head| (head.next_row, head.backlog));
        if self.next_row != next_row {
            return Err(Damaged(format!(
                "the journal ends before row {}, and should before row {next_row}",
                self.next_row
            )));
        }
        if records != backlog {
            return Err(Damaged(format!("the outbox has {records} records, and should have {backlog}")));
        }
        Ok(())
    }

    /// Adds up what the sessions and the outbox's `records` hold, and holds that against the books.
    pub fn audit<E: From<Damaged>>(&self, records: impl Iterator<Item = Result<Stored, E>>) -> Result<Audit, E> {
        let holding = || self.slots.iter().flatten().filter(|binding| binding.state.has_session_id());
        let live: HashSet<_> = holding().map(|binding| binding.session.id).collect();
        let mut pending: Octets =
            holding().map(|held| held.session.usage.octets() - held.session.confirmed.into()).sum();
        let mut backlog = 0;
        for stored in records {
            pending += stored?
                .record
                .report()
                .filter(|report| !live.contains(&report.id))
                .map_or(Octets(0), |report| report.unconfirmed());
            backlog += 1;
        }
        self.check_complete(backlog)?;
        let books = self.head.as_ref().map(|head| head.books.clone()).unwrap_or_default();
        if !books.are_balanced() || books.pending != pending {
            return Err(Damaged(format!(
                "the books do not add up: sessions and outbox hold {} octets, against {books:?}",
                pending.0
            ))
            .into());
        }
        Ok(Audit {
            bindings: self.slots.iter().flatten().count(),
            backlog,
            books,
            last_commit: self.head.as_ref().map(|head| head.now),
        })
    }

    /// For a standby that becomes active. Its sessions go on, with no Stop and no Accounting-On, unless the last node
    /// had begun to shut down.
    pub fn take_over(self, settings: Settings, unix_millis: u64, seed: [u64; 4]) -> Engine {
        let before = self.head.as_ref().filter(|head| !head.is_shutting_down).map(|head| head.server);
        let mut engine = self.finish(settings, unix_millis, seed);
        if let Some(server) = before {
            engine.chores.start_all();
            engine.outbox.go_on_with(server, engine.now.time);
        }
        engine
    }

    /// `seed` must be secret and never the same twice: session ids and Access-Request authenticators come from it.
    pub fn finish(self, settings: Settings, unix_millis: u64, seed: [u64; 4]) -> Engine {
        let first = Now { time: Time::from_millis(unix_millis), unix_millis };
        let born = Head {
            now: first,
            born: first.time,
            forgotten: first.time,
            forgotten_sessions: first.time,
            next_seq: Seq(1),
            ..Head::default()
        };
        let head = Head { is_shadow: settings.is_shadow, ..self.head.unwrap_or(born) };
        let (stopped, now) = (head.now.time, head.now.resumed(unix_millis));
        let outbox = Outbox::new(settings.outbox.clone(), self.editions, head.next_seq, head.backlog, seed[1]);
        let mut engine = Engine {
            diary: Default::default(),
            now,
            meters: Meters::new(settings.meter_size),
            classifier: classifier(&settings),
            sources: Sources::new(self.sources, &settings, outbox.editions().present(), stopped, now.time),
            table: Table::new(settings.meter_size, self.slots, seed[1]),
            ids: SessionIds::new(seed[0]),
            outbox,
            access: Access::new(&settings.outbox.servers, u128::from(seed[2]) << 64 | u128::from(seed[3]), now.time),
            answers: Answers::default(),
            deadlines: Deadlines::new(now.time),
            chores: Chores::default(),
            draining: Draining::default(),
            surveying: Surveying::new(now),
            head,
            memory: self.memory,
            journal: Journal::default(),
            next_tick: now.time,
            settings,
        };
        (engine.journal.started, engine.journal.bytes, engine.journal.sources_changed) = (now.time, self.bytes, true);
        engine.resume(stopped);
        engine
    }

    /// A change to a binding that is not there precedes the snapshot's copy of it.
    fn apply_change(&mut self, change: Change<'_>, clock: Time) {
        let memory = &mut self.memory;
        match change {
            Change::Counters { slot, usage, confirmed, waiting, idle, via } => {
                if let Some(Some(binding)) = self.slots.get_mut(slot.0 as usize) {
                    (binding.session.usage, binding.session.confirmed, binding.session.waiting) =
                        (usage, confirmed, waiting);
                    (binding.last_active, binding.via) = (clock - Duration::from_millis(idle.saturating_mul(100)), via);
                }
            }
            Change::Group(slot, group, usage) => {
                if let Some(Some(Binding { session, .. })) = self.slots.get_mut(slot.0 as usize) {
                    session.groups.add(group, usage.growth_over(session.groups.get(group)));
                }
            }
            Change::Bound(Slot(index), binding) => {
                let mut binding = binding.into_owned();
                match self.identities.get(&binding.session.nas) {
                    Some(shared) => binding.session.nas = shared.clone(),
                    None => _ = self.identities.insert(binding.session.nas.clone()),
                }
                reserve_for(&mut self.slots, 1);
                self.slots.resize_with(self.slots.len().max(index as usize + 1), || None);
                self.slots[index as usize] = Some(binding);
            }
            Change::Unbound(slot) => _ = self.slots.get_mut(slot.0 as usize).map(Option::take),
            Change::Clock(_) => {}
            Change::Sources(names) => self.sources.names = names,
            Change::SourceAddresses(addresses) => self.sources.addresses = addresses,
            Change::Dialects(editions) => self.editions = editions.into_owned(),
            Change::Tenures(prefix, at, tenures) => {
                memory.tenures.put_saved(prefix, tenures.into_owned(), at);
                memory.held.insert(prefix, ());
            }
            Change::Baseline(key, at, baseline) => memory.baselines.put_saved(key, baseline, at),
            Change::Ended(key, at, ended) => memory.ended.put_saved(key, ended.into_owned(), at),
            Change::Totals(key, at, totals) => memory.totals.put_saved(key, totals.into_owned(), at),
            Change::Batch(key, at, checksum) => memory.batches.put_saved(key, checksum, at),
            Change::Router(address, at, router) => memory.routers.put_saved(address, router.into_owned(), at),
            Change::Exporter(address, at, packed) => memory.exporters.put_saved(address, packed.into_owned(), at),
        }
    }
}

impl Engine {
    /// Rebuilds what is not stored, and begins: the backlog, a Stop for each open session, On, new Starts.
    fn resume(&mut self, stopped: Time) {
        self.warn_of_removed_sources();
        self.configure_meters();
        self.configure_survey();
        self.plan_cut();
        self.forget_old();
        for (prefix, tenures) in self.memory.tenures.iter() {
            let since = tenures.last().map_or(stopped, |tenure| tenure.until);
            self.meters.lock().hand_over(*prefix, Hands { holder: None, since, contested: true });
        }
        if self.settings.accounting.on_off {
            self.chores.roll_over_all(Stop::new(StopReason::SourceReboot, stopped));
        } else {
            self.chores.start_all();
        }
        self.chores.review_all();
        for slot in (0..self.table.end()).map(Slot) {
            self.warm_from(slot);
            let Some(&Binding { state, via, .. }) = self.table.get(slot) else { continue };
            self.sources.reroute(None, via);
            if state.has_session_id() && self.table[slot].session.id == SessionId::default() {
                // Its last session was abandoned.
                self.prepare_session(slot, state);
            }
            match state {
                State::Closing => self.schedule(slot),
                _ => self.take_addresses_back(slot),
            }
            if self.expiry(&self.table[slot]).is_some_and(|expiry| expiry <= self.now.time) {
                // Its NAS could not be heard meanwhile, or the clock was set forward.
                self.table.count(slot).last_active = self.now.time;
            }
            if state == State::Authorizing {
                self.ask(slot, StopReason::Callback, false);
            }
        }
    }
}
