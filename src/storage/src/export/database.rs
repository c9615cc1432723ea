//! The report database: a table for each kind of record.
//!
//! Every key and index begins with a time, so that writing and purging touch only a table's ends however large it is.
//! A [`Reader`](super::Reader) looks a user up once in each period or day.

use analytics::report::{Batch, Column, ReportError, Schema, Type, built_in};
use format::Storable;
use rusqlite::{Connection, ErrorCode, params, params_from_iter};
use types::Stamp;

use super::retention::{self, Kept};
use super::sink::{DeliveryTime, PURGE_INTERVAL, Receipt, Sink, Unpacked, after, is_purge_due};
use super::sqlite::{self, FileFormat, quoted};
use super::{DatabaseSettings, lookup};
use crate::open_files::OpenFiles;

pub const FORMAT: FileFormat = FileFormat {
    application_id: 0x466c_5472,
    // The indexes of format 2 are made like any that is missing.
    upgrades: &["DROP INDEX IF EXISTS lookup_sessions; DROP INDEX IF EXISTS lookup_holdings"],
    readable_from: 1,
    page_size: 4096,
    tables: "CREATE TABLE kinds (name TEXT PRIMARY KEY, schema TEXT NOT NULL)",
};

pub struct Database {
    connection: Connection,
    files: OpenFiles,
    settings: DatabaseSettings,
    /// The schemas that have all their columns.
    ready: Vec<Schema>,
    next_purge: Stamp,
    /// The file has only just been made.
    is_new: bool,
}

impl Database {
    pub fn open(settings: &DatabaseSettings) -> Result<Self, ReportError> {
        let is_new = !settings.path.exists();
        let mut connection = FORMAT.open(&settings.path)?;
        let transaction = connection.transaction()?;
        for schema in built_in() {
            make_table(&transaction, schema)?;
        }
        lookup::create_users(&transaction)?;
        retention::create_table(&transaction, &kinds(&transaction)?)?;
        transaction.commit()?;
        let files = OpenFiles::new(&settings.path);
        Ok(Self { connection, files, settings: settings.clone(), ready: Vec::new(), next_purge: Stamp(0), is_new })
    }

    /// Returns whether there may be more.
    fn purge_some(&mut self, moment: &DeliveryTime) -> Result<bool, ReportError> {
        let transaction = self.connection.transaction()?;
        let mut has_more = false;
        for schema in kinds(&transaction)? {
            let retention = self.settings.retention_of(&schema.name);
            has_more |=
                retention::purge_some(&transaction, &schema, retention, &moment.clock.expired(retention, moment.now))?;
        }
        if !has_more {
            lookup::purge_users(&transaction)?;
        }
        transaction.commit()?;
        Ok(has_more)
    }
}

impl Sink for Database {
    fn deliver(
        &mut self,
        batches: Unpacked<'_>,
        moment: DeliveryTime,
        receipt: &mut Receipt,
    ) -> Result<(), ReportError> {
        self.check()?;
        if moment.is_last {
            return sqlite::checkpoint(&self.connection);
        }
        let transaction = self.connection.transaction()?;
        // The bookmark says only that there has been a file before.
        let had_file = !std::mem::replace(&mut receipt.bookmark, vec![1]).is_empty();
        if std::mem::take(&mut self.is_new) && had_file {
            for schema in built_in() {
                retention::write(&transaction, schema, Kept { purged_before: Some(moment.now), ..Kept::default() })?;
            }
        }
        for batch in batches {
            let Batch { schema, records } = batch?;
            if !self.ready.contains(&schema) {
                make_table(&transaction, &schema)?;
                self.ready.push(schema.clone());
            }
            let table = quoted(&schema.name);
            let places = vec!["?"; schema.columns.len()].join(", ");
            let sql = format!("INSERT INTO {table} ({}) VALUES ({places}) ON CONFLICT DO NOTHING", columns(&schema));
            let mut insert = transaction.prepare_cached(&sql)?;
            for record in &records {
                match insert.execute(params_from_iter(record.iter().map(sqlite::Parameter))) {
                    Err(error) if error.sqlite_error_code() == Some(ErrorCode::ConstraintViolation) => {
                        receipt.refuse(&schema, record, error)
                    }
                    result => _ = result?,
                }
            }
            lookup::note_users(&transaction, &schema, &records)?;
        }
        transaction.commit()?;
        let next = after(moment.now, PURGE_INTERVAL);
        if is_purge_due(self.next_purge, moment.now, next) {
            self.next_purge = if self.purge_some(&moment)? { moment.now } else { next };
        }
        receipt.schedule_by(self.next_purge);
        Ok(())
    }

    fn check(&self) -> Result<(), ReportError> {
        sqlite::check_in_place(&self.connection, &self.files)
    }
}

/// The tables that are ours, each with its latest schema.
pub fn kinds(connection: &Connection) -> Result<Vec<Schema>, ReportError> {
    let mut statement = connection.prepare("SELECT schema FROM kinds JOIN sqlite_schema USING (name) ORDER BY name")?;
    let texts = statement.query_map([], |row| row.get::<_, String>(0))?;
    let damaged = |error| ReportError(format!("the table kinds is damaged: {error}"));
    texts.map(|text| Ok(Schema::from_stored(serde_json::from_str(&text?).map_err(damaged)?)?)).collect()
}

pub fn columns(schema: &Schema) -> String {
    schema.columns.iter().map(|column| quoted(&column.name)).collect::<Vec<_>>().join(", ")
}

pub fn key(schema: &Schema) -> String {
    schema.order.iter().map(String::as_str).chain(["record_key"]).map(quoted).collect::<Vec<_>>().join(", ")
}

/// Makes the table, or adds the columns that it lacks.
fn make_table(connection: &Connection, schema: &Schema) -> Result<(), ReportError> {
    let define =
        |own: &Column| format!("{} {}", quoted(&own.name), if own.kind == Type::Text { "TEXT" } else { "INTEGER" });
    let table = quoted(&schema.name);
    let all = schema.columns.iter().map(define).collect::<Vec<_>>().join(", ");
    let key = key(schema);
    connection
        .execute_batch(&format!("CREATE TABLE IF NOT EXISTS {table} ({all}, PRIMARY KEY ({key})) WITHOUT ROWID"))?;
    for column in &schema.columns {
        if !connection.column_exists(None, schema.name.as_str(), column.name.as_str())? {
            connection.execute_batch(&format!("ALTER TABLE {table} ADD COLUMN {}", define(column)))?;
        }
    }
    lookup::create_indexes(connection, schema)?;
    let text = serde_json::to_string(&schema.to_stored()).expect("a schema encodes");
    Ok(connection.execute("INSERT OR REPLACE INTO kinds VALUES (?1, ?2)", params![schema.name, text]).map(drop)?)
}
