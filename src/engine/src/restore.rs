//! From what the store holds to the parts of an engine, with the checks that show damage.

use format::state::{Change, Manifest};
use format::{Damaged, Storable};
use jiff::Timestamp;
use types::{Books, MeterKey, Name, Now, Octets, Prefix, RatingGroup, SourceId, Stamp, Time, Unbilled};

use crate::back_billing::{ClaimView, UnbilledView, time_range, unbilled_page};
use crate::commits::Commit;
use crate::engine::{Engine, Restored};
use crate::gaps::{GapCause, GapView};
use crate::journal::Row;
use crate::ledger::{books_from, stored_books};
use crate::nas::{NasId, SessionKey};
use crate::outbox::{Kind, Seq, StoredRecord, Writes};
use crate::session::SessionHistory;
use crate::settings::Settings;
use crate::start::{Start, StartKind};

/// Takes the manifest and then the journal's rows, in order.
#[derive(Default)]
pub struct Restorer {
    /// `None` for a new state.
    manifest: Option<Manifest>,
    next_row: u64,
    parts: Restored,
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
    pub fn new(manifest: Option<&[u8]>) -> Result<Self, Damaged> {
        let Some(manifest) = manifest else { return Ok(Self::default()) };
        let read = || {
            let manifest = Manifest::decode(manifest)?;
            let books = books_from(&manifest.books)?;
            let periods = Storable::from_stored(manifest.periods.clone())?;
            let parts =
                Restored { books, history: SessionHistory::restore(&manifest)?, periods, ..Restored::default() };
            Ok(Self { next_row: manifest.journal.first_row, manifest: Some(manifest), parts })
        };
        read().map_err(|Damaged(cause)| Damaged(format!("its manifest is unreadable: {cause}")))
    }

    pub fn apply(&mut self, number: u64, row: &[u8]) -> Result<(), Damaged> {
        if number != self.next_row || self.manifest.is_none() {
            return Err(Damaged(format!("the journal has row {number} where row {} belongs", self.next_row)));
        }
        self.next_row += 1;
        self.parts.journal_bytes += row.len() as u64;
        let mut clock = Time::ZERO;
        for change in format::decode_all(row) {
            let applied = change.and_then(|change| self.apply_change(change, &mut clock));
            applied.map_err(|cause| Damaged(format!("row {number} of the journal is unreadable: {cause}")))?;
        }
        Ok(())
    }

    pub fn is_new(&self) -> bool {
        self.manifest.is_none()
    }

    /// Whether the state is that of a shadow run; `None` if it is new.
    pub fn is_shadow(&self) -> Option<bool> {
        self.manifest.as_ref().map(|manifest| manifest.is_shadow)
    }

    /// Checks that the journal is all there and agrees with itself, and that the outbox has `records`.
    pub fn check_complete(&self, records: u64) -> Result<(), Damaged> {
        let next_row = self.manifest.as_ref().map_or(0, |manifest| manifest.journal.next_row);
        let backlog = self.manifest.as_ref().map_or(0, |manifest| manifest.backlog);
        if self.next_row != next_row {
            let found = self.next_row;
            return Err(Damaged(format!("the journal ends before row {found}, and should before row {next_row}")));
        }
        if records != backlog {
            return Err(Damaged(format!("the outbox has {records} records, and should have {backlog}")));
        }
        for (key, slot) in self.parts.nas.bindings() {
            let binding = self.parts.bindings.get(slot).filter(|binding| !binding.is_closing());
            if binding.and_then(|binding| binding.nas()).is_none_or(|nas| nas.key() != *key) {
                return Err(Damaged(format!("the NAS session {} has no binding", key.id)));
            }
        }
        Ok(())
    }

    /// Adds up what the sessions and the outbox's `records` hold, and holds that against the books.
    ///
    /// Books that do not balance are no damage: they are the true record of usage that went missing while it ran.
    pub fn audit<E: From<Damaged>>(&self, records: impl Iterator<Item = Result<StoredRecord, E>>) -> Result<Audit, E> {
        let mut pending = self.parts.bindings.pending();
        let mut backlog = 0;
        for stored in records {
            pending += stored?.record.pending();
            backlog += 1;
        }
        self.check_complete(backlog)?;
        if self.parts.books.pending != pending {
            let Octets(held) = pending;
            let Octets(booked) = self.parts.books.pending;
            let cause =
                format!("the books do not add up: sessions and outbox hold {held} octets, and should hold {booked}");
            return Err(Damaged(cause).into());
        }
        let last_commit = self.manifest.as_ref().map(|manifest| manifest.now.into());
        Ok(Audit { bindings: self.parts.bindings.len(), backlog, books: self.parts.books.clone(), last_commit })
    }

    /// The commit that makes a backup safe to run from, when billing may have heard more than the backup knows.
    ///
    /// Any record under an old session id could then lower a total at billing, but for a final Stop. So every open
    /// session is given up without one, and what billing had not confirmed is booked as unreported.
    pub fn abandon<E: From<Damaged>>(
        mut self,
        records: impl Iterator<Item = Result<(Seq, StoredRecord), E>>,
    ) -> Result<Option<Commit>, E> {
        let Some(mut manifest) = self.manifest else { return Ok(None) };
        let mut lost = self.parts.bindings.pending();
        let mut row = Row::default();
        self.parts.bindings.abandon_sessions(&mut row, Now::from(manifest.now).time);
        let mut outbox = Writes::default();
        for record in records {
            let (seq, StoredRecord { record, .. }) = record?;
            if record.kind().is_some_and(|kind| !matches!(kind, Kind::Stop { held: false, .. })) {
                lost += record.pending();
                outbox.records.push((seq, None));
            }
        }
        self.parts.books.write_off(Unbilled::Unreported, lost);
        manifest.books = stored_books(&self.parts.books, Octets(manifest.books.claimed));
        manifest.backlog -= outbox.records.len() as u64;
        let number = manifest.journal.next_row;
        manifest.journal.next_row += 1;
        Ok(Some(Commit {
            manifest: manifest.encode(),
            changes: Some((number, row.into_bytes())),
            first_row: manifest.journal.first_row,
            outbox,
            events: None,
            first_events: manifest.events.first,
            digest: Default::default(),
        }))
    }

    /// For a gateway that is not running. The time from its last commit to `down_until` is one more.
    pub fn gaps(mut self, down_until: Option<Stamp>) -> Vec<GapView> {
        if let Some((manifest, now)) = self.manifest.as_ref().zip(down_until) {
            self.parts.gaps.add(
                GapCause::Down,
                None,
                Now::from(manifest.now).stamp(Time::from_millis(manifest.metered_until)),
                now,
            );
        }
        let names = &self.parts.sources.names;
        self.parts.gaps.latest(usize::MAX, |source| names.get(usize::from(source.0)).cloned().unwrap_or_default())
    }

    /// Likewise.
    pub fn unbilled(&self, from: Option<Timestamp>, to: Option<Timestamp>) -> Vec<UnbilledView> {
        let now = self.manifest.as_ref().map(|manifest| manifest.now.into()).unwrap_or_default();
        let time = time_range(from, to, now);
        let page = |after| unbilled_page(&self.parts.unheld, &self.parts.ledger, &time, after, now);
        let pages = std::iter::successors(Some(page(None)), |(_, last)| last.map(|last| page(Some(last))));
        pages.flat_map(|(page, _)| page).collect()
    }

    pub fn claims(&self) -> Vec<ClaimView> {
        self.parts.back_bills.views()
    }

    pub fn finish(self, settings: Settings, start: Start) -> Engine {
        let unix_millis = start.unix_millis;
        let Some(manifest) = self.manifest else {
            let manifest = Manifest {
                now: format::Now { time: unix_millis, unix_millis },
                believed_unix_millis: unix_millis,
                metered_until: unix_millis,
                created: unix_millis,
                baselines_since: unix_millis,
                nas_sessions_since: unix_millis,
                next_seq: 1,
                ..Manifest::default()
            };
            return Engine::start(&manifest, self.parts, settings, Start { kind: StartKind::Cold, ..start });
        };
        let mut engine = Engine::start(&manifest, self.parts, settings, start);
        if !start.has_listened() {
            engine.note_downtime(&manifest);
        }
        engine
    }

    fn apply_change(&mut self, change: Change, clock: &mut Time) -> Result<(), Damaged> {
        let parts = &mut self.parts;
        let time = Time::from_millis;
        match change {
            Change::Clock(now) => *clock = time(now),
            Change::Counters(counters) => parts.bindings.set_counters(counters, *clock),
            Change::Growth(growth) => parts.bindings.grow(&growth, *clock)?,
            Change::LaterGrowth { since, growth } => parts.bindings.grow_extra(&growth, Some(time(since)), false)?,
            Change::FreeGrowth { since, growth } => parts.bindings.grow_extra(&growth, since.map(time), true)?,
            Change::Plan { user, plan } => parts.plans.restore(user.try_into()?, Storable::from_stored(plan)?),
            Change::DhcpClient { key, client } => {
                parts.dhcp_clients.restore(key.try_into()?, Storable::from_stored(client)?);
            }
            Change::Account { number, account } => parts.accounts.restore(number, account)?,
            Change::AccountGrowth(growth) => parts.accounts.restore_growth(&growth)?,
            Change::Unbilled { address, reason, at, usage } => {
                parts.ledger.restore((Prefix::from_stored(address)?, Unbilled::from_code(reason)?), usage, time(at))
            }
            Change::DroppedStop { session, user, at } => {
                parts.ledger.restore_dropped_stop(Storable::from_stored(session)?, user.try_into()?, time(at))
            }
            Change::BackBill { number, at, bill } => parts.back_bills.restore(number, bill, time(at))?,
            Change::Group { slot, group, usage } => parts.bindings.set_group(slot, RatingGroup(group), usage.into()),
            Change::Bound { slot, binding } => parts.bindings.bind(slot, *binding)?,
            Change::Unbound { slot } => parts.bindings.unbind(slot),
            Change::Sources(names) => parts.sources.names = names,
            Change::SourceAddresses(addresses) => parts.sources.addresses = addresses,
            Change::Dialects(editions) => parts.editions = editions.try_into()?,
            Change::PastAssignments { prefix, at, past } => {
                parts.past.restore(Prefix::from_stored(prefix)?, Storable::from_stored(past)?, time(at))
            }
            Change::Unheld { meter, at, is_added, sealed_until, usage } => {
                parts.unheld.restore(MeterKey::from_stored(meter)?, usage, is_added, time(sealed_until), time(at))?
            }
            Change::Gap { number, gap } => parts.gaps.restore(number, gap)?,
            Change::Nas { id, nas } => parts.nas.restore_nas(id, nas)?,
            Change::NasSession { nas, id, session } => {
                parts.nas.restore_open(SessionKey { id: id.try_into()?, nas: NasId::from_stored(nas)? }, session)?
            }
            Change::EndedNasSession { key, at, session } => parts.nas.restore_ended(key, session, time(at))?,
            Change::FlowBaseline { flow, at, baseline } => parts.counters.restore_flow(flow, baseline, time(at)),
            Change::AddressBaseline { source, prefix, at, baseline } => {
                parts.counters.restore_address((SourceId(source), Prefix::from_stored(prefix)?), baseline, time(at))
            }
            Change::Batch { source, id, at, checksum } => {
                parts.batches.restore((SourceId(source), Name::try_from(id)?), checksum, time(at))
            }
            Change::Templates { exporter, at, bytes } => parts.devices.restore_templates(exporter, bytes, time(at)),
            Change::Sequences { exporter, at, bytes } => parts.devices.restore_sequences(exporter, bytes, time(at)),
            Change::Router { exporter, at, router } => parts.devices.restore_router(exporter, router.into(), time(at)),
        }
        Ok(())
    }
}
