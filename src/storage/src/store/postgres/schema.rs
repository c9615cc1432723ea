//! The tables, and the formats of the clusters in them.
//!
//! Each cluster has a format of its own, so that it can be upgraded while others go on with an earlier release. It
//! stands at the beginning of the cluster's manifest. `flowtally_store_format` has the oldest that any cluster may have.

use crate::sql::{Connection, SqlValue};
use crate::store::StoreError;
use crate::store::backend::{FORMAT, check_format};

const TABLES: &[&str] = &[
    "CREATE TABLE flowtally_store_format (version BIGINT PRIMARY KEY)",
    // The lease has a row apart from the manifest, so that a long commit delays no renewal.
    "CREATE TABLE flowtally_store_groups (
        name TEXT PRIMARY KEY, claims TEXT NOT NULL, epoch BIGINT NOT NULL DEFAULT 0, holder BIGINT,
        expires TIMESTAMPTZ NOT NULL DEFAULT now(), renewals BIGINT NOT NULL DEFAULT 0, successor BIGINT,
        pruned BIGINT NOT NULL DEFAULT 0) WITH (fillfactor = 20)",
    "CREATE TABLE flowtally_store_heads (
        name TEXT PRIMARY KEY, epoch BIGINT NOT NULL DEFAULT 0, commits BIGINT NOT NULL DEFAULT 0, data BYTEA,
        checksum BIGINT, first_events BIGINT NOT NULL DEFAULT 0) WITH (fillfactor = 20)",
    "CREATE TABLE flowtally_store_rows (
        name TEXT NOT NULL, kind BIGINT NOT NULL, number BIGINT NOT NULL, checksum BIGINT NOT NULL,
        made TIMESTAMPTZ NOT NULL DEFAULT now(), data BYTEA NOT NULL, PRIMARY KEY (name, kind, number))
        WITH (autovacuum_vacuum_scale_factor = 0.02, toast.autovacuum_vacuum_scale_factor = 0.02)",
    // The rows are packed already.
    "ALTER TABLE flowtally_store_rows ALTER data SET STORAGE EXTERNAL",
    "CREATE TABLE flowtally_store_nodes (
        id BIGINT PRIMARY KEY, name TEXT NOT NULL, node TEXT NOT NULL, version TEXT NOT NULL,
        since TIMESTAMPTZ NOT NULL, seen TIMESTAMPTZ NOT NULL, hindrance TEXT, taken BIGINT) WITH (fillfactor = 20)",
    "CREATE UNLOGGED TABLE flowtally_store_letters (
        id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, name TEXT NOT NULL, made TIMESTAMPTZ NOT NULL DEFAULT now(),
        question BYTEA NOT NULL, is_taken BOOLEAN NOT NULL DEFAULT false, answer BYTEA, refusal TEXT)",
];

/// Format 1 made it without a primary key, and under logical replication such a table cannot be updated.
const KEY_FORMAT_TABLE: &str = "DO $$ BEGIN
    IF NOT EXISTS (SELECT FROM pg_index WHERE indrelid = 'flowtally_store_format'::regclass AND indisprimary) THEN
        ALTER TABLE flowtally_store_format ADD PRIMARY KEY (version);
    END IF;
    EXCEPTION WHEN insufficient_privilege THEN NULL;
    END $$";

/// Call it within a transaction. Until that ends, no other node changes the tables or a cluster's claims.
pub fn prepare(connection: &mut Connection, cluster: &str) -> Result<(), StoreError> {
    connection.run("SELECT pg_advisory_xact_lock(hashtext('flowtally ' || current_schema()))", [])?;
    let Some(oldest) = oldest_format(connection)? else {
        for statement in TABLES {
            connection.run(statement, [])?;
        }
        connection.run("INSERT INTO flowtally_store_format VALUES ($1)", [SqlValue::Number(FORMAT)])?;
        return Ok(());
    };
    check_format(oldest)?;
    connection.run(KEY_FORMAT_TABLE, [])?;
    let mut are_all_upgraded = true;
    for row in connection.run("SELECT name, data FROM flowtally_store_heads", [])? {
        let format = format_of(row.bytes(1).unwrap_or_default());
        if row.text(0).as_deref() == Some(cluster) {
            check_format(format)?;
        }
        are_all_upgraded &= format >= FORMAT;
    }
    if are_all_upgraded && oldest < FORMAT {
        connection.run("UPDATE flowtally_store_format SET version = $1", [SqlValue::Number(FORMAT)])?;
    }
    Ok(())
}

/// For whoever only reads.
pub fn check(connection: &mut Connection) -> Result<(), StoreError> {
    check_format(oldest_format(connection)?.ok_or(StoreError::NoCluster)?).map(drop)
}

pub fn format_of(manifest: &[u8]) -> i64 {
    format::state::Manifest::format_of(manifest).into()
}

/// What a node enters as its version, so that others know which formats it reads.
pub fn node_version() -> String {
    format!("{}+format.{FORMAT}", env!("CARGO_PKG_VERSION"))
}

/// A node's release, and the newest format that it reads.
pub fn split_node_version(version: &str) -> (&str, i64) {
    let split = version.split_once("+format.").and_then(|(release, format)| Some((release, format.parse().ok()?)));
    split.unwrap_or((version, 1))
}

/// `None` if there are no tables.
fn oldest_format(connection: &mut Connection) -> Result<Option<i64>, StoreError> {
    let exists = "SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'flowtally_store_format'";
    if connection.run(exists, [])?.is_empty() {
        return Ok(None);
    }
    let rows = connection.run("SELECT max(version) FROM flowtally_store_format", [])?;
    Ok(Some(rows.first().and_then(|row| row.number(0)).unwrap_or(0)))
}
