//! The rows in SQLite, and the largest in files beside it.

use std::path::{self, Path};
use std::time::Duration;
use std::{fs, io};

use engine::Damaged;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, params};
use rustix::fs::{Access, access};
use tracing::warn;
use url::Url;

use super::StoreError;
use super::backend::{Backend, FORMAT, StateTable, Visitor, Write, check_format, checksum, verified};
use super::log_files::{LogFiles, Place};
use crate::open_files::beside;

const APPLICATION_ID: i64 = 0x466c_5479;
const HEADER_BYTES: u64 = 100;
/// A running gateway writes a row of the journal of this size to a log file. That costs the commit a second sync.
const LARGE_ROW: usize = 64 << 10;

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
    logs: LogFiles,
    /// A copy has all its rows in the one file.
    writes_logs: bool,
    /// The first row of the journal when the logs were last looked through.
    first_row: Option<u64>,
}

impl Sqlite {
    /// Makes an empty store, which [`open`](Self::open) accepts once it is closed.
    pub fn create(path: &Path) -> Result<Self, StoreError> {
        let connection = Connection::open(path)?;
        connection.execute_batch(&format!(
            "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {SCHEMA}"
        ))?;
        Ok(Self::new(connection, path, 0, FORMAT))
    }

    /// Only an upgrade changes anything on disk before [`allow_writing`](Self::allow_writing).
    pub fn open(path: &Path, writable: bool) -> Result<Self, StoreError> {
        // SQLite would take an empty file for an empty database.
        if let length @ ..HEADER_BYTES = fs::metadata(path)?.len() {
            return Err(Damaged(format!("it is cut short, to {length} bytes")).into());
        }
        let connection = connect(path, writable)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.busy_timeout(Duration::from_secs(2))?;
        check_kind(&connection)?;
        let format = stored_format(&connection)?;
        let commits: Option<i64> = connection.query_row("SELECT max(number) FROM head", [], |row| row.get(0))?;
        Ok(Self::new(connection, &path::absolute(path)?, commits.unwrap_or(0).cast_unsigned(), format))
    }

    fn new(connection: Connection, path: &Path, commits: u64, format: i64) -> Self {
        let logs = LogFiles::new(path);
        Self { connection, commits, format, is_upgrading: false, logs, writes_logs: false, first_row: None }
    }

    pub fn logs_are_in_place(&self) -> bool {
        self.logs.are_in_place()
    }

    pub fn allow_writing(&mut self) -> Result<(), StoreError> {
        self.writes_logs = true;
        self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        self.connection.execute_batch(WRITING)?;
        // The log's files appear with the first read.
        stored_format(&self.connection).map(drop)
    }

    /// Its files are no longer its own, so closing it must leave them alone.
    pub fn disown_files(&self) -> Result<(), StoreError> {
        self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        // A copy that has failed may have left its snapshot open.
        if self.connection.is_autocommit() { Ok(()) } else { Ok(self.connection.execute_batch("ROLLBACK")?) }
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
            return Ok(apply(&self.connection, write, &[])?);
        }
        let mut places = Vec::new();
        for &(table, number, data) in &write.rows {
            if self.writes_logs && table == StateTable::Journal && data.len() >= LARGE_ROW {
                places.push((number, self.logs.append(number, data)?));
            }
        }
        let transaction = self.connection.transaction()?;
        apply(&transaction, write, &places)?;
        transaction.commit()?;
        self.commits = write.manifest.0;
        if self.writes_logs && self.first_row.replace(write.first_row) != Some(write.first_row) {
            // The commit has succeeded whatever becomes of this, and the next checkpoint tries again.
            if let Err(error) = self.delete_old_logs() {
                warn!("a log file of the state that is no longer needed {error}");
            }
        }
        Ok(())
    }

    fn begin_snapshot(&mut self) -> Result<(), StoreError> {
        // A running gateway may delete a file of this snapshot just before it begins, or make one.
        self.logs.open_all();
        self.connection.execute_batch("BEGIN")?;
        stored_format(&self.connection)?;
        self.logs.open_all();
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
    fn scan_named(&mut self, table: &str, from: u64, each: Visitor<'_>) -> Result<(), StoreError> {
        let sql = format!("SELECT number, data, checksum FROM {table} WHERE number >= ?1 ORDER BY number");
        let mut statement = self.connection.prepare_cached(&sql)?;
        let mut rows = statement.query([i64::try_from(from).unwrap_or(i64::MAX)])?;
        let mut logged = Vec::new();
        while let Some(row) = rows.next()? {
            let number = row.get::<_, i64>(0)?.cast_unsigned();
            let stated = row.get_ref(2)?.as_i64().ok();
            let data = match row.get_ref(1)?.as_str().ok().and_then(Place::parse) {
                Some(place) => {
                    self.logs.read(number, place, &mut logged)?;
                    verified(&format!("{table}, in {},", self.logs.name(place)), number, Some(&logged), stated)?
                }
                None => verified(table, number, row.get_ref(1)?.as_blob().ok(), stated)?,
            };
            if !each(number, data)? {
                break;
            }
        }
        Ok(())
    }

    fn delete_old_logs(&mut self) -> Result<(), StoreError> {
        let mut statement = self.connection.prepare_cached("SELECT data FROM journal WHERE typeof(data) = 'text'")?;
        let places = statement.query_map([], |row| row.get(0))?.collect::<Result<Vec<String>, _>>()?;
        let needed: Vec<u64> = places.iter().filter_map(|place| Place::parse(place)).map(|place| place.file).collect();
        Ok(self.logs.delete_all_but(&needed)?)
    }
}

/// `places` has the rows of the journal that are in a log file.
fn apply(connection: &Connection, write: &Write<'_>, places: &[(u64, Place)]) -> rusqlite::Result<()> {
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
                let place = places.iter().find(|(own, _)| table == StateTable::Journal && own == number);
                let sum = checksum(*number, data);
                match place {
                    Some((_, place)) => statement.execute(params![number.cast_signed(), place.to_string(), sum])?,
                    None => statement.execute(params![number.cast_signed(), data, sum])?,
                };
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

/// Only SQLite may open the file: closing any other descriptor of it would end this process's locks, and another
/// program would then take itself for the last user and delete the log.
fn connect(path: &Path, writable: bool) -> Result<Connection, StoreError> {
    let path = path::absolute(path)?;
    let mut url = Url::from_file_path(&path).map_err(|()| io::Error::from(io::ErrorKind::InvalidFilename))?;
    // Without a log, nobody has it open. Whoever may not make one can read it only as a file that does not change.
    let may_make_log = path.parent().is_some_and(|folder| access(folder, Access::WRITE_OK).is_ok());
    if !writable && !may_make_log && !beside(&path, "-wal").try_exists()? {
        url.set_query(Some("immutable=1"));
    }
    let mode = if writable { OpenFlags::SQLITE_OPEN_READ_WRITE } else { OpenFlags::SQLITE_OPEN_READ_ONLY };
    Ok(Connection::open_with_flags(url.as_str(), mode | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX)?)
}

fn check_kind(connection: &Connection) -> Result<(), StoreError> {
    match connection.pragma_query_value(None, "application_id", |row| row.get(0)) {
        Ok(APPLICATION_ID) => Ok(()),
        Err(error) if error.sqlite_error_code() != Some(ErrorCode::NotADatabase) => Err(error.into()),
        _ => Err(Damaged("it is not a flowtally store".into()).into()),
    }
}
