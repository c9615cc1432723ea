//! The two SQLite files of the reports: how they are opened, and how values are kept in them.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use analytics::report::{ReportError, Type, Value};
use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, OpenFlags, ToSql};
use types::Stamp;

use crate::open_files::{OpenFiles, beside, remove_if_there};

pub struct FileFormat {
    pub application_id: i32,
    pub page_size: u32,
    /// As the present version has them.
    pub tables: &'static str,
    /// The statements that lead from each version to the next, beginning with 1. A released one never changes.
    pub upgrades: &'static [&'static str],
    /// The oldest version that can be read without its upgrade.
    pub readable_from: usize,
}

impl FileFormat {
    /// Makes the file if it is not there. One that is empty, of another kind or of a newer version is refused untouched.
    /// An older one is upgraded.
    pub fn open(&self, path: &Path) -> Result<Connection, ReportError> {
        if path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            install(path, |draft| self.fill(Connection::open(draft)?).map(drop))?;
        }
        let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        let version = self.check(&connection)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;
             PRAGMA journal_size_limit = 67108864; PRAGMA wal_autocheckpoint = 8192",
        )?;
        if version < self.version() {
            let steps = self.upgrades[version - 1..].join(";");
            connection.execute_batch(&format!("BEGIN; {steps}; PRAGMA user_version = {}; COMMIT", self.version()))?;
        }
        // The log's files appear with the first read.
        self.check(&connection)?;
        Ok(connection)
    }

    /// Gives an empty database its tables.
    pub fn fill(&self, connection: Connection) -> Result<Connection, ReportError> {
        let Self { application_id, page_size, tables, .. } = self;
        let version = self.version();
        connection.execute_batch(&format!(
            "PRAGMA page_size = {page_size}; BEGIN; PRAGMA application_id = {application_id};
             PRAGMA user_version = {version}; {tables}; COMMIT"
        ))?;
        Ok(connection)
    }

    /// A view that stays as it is now. `None` if there is no file yet.
    pub fn snapshot(&self, path: &Path) -> Result<Option<Connection>, ReportError> {
        if !path.try_exists()? {
            return Ok(None);
        }
        let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.execute_batch("BEGIN")?;
        let version = self.check(&connection)?;
        if version < self.readable_from {
            return Err(ReportError(format!("it still has format {version}; start the gateway, which upgrades it")));
        }
        Ok(Some(connection))
    }

    fn version(&self) -> usize {
        1 + self.upgrades.len()
    }

    /// Returns the file's version.
    fn check(&self, connection: &Connection) -> Result<usize, ReportError> {
        let question = "SELECT * FROM pragma_application_id, pragma_user_version";
        let (id, version): (i32, i32) = connection.query_row(question, [], |row| row.try_into())?;
        if id != self.application_id {
            return Err(ReportError("it is somebody else's database; move it away".into()));
        }
        match usize::try_from(version) {
            Ok(0) | Err(_) => {
                Err(ReportError(format!("it is damaged: it names format {version}, which never existed")))
            }
            Ok(version) if version <= self.version() => Ok(version),
            Ok(_) => Err(ReportError(format!(
                "it has format {version}, and this flowtally reads formats up to {}; it is left as it is, so use a newer flowtally",
                self.version()
            ))),
        }
    }
}

/// The file gets its name only once it is whole, so an empty one is damage, and never the trace of a crash.
pub fn install(path: &Path, fill: impl FnOnce(&Path) -> Result<(), ReportError>) -> Result<(), ReportError> {
    let draft = beside(path, "-new");
    remove_logs(&draft)?;
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o640).open(&draft)?;
    fill(&draft)?;
    File::open(&draft)?.sync_all()?;
    remove_logs(path)?;
    fs::rename(&draft, path)?;
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    Ok(File::open(folder)?.sync_all()?)
}

/// SQLite would play an earlier file's logs into the one that takes its name.
pub fn remove_logs(path: &Path) -> io::Result<()> {
    ["-wal", "-shm", "-journal"].into_iter().try_for_each(|ending| remove_if_there(&beside(path, ending)))
}

/// Leaves the file whole by itself, if no reader is in the way.
pub fn checkpoint(connection: &Connection) -> Result<(), ReportError> {
    connection.busy_timeout(Duration::ZERO)?;
    Ok(connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
}

/// Fails if the files have been deleted or replaced, and then leaves their place fit to be opened again.
pub fn check_in_place(connection: &Connection, files: &OpenFiles) -> Result<(), ReportError> {
    if files.are_in_place() {
        return Ok(());
    }
    if files.database_is_in_place() {
        connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    }
    files.remove_logs()?;
    Err(ReportError("its file or its log was deleted or replaced while it was open".into()))
}

/// Writes one instant of the database into a file that is empty.
pub fn copy_into(connection: &Connection, path: &Path) -> Result<(), ReportError> {
    connection.execute("VACUUM INTO ?1", [path.to_string_lossy()])?;
    Ok(())
}

/// The name of a table or a column.
pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A value as a statement's parameter.
pub struct Parameter<'a>(pub &'a Value);

impl ToSql for Parameter<'_> {
    fn to_sql(&self, place: Assign) -> rusqlite::Result<()> {
        match self.0 {
            Value::Null => place.assign_null(),
            Value::Integer(number) => match i64::try_from(*number) {
                Ok(number) => place.assign_int(number),
                // As text, SQLite would round it.
                Err(_) => place.assign_transient_blob(number.to_string()),
            },
            Value::Text(text) => place.assign_transient_text(text),
            Value::Time(stamp) => place.assign_int(stamp.0.into()),
        }
    }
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

/// Names the file that an error is about.
pub fn about<E: Into<ReportError>>(path: &Path) -> impl Fn(E) -> ReportError {
    move |error| ReportError(format!("{}: {}", path.display(), error.into()))
}

fn connect(path: &Path, mode: OpenFlags) -> Result<Connection, ReportError> {
    // SQLite would take it for a new database, and delete its log.
    if fs::metadata(path)?.len() == 0 {
        return Err(ReportError(
            "it is damaged: the file is empty; restore it, or move it away to begin a new one".into(),
        ));
    }
    let connection = Connection::open_with_flags(path, mode | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    // The log's files then stay, without which somebody who may not write to the folder could not read.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_timeout(Duration::from_secs(2))?;
    connection.set_prepared_statement_cache_capacity(64);
    Ok(connection)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: FileFormat = FileFormat {
        application_id: 7,
        page_size: 4096,
        tables: "CREATE TABLE t (a)",
        upgrades: &[],
        readable_from: 1,
    };

    #[test]
    fn an_older_file_is_upgraded_whole_or_not_at_all() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("own.db");
        FIRST.open(&path).unwrap().execute_batch("INSERT INTO t VALUES (5)").unwrap();

        let failing = FileFormat { upgrades: &["UPDATE t SET a = 6", "no such statement"], ..FIRST };
        assert!(failing.open(&path).unwrap_err().to_string().contains("syntax error"));
        let second = FileFormat { upgrades: &["ALTER TABLE t ADD b DEFAULT 1"], readable_from: 2, ..FIRST };
        let refusal = second.snapshot(&path).unwrap_err().to_string();
        assert_eq!(refusal, "it still has format 1; start the gateway, which upgrades it");

        let row = second.open(&path).unwrap().query_row("SELECT a, b FROM t", [], |row| row.try_into());
        assert_eq!(row, Ok((5, 1)));
        assert!(FIRST.open(&path).unwrap_err().to_string().starts_with("it has format 2"));
    }
}
