//! Records on their way to an output: a schema, and then its records, each packed by itself.

use std::sync::Arc;

use super::routes::{Route, destinations};
use super::{Fault, Record, Schema, Value};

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
pub struct Packed {
    pub output: String,
    pub priority: u8,
    pub records: u64,
    pub data: Vec<u8>,
}

/// The records of one turn.
pub struct Batches<'a> {
    routes: &'a [Route],
    filling: Vec<Filling<'a>>,
    full: Vec<Packed>,
}

struct Filling<'a> {
    schema: Arc<Schema>,
    tag: Option<u32>,
    destinations: Vec<(&'a str, u8)>,
    records: u64,
    data: Vec<u8>,
}

impl Batch {
    pub fn unpack(data: &[u8]) -> Result<Self, Fault> {
        let (schema, mut rest): (Schema, _) = postcard::take_from_bytes(data)?;
        let mut records = Vec::new();
        while !rest.is_empty() {
            let record: Vec<Value>;
            (record, rest) = postcard::take_from_bytes(rest)?;
            if record.len() != schema.columns.len() {
                return Err(postcard::Error::DeserializeBadEncoding.into());
            }
            records.push(record);
        }
        Ok(Self { schema, records })
    }

    pub fn pack(&self) -> Vec<u8> {
        self.records.iter().fold(appended(Vec::new(), &self.schema), appended)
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
        let mut filling = found.map(|index| self.filling.remove(index)).unwrap_or_else(|| {
            let (destinations, data) = (destinations(self.routes, &schema.name, tag), appended(Vec::new(), schema));
            Filling { schema: schema.clone(), tag, destinations, records: 0, data }
        });
        if !filling.destinations.is_empty() {
            (filling.data, filling.records) = (appended(filling.data, values), filling.records + 1);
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

    pub fn finish(mut self) -> Vec<Packed> {
        std::mem::take(&mut self.filling).into_iter().for_each(|filling| self.close(filling));
        self.full
    }

    fn close(&mut self, Filling { destinations, records, data, .. }: Filling<'_>) {
        let packed =
            |(output, priority): (&str, u8)| Packed { output: output.into(), priority, records, data: data.clone() };
        self.full.extend(destinations.into_iter().map(packed));
    }
}

fn appended(data: Vec<u8>, value: &(impl serde::Serialize + ?Sized)) -> Vec<u8> {
    postcard::to_extend(value, data).expect("a record encodes")
}
