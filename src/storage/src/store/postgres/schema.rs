//! The tables, and the steps from each format to the next.

use super::link::Link;
use crate::store::StoreError;
use crate::store::rows::{FORMAT, check_format};

/// Step `n` leads from format `n` to `n + 1`. A released step never changes.
const STEPS: [&[&str]; FORMAT as usize] = [&[
    "CREATE TABLE flowtally_store_format (version BIGINT NOT NULL)",
    "INSERT INTO flowtally_store_format VALUES (0)",
    // The lease has a row apart from the head, so that a long commit delays no renewal.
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
]];

/// Call it within a transaction. Until that ends, no other node changes the tables or a group's claims.
pub fn migrate(link: &mut Link) -> Result<(), StoreError> {
    link.run("SELECT pg_advisory_xact_lock(hashtext('flowtally ' || current_schema()))", [])?;
    let format = format(link)?;
    let steps = usize::try_from(format).ok().and_then(|done| STEPS.get(done..)).filter(|steps| !steps.is_empty());
    let Some(steps) = steps else { return check_format(format) };
    steps.concat().into_iter().try_for_each(|statement| link.run(statement, []).map(drop))?;
    link.run("UPDATE flowtally_store_format SET version = $1", [FORMAT.unsigned_abs().into()]).map(drop)
}

/// For whoever only reads.
pub fn check(link: &mut Link) -> Result<(), StoreError> {
    match format(link)? {
        0 => Err(StoreError::NoGroup),
        format => check_format(format),
    }
}

fn format(link: &mut Link) -> Result<i64, StoreError> {
    let exists = "SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'flowtally_store_format'";
    if link.run(exists, [])?.is_empty() {
        return Ok(0);
    }
    Ok(link
        .run("SELECT max(version) FROM flowtally_store_format", [])?
        .first()
        .and_then(|row| row.number(0))
        .unwrap_or(-1))
}
