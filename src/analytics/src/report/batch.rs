//! Records on their way to an output: a schema, and then its records, each packed by itself.

use std::sync::Arc;

use format::{Damaged, Storable};

use super::routes::{Route, destinations};
use super::{Record, ReportError, Schema, Value};

/// A batch is closed once it has this many bytes.
const FULL: usize = 64 << 10;
/// A sender can make up any number of tags.
const MAX_FILLING: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    pub schema: Schema,
    pub records: Vec<Vec<Value>>,
}

/// A batch for one output's queue.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueuedBatch {
    pub output: String,
    pub priority: u8,
    pub records: u64,
    pub data: Vec<u8>,
}

/// The records of one turn.
pub struct Batches<'a> {
    routes: &'a [Route],
    filling: Vec<Filling<'a>>,
    full: Vec<QueuedBatch>,
}

struct Filling<'a> {
    schema: Arc<Schema>,
    tag: Option<u32>,
    destinations: Vec<(&'a str, u8)>,
    records: u64,
    data: Vec<u8>,
}

impl Batch {
    pub fn unpack(data: &[u8]) -> Result<Self, ReportError> {
        let (schema, rest) = format::take(data)?;
        let schema = Schema::from_stored(schema)?;
        let mut records = Vec::new();
        for stored in format::decode_all(rest) {
            let record: Vec<Value> = Storable::from_stored(stored?)?;
            if record.len() != schema.columns.len() {
                return Err(Damaged(format!("a record of {} has {} values", schema.name, record.len())).into());
            }
            records.push(record);
        }
        Ok(Self { schema, records })
    }

    pub fn pack(&self) -> Vec<u8> {
        let mut data = self.schema.to_bytes();
        for record in &self.records {
            record.append_bytes(&mut data);
        }
        data
    }
}

impl<'a> Batches<'a> {
    pub fn new(routes: &'a [Route]) -> Self {
        Self { routes, filling: Vec::new(), full: Vec::new() }
    }

    pub fn emit<R: Record>(&mut self, record: R) {
        self.add(R::schema(), None, &record.into_values());
    }

    pub fn add(&mut self, schema: &Arc<Schema>, tag: Option<u32>, values: &[Value]) {
        let found = self.filling.iter().rposition(|own| Arc::ptr_eq(&own.schema, schema) && own.tag == tag);
        let mut filling = match found {
            Some(index) => self.filling.remove(index),
            None => {
                let destinations = destinations(self.routes, &schema.name, tag);
                Filling { schema: schema.clone(), tag, destinations, records: 0, data: schema.to_bytes() }
            }
        };
        if !filling.destinations.is_empty() {
            let stored: Vec<_> = values.iter().map(Value::to_stored).collect();
            format::append(&stored, &mut filling.data);
            filling.records += 1;
        }
        if filling.data.len() >= FULL {
            self.close(filling);
        } else {
            self.filling.push(filling);
        }
        if self.filling.len() > MAX_FILLING {
            let oldest = self.filling.remove(0);
            self.close(oldest);
        }
    }

    pub fn finish(mut self) -> Vec<QueuedBatch> {
        for filling in std::mem::take(&mut self.filling) {
            self.close(filling);
        }
        self.full
    }

    fn close(&mut self, Filling { destinations, records, data, .. }: Filling<'_>) {
        let packed = |(output, priority): (&str, u8)| QueuedBatch {
            output: output.into(),
            priority,
            records,
            data: data.clone(),
        };
        self.full.extend(destinations.into_iter().map(packed));
    }
}
