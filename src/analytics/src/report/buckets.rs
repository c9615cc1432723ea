//! The open buckets of all aggregations, and their flushing.

use std::collections::BTreeMap;
use std::sync::Arc;

use format::record_key::Identity;
use format::{Damaged, Storable, pipeline as stored, storable_struct};
use tracing::warn;
use types::{Stamp, escaped};

use super::stages::LogPosition;
use super::{Aggregation, KvStore, KvTable, OnChange, ReportError, Schema, StageContext, Value};

/// For each aggregation. Beyond it, a record with a new key is flushed at once, as a bucket of its own.
const MAX_OPEN: u64 = 1_000_000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Buckets {
    /// The schemas that have open buckets, which outlive a change of settings.
    layouts: BTreeMap<u64, Layout>,
    /// Shutdowns so far, and the time of the last. A bucket of an earlier run is due.
    run: u32,
    shut_down: Stamp,
}

#[derive(Clone, Debug, PartialEq)]
struct Layout {
    schema: Arc<Schema>,
    /// How many of its columns are keys.
    keys: usize,
    open: u64,
}

#[derive(Debug)]
struct Bucket {
    opened: LogPosition,
    /// One event can open several buckets with the same key.
    serial: u64,
    run: u32,
    due: Stamp,
    /// `None` once records of several sources are in it.
    source: Option<String>,
    watched: Vec<Value>,
    sums: Vec<i128>,
    records: u64,
    has_warned: bool,
}

/// The buckets that one row of the log has changed, so that a busy one is written once.
#[derive(Default)]
pub struct ChangedBuckets {
    buckets: BTreeMap<Vec<u8>, Bucket>,
    opened: u64,
}

storable_struct!(Buckets => stored::Buckets { layouts, run, shut_down });
storable_struct!(Layout => stored::BucketLayout { schema, keys, open });
storable_struct!(Bucket => stored::Bucket { opened, serial, run, due, source, watched, sums, records, has_warned });

impl Buckets {
    pub fn add(
        &mut self,
        aggregation: &Aggregation,
        fields: &[Value],
        source: Option<&str>,
        position: LogPosition,
        changed: &mut ChangedBuckets,
        context: &mut StageContext<'_>,
    ) -> Result<(), ReportError> {
        if !aggregation.takes(fields) {
            return Ok(());
        }
        let now = position.arrived;
        let layout = self.layout(aggregation);
        let keys: Vec<Value> = aggregation.keys.iter().map(|label| label.value(fields)).collect();
        let watched: Vec<Value> = aggregation.watched.iter().map(|(label, _)| label.value(fields)).collect();
        let key = (layout, keys).to_bytes();
        let mut found = match changed.buckets.remove(&key) {
            Some(bucket) => Some(bucket),
            None => context.kv.get(KvTable::Buckets, &key)?,
        };
        if let Some(bucket) = &mut found {
            let is_from_wrong_clock = now.0.saturating_add(aggregation.max_age) < bucket.opened.arrived.0;
            let end = self.end(bucket.run, bucket.due, now).or(is_from_wrong_clock.then_some((now, "age")));
            if let Some(end) = end.or_else(|| bucket.changes(aggregation, &watched).then_some((now, "change"))) {
                self.flush(&key, bucket, end, context)?;
                found = None;
            }
        }
        let is_new = found.is_none();
        changed.opened += u64::from(is_new);
        let mut bucket = found.unwrap_or_else(|| Bucket {
            opened: position,
            serial: changed.opened,
            run: self.run,
            due: Stamp(now.0.saturating_add(aggregation.max_age)),
            source: source.map(String::from),
            watched,
            sums: vec![0; aggregation.sums.len()],
            records: 0,
            has_warned: false,
        });
        let is_full = bucket.add(aggregation, fields, source);
        let schema = aggregation.schema.clone();
        let keys = aggregation.keys.len();
        let open = &mut self.layouts.entry(layout).or_insert(Layout { schema, keys, open: 0 }).open;
        *open += u64::from(is_new);
        if is_full || *open > MAX_OPEN {
            return self.flush(&key, &bucket, (now, if is_full { "volume" } else { "limit" }), context);
        }
        if is_new {
            context.kv.write(KvTable::Deadlines, &bucket.deadline(&key), &[])?;
        }
        changed.buckets.insert(key, bucket);
        Ok(())
    }

    pub fn shut_down(&mut self, now: Stamp) {
        self.run = self.run.saturating_add(1);
        self.shut_down = now;
    }

    pub fn next_due(&self, kv: &dyn KvStore) -> Result<Option<Stamp>, ReportError> {
        let first = kv.after(KvTable::Deadlines, &[], 1)?.pop();
        let first = first.as_ref().map(|(deadline, _)| split_deadline(deadline)).transpose()?;
        Ok(first.map(|(run, due, _)| if run < self.run { Stamp(0) } else { due }))
    }

    pub fn flush_some(&mut self, now: Stamp, context: &mut StageContext<'_>) -> Result<(), ReportError> {
        for (deadline, _) in context.kv.step(KvTable::Deadlines, &[])? {
            let (run, due, key) = split_deadline(&deadline)?;
            let Some(end) = self.end(run, due, now) else { break };
            let bucket = context
                .kv
                .get(KvTable::Buckets, key)?
                .ok_or_else(|| Damaged("a bucket that is due is missing".into()))?;
            self.flush(key, &bucket, end, context)?;
        }
        Ok(())
    }

    fn layout(&self, aggregation: &Aggregation) -> u64 {
        let is_same = |own: &Layout| own.schema == aggregation.schema && own.keys == aggregation.keys.len();
        let unused = || self.layouts.last_key_value().map_or(0, |(last, _)| last + 1);
        self.layouts.iter().find(|(_, own)| is_same(own)).map_or_else(unused, |(number, _)| *number)
    }

    /// When and why a bucket has ended, if it has by `now`. It does not depend on how late that is noticed.
    fn end(&self, run: u32, due: Stamp, now: Stamp) -> Option<(Stamp, &'static str)> {
        match run < self.run {
            true if self.shut_down < due => Some((self.shut_down, "shutdown")),
            is_over => (is_over || due <= now).then_some((due, "age")),
        }
    }

    fn flush(
        &mut self,
        key: &[u8],
        bucket: &Bucket,
        end: (Stamp, &str),
        context: &mut StageContext<'_>,
    ) -> Result<(), ReportError> {
        let (number, keys): (u64, Vec<Value>) = Storable::from_bytes(key)?;
        let (closed, reason) = end;
        let layout = self.layouts.get_mut(&number).ok_or_else(|| Damaged("a bucket has no layout".into()))?;
        let origin = bucket.opened.origin(
            &context.settings.gateway,
            bucket.source.clone(),
            closed,
            Identity::Bucket { table: &layout.schema.name, keys: keys.to_stored(), serial: bucket.serial },
        );
        let amounts = bucket.sums.iter().copied().chain([bucket.records.into()]).map(Value::Integer);
        let ending = [Value::Time(bucket.opened.arrived), Value::Time(closed), Value::Text(reason.into())];
        let values = origin.after(keys.into_iter().chain(bucket.watched.clone()).chain(amounts).chain(ending));
        context.batches.add(&layout.schema, None, &values);
        layout.open = layout.open.saturating_sub(1);
        self.layouts.retain(|_, layout| layout.open > 0);
        context.kv.remove(KvTable::Deadlines, &bucket.deadline(key))?;
        context.kv.remove(KvTable::Buckets, key)
    }
}

impl Bucket {
    /// Returns whether a sum has reached its limit.
    fn add(&mut self, aggregation: &Aggregation, fields: &[Value], source: Option<&str>) -> bool {
        self.records += 1;
        self.source.take_if(|own| Some(own.as_str()) != source);
        let mut is_full = false;
        for (total, sum) in self.sums.iter_mut().zip(&aggregation.sums) {
            *total = total.saturating_add(sum.formula.value(fields).integer().unwrap_or(0));
            is_full |= sum.max.is_some_and(|max| *total >= max.into());
        }
        is_full
    }

    /// Returns whether a change closes the bucket. Of others it warns, once.
    fn changes(&mut self, aggregation: &Aggregation, watched: &[Value]) -> bool {
        let pairs = aggregation.watched.iter().zip(self.watched.iter().zip(watched));
        let mut closes = false;
        for ((label, on_change), (old, new)) in pairs.filter(|(_, (old, new))| old != new) {
            closes |= *on_change == OnChange::Close;
            if *on_change == OnChange::Warn && !std::mem::replace(&mut self.has_warned, true) {
                let kind = &aggregation.schema.name;
                let column = &label.formula.column.name;
                warn!("{}", escaped(format!("in one {kind}, {column} has changed from \"{old}\" to \"{new}\"")));
            }
        }
        closes
    }

    fn deadline(&self, key: &[u8]) -> Vec<u8> {
        [&self.run.to_be_bytes(), &self.due.0.to_be_bytes(), key].concat()
    }
}

impl ChangedBuckets {
    pub fn save(self, kv: &dyn KvStore) -> Result<(), ReportError> {
        for (key, bucket) in &self.buckets {
            kv.put(KvTable::Buckets, key, bucket)?;
        }
        Ok(())
    }
}

fn split_deadline(deadline: &[u8]) -> Result<(u32, Stamp, &[u8]), ReportError> {
    let (numbers, key) =
        deadline.split_first_chunk().ok_or_else(|| Damaged("a bucket's deadline is cut short".into()))?;
    let numbers = u64::from_be_bytes(*numbers);
    Ok(((numbers >> 32) as u32, Stamp(numbers as u32), key))
}
