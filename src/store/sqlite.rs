//! The store in SQLite. Each row ends in a checksum of its number and content.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Row, params};

use super::{Events, Store, StoreError};
use crate::outbox::{Page, PageRequest, Seq, Stored};
use crate::report;
use crate::session::{Audit, Commit, Damaged, Restorer};

/// The version of the tables and of all that is packed into them.
pub const FORMAT: i64 = 1;
const APPLICATION_ID: i64 = 0x466c_5479;

const SCHEMA: &str = "
    CREATE TABLE head (number INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL);
    CREATE TABLE journal (number INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL);
    CREATE TABLE outbox (number INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL);
    CREATE TABLE events (number INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL);";

pub struct Sqlite {
    connection: Connection,
    /// The number of the one row in `head`, which counts all commits ever made.
    commits: u64,
}

impl Sqlite {
    /// Makes an empty store, which [`open`](Self::open) accepts once it is closed.
    pub fn create(path: &Path) -> Result<Self, StoreError> {
        let connection = Connection::open(path)?;
        connection.execute_batch(&format!(
            "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {SCHEMA}"
        ))?;
        Ok(Self { connection, commits: 0 })
    }

    /// Changes nothing on disk before [`allow_writing`](Self::allow_writing).
    pub fn open(path: &Path, writable: bool) -> Result<Self, StoreError> {
        check_header(path)?;
        let mode = if writable { OpenFlags::SQLITE_OPEN_READ_WRITE } else { OpenFlags::SQLITE_OPEN_READ_ONLY };
        let connection = Connection::open_with_flags(path, mode | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.busy_timeout(Duration::from_secs(2))?;
        check_format(connection.pragma_query_value(None, "user_version", |row| row.get(0))?)?;
        let commits: Option<i64> = connection.query_row("SELECT max(number) FROM head", [], |row| row.get(0))?;
        Ok(Self { connection, commits: commits.unwrap_or(0).cast_unsigned() })
    }

    pub fn allow_writing(&self) -> Result<(), StoreError> {
        self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        // Deleted rows need not be overwritten, and a long reader must not leave a huge log behind.
        let pragmas = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;
                       PRAGMA journal_size_limit = 67108864;";
        Ok(self.connection.execute_batch(pragmas)?)
    }

    pub fn commits(&self) -> u64 {
        self.commits
    }

    /// Checks SQLite's own structures, every row, and that the books match the sessions and the outbox.
    pub fn audit(&self) -> Result<Audit, StoreError> {
        let _consistent = self.connection.unchecked_transaction()?;
        let verdict: String = self.connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(Damaged(format!("SQLite says: {}", verdict.replace('\n', " "))).into());
        }
        let restorer = self.read_journal()?;
        self.each_row("events", |row| events(row).map(drop))?;
        let mut statement = self.connection.prepare("SELECT number, data, checksum FROM outbox ORDER BY number")?;
        let records = statement.query_map([], |row| Ok(record(row).map(|(_, stored, _)| stored)))?;
        let records = records.map(|row| row.map_err(StoreError::from).flatten());
        restorer.audit(records)
    }

    /// See [`Restorer::abandon`].
    pub fn abandon_sessions(&mut self) -> Result<(), StoreError> {
        let mut statement = self.connection.prepare("SELECT number, data, checksum FROM outbox ORDER BY number")?;
        let records = statement.query_map([], |row| Ok(record(row).map(|(seq, stored, _)| (seq, stored))))?;
        let commit = self.read_journal()?.abandon(records.map(|row| row.map_err(StoreError::from).flatten()))?;
        drop(statement);
        commit.map_or(Ok(()), |commit| self.commit(&commit).map(drop))
    }

    /// Writes a consistent copy, even while another process commits.
    pub fn copy_to(&self, path: &Path) -> Result<(), StoreError> {
        let path = path.to_str().ok_or_else(|| std::io::Error::other("the copy's path is not valid UTF-8"))?;
        self.connection.execute("VACUUM INTO ?1", [path]).map_err(StoreError::Database)?;
        Ok(())
    }

    pub fn read_outbox(&self, request: PageRequest) -> Result<Page, StoreError> {
        let mut statement = self
            .connection
            .prepare_cached("SELECT number, data, checksum FROM outbox WHERE number >= ?1 ORDER BY number")?;
        let (mut rows, mut page, mut bytes) = (statement.query([request.from.0.cast_signed()])?, Page::default(), 0);
        while let Some(row) = rows.next()? {
            if page.records.len() >= request.records || bytes >= request.bytes {
                return Ok(Page { more: true, ..page });
            }
            let (seq, stored, size) = record(row)?;
            page.records.push((seq, stored));
            bytes += size;
        }
        Ok(page)
    }

    fn read_journal(&self) -> Result<Restorer, StoreError> {
        let head = self.connection.query_row("SELECT number, data, checksum FROM head", [], |row| {
            Ok(verified("the head", row).map(|(_, data)| data.to_vec()))
        });
        let mut restorer = Restorer::new(head.optional()?.transpose()?.as_deref())?;
        self.each_row("journal", |row| {
            let (number, data) = verified("the journal", row)?;
            Ok(restorer.apply(number, data)?)
        })?;
        Ok(restorer)
    }

    fn each_row(
        &self,
        table: &str,
        mut each: impl FnMut(&Row<'_>) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let mut statement =
            self.connection.prepare(&format!("SELECT number, data, checksum FROM {table} ORDER BY number"))?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            each(row)?;
        }
        Ok(())
    }
}

impl Store for Sqlite {
    fn load(&mut self) -> Result<Restorer, StoreError> {
        let (restorer, mut records) = (self.read_journal()?, 0);
        self.each_row("outbox", |row| verified("the outbox", row).map(|_| records += 1))?;
        restorer.check_complete(records)?;
        Ok(restorer)
    }

    fn commit(&mut self, commit: &Commit) -> Result<Option<Page>, StoreError> {
        let transaction = self.connection.transaction()?;
        let put = |statement: &mut rusqlite::Statement<'_>, number: u64, data: &[u8]| {
            statement.execute(params![number.cast_signed(), data, checksum(number, data)])
        };
        transaction.prepare_cached("DELETE FROM head WHERE number >= 0")?.execute([])?;
        put(&mut *transaction.prepare_cached("INSERT INTO head VALUES (?1, ?2, ?3)")?, self.commits + 1, &commit.head)?;
        for (table, row, first) in
            [("journal", &commit.changes, commit.first_row), ("events", &commit.events, commit.first_events)]
        {
            if let Some((number, data)) = row {
                put(
                    &mut *transaction.prepare_cached(&format!("INSERT OR REPLACE INTO {table} VALUES (?1, ?2, ?3)"))?,
                    *number,
                    data,
                )?;
            }
            transaction
                .prepare_cached(&format!("DELETE FROM {table} WHERE number < ?1"))?
                .execute([first.cast_signed()])?;
        }
        {
            let mut insert = transaction.prepare_cached("INSERT OR REPLACE INTO outbox VALUES (?1, ?2, ?3)")?;
            let mut delete = transaction.prepare_cached("DELETE FROM outbox WHERE number = ?1")?;
            for (Seq(number), record) in &commit.outbox.records {
                match record {
                    Some(data) => put(&mut insert, *number, data)?,
                    None => delete.execute([number.cast_signed()])?,
                };
            }
        }
        transaction.commit()?;
        self.commits += 1;
        commit.outbox.read.map(|request| self.read_outbox(request)).transpose()
    }
}

impl Events for Sqlite {
    fn read(&mut self, from: u64, bytes: u64) -> Result<Vec<report::Row>, StoreError> {
        let mut statement = self
            .connection
            .prepare_cached("SELECT number, data, checksum FROM events WHERE number >= ?1 ORDER BY number")?;
        let (mut rows, mut page) = (statement.query([from.cast_signed()])?, Vec::<report::Row>::new());
        while let Some(row) = rows.next()?.filter(|_| page.last().is_none_or(|last| last.next - from < bytes)) {
            page.push(events(row)?);
        }
        Ok(page)
    }
}

/// Looks at the file itself, because SQLite takes an empty file for an empty database, and makes files beside any.
fn check_header(path: &Path) -> Result<(), StoreError> {
    let mut header = Vec::new();
    File::open(path)?.take(100).read_to_end(&mut header)?;
    let field = |at: usize| {
        header.get(at..at + 4).and_then(|bytes| bytes.try_into().ok()).map(|bytes| i64::from(i32::from_be_bytes(bytes)))
    };
    match (header.len(), field(68), field(60)) {
        (..100, ..) => Err(Damaged(format!("it is cut short, to {} bytes", header.len())).into()),
        (_, Some(APPLICATION_ID), Some(format)) if header.starts_with(b"SQLite format 3\0") => check_format(format),
        _ => Err(Damaged("it is not a flowtally store".into()).into()),
    }
}

fn check_format(format: i64) -> Result<(), StoreError> {
    match format {
        FORMAT => Ok(()),
        ..FORMAT => Err(Damaged(format!("it names format {format}, which never existed")).into()),
        newer => Err(StoreError::Newer(newer)),
    }
}

fn checksum(number: u64, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&number.to_be_bytes());
    hasher.update(data);
    hasher.finalize()
}

fn verified<'a>(table: &str, row: &'a Row<'_>) -> Result<(u64, &'a [u8]), StoreError> {
    let number = row.get::<_, i64>(0)?.cast_unsigned();
    match (row.get_ref(1)?.as_blob(), row.get_ref(2)?.as_i64()) {
        (Ok(data), Ok(stated)) if stated == i64::from(checksum(number, data)) => Ok((number, data)),
        _ => Err(Damaged(format!("row {number} of {table} fails its checksum")).into()),
    }
}

/// A row of the outbox, with its size.
fn record(row: &Row<'_>) -> Result<(Seq, Stored, usize), StoreError> {
    let (number, data) = verified("the outbox", row)?;
    let stored = Stored::decode(data)
        .map_err(|error| Damaged(format!("record {number} of the outbox is unreadable: {error}")))?;
    Ok((Seq(number), stored, data.len()))
}

fn events(row: &Row<'_>) -> Result<report::Row, StoreError> {
    let (number, data) = verified("the events", row)?;
    Ok(report::Row::decode(number, data)
        .map_err(|error| Damaged(format!("row {number} of the events is unreadable: {error}")))?)
}
