//! `radacct` in PostgreSQL or MySQL, with the stock schema. It needs the right to SELECT, and changes nothing.

use jiff::tz::TimeZone;
use serde_json::Value;
use storage::sql::{Connection, DatabaseUrl, Dialect, SessionSettings};

use super::ledger::Ledger;
use super::radacct::Columns;

const PAGE: usize = 20_000;
const COLUMNS: [&str; 12] = [
    "radacctid",
    "acctsessionid",
    "acctuniqueid",
    "username",
    "nasipaddress",
    "acctstarttime",
    "acctupdatetime",
    "acctstoptime",
    "acctsessiontime",
    "acctinputoctets",
    "acctoutputoctets",
    "acctterminatecause",
];

pub fn read(url: &DatabaseUrl, table: &str, ledger: &mut Ledger) -> Result<(), String> {
    let mut connection = Connection::new(url, SessionSettings::default());
    let mut run = |sql: String| {
        connection.run_built(&sql, Vec::new()).map(|rows| rows.concat()).map_err(|error| error.to_string())
    };
    if url.dialect == Dialect::MySql {
        // FreeRADIUS writes the server's local time, and the driver has asked for UTC.
        run("SET time_zone = @@global.time_zone".into())?;
    }
    let query = query(url.dialect, table, ledger.since.0);
    let columns = Columns::find(&COLUMNS)?;
    let mut after: u64 = 0;
    loop {
        let rows = run(format!("{query} AND radacctid > {after} ORDER BY radacctid LIMIT {PAGE}"))?;
        for row in &rows {
            let values: Vec<Value> = serde_json::from_str(row).map_err(|error| error.to_string())?;
            after = values.first().and_then(Value::as_u64).ok_or("radacctid is not a number")?;
            let cells: Vec<String> = values.iter().map(cell).collect();
            ledger.add(columns.entry(&cells, &TimeZone::UTC).map_err(|cause| format!("row {after}: {cause}"))?);
        }
        if rows.len() < PAGE {
            return Ok(());
        }
    }
}

/// Each row is one JSON array, with times in Unix seconds.
fn query(dialect: Dialect, table: &str, since: u32) -> String {
    let columns = COLUMNS.map(|name| match (name.ends_with("time") && name != "acctsessiontime", dialect) {
        (true, Dialect::Postgres) => format!("extract(epoch FROM {name})::bigint"),
        (true, Dialect::MySql) => format!("nullif(floor(unix_timestamp({name})), 0)"),
        (false, _) => name.into(),
    });
    let (row, since) = match dialect {
        Dialect::Postgres => {
            (format!("json_build_array({})::text", columns.join(", ")), format!("to_timestamp({since})"))
        }
        Dialect::MySql => {
            (format!("cast(json_array({}) AS char)", columns.join(", ")), format!("from_unixtime({since})"))
        }
    };
    format!("SELECT {row} FROM {table} WHERE (acctstoptime IS NULL OR acctstoptime >= {since})")
}

fn cell(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}
