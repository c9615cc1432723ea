//! One `[[bucket]]` of the settings: what it takes in, and what it makes of each record.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use flow::Element;
use flow::rdr::FieldType;
use radius::AttributeId;
use serde::Deserialize;
use types::{Name, RatingGroup, Usage};

use super::raw::decode;
use super::record::Field;
use super::{Column, FlowEvent, Formula, Reading, Schema, Type, Value};

#[derive(Clone, Debug, PartialEq)]
pub struct Aggregation {
    pub schema: Arc<Schema>,
    pub input: Input,
    /// The fields that it reads beyond those which its input always has.
    pub extras: Vec<(Extra, FieldType)>,
    /// A record is taken only if each of these has one of its values.
    pub only: Vec<(Formula, BTreeSet<String>)>,
    pub keys: Vec<Label>,
    pub watched: Vec<(Label, OnChange)>,
    pub sums: Vec<Sum>,
    /// In seconds.
    pub max_age: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    /// The growth of each session in each rating group, whenever it is read.
    Usage,
    Flows,
    /// Raw data records with this tag.
    Raw(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extra {
    Element(Element),
    Attribute(AttributeId),
}

/// A column that describes a bucket.
#[derive(Clone, Debug, PartialEq)]
pub struct Label {
    pub formula: Formula,
    /// From a value to the class that is reported in its place.
    pub classes: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnChange {
    Close,
    Warn,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sum {
    pub formula: Formula,
    /// The bucket is flushed once the sum reaches this.
    pub max: Option<u64>,
}

impl Aggregation {
    pub fn schema(name: &str, keys: &[Label], watched: &[(Label, OnChange)], sums: &[Sum]) -> Arc<Schema> {
        let labels = keys.iter().chain(watched.iter().map(|(label, _)| label)).map(Label::column);
        let sums = sums.iter().map(|sum| Column::new(&sum.formula.column.name, Type::Amount));
        let own =
            [("records", Type::Amount), ("opened", Type::Time), ("closed", Type::Time), ("closed_by", Type::Text)];
        let columns = labels.chain(sums).chain(own.map(|(name, kind)| Column::new(name, kind))).collect();
        Schema::new(&format!("bucket_{name}"), columns, &["opened"], None)
    }

    /// The fields of usage or of flows, before the extras.
    pub fn fields(input: Input) -> Vec<Column> {
        let texts = ["user", if input == Input::Flows { "address" } else { "package" }, "source"];
        let numbers = ["rating_group", "upload_octets", "download_octets", "upload_packets", "download_packets"];
        let texts = texts.map(|name| Column::new(name, Type::Text));
        texts.into_iter().chain(numbers.map(|name| Column::new(name, Type::Integer))).collect()
    }

    pub(super) fn of_usage(&self, reading: &Reading, group: Option<RatingGroup>, usage: Usage) -> Option<Vec<Value>> {
        let texts = [Some(reading.user.text()), reading.package.as_ref().map(Name::text), reading.source.clone()];
        self.values(texts, group, usage, |extra| match extra {
            Extra::Attribute(id) => reading.passed_on.values(id).next(),
            Extra::Element(_) => None,
        })
    }

    pub(super) fn of_flow(&self, flow: &FlowEvent) -> Option<Vec<Value>> {
        let texts = [flow.user.as_ref().map(Name::text), Some(flow.address.to_string()), Some(flow.source.clone())];
        self.values(texts, Some(flow.group), flow.usage, |extra| {
            let mut fields = flow.fields.iter();
            let found =
                fields.find(|own| extra == Extra::Element(Element { enterprise: own.enterprise, number: own.number }));
            found.map(|field| field.value.as_slice())
        })
    }

    pub(super) fn takes(&self, fields: &[Value]) -> bool {
        self.only.iter().all(|(formula, values)| values.contains(&formula.value(fields).to_string()))
    }

    /// `None` if it has none of the extras, so that another aggregation's records do not stray in.
    fn values<'a>(
        &self,
        texts: [Option<String>; 3],
        group: Option<RatingGroup>,
        Usage { upload, download }: Usage,
        find: impl Fn(Extra) -> Option<&'a [u8]>,
    ) -> Option<Vec<Value>> {
        let extra = |(extra, kind): &(Extra, FieldType)| find(*extra).and_then(|bytes| decode(bytes, *kind));
        let extras: Vec<Option<Value>> = self.extras.iter().map(extra).collect();
        (extras.is_empty() || extras.iter().any(Option::is_some)).then(|| {
            let counters = [upload.octets, download.octets, upload.packets, download.packets].map(u64::into_value);
            let own = texts.map(Field::into_value).into_iter().chain([group.into_value()]).chain(counters);
            own.chain(extras.into_iter().map(|value| value.unwrap_or(Value::Null))).collect()
        })
    }
}

impl Label {
    fn column(&self) -> Column {
        let Column { name, kind } = &self.formula.column;
        Column::new(name, if self.classes.is_empty() { *kind } else { Type::Text })
    }

    pub(super) fn value(&self, fields: &[Value]) -> Value {
        let value = self.formula.value(fields);
        if self.classes.is_empty() || value == Value::Null {
            return value;
        }
        let text = value.to_string();
        Value::Text(self.classes.get(&text).cloned().unwrap_or(text))
    }
}
