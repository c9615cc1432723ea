//! What the report database has beside its records, so that a user, an address or a session's id is found at once.

use analytics::report::{Record, ReportError, Schema, SessionRecord, StatementRecord, Value};
use rusqlite::{Connection, params};
use types::{Stamp, folded};

use super::sqlite::quoted;

/// The seconds that one part of an index covers.
pub const DAY: i64 = 86_400;
/// By table and column. A session's key begins with its id.
const INDEXES: [(&str, &str); 4] =
    [("sessions", "user"), ("sessions", "record_key"), ("sessions", "nas_session_id"), ("holdings", "address")];
/// Whoever has a row in these is a known user.
const OF_USERS: [fn() -> &'static Schema; 2] = [|| SessionRecord::schema(), || StatementRecord::schema()];

pub fn index(schema: &Schema, column: &str) -> String {
    format!("{}_by_{column}", schema.name)
}

pub fn create_indexes(connection: &Connection, schema: &Schema) -> Result<(), ReportError> {
    for (table, column) in INDEXES.into_iter().filter(|(table, _)| *table == schema.name) {
        let index = index(schema, column);
        let time = quoted(schema.time());
        connection.execute_batch(&format!(
            "CREATE INDEX IF NOT EXISTS {index} ON {table} ({time} / {DAY}, {column}) WHERE {column} IS NOT NULL"
        ))?;
    }
    Ok(())
}

/// Makes the table `known_users`, from the records that there are.
pub fn create_users(connection: &Connection) -> Result<(), ReportError> {
    if connection.table_exists(None, "known_users")? {
        return Ok(());
    }
    connection.execute_batch(
        "CREATE TABLE known_users (user TEXT PRIMARY KEY, folded TEXT NOT NULL, seen INTEGER NOT NULL) WITHOUT ROWID",
    )?;
    for schema in OF_USERS.map(|schema| schema()) {
        let sql = format!("SELECT user, max({}) FROM {} GROUP BY user", schema.time(), schema.name);
        let mut users = connection.prepare(&sql)?;
        for row in users.query_map([], |row| <(String, u32)>::try_from(row))? {
            let (user, seen) = row?;
            note_user(connection, &user, Stamp(seen))?;
        }
    }
    Ok(())
}

pub fn note_users(connection: &Connection, schema: &Schema, records: &[Vec<Value>]) -> Result<(), ReportError> {
    if OF_USERS.iter().all(|own| own().name != schema.name) {
        return Ok(());
    }
    let [user, time] = ["user", schema.time()].map(|name| schema.columns.iter().position(|own| own.name == name));
    for record in records {
        if let [Some(Value::Text(user)), Some(Value::Time(seen))] = [user, time].map(|at| record.get(at?)) {
            note_user(connection, user, *seen)?;
        }
    }
    Ok(())
}

/// Forgets those who were last seen before the oldest row that is kept.
pub fn purge_users(connection: &Connection) -> Result<(), ReportError> {
    let oldest = OF_USERS.map(|schema| format!("SELECT min({}) AS time FROM {}", schema().time(), schema().name));
    let oldest = oldest.join(" UNION ALL ");
    let sql = format!("DELETE FROM known_users WHERE ifnull(seen + {DAY} < (SELECT min(time) FROM ({oldest})), true)");
    Ok(connection.execute(&sql, []).map(drop)?)
}

/// `seen` may be a day behind, so that most of a user's records write nothing here.
fn note_user(connection: &Connection, user: &str, seen: Stamp) -> Result<(), ReportError> {
    let sql = "INSERT INTO known_users VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET seen = ?3 WHERE seen + ?4 < ?3";
    Ok(connection.prepare_cached(sql)?.execute(params![user, folded(user), seen.0, DAY]).map(drop)?)
}
