//! The rows in SQLite.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use engine::Damaged;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, params};

use super::StoreError;
use super::backend::{Backend, FORMAT, StateTable, Visitor, Write, check_format, checksum, verified};

const APPLICATION_ID: i64 = 0x466c_5479;

const SCHEMA: &str = "
    CREATE TABLE head (number INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL);
    CREATE TABLE journal (number INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL);
    CREATE TABLE outbox (number INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL);
    CREATE TABLE events (number INTEGER PRIMARY KEY, data BLOB NOT NULL, checksum INTEGER NOT NULL);";

/// Deleted rows need not be overwritten, and a long reader must not leave a huge log behind.
const WRITING: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;
                       PRAGMA journal_size_limit = 67108864;";

pub struct Sqlite {
    connection: Connection,
    /// The number of the one row in `manifest`, which counts all commits ever made.
    commits: u64,
    format: i64,
    is_upgrading: bool,
}

impl Sqlite {
    /// Makes an empty store, which [`open`](Self::open) accepts once it is closed.
    pub fn create(path: &Path) -> Result<Self, StoreError> {
        let connection = Connection::open(path)?;
        connection.execute_batch(&format!(
            "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {SCHEMA}"
        ))?;
        Ok(Self { connection, commits: 0, format: FORMAT, is_upgrading: false })
    }

    /// Only an upgrade changes anything on disk before [`allow_writing`](Self::allow_writing).
    pub fn open(path: &Path, writable: bool) -> Result<Self, StoreError> {
        check_header(path)?;
        let mode = if writable { OpenFlags::SQLITE_OPEN_READ_WRITE } else { OpenFlags::SQLITE_OPEN_READ_ONLY };
        let connection = Connection::open_with_flags(path, mode | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.busy_timeout(Duration::from_secs(2))?;
        let format = stored_format(&connection)?;
        let commits: Option<i64> = connection.query_row("SELECT max(number) FROM head", [], |row| row.get(0))?;
        Ok(Self { connection, commits: commits.unwrap_or(0).cast_unsigned(), format, is_upgrading: false })
    }

    pub fn allow_writing(&self) -> Result<(), StoreError> {
        self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        Ok(self.connection.execute_batch(WRITING)?)
    }
}

impl Backend for Sqlite {
    fn commits(&self) -> u64 {
        self.commits
    }

    fn format(&self) -> i64 {
        self.format
    }

    fn manifest(&mut self) -> Result<Option<Vec<u8>>, StoreError> {
        self.format = stored_format(&self.connection)?;
        let mut manifest = None;
        self.scan_named("head", 0, &mut |number, data| {
            manifest = Some((number, data.to_vec()));
            Ok(false)
        })?;
        self.commits = manifest.as_ref().map_or(0, |(commits, _)| *commits);
        Ok(manifest.map(|(_, data)| data))
    }

    fn scan(&mut self, table: StateTable, from: u64, each: Visitor<'_>) -> Result<(), StoreError> {
        self.scan_named(table.name(), from, each)
    }

    fn write(&mut self, write: &Write<'_>) -> Result<(), StoreError> {
        if self.is_upgrading {
            self.connection.pragma_update(None, "user_version", FORMAT)?;
            return Ok(apply(&self.connection, write)?);
        }
        let transaction = self.connection.transaction()?;
        apply(&transaction, write)?;
        transaction.commit()?;
        self.commits = write.manifest.0;
        Ok(())
    }

    fn begin_snapshot(&mut self) -> Result<(), StoreError> {
        self.connection.execute_batch("BEGIN")?;
        let verdict: String = self.connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(Damaged(format!("SQLite says: {}", verdict.replace('\n', " "))).into());
        }
        Ok(())
    }

    fn end_snapshot(&mut self) -> Result<(), StoreError> {
        Ok(self.connection.execute_batch("COMMIT")?)
    }

    fn begin_upgrade(&mut self) -> Result<(), StoreError> {
        // With a write-ahead log, a crash leaves the old state readable even for somebody who may not write.
        self.connection.execute_batch(&format!("{WRITING} BEGIN IMMEDIATE"))?;
        self.is_upgrading = true;
        Ok(())
    }

    fn end_upgrade(&mut self, keep: bool) -> Result<(), StoreError> {
        self.is_upgrading = false;
        if keep {
            // A state that has no commit yet has had no write.
            self.connection.pragma_update(None, "user_version", FORMAT)?;
        }
        Ok(self.connection.execute_batch(if keep { "COMMIT" } else { "ROLLBACK" })?)
    }
}

impl Sqlite {
    fn scan_named(&self, table: &str, from: u64, each: Visitor<'_>) -> Result<(), StoreError> {
        let sql = format!("SELECT number, data, checksum FROM {table} WHERE number >= ?1 ORDER BY number");
        let mut statement = self.connection.prepare_cached(&sql)?;
        let mut rows = statement.query([i64::try_from(from).unwrap_or(i64::MAX)])?;
        while let Some(row) = rows.next()? {
            let number = row.get::<_, i64>(0)?.cast_unsigned();
            if !each(number, verified(table, number, row.get_ref(1)?.as_blob().ok(), row.get_ref(2)?.as_i64().ok())?)? {
                break;
            }
        }
        Ok(())
    }
}

fn apply(connection: &Connection, write: &Write<'_>) -> rusqlite::Result<()> {
    let insert =
        |table: &str| connection.prepare_cached(&format!("INSERT OR REPLACE INTO {table} VALUES (?1, ?2, ?3)"));
    let (commits, manifest) = write.manifest;
    connection.prepare_cached("DELETE FROM head WHERE number >= 0")?.execute([])?;
    insert("head")?.execute(params![commits.cast_signed(), manifest, checksum(commits, manifest)])?;
    for rows in write.rows.chunk_by(|a, b| a.0 == b.0) {
        let table = rows[0].0;
        if table != StateTable::Digests {
            let mut statement = insert(table.name())?;
            for (_, number, data) in rows {
                statement.execute(params![number.cast_signed(), data, checksum(*number, data)])?;
            }
        }
    }
    let mut delete = connection.prepare_cached("DELETE FROM outbox WHERE number = ?1")?;
    for number in &write.finished {
        delete.execute([number.cast_signed()])?;
    }
    connection.prepare_cached("DELETE FROM journal WHERE number < ?1")?.execute([write.first_row.cast_signed()])?;
    connection.prepare_cached("DELETE FROM events WHERE number < ?1")?.execute([write.first_events.cast_signed()])?;
    Ok(())
}

fn stored_format(connection: &Connection) -> Result<i64, StoreError> {
    check_format(connection.pragma_query_value(None, "user_version", |row| row.get(0))?)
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
        (_, Some(APPLICATION_ID), Some(format)) if header.starts_with(b"SQLite format 3\0") => {
            check_format(format).map(drop)
        }
        _ => Err(Damaged("it is not a flowtally store".into()).into()),
    }
}
