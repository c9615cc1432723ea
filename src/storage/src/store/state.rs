//! The engine's state in the rows of any back end: loading, committing, auditing and copying it.

use analytics::report;
use engine::{Audit, Commit, Damaged, Page, PageRequest, Restorer, Seq, StoredRecord};
use tracing::info;

use super::backend::{Backend, FORMAT, StateTable, Write};
use super::digest::pack_digest;
use super::{Events, Store, StoreError};
use crate::migration::{self, StateReader};

/// One instant of a state that another node may still commit to.
pub struct Preloaded {
    commits: u64,
    manifest: Option<Vec<u8>>,
    restorer: Restorer,
}

impl Preloaded {
    /// `None` for a state that must be upgraded first.
    pub fn read(rows: &mut impl Backend) -> Result<Option<Self>, StoreError> {
        rows.begin_snapshot()?;
        let manifest = rows.manifest()?;
        let restorer = (rows.format() == FORMAT).then(|| load(rows)).transpose()?;
        rows.end_snapshot()?;
        Ok(restorer.map(|restorer| Self { commits: rows.commits(), manifest, restorer }))
    }

    /// It takes the place of [`Store::load`], which it calls if there has been a commit since.
    pub fn or_load(self, store: &mut impl Backend) -> Result<Restorer, StoreError> {
        if store.manifest()? == self.manifest && store.commits() == self.commits {
            return Ok(self.restorer);
        }
        drop(self);
        store.load()
    }
}

impl<R: Backend> Store for R {
    fn load(&mut self) -> Result<Restorer, StoreError> {
        self.manifest()?;
        let stored_format = self.format();
        if stored_format == FORMAT {
            return load(self);
        }
        // The result is read back before it is kept, so a state that cannot be converted stays as it was.
        self.begin_upgrade()?;
        let loaded = migration::rewrite(self).and_then(|()| load(self));
        let ended = self.end_upgrade(loaded.is_ok());
        let restorer = loaded?;
        ended?;
        info!("the state was upgraded from format {stored_format} to {FORMAT}; earlier releases can no longer open it");
        Ok(restorer)
    }

    fn commit(&mut self, commit: &Commit) -> Result<Option<Page>, StoreError> {
        write_commit(self, commit)?;
        commit.outbox.read.map(|request| self.read_outbox(request)).transpose()
    }
}

impl<R: Backend> Events for R {
    fn read(&mut self, from: u64, bytes: u64) -> Result<Vec<report::EventRow>, StoreError> {
        let mut page = Vec::new();
        self.scan(StateTable::Events, from, &mut |number, data| {
            page.push(decode_events(number, data)?);
            Ok(number + data.len() as u64 - from < bytes)
        })?;
        Ok(page)
    }
}

pub fn audit(rows: &mut (impl Backend + ?Sized)) -> Result<Audit, StoreError> {
    rows.begin_snapshot()?;
    let mut reader = StateReader::new(rows)?;
    let restorer = read_journal(&mut reader)?;
    reader.scan(StateTable::Events, 0, &mut |number, data| decode_events(number, data).map(|_| true))?;
    let audit = restorer.audit(records(reader).map(|record| record.map(|(_, stored)| stored)))?;
    rows.end_snapshot()?;
    Ok(audit)
}

/// The state without its outbox, and without changing it.
pub fn peek(rows: &mut (impl Backend + ?Sized)) -> Result<Restorer, StoreError> {
    rows.begin_snapshot()?;
    let restorer = read_journal(&mut StateReader::new(rows)?)?;
    rows.end_snapshot()?;
    Ok(restorer)
}

pub fn abandon_sessions(rows: &mut (impl Backend + ?Sized)) -> Result<(), StoreError> {
    let mut reader = StateReader::new(rows)?;
    match read_journal(&mut reader)?.abandon(records(reader))? {
        Some(commit) => write_commit(rows, &commit),
        None => Ok(()),
    }
}

pub fn read_outbox(rows: &mut (impl Backend + ?Sized), request: PageRequest) -> Result<Page, StoreError> {
    let mut page = Page::default();
    let mut bytes = 0;
    rows.scan(StateTable::Outbox, request.from.0, &mut |number, data| {
        page.more = page.records.len() >= request.records || bytes >= request.bytes;
        if !page.more {
            page.records.push((Seq(number), decode_record(number, data)?));
            bytes += data.len();
        }
        Ok(!page.more)
    })?;
    Ok(page)
}

/// Copies one instant of the state into a store that is empty. The copy has the present format.
pub fn copy(source: &mut dyn Backend, target: &mut dyn Backend) -> Result<(), StoreError> {
    source.begin_snapshot()?;
    let mut reader = StateReader::new(source)?;
    if let Some(manifest) = reader.manifest.take() {
        let manifest = (reader.commits(), manifest.as_slice());
        target.write(&Write { manifest, ..Write::default() })?;
        for table in [StateTable::Journal, StateTable::Outbox, StateTable::Events] {
            let mut next = 0;
            while let chunk @ [_, ..] = &reader.chunk(table, &mut next)?[..] {
                target.write(&Write::of_chunk(manifest, table, chunk))?;
            }
        }
    }
    source.end_snapshot()
}

/// Each record is decoded now, because one that fails later would stop all commits of a running gateway.
fn load(rows: &mut impl Backend) -> Result<Restorer, StoreError> {
    let mut reader = StateReader::new(rows)?;
    let restorer = read_journal(&mut reader)?;
    let mut records = 0;
    reader.scan(StateTable::Outbox, 0, &mut |number, data| {
        decode_record(number, data)?;
        records += 1;
        Ok(true)
    })?;
    restorer.check_complete(records)?;
    Ok(restorer)
}

fn write_commit(rows: &mut (impl Backend + ?Sized), commit: &Commit) -> Result<(), StoreError> {
    let commits = rows.commits() + 1;
    let digest = pack_digest(&commit.digest);
    let mut write = Write {
        manifest: (commits, &commit.manifest),
        first_row: commit.first_row,
        first_events: commit.first_events,
        ..Write::default()
    };
    if let Some((number, data)) = &commit.changes {
        write.rows.push((StateTable::Journal, *number, data));
    }
    if let Some((number, data)) = &commit.events {
        write.rows.push((StateTable::Events, *number, data));
    }
    if !commit.digest.named.is_empty() {
        write.rows.push((StateTable::Digests, commits, &digest));
    }
    for (Seq(number), record) in &commit.outbox.records {
        match record {
            Some(data) => write.rows.push((StateTable::Outbox, *number, data)),
            None => write.finished.push(*number),
        }
    }
    rows.write(&write)
}

fn read_journal(reader: &mut StateReader<'_, impl Backend + ?Sized>) -> Result<Restorer, StoreError> {
    let mut restorer = Restorer::new(reader.manifest.as_deref())?;
    reader.scan(StateTable::Journal, 0, &mut |number, data| {
        restorer.apply(number, data)?;
        Ok(true)
    })?;
    Ok(restorer)
}

fn records(
    mut reader: StateReader<'_, impl Backend + ?Sized>,
) -> impl Iterator<Item = Result<(Seq, StoredRecord), StoreError>> {
    let mut next = 0;
    let mut chunk = Vec::new().into_iter();
    std::iter::from_fn(move || {
        if chunk.len() == 0 {
            match reader.chunk(StateTable::Outbox, &mut next) {
                Ok(rows) => chunk = rows.into_iter(),
                Err(error) => return Some(Err(error)),
            }
        }
        let (number, data) = chunk.next()?;
        Some(decode_record(number, &data).map(|record| (Seq(number), record)))
    })
}

fn decode_record(number: u64, data: &[u8]) -> Result<StoredRecord, StoreError> {
    Ok(StoredRecord::decode(data)
        .map_err(|error| Damaged(format!("row {number} of the outbox is unreadable: {error}")))?)
}

fn decode_events(number: u64, data: &[u8]) -> Result<report::EventRow, StoreError> {
    let unreadable = |error| Damaged(format!("row {number} of the events is unreadable: {error}"));
    Ok(report::EventRow::decode(number, data).map_err(unreadable)?)
}
