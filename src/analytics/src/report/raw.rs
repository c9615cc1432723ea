//! Raw data records as records of ours: a kind for each tag in the dictionary, and one for all other tags.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use flow::rdr::{self, FieldType};
use types::Stamp;

use super::record::Field;
use super::{Column, Origin, RawRecord, Schema, Type, Value};

#[derive(Clone, Debug, PartialEq)]
pub struct RawKinds {
    known: BTreeMap<u32, Kind>,
    unknown: Kind,
}

#[derive(Clone, Debug, PartialEq)]
struct Kind {
    schema: Arc<Schema>,
    fields: Vec<FieldType>,
}

impl RawKinds {
    pub fn new(dictionary: &rdr::Dictionary) -> Self {
        let known = dictionary.layouts().map(|layout| (layout.tag, Kind::new(&layout.name, &layout.fields)));
        Self { known: known.collect(), unknown: Kind::new("unknown", &[]) }
    }

    pub fn schemas(&self) -> impl Iterator<Item = &Arc<Schema>> {
        self.known.values().chain([&self.unknown]).map(|kind| &kind.schema)
    }

    /// The tag and the schema of a kind that the dictionary has.
    pub fn named(&self, name: &str) -> Option<(u32, &Schema)> {
        self.known.iter().find(|(_, kind)| kind.schema.name == name).map(|(tag, kind)| (*tag, &*kind.schema))
    }

    /// A field that the dictionary does not name, or gives another type, is kept under its number in `other_fields`.
    pub(super) fn record(&self, raw: &RawRecord, origin: Origin) -> (&Arc<Schema>, Vec<Value>) {
        let Kind { schema, fields } = self.known.get(&raw.tag).unwrap_or(&self.unknown);
        let mut named = vec![Value::Null; fields.len()];
        let mut others = serde_json::Map::new();
        for (index, value) in raw.values.iter().enumerate() {
            match fields.get(index).and_then(|kind| typed(value, *kind)).zip(named.get_mut(index)) {
                Some((typed, place)) => *place = typed,
                None => {
                    others.insert((index + 1).to_string(), json(value));
                }
            }
        }
        let others = (!others.is_empty()).then(|| serde_json::Value::Object(others).to_string());
        named.extend([others.into_value(), Value::Text(format!("{:#010x}", raw.tag))]);
        (schema, origin.after(named))
    }
}

impl Kind {
    fn new(name: &str, fields: &[(String, FieldType)]) -> Self {
        let own = fields.iter().map(|(name, kind)| Column::new(name, (*kind).into()));
        let columns = own.chain(["other_fields", "tag"].map(|name| Column::new(name, Type::Text))).collect();
        let schema = Schema::new(&format!("rdr_{name}"), columns, &["arrived"], None);
        Self { schema, fields: fields.iter().map(|(_, kind)| *kind).collect() }
    }
}

impl From<FieldType> for Type {
    fn from(kind: FieldType) -> Self {
        match kind {
            FieldType::Integer => Self::Integer,
            FieldType::Time => Self::Time,
            FieldType::Text | FieldType::Address | FieldType::Hex => Self::Text,
        }
    }
}

/// A field of IPFIX or RADIUS. `None` if its length does not fit the type.
pub(super) fn decode(bytes: &[u8], kind: FieldType) -> Option<Value> {
    let number = || bytes.iter().fold(0, |number, byte| number << 8 | i128::from(*byte));
    match kind {
        FieldType::Integer => (1..=8).contains(&bytes.len()).then(|| Value::Integer(number())),
        FieldType::Time => Some(Value::Time(Stamp(u32::from_be_bytes(bytes.try_into().ok()?)))),
        // A field of fixed length is filled up with zeros.
        FieldType::Text => {
            bytes.iter().rposition(|byte| *byte != 0).and_then(|last| bytes.get(..=last)).map(Value::text)
        }
        FieldType::Address => {
            let address =
                <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from));
            Some(Value::Text(address.ok()?.to_string()))
        }
        FieldType::Hex => Some(Value::Text(hex(bytes))),
    }
}

fn typed(value: &rdr::Value, kind: FieldType) -> Option<Value> {
    use rdr::Value::{Boolean, Bytes, Float, Integer, Text};
    Some(match (value, kind) {
        (Integer(number), FieldType::Integer) => Value::Integer((*number).into()),
        (Boolean(truth), FieldType::Integer) => Value::Integer((*truth).into()),
        (Integer(number), FieldType::Time) => Value::Time(Stamp(*number as u32)),
        (Integer(number), FieldType::Address) => Value::Text(Ipv4Addr::from_bits(*number as u32).to_string()),
        (Integer(number), FieldType::Hex) => Value::Text(format!("{number:#x}")),
        (Integer(_) | Float(_) | Boolean(_), FieldType::Text) => Value::Text(json(value).to_string()),
        (Text(text), FieldType::Text) => Value::text(text),
        (Text(bytes), FieldType::Hex) | (Bytes(bytes), _) => decode(bytes, kind)?,
        _ => return None,
    })
}

fn json(value: &rdr::Value) -> serde_json::Value {
    match value {
        rdr::Value::Integer(number) => (*number).into(),
        rdr::Value::Float(number) => (*number).into(),
        rdr::Value::Boolean(truth) => (*truth).into(),
        rdr::Value::Text(text) => Value::text(text).to_string().into(),
        rdr::Value::Bytes(bytes) => hex(bytes).into(),
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::from("0x"), |text, byte| text + &format!("{byte:02x}"))
}
