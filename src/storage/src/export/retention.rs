//! Purging the report database, and knowing afterwards from when on its tables are whole.

use std::time::Duration;

use analytics::report::{ReportError, Schema};
use rusqlite::{Connection, OptionalExtension, params};
use types::Stamp;

use super::clock_history::Expired;
use super::database::key;
use super::sqlite::quoted;

/// Rows that one transaction purges from a table.
const PURGE_ROWS: usize = 10_000;

/// How far back a table reaches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Kept {
    /// Zero is for ever.
    pub retention: Duration,
    /// Rows from before this are gone.
    pub purged_before: Option<Stamp>,
}

impl Kept {
    /// The time before which rows are missing, if a report that begins at `from` reaches back there.
    pub fn limit_passed_by(self, from: Option<Stamp>, now: Stamp) -> Option<Stamp> {
        let Some(from) = from else { return self.purged_before };
        let seconds = u32::try_from(self.retention.as_secs()).unwrap_or(u32::MAX);
        let due = (seconds > 0).then(|| Stamp(now.0.saturating_sub(seconds)));
        self.purged_before.max(due).filter(|limit| from < *limit)
    }
}

/// Makes the table `kinds_kept`. In a database that lacks it, whatever is older than its rows may have been purged.
pub fn create_table(connection: &Connection, kinds: &[Schema]) -> Result<(), ReportError> {
    if connection.table_exists(None, "kinds_kept")? {
        return Ok(());
    }
    let before: Vec<Kept> = kinds.iter().map(|schema| read(connection, schema)).collect::<Result<_, _>>()?;
    connection.execute_batch(
        "CREATE TABLE kinds_kept (name TEXT PRIMARY KEY, retention INTEGER NOT NULL, purged_before INTEGER)",
    )?;
    for (schema, kept) in kinds.iter().zip(before) {
        write(connection, schema, kept)?;
    }
    Ok(())
}

pub fn read(connection: &Connection, schema: &Schema) -> Result<Kept, ReportError> {
    if !connection.table_exists(None, "kinds_kept")? {
        let oldest = format!(
            "SELECT coalesce((SELECT min({}) FROM {}), (SELECT min(period_start) FROM usage))",
            quoted(schema.time()),
            quoted(&schema.name)
        );
        let purged_before: Option<u32> = connection.query_row(&oldest, [], |row| row.get(0))?;
        return Ok(Kept { retention: Duration::ZERO, purged_before: purged_before.map(Stamp) });
    }
    let sql = "SELECT retention, purged_before FROM kinds_kept WHERE name = ?1";
    let row: Option<(u32, Option<u32>)> = connection.query_row(sql, [&schema.name], |row| row.try_into()).optional()?;
    let kept = |(seconds, purged): (u32, Option<u32>)| Kept {
        retention: Duration::from_secs(seconds.into()),
        purged_before: purged.map(Stamp),
    };
    Ok(row.map(kept).unwrap_or_default())
}

pub fn write(connection: &Connection, schema: &Schema, kept: Kept) -> Result<(), ReportError> {
    let seconds = u32::try_from(kept.retention.as_secs()).unwrap_or(u32::MAX);
    let row = params![schema.name, seconds, kept.purged_before.map(|stamp| stamp.0)];
    Ok(connection.execute("INSERT OR REPLACE INTO kinds_kept VALUES (?1, ?2, ?3)", row).map(drop)?)
}

/// Returns whether there may be more.
pub fn purge_some(
    connection: &Connection,
    schema: &Schema,
    retention: Duration,
    expired: &Expired,
) -> Result<bool, ReportError> {
    let table = quoted(&schema.name);
    let key = key(schema);
    let time = quoted(schema.time());
    let except = expired.except.iter().map(|own| format!(" AND arrived NOT BETWEEN {} AND {}", own.start(), own.end()));
    // The row of a month is a month old when it arrives.
    let sql = format!(
        "DELETE FROM {table} WHERE ({key}) IN
         (SELECT {key} FROM {table} WHERE {time} < ?1 AND arrived < ?1 {} LIMIT {PURGE_ROWS})",
        except.collect::<String>()
    );
    let purged = if retention.is_zero() { 0 } else { connection.execute(&sql, [expired.before])? };
    let before = read(connection, schema)?;
    let limit = u32::try_from(expired.before).ok().map(Stamp).filter(|_| purged > 0);
    let kept = Kept { retention, purged_before: before.purged_before.max(limit) };
    if kept != before {
        write(connection, schema, kept)?;
    }
    Ok(purged == PURGE_ROWS)
}
