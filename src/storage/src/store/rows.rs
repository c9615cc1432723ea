//! What a back end must do, which is to keep numbered rows; and a store made of that. Each row has a checksum of its
//! number and its content.

use analytics::report;
use engine::cluster::{Digest, Fingerprint};
use engine::outbox::{Page, PageRequest, Seq, Stored};
use engine::session::{Audit, Commit, Damaged, Restorer};
use types::Time;

use super::{Events, Store, StoreError};

/// The version of the tables and of all that is packed into them.
pub const FORMAT: i64 = 1;
/// What is read or copied at a time.
const PIECE: PageRequest = PageRequest { from: Seq(0), records: 8192, bytes: 8 << 20 };

/// The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Journal = 1,
    Outbox = 2,
    Events = 3,
    /// Only a group has them.
    Digests = 4,
}

/// Returns whether to go on.
pub type Visitor<'a> = &'a mut dyn FnMut(u64, &[u8]) -> Result<bool, StoreError>;

/// One transaction.
#[derive(Default)]
pub struct Write<'a> {
    /// How many commits there are with this one, and the head.
    pub head: (u64, &'a [u8]),
    pub rows: Vec<(Table, u64, &'a [u8])>,
    /// Rows of the outbox.
    pub finished: Vec<u64>,
    /// The rows of the journal and of the events below these go.
    pub first_row: u64,
    pub first_events: u64,
}

pub trait Rows: Send {
    /// As of the last [`head`](Self::head) or [`write`](Self::write).
    fn commits(&self) -> u64;

    /// `None` if nothing was ever committed.
    fn head(&mut self) -> Result<Option<Vec<u8>>, StoreError>;

    /// In order, from the number `from` on, each [`verified`].
    fn scan(&mut self, table: Table, from: u64, each: Visitor<'_>) -> Result<(), StoreError>;

    /// Returns once it is durable. It may be repeated after an error.
    fn write(&mut self, write: &Write<'_>) -> Result<(), StoreError>;

    /// While this is on, nobody else's commits show. Turning it on checks the back end's own structures.
    fn hold_still(&mut self, on: bool) -> Result<(), StoreError>;

    /// Checks every row, and that the books match the sessions and the outbox.
    fn audit(&mut self) -> Result<Audit, StoreError> {
        self.hold_still(true)?;
        let restorer = read_journal(self)?;
        self.scan(Table::Events, 0, &mut |number, data| events(number, data).map(|_| true))?;
        let audit = restorer.audit(records(self).map(|record| record.map(|(_, stored)| stored)))?;
        self.hold_still(false).map(|()| audit)
    }

    /// See [`Restorer::abandon`].
    fn abandon_sessions(&mut self) -> Result<(), StoreError> {
        let commit = read_journal(self)?.abandon(records(self))?;
        commit.map_or(Ok(()), |commit| write_commit(self, &commit))
    }

    fn read_outbox(&mut self, request: PageRequest) -> Result<Page, StoreError> {
        let (mut page, mut bytes) = (Page::default(), 0);
        self.scan(Table::Outbox, request.from.0, &mut |number, data| {
            page.more = page.records.len() >= request.records || bytes >= request.bytes;
            if !page.more {
                let unreadable = |error| Damaged(format!("record {number} of the outbox is unreadable: {error}"));
                page.records.push((Seq(number), Stored::decode(data).map_err(unreadable)?));
                bytes += data.len();
            }
            Ok(!page.more)
        })?;
        Ok(page)
    }

    /// Copies one instant of the state into a store that is empty.
    fn copy_into(&mut self, target: &mut dyn Rows) -> Result<(), StoreError> {
        self.hold_still(true)?;
        let Some(head) = self.head()? else { return self.hold_still(false) };
        let (commits, mut piece, mut bytes) = (self.commits(), Vec::<(Table, u64, Vec<u8>)>::new(), 0);
        let mut write = |piece: &mut Vec<(Table, u64, Vec<u8>)>| {
            let piece = std::mem::take(piece);
            let rows = piece.iter().map(|(table, number, data)| (*table, *number, &data[..])).collect();
            target.write(&Write { head: (commits, &head), rows, ..Write::default() })
        };
        for table in [Table::Journal, Table::Outbox, Table::Events] {
            self.scan(table, 0, &mut |number, data| {
                piece.push((table, number, data.into()));
                bytes += data.len();
                if bytes >= PIECE.bytes {
                    bytes = 0;
                    write(&mut piece)?;
                }
                Ok(true)
            })?;
        }
        write(&mut piece)?;
        self.hold_still(false)
    }
}

impl<R: Rows> Store for R {
    fn load(&mut self) -> Result<Restorer, StoreError> {
        let (restorer, mut records) = (read_journal(self)?, 0);
        self.scan(Table::Outbox, 0, &mut |_, _| {
            records += 1;
            Ok(true)
        })?;
        restorer.check_complete(records)?;
        Ok(restorer)
    }

    fn commit(&mut self, commit: &Commit) -> Result<Option<Page>, StoreError> {
        write_commit(self, commit)?;
        commit.outbox.read.map(|request| self.read_outbox(request)).transpose()
    }
}

impl<R: Rows> Events for R {
    fn read(&mut self, from: u64, bytes: u64) -> Result<Vec<report::Row>, StoreError> {
        let mut page = Vec::new();
        self.scan(Table::Events, from, &mut |number, data| {
            page.push(events(number, data)?);
            Ok(number + data.len() as u64 - from < bytes)
        })?;
        Ok(page)
    }
}

impl Table {
    pub fn name(self) -> &'static str {
        ["journal", "outbox", "events", "digests"][self as usize - 1]
    }
}

pub fn checksum(number: u64, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&number.to_be_bytes());
    hasher.update(data);
    hasher.finalize()
}

/// `table` is its name, and the rest is as the back end has found it.
pub fn verified<'a>(
    table: &str,
    number: u64,
    data: Option<&'a [u8]>,
    stated: Option<i64>,
) -> Result<&'a [u8], Damaged> {
    data.filter(|data| stated == Some(checksum(number, data).into()))
        .ok_or_else(|| Damaged(format!("row {number} of the {table} fails its checksum")))
}

pub fn check_format(format: i64) -> Result<(), StoreError> {
    match format {
        FORMAT => Ok(()),
        ..FORMAT => Err(Damaged(format!("it names format {format}, which never existed")).into()),
        newer => Err(StoreError::Newer(newer)),
    }
}

pub fn unpack_digest(data: &[u8]) -> Digest {
    let mut words = data.as_chunks().0.iter().map(|bytes| u64::from_be_bytes(*bytes));
    Digest { heard: Time::from_millis(words.next().unwrap_or(0)), named: words.map(Fingerprint).collect() }
}

fn pack_digest(Digest { heard, named }: &Digest) -> Vec<u8> {
    [heard.millis()].into_iter().chain(named.iter().map(|own| own.0)).flat_map(u64::to_be_bytes).collect()
}

fn write_commit(rows: &mut (impl Rows + ?Sized), commit: &Commit) -> Result<(), StoreError> {
    let (commits, digest) = (rows.commits() + 1, pack_digest(&commit.digest));
    let mut write = Write {
        head: (commits, &commit.head),
        first_row: commit.first_row,
        first_events: commit.first_events,
        ..Write::default()
    };
    for (table, row) in [(Table::Journal, &commit.changes), (Table::Events, &commit.events)] {
        write.rows.extend(row.iter().map(|(number, data)| (table, *number, &data[..])));
    }
    write.rows.extend((!commit.digest.named.is_empty()).then_some((Table::Digests, commits, &digest[..])));
    for (Seq(number), record) in &commit.outbox.records {
        match record {
            Some(data) => write.rows.push((Table::Outbox, *number, data)),
            None => write.finished.push(*number),
        }
    }
    rows.write(&write)
}

fn read_journal(rows: &mut (impl Rows + ?Sized)) -> Result<Restorer, StoreError> {
    let mut restorer = Restorer::new(rows.head()?.as_deref())?;
    rows.scan(Table::Journal, 0, &mut |number, data| Ok(restorer.apply(number, data).map(|()| true)?))?;
    Ok(restorer)
}

fn records(rows: &mut (impl Rows + ?Sized)) -> impl Iterator<Item = Result<(Seq, Stored), StoreError>> {
    let mut from = Some(Seq(0));
    let pages = std::iter::from_fn(move || match rows.read_outbox(PageRequest { from: from.take()?, ..PIECE }) {
        Ok(page) => {
            from = page.records.last().filter(|_| page.more).map(|(last, _)| last.next());
            Some(page.records.into_iter().map(Ok).collect())
        }
        Err(error) => Some(vec![Err(error)]),
    });
    pages.flatten()
}

fn events(number: u64, data: &[u8]) -> Result<report::Row, StoreError> {
    Ok(report::Row::decode(number, data)
        .map_err(|error| Damaged(format!("row {number} of the events is unreadable: {error}")))?)
}
