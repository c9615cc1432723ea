//! A cluster's rows. A commit is one statement, so a node that freezes holds no transaction open.

use super::{Cluster, STATEMENT_TIMEOUT, schema};
use crate::sql::{Connection, SqlValue};
use crate::store::StoreError;
use crate::store::backend::{Backend, FORMAT, StateTable, Visitor, Write, check_format, checksum, verified};

/// Nothing is written unless the epoch is this node's, and the commit is the next one or a repeat of the last.
const COMMIT: &str = "
    WITH fence AS (
        UPDATE flowtally_store_heads SET commits = $3, data = $4, checksum = $5, first_events = greatest(first_events, $14)
        WHERE name = $1 AND epoch = $2 AND commits IN ($3, $15) RETURNING 1
    ), put AS (
        INSERT INTO flowtally_store_rows (name, kind, number, checksum, data)
        SELECT $1, new.* FROM fence, unnest($6::bigint[], $7::bigint[], $8::bigint[], $9::bytea[]) AS new
        ON CONFLICT (name, kind, number) DO UPDATE SET checksum = excluded.checksum, data = excluded.data
    ), finished AS (
        DELETE FROM flowtally_store_rows USING fence WHERE name = $1 AND kind = 2 AND number = ANY($10)
    ), folded AS (
        DELETE FROM flowtally_store_rows USING fence WHERE name = $1 AND kind = 1 AND number >= $11 AND number < $12
    ), taken AS (
        DELETE FROM flowtally_store_rows USING fence WHERE name = $1 AND kind = 3 AND number >= $13 AND number < $14
    )
    SELECT EXISTS (SELECT FROM fence), epoch, commits FROM flowtally_store_heads WHERE name = $1";

pub struct Postgres {
    pub(super) connection: Connection,
    name: String,
    /// 0 for one that only reads.
    epoch: u64,
    commits: u64,
    format: i64,
    /// The rows of the journal and of the events below these are known to be gone.
    first: [u64; 2],
    is_checked: bool,
}

impl Postgres {
    /// It connects when it is first used.
    pub fn new(cluster: &Cluster, epoch: Option<u64>) -> Self {
        let connection = cluster.connection(if epoch.is_some() { "store" } else { "reader" }, STATEMENT_TIMEOUT);
        Self {
            connection,
            name: cluster.name.clone(),
            epoch: epoch.unwrap_or(0),
            commits: 0,
            format: FORMAT,
            first: [0; 2],
            is_checked: false,
        }
    }

    /// For the thread that renews the lease, which must not wait long.
    pub fn for_lease(cluster: &Cluster) -> Self {
        Self { connection: cluster.connection("digests", cluster.lease / 2), ..Self::new(cluster, None) }
    }

    /// Whether the log of events can be followed from this number on without a gap.
    pub fn can_follow(&mut self, from: u64) -> Result<bool, StoreError> {
        let sql = "SELECT $2 BETWEEN first_events AND greatest(first_events, (
                       SELECT number + length(data) FROM flowtally_store_rows WHERE name = $1 AND kind = 3
                       ORDER BY number DESC LIMIT 1))
                   FROM flowtally_store_heads WHERE name = $1";
        Ok(self
            .connection
            .run(sql, [self.name.as_str().into(), from.into()])?
            .first()
            .is_some_and(|row| row.is_true(0)))
    }

    fn check(&mut self) -> Result<(), StoreError> {
        if !self.is_checked {
            schema::check(&mut self.connection)?;
        }
        self.is_checked = true;
        Ok(())
    }
}

impl Backend for Postgres {
    fn commits(&self) -> u64 {
        self.commits
    }

    fn format(&self) -> i64 {
        self.format
    }

    fn manifest(&mut self) -> Result<Option<Vec<u8>>, StoreError> {
        self.check()?;
        let rows = self.connection.run(
            "SELECT commits, data, checksum FROM flowtally_store_heads WHERE name = $1",
            [self.name.as_str().into()],
        )?;
        let row = rows.first().ok_or(StoreError::NoCluster)?;
        self.commits = row.count(0);
        if self.commits == 0 {
            return Ok(None);
        }
        let manifest = verified("head", self.commits, row.bytes(1), row.number(2))?;
        self.format = check_format(schema::format_of(manifest))?;
        Ok(Some(manifest.into()))
    }

    fn scan(&mut self, table: StateTable, mut from: u64, each: Visitor<'_>) -> Result<(), StoreError> {
        // A piece ends at the row that reaches 4 MiB.
        let sql = "SELECT number, data, checksum FROM (
                       SELECT *, sum(length(data)) OVER (ORDER BY number) - length(data) AS before FROM (
                           SELECT * FROM flowtally_store_rows WHERE name = $1 AND kind = $2 AND number >= $3
                           ORDER BY number LIMIT 2048) AS first) AS piece
                   WHERE before < 4194304 ORDER BY number";
        self.check()?;
        loop {
            let rows = self.connection.run(sql, [self.name.as_str().into(), (table as u64).into(), from.into()])?;
            for row in &rows {
                from = row.count(0) + 1;
                if !each(row.count(0), verified(table.name(), row.count(0), row.bytes(1), row.number(2))?)? {
                    return Ok(());
                }
            }
            if rows.is_empty() {
                return Ok(());
            }
        }
    }

    fn write(&mut self, write: &Write<'_>) -> Result<(), StoreError> {
        let (commits, manifest) = write.manifest;
        let first = [write.first_row, write.first_events];
        let column = |value: fn(&(StateTable, u64, &[u8])) -> u64| {
            SqlValue::Numbers(write.rows.iter().map(|row| value(row).cast_signed()).collect())
        };
        let parameters = [
            self.name.as_str().into(),
            self.epoch.into(),
            commits.into(),
            SqlValue::Bytes(manifest.into()),
            u64::from(checksum(commits, manifest)).into(),
            column(|row| row.0 as u64),
            column(|row| row.1),
            column(|row| checksum(row.1, row.2).into()),
            SqlValue::Blobs(write.rows.iter().map(|row| row.2.into()).collect()),
            SqlValue::Numbers(write.finished.iter().map(|number| number.cast_signed()).collect()),
            self.first[0].into(),
            first[0].into(),
            self.first[1].into(),
            first[1].into(),
            self.commits.into(),
        ];
        match self.connection.run(COMMIT, parameters)?.first() {
            Some(row) if row.is_true(0) => (self.commits, self.first) = (commits, first),
            Some(row) if row.count(1) == self.epoch && row.count(2) < self.commits => {
                return Err(StoreError::LostCommits { has: row.count(2), made: self.commits });
            }
            _ => return Err(StoreError::LeaseLost),
        }
        Ok(())
    }

    fn begin_snapshot(&mut self) -> Result<(), StoreError> {
        self.connection.run("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", [])?;
        Ok(())
    }

    fn end_snapshot(&mut self) -> Result<(), StoreError> {
        self.connection.run("COMMIT", [])?;
        Ok(())
    }

    /// A node that freezes within it loses its connection when another takes the lease.
    fn begin_upgrade(&mut self) -> Result<(), StoreError> {
        self.connection.run("BEGIN", [])?;
        Ok(())
    }

    fn end_upgrade(&mut self, keep: bool) -> Result<(), StoreError> {
        self.connection.run(if keep { "COMMIT" } else { "ROLLBACK" }, [])?;
        Ok(())
    }
}
