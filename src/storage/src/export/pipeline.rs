//! The stages and the queues in one SQLite database, moved on a transaction at a time.

use std::sync::Arc;

use analytics::report::{Batches, KvStore, KvTable, ReportError, StageContext, Stages};
use format::{Storable, pipeline as stored};
use rusqlite::{Connection, OptionalExtension};
use types::{Stamp, Uptime};

use super::Settings;
use super::clock_history::ClockHistory;
use super::kv_tables::KvTables;
use super::queues::Queues;
use super::sqlite::{self, FileFormat};
use crate::open_files::OpenFiles;
use crate::store::Events;
use crate::unix_stamp;

pub const FORMAT: FileFormat = FileFormat {
    application_id: 0x466c_5470,
    // Format 2 only adds to the ends of some values.
    upgrades: &[""],
    readable_from: 1,
    // A reading changes one small row, somewhere.
    page_size: 2048,
    tables: "CREATE TABLE head (number INTEGER PRIMARY KEY, data BLOB NOT NULL);
             CREATE TABLE queue (number INTEGER PRIMARY KEY, output TEXT NOT NULL, priority INTEGER NOT NULL,
                                 queued INTEGER NOT NULL, records INTEGER NOT NULL, cause TEXT, data BLOB NOT NULL);
             CREATE INDEX queue_in_order ON queue (output, priority DESC)",
};

/// The log is read in pieces, and a transaction ends at the piece that reaches its bytes. That bounds the memory.
const CHUNK_BYTES: u64 = 64 << 10;
const TRANSACTION_BYTES: u64 = 512 << 10;

const CLOCK: &[u8] = b"history";

pub struct Pipeline {
    pub(super) settings: Arc<Settings>,
    pub(super) connection: Connection,
    pub(super) manifest: PipelineManifest,
    pub(super) clock: ClockHistory,
    /// `None` in memory.
    files: Option<OpenFiles>,
}

#[derive(Clone, Default)]
pub struct PipelineManifest {
    pub stages: Stages,
    pub queues: Queues,
    /// The last batch that a closed period's usage records or statements have gone into.
    period_batch: i64,
}

impl Pipeline {
    pub fn open(settings: Arc<Settings>) -> Result<Self, ReportError> {
        let path = settings.location.pipeline();
        let pipeline = Self::on(FORMAT.open(&path)?, settings)?;
        Ok(Self { files: Some(OpenFiles::new(&path)), ..pipeline })
    }

    /// Fails if the file has been deleted or replaced. One that is gone is first written anew, since the open periods
    /// and the queues are nowhere else.
    pub(super) fn check_in_place(&self) -> Result<(), ReportError> {
        let Some(files) = self.files.as_ref().filter(|files| !files.are_in_place()) else { return Ok(()) };
        let path = self.settings.location.pipeline();
        if !path.try_exists()? {
            sqlite::install(&path, |draft| sqlite::copy_into(&self.connection, draft))?;
        }
        sqlite::check_in_place(&self.connection, files)
    }

    pub(super) fn observe_clocks(&mut self, wall: Stamp, uptime: Uptime) -> Result<(), ReportError> {
        if self.clock.observe(wall, uptime) {
            KvTables(&self.connection).write(KvTable::Clock, CLOCK, &self.clock.to_bytes())?;
        }
        Ok(())
    }

    /// The log is durably taken up to this row.
    pub fn taken(&self) -> u64 {
        self.manifest.stages.position
    }

    /// Does one transaction's share of the work, and returns whether there was any. Buckets that are due by `now` are
    /// flushed once the log is taken to its end.
    pub fn step(&mut self, events: &mut dyn Events, now: Stamp) -> Result<bool, ReportError> {
        let mut read =
            |from| events.read(from, CHUNK_BYTES).map_err(|error| ReportError(format!("the log of events {error}")));
        let mut rows = read(self.taken())?;
        let settings = self.settings.clone();
        let slices_are_on = settings.stages.traffic.is_on;
        if self.manifest.stages.slices_off.are_on() != slices_are_on {
            self.transact(|_, manifest| {
                manifest.stages.slices_off.switch(slices_are_on, now);
                Ok(())
            })?;
        }
        if rows.is_empty() && !self.manifest.stages.is_closing() && self.next_due()?.is_none_or(|due| due > now) {
            return Ok(false);
        }
        self.transact(|connection, PipelineManifest { stages, queues, period_batch }| {
            let mut context = StageContext {
                settings: &settings.stages,
                kv: &KvTables(connection),
                batches: Batches::new(&settings.routes),
            };
            let end = stages.position.saturating_add(TRANSACTION_BYTES);
            while !rows.is_empty() {
                for row in rows.drain(..) {
                    stages.handle_row(row, &mut context)?;
                }
                if stages.position < end {
                    rows = read(stages.position)?;
                }
            }
            if stages.position < end {
                stages.handle_timeout(now, &mut context)?;
            }
            let is_closing_period = stages.is_closing_period();
            stages.close_some(&mut context)?;
            for batch in context.batches.finish() {
                queues.push(connection, &batch, &settings, now)?;
            }
            if is_closing_period {
                *period_batch = queues.latest;
            }
            Ok(true)
        })
    }

    /// When [`step`](Self::step) next has work, if the log does not grow.
    pub(super) fn next_due(&self) -> Result<Option<Stamp>, ReportError> {
        self.manifest.stages.poll_timeout(&KvTables(&self.connection))
    }

    /// All that `work` does is kept, on disk and in memory, or none of it.
    pub(super) fn transact<T>(
        &mut self,
        work: impl FnOnce(&Connection, &mut PipelineManifest) -> Result<T, ReportError>,
    ) -> Result<T, ReportError> {
        let transaction = self.connection.transaction()?;
        let mut manifest = self.manifest.clone();
        let result = work(&transaction, &mut manifest)?;
        transaction.prepare_cached("INSERT OR REPLACE INTO head VALUES (1, ?1)")?.execute([manifest.encode()])?;
        transaction.commit()?;
        self.manifest = manifest;
        Ok(result)
    }

    pub(super) fn close(self) -> Result<(), ReportError> {
        sqlite::checkpoint(&self.connection)
    }

    fn on(connection: Connection, settings: Arc<Settings>) -> Result<Self, ReportError> {
        KvTables(&connection).create_missing()?;
        let manifest = PipelineManifest::read(&connection)?.unwrap_or_default();
        let clock = match KvTables(&connection).read(KvTable::Clock, CLOCK)? {
            Some(stored) => ClockHistory::from_bytes(&stored)?,
            None => {
                ClockHistory::new(Some(manifest.stages.last_cut()).filter(|cut| cut.0 > 0).unwrap_or_else(unix_stamp))
            }
        };
        Ok(Self { manifest, clock, settings, connection, files: None })
    }
}

/// For tests and simulations, which have no threads.
#[cfg(any(test, feature = "testing"))]
#[allow(clippy::unwrap_used, reason = "only tests call these")]
impl Pipeline {
    pub fn in_memory(settings: Arc<Settings>) -> Self {
        Self::on(FORMAT.fill(Connection::open_in_memory().unwrap()).unwrap(), settings).unwrap()
    }

    /// Forgets what is in memory, and starts from what is committed.
    pub fn restart(self, settings: Arc<Settings>) -> Self {
        Self::on(self.connection, settings).unwrap()
    }

    /// Does all the work that there is, and returns how far the log is taken.
    pub fn pump(&mut self, events: &mut dyn Events, now: Stamp) -> u64 {
        while self.step(events, now).unwrap() {}
        self.taken()
    }

    /// Empties the report database's queue into it.
    pub fn write_database(&mut self, now: Stamp) {
        use super::sink::{DeliveryTime, deliver, sink};
        let delivery = self.manifest.queues.next(&self.connection, super::DATABASE, usize::MAX).unwrap();
        let mut database = sink(&self.settings.outputs[0].target).unwrap();
        let receipt =
            deliver(&mut *database, &delivery, DeliveryTime { now, clock: ClockHistory::new(now), is_last: false })
                .unwrap();
        self.transact(|connection, manifest| {
            manifest.queues.confirm(connection, super::DATABASE, &delivery.numbers, &receipt, now)
        })
        .unwrap();
    }

    /// All that is queued for an output, in the order in which it would go.
    pub fn queued(&self, output: &str) -> Vec<analytics::report::Batch> {
        let delivery = self.manifest.queues.next(&self.connection, output, usize::MAX).unwrap();
        delivery.batches.iter().map(|data| analytics::report::Batch::unpack(data).unwrap()).collect()
    }

    /// The records of one kind that have been made for the report database.
    pub fn records<R: analytics::report::Record>(&self) -> Vec<R> {
        let batches = self.queued(super::DATABASE).into_iter().filter(|batch| batch.schema == **R::schema());
        batches.flat_map(|batch| batch.records).map(|values| R::from_values(values).unwrap()).collect()
    }

    /// What the periods that are still open hold.
    pub fn open_usage(&self) -> Vec<analytics::report::UsageRecord> {
        let mut records = Vec::new();
        let mut keep = |record| {
            records.push(record);
            Ok::<_, ReportError>(())
        };
        let stages = &self.manifest.stages;
        for cycle in stages.open_cycles(analytics::report::Role::Usage) {
            stages.open_usage(&KvTables(&self.connection), cycle, None, &mut keep).unwrap();
        }
        records
    }

    pub fn open_statements(&self) -> Vec<analytics::report::StatementRecord> {
        let mut records = Vec::new();
        let keep = |_: &str, own| {
            records.extend(own);
            true
        };
        self.manifest.stages.open_statements_from(&KvTables(&self.connection), "", keep).unwrap();
        records
    }
}

impl PipelineManifest {
    pub fn read(connection: &Connection) -> Result<Option<Self>, ReportError> {
        let data: Option<Vec<u8>> = connection.query_row("SELECT data FROM head", [], |row| row.get(0)).optional()?;
        let Some(data) = data else { return Ok(None) };
        let (stored::Manifest { stages, queues }, end): (_, Option<stored::ManifestEnd>) =
            format::decode_extended(&data)?;
        let period_batch = end.as_ref().map_or(0, |end| end.period_batch);
        Ok(Some(Self { stages: Stages::from_stored(stages, end)?, queues: Queues::from_stored(queues)?, period_batch }))
    }

    /// Whether some records of a period are no longer open, and not yet in the report database.
    pub fn is_moving_period(&self, connection: &Connection) -> Result<bool, ReportError> {
        let oldest = self.queues.oldest(connection, super::DATABASE)?;
        Ok(self.stages.is_closing_period() || oldest.is_some_and(|(batch, _)| batch <= self.period_batch))
    }

    /// It changes whenever a period is closed.
    pub fn period_mark(&self) -> (i64, bool) {
        (self.period_batch, self.stages.is_closing_period())
    }

    fn encode(&self) -> Vec<u8> {
        let (stages, end) = self.stages.to_stored(self.period_batch);
        format::encode(&(stored::Manifest { stages, queues: self.queues.to_stored() }, end))
    }
}
