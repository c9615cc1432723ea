//! The two SQLite files of the reports: how they are opened, and how values are kept in them.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use analytics::report::{Fault, Type, Value};
use rusqlite::config::DbConfig;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};
use types::Stamp;

pub struct Format {
    pub application_id: i32,
    /// Of the tables, and of all that is packed into them.
    pub version: i32,
    pub page_size: u32,
    pub tables: &'static str,
}

impl Format {
    /// Makes the file if it is not there. One that is empty, of another kind or of a newer version is refused untouched.
    pub fn open(&self, path: &Path) -> Result<Connection, Fault> {
        if path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            self.create(path)?;
        }
        let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        self.check(&connection)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;
             PRAGMA journal_size_limit = 67108864; PRAGMA wal_autocheckpoint = 8192",
        )?;
        Ok(connection)
    }

    /// Gives an empty database its tables.
    pub fn fill(&self, connection: Connection) -> Result<Connection, Fault> {
        let Self { application_id, version, page_size, tables } = self;
        connection.execute_batch(&format!(
            "PRAGMA page_size = {page_size}; BEGIN; PRAGMA application_id = {application_id};
             PRAGMA user_version = {version}; {tables}; COMMIT"
        ))?;
        Ok(connection)
    }

    /// A view that stays as it is now. `None` if there is no file yet.
    pub fn snapshot(&self, path: &Path) -> Result<Option<Connection>, Fault> {
        if !path.try_exists()? {
            return Ok(None);
        }
        let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.execute_batch("BEGIN")?;
        self.check(&connection)?;
        Ok(Some(connection))
    }

    /// The file gets its name only once it is whole, so an empty one is damage, and never the trace of a crash.
    fn create(&self, path: &Path) -> Result<(), Fault> {
        let draft = beside(path, "-new");
        remove_logs(&draft)?;
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o640).open(&draft)?;
        drop(self.fill(Connection::open(&draft)?)?);
        remove_logs(path)?;
        fs::rename(&draft, path)?;
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        Ok(File::open(folder)?.sync_all()?)
    }

    fn check(&self, connection: &Connection) -> Result<(), Fault> {
        let question = "SELECT * FROM pragma_application_id, pragma_user_version";
        match connection.query_row(question, [], |row| <(i32, i32)>::try_from(row))? {
            (id, _) if id != self.application_id => Err(Fault("it is somebody else's database; move it away".into())),
            (_, version) if version == self.version => Ok(()),
            (_, version) => Err(Fault(format!(
                "it has format {version}, and this flowtally reads format {}; it is left as it is, so use a newer flowtally",
                self.version
            ))),
        }
    }
}

/// SQLite would play an earlier file's logs into the one that takes its name.
pub fn remove_logs(path: &Path) -> io::Result<()> {
    ["-wal", "-shm", "-journal"].into_iter().try_for_each(|ending| remove_if_there(&beside(path, ending)))
}

pub fn remove_if_there(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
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

/// Names the file that a fault is about.
pub fn about<E: Into<Fault>>(path: &Path) -> impl Fn(E) -> Fault {
    move |error| Fault(format!("{}: {}", path.display(), error.into()))
}

fn beside(path: &Path, ending: &str) -> PathBuf {
    [path.as_os_str(), ending.as_ref()].join("".as_ref()).into()
}

fn connect(path: &Path, mode: OpenFlags) -> Result<Connection, Fault> {
    // SQLite would take it for a new database, and delete its log.
    if fs::metadata(path)?.len() == 0 {
        return Err(Fault("it is damaged: the file is empty; restore it, or move it away to begin a new one".into()));
    }
    let connection = Connection::open_with_flags(path, mode | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    // The log's files then stay, without which somebody who may not write to the folder could not read.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_timeout(Duration::from_secs(2))?;
    connection.set_prepared_statement_cache_capacity(64);
    Ok(connection)
}
