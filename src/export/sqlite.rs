//! The two SQLite files of the reports: how they are opened, and how values are kept in them.

use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, OpenFlags, ToSql};

use crate::meter::Stamp;
use crate::report::{Fault, Type, Value};

pub struct Format {
    pub application_id: i32,
    /// Of the tables, and of all that is packed into them.
    pub version: i32,
    pub page_size: u32,
    pub tables: &'static str,
}

impl Format {
    /// Makes the file if it is not there. One of another kind or a newer version is refused untouched.
    pub fn open(&self, path: &Path) -> Result<Connection, Fault> {
        // Closing a file drops all of this process's locks on it, so one that exists is left to SQLite.
        match OpenOptions::new().write(true).create_new(true).mode(0o640).open(path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error.into()),
            _ => self.prepare(connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?),
        }
    }

    pub fn prepare(&self, connection: Connection) -> Result<Connection, Fault> {
        let Self { application_id, version, page_size, tables } = self;
        if !self.is_made(&connection)? {
            connection.execute_batch(&format!(
                "PRAGMA page_size = {page_size}; BEGIN; PRAGMA application_id = {application_id};
                 PRAGMA user_version = {version}; {tables}; COMMIT"
            ))?;
        }
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;
             PRAGMA journal_size_limit = 67108864; PRAGMA wal_autocheckpoint = 8192",
        )?;
        Ok(connection)
    }

    /// A view that stays as it is now. `None` if nothing has been written yet.
    pub fn snapshot(&self, path: &Path) -> Result<Option<Connection>, Fault> {
        if !path.try_exists()? {
            return Ok(None);
        }
        let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.execute_batch("BEGIN")?;
        Ok(self.is_made(&connection)?.then_some(connection))
    }

    fn is_made(&self, connection: &Connection) -> Result<bool, Fault> {
        let question = "SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
        match connection.query_row(question, [], |row| <(i32, i32, i64)>::try_from(row))? {
            (0, 0, 0) => Ok(false),
            (id, ..) if id != self.application_id => Err(Fault("it is somebody else's database; move it away".into())),
            (_, version, _) if version == self.version => Ok(true),
            (_, version, _) => Err(Fault(format!(
                "it has format {version}, and this flowtally reads format {}; it is left as it is, so use a newer flowtally",
                self.version
            ))),
        }
    }
}

/// Leaves the file whole by itself, if no reader is in the way.
pub fn checkpoint(connection: &Connection) -> Result<(), Fault> {
    connection.busy_timeout(Duration::ZERO)?;
    Ok(connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
}

/// The name of a table or a column.
pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub fn value(stored: ValueRef<'_>, kind: Type) -> Value {
    match (stored, kind) {
        (ValueRef::Integer(second), Type::Time) => {
            u32::try_from(second).map_or(Value::Null, |own| Value::Time(Stamp(own)))
        }
        (ValueRef::Integer(number), _) => Value::Integer(number.into()),
        (ValueRef::Text(text), _) => Value::text(text),
        (ValueRef::Blob(digits), _) => String::from_utf8_lossy(digits).parse().map_or(Value::Null, Value::Integer),
        (ValueRef::Null | ValueRef::Real(_), _) => Value::Null,
    }
}

impl ToSql for Value {
    fn to_sql(&self, place: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => place.assign_null(),
            Self::Integer(number) => match i64::try_from(*number) {
                Ok(number) => place.assign_int(number),
                // As text, SQLite would round it.
                Err(_) => place.assign_transient_blob(number.to_string()),
            },
            Self::Text(text) => place.assign_transient_text(text),
            Self::Time(stamp) => place.assign_int(stamp.0.into()),
        }
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        Self(error.to_string())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self(error.to_string())
    }
}

/// Names the file that a fault is about.
pub fn about<E: Into<Fault>>(path: &Path) -> impl Fn(E) -> Fault {
    move |error| Fault(format!("{}: {}", path.display(), error.into()))
}

fn connect(path: &Path, mode: OpenFlags) -> Result<Connection, Fault> {
    let connection = Connection::open_with_flags(path, mode | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    // The log's files then stay, without which somebody who may not write to the folder could not read.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_timeout(Duration::from_secs(2))?;
    connection.set_prepared_statement_cache_capacity(64);
    Ok(connection)
}
