//! One durable, bounded queue for each output: batches by priority, then by age, and what the output has refused.

use std::collections::BTreeMap;

use analytics::report::{Batch, QueuedBatch, ReportError};
use format::{pipeline as stored, storable_struct};
use jiff::Timestamp;
use rusqlite::{Connection, OptionalExtension, params};
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{Stamp, escaped};
use utoipa::ToSchema;

use super::Settings;
use super::sink::{Receipt, Refusal};

/// The priority of what an output has refused. It is not delivered, and is the first to go from a full queue.
const ASIDE: i64 = -1;
const PAGE: u32 = 256;

#[derive(Clone, Default)]
pub struct Queues {
    pub by_output: BTreeMap<String, Queue>,
    /// The number of the latest batch in any queue.
    pub latest: i64,
}

/// All but `bytes` count records.
#[derive(Clone, Default)]
pub struct Queue {
    pub waiting: u64,
    pub set_aside: u64,
    pub bytes: u64,
    pub written: u64,
    pub dropped: u64,
    /// The output's own note of how far it has come. It is committed with the removal of what it has written.
    pub bookmark: Vec<u8>,
}

#[derive(Default)]
pub struct Delivery {
    pub numbers: Vec<i64>,
    pub batches: Vec<Vec<u8>>,
    pub bookmark: Vec<u8>,
}

/// A record that an output has refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SetAside {
    pub refused: Timestamp,
    pub cause: String,
    pub kind: String,
    #[schema(value_type = Object)]
    pub record: serde_json::Map<String, serde_json::Value>,
}

storable_struct!(Queues => stored::Queues { by_output, latest });
storable_struct!(Queue => stored::Queue { waiting, set_aside, bytes, written, dropped, bookmark });

impl Queues {
    /// A full queue makes room by dropping what has a lower priority, and otherwise drops the batch.
    pub fn push(
        &mut self,
        connection: &Connection,
        batch: &QueuedBatch,
        settings: &Settings,
        now: Stamp,
    ) -> Result<(), ReportError> {
        let QueuedBatch { output, priority, records, data } = batch;
        let bound = settings.outputs.iter().find(|own| own.name == *output).map_or(0, |own| own.max_queue);
        let queue = self.by_output.entry(output.clone()).or_default();
        while queue.bytes + data.len() as u64 > bound {
            warn!("the queue of the output {output} is full, and records are dropped; see `flowtally output list`");
            let least =
                "SELECT number FROM queue WHERE output = ?1 AND priority < ?2 ORDER BY priority, number DESC LIMIT 1";
            let least = connection.prepare_cached(least)?.query_row(params![output, priority], |row| row.get(0));
            let Some(least) = least.optional()? else {
                queue.dropped += records;
                return Ok(());
            };
            queue.dropped += queue.remove(connection, least)?;
        }
        self.insert(connection, output, (*priority).into(), (*records, data), None, now)
    }

    /// The first batches, up to the one that reaches `bytes`. They stay queued until they are confirmed.
    pub fn next(&self, connection: &Connection, output: &str, bytes: usize) -> Result<Delivery, ReportError> {
        let Some(queue) = self.by_output.get(output) else { return Ok(Delivery::default()) };
        let mut statement = connection.prepare_cached(
            "SELECT number, data FROM queue WHERE output = ?1 AND priority >= 0 ORDER BY priority DESC, number",
        )?;
        let mut rows = statement.query([output])?;
        let mut size = 0;
        let mut delivery = Delivery { bookmark: queue.bookmark.clone(), ..Delivery::default() };
        while let Some(row) = rows.next()?.filter(|_| size < bytes) {
            let (number, data): (i64, Vec<u8>) = row.try_into()?;
            size += data.len();
            delivery.numbers.push(number);
            delivery.batches.push(data);
        }
        Ok(delivery)
    }

    /// The output has durably taken these batches, but for what it refused.
    pub fn confirm(
        &mut self,
        connection: &Connection,
        output: &str,
        numbers: &[i64],
        receipt: &Receipt,
        now: Stamp,
    ) -> Result<(), ReportError> {
        let queue = self.by_output.entry(output.into()).or_default();
        let taken: u64 = numbers.iter().map(|number| queue.remove(connection, *number)).sum::<Result<_, _>>()?;
        queue.written += taken.saturating_sub(receipt.refused.len() as u64);
        queue.bookmark.clone_from(&receipt.bookmark);
        for Refusal { cause, data } in &receipt.refused {
            warn!("the output {output} refused a record: {}; see `flowtally output show {output}`", escaped(cause));
            self.insert(connection, output, ASIDE, (1, data), Some(cause), now)?;
        }
        Ok(())
    }

    /// The number of the batch that has waited longest, and since when.
    pub fn oldest(&self, connection: &Connection, output: &str) -> Result<Option<(i64, Stamp)>, ReportError> {
        let mut statement = connection.prepare_cached(
            "SELECT number, queued FROM queue WHERE number = (
                SELECT min((SELECT min(number) FROM queue WHERE output = ?1 AND priority = column1))
                FROM (VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9)))",
        )?;
        Ok(statement.query_row([output], |row| Ok((row.get(0)?, Stamp(row.get(1)?)))).optional()?)
    }

    /// A page of what was set aside after the batch `after`, and where the next page begins.
    pub fn set_aside(
        connection: &Connection,
        output: &str,
        after: i64,
    ) -> Result<(Vec<SetAside>, Option<i64>), ReportError> {
        let mut statement = connection.prepare(
            "SELECT number, queued, cause, data FROM queue WHERE output = ?1 AND priority = ?2 AND number > ?3
             ORDER BY number LIMIT ?4",
        )?;
        let mut rows = statement.query(params![output, ASIDE, after, PAGE])?;
        let mut page = Vec::new();
        let mut last = None;
        while let Some(row) = rows.next()? {
            let (number, refused, cause, data): (i64, u32, String, Vec<u8>) = row.try_into()?;
            let Batch { schema, records } = Batch::unpack(&data)?;
            let values = records.iter().flatten().map(|value| value.to_string().into());
            let record = schema.columns.into_iter().map(|column| column.name).zip(values).collect();
            page.push(SetAside { refused: Stamp(refused).into(), cause, kind: schema.name, record });
            last = Some(number);
        }
        Ok((page, last))
    }

    /// Queues again what was set aside, and returns how much that is.
    pub fn retry(&mut self, connection: &Connection, output: &str) -> Result<u64, ReportError> {
        let Some(queue) = self.by_output.get_mut(output) else { return Ok(0) };
        connection
            .execute("UPDATE queue SET priority = 0 WHERE output = ?1 AND priority = ?2", params![output, ASIDE])?;
        queue.waiting += queue.set_aside;
        Ok(std::mem::take(&mut queue.set_aside))
    }

    /// Drops what was set aside, or the whole queue, and returns how much that is.
    pub fn discard(&mut self, connection: &Connection, output: &str, all: bool) -> Result<u64, ReportError> {
        let Some(queue) = self.by_output.get_mut(output) else { return Ok(0) };
        let mut statement =
            connection.prepare("SELECT number FROM queue WHERE output = ?1 AND (?2 OR priority = ?3)")?;
        let numbers: Vec<i64> =
            statement.query_map(params![output, all, ASIDE], |row| row.get(0))?.collect::<Result<_, _>>()?;
        let dropped = numbers.into_iter().map(|number| queue.remove(connection, number)).sum::<Result<u64, _>>()?;
        queue.dropped += dropped;
        Ok(dropped)
    }

    fn insert(
        &mut self,
        connection: &Connection,
        output: &str,
        priority: i64,
        (records, data): (u64, &[u8]),
        cause: Option<&str>,
        now: Stamp,
    ) -> Result<(), ReportError> {
        self.latest += 1;
        let row = params![self.latest, output, priority, now.0, records.cast_signed(), cause, data];
        connection.prepare_cached("INSERT INTO queue VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)")?.execute(row)?;
        let queue = self.by_output.entry(output.into()).or_default();
        *queue.count(priority) += records;
        queue.bytes += data.len() as u64;
        Ok(())
    }
}

impl Queue {
    /// Returns how many records the batch had; none if it was dropped while the output was writing it.
    fn remove(&mut self, connection: &Connection, number: i64) -> Result<u64, ReportError> {
        let mut statement =
            connection.prepare_cached("SELECT priority, records, length(data) FROM queue WHERE number = ?1")?;
        let found = statement.query_row([number], |row| <(i64, u32, u32)>::try_from(row)).optional()?;
        let Some((priority, records, bytes)) = found else { return Ok(0) };
        connection.prepare_cached("DELETE FROM queue WHERE number = ?1")?.execute([number])?;
        *self.count(priority) = self.count(priority).saturating_sub(records.into());
        self.bytes = self.bytes.saturating_sub(bytes.into());
        Ok(records.into())
    }

    fn count(&mut self, priority: i64) -> &mut u64 {
        if priority == ASIDE { &mut self.set_aside } else { &mut self.waiting }
    }
}
