//! From each `[[bucket]]` to an [`Aggregation`].

use std::collections::BTreeMap;

use analytics::report::{Aggregation, Column, Extra, Formula, Input, Label, RawKinds, Sum, Type};
use flow::MAX_WANTED;
use flow::rdr::{FieldType, is_plain_name, parse_field};
use radius::Dictionary;

use super::assembler::Assembler;
use super::values::TextOrNumber;
use super::{ConfigError, file};

const MAX_AGGREGATIONS: usize = 64;
const MAX_COLUMNS: usize = 64;

impl Assembler<'_> {
    pub(super) fn aggregations(&self, radius: &Dictionary, raw: &RawKinds) -> Result<Vec<Aggregation>, ConfigError> {
        let buckets = &self.file.bucket;
        let limit = format_args!("there can be at most {MAX_AGGREGATIONS} buckets");
        self.require(buckets.len() <= MAX_AGGREGATIONS, "bucket", limit)?;
        let all = buckets
            .iter()
            .enumerate()
            .map(|(index, own)| self.aggregation(&format!("bucket[{index}]"), own, radius, raw));
        let all: Vec<Aggregation> = all.collect::<Result<_, _>>()?;
        self.distinct(all.iter().enumerate().map(|(index, own)| (format!("bucket[{index}].name"), &own.schema.name)))?;
        let mut elements: Vec<Extra> = Vec::new();
        for (index, aggregation) in all.iter().enumerate().filter(|(_, own)| own.input == Input::Flows) {
            for (element, _) in &aggregation.extras {
                if !elements.contains(element) {
                    elements.push(*element);
                }
            }
            let limit = format_args!("all buckets together can read {MAX_WANTED} different fields of flows");
            self.require(elements.len() <= MAX_WANTED, &format!("bucket[{index}].fields"), limit)?;
        }
        Ok(all)
    }

    fn aggregation(
        &self,
        table: &str,
        bucket: &file::Bucket,
        radius: &Dictionary,
        raw: &RawKinds,
    ) -> Result<Aggregation, ConfigError> {
        let at = |key: &str| format!("{table}.{key}");
        let name = self.required(&at("name"), &bucket.name)?;
        is_plain_name(name).map_err(|cause| self.document.error(&at("name"), cause))?;
        let (input, mut fields) = self.input(&at("from"), self.required(&at("from"), &bucket.from)?, raw)?;
        let mut extras = Vec::new();
        for (name, text) in &bucket.fields {
            let at = at(&format!("fields.{name}"));
            is_plain_name(name).map_err(|cause| self.document.error(&at, cause))?;
            self.require(
                fields.iter().all(|own| own.name != *name),
                &at,
                "there is such a field already; choose another name",
            )?;
            let (extra, kind) = self.extra(&at, text, input, radius)?;
            extras.push((extra, kind));
            fields.push(Column::new(name, kind.into()));
        }
        let has_element = input != Input::Flows || !extras.is_empty();
        self.require(
            has_element,
            &at("fields"),
            "a bucket of flows needs a field, such as fields.host = \"43823:2001 text\"",
        )?;
        self.require(!bucket.keys.is_empty(), &at("keys"), "a bucket needs a key, such as keys = [\"user\"]")?;
        let few = [bucket.keys.len() + bucket.watch.len() + bucket.sums.len(), extras.len()]
            .iter()
            .all(|count| *count <= MAX_COLUMNS);
        self.require(few, table, format_args!("a bucket has at most {MAX_COLUMNS} columns, and as many fields"))?;

        let formula = |key: String, text: &str| {
            Formula::parse(text, &fields).map_err(|cause| self.document.error(&at(&key), cause))
        };
        let label = |key: String, text: &str| {
            let formula = formula(key, text)?;
            let name = &formula.column.name;
            Ok(Label { classes: self.classes(&at(&format!("classes.{name}")), bucket.classes.get(name))?, formula })
        };
        let sum = |(index, text): (usize, &String)| {
            let formula = formula(format!("sums[{index}]"), text)?;
            self.require(
                formula.column.kind == Type::Integer,
                &at(&format!("sums[{index}]")),
                "only numbers can be summed",
            )?;
            Ok(Sum { max: bucket.max_volume.get(&formula.column.name).map(|size| size.0), formula })
        };
        let keys = bucket.keys.iter().enumerate().map(|(index, text)| label(format!("keys[{index}]"), text));
        let keys: Vec<Label> = keys.collect::<Result<_, ConfigError>>()?;
        let watched = bucket.watch.iter().map(|(name, action)| Ok((label(format!("watch.{name}"), name)?, *action)));
        let watched: Vec<_> = watched.collect::<Result<_, ConfigError>>()?;
        let sums: Vec<Sum> = bucket.sums.iter().enumerate().map(sum).collect::<Result<_, ConfigError>>()?;
        let only = bucket.only.iter().map(|(name, values)| {
            Ok((formula(format!("only.{name}"), name)?, values.iter().map(|value| value.0.clone()).collect()))
        });
        for name in bucket.classes.keys() {
            let is_label =
                keys.iter().chain(watched.iter().map(|(own, _)| own)).any(|own| own.formula.column.name == *name);
            self.require(is_label, &at(&format!("classes.{name}")), "no key or watched field has this name")?;
        }
        for name in bucket.max_volume.keys() {
            let is_sum = sums.iter().any(|own| own.formula.column.name == *name);
            self.require(is_sum, &at(&format!("max_volume.{name}")), "no sum has this name")?;
        }
        let schema = Aggregation::schema(name, &keys, &watched, &sums);
        if let Some(name) = schema.clash() {
            let message = format!("its records would have two columns named {name}; write \"OTHER_NAME = {name}\"");
            return Err(self.document.error(table, message));
        }
        let max_age = self.at_least(&at("max_age"), bucket.max_age.0, 1000)?.as_secs() as u32;
        Ok(Aggregation {
            schema,
            input,
            extras,
            only: only.collect::<Result<_, ConfigError>>()?,
            keys,
            watched,
            sums,
            max_age,
        })
    }

    fn input(&self, path: &str, from: &str, raw: &RawKinds) -> Result<(Input, Vec<Column>), ConfigError> {
        match (from, raw.named(from)) {
            ("usage", _) => Ok((Input::Usage, Aggregation::fields(Input::Usage))),
            ("flows", _) => Ok((Input::Flows, Aggregation::fields(Input::Flows))),
            (_, Some((tag, schema))) => Ok((Input::Raw(tag), schema.columns.clone())),
            _ => {
                let known = raw.schemas().map(|schema| schema.name.as_str()).filter(|name| raw.named(name).is_some());
                Err(self
                    .document
                    .error(path, format!("it is one of usage, flows, {}", known.collect::<Vec<_>>().join(", "))))
            }
        }
    }

    fn extra(
        &self,
        path: &str,
        text: &str,
        input: Input,
        radius: &Dictionary,
    ) -> Result<(Extra, FieldType), ConfigError> {
        let (field, kind) = parse_field(text).map_err(|cause| self.document.error(path, cause))?;
        let extra = match input {
            Input::Flows => Extra::Element(field.parse().map_err(|cause| self.document.error(path, cause))?),
            Input::Usage => Extra::Attribute(self.attribute_to_pass_on(path, field, radius)?),
            Input::Raw(_) => {
                return Err(self.document.error(path, "the fields of raw data records are named in rdr.dictionaries"));
            }
        };
        Ok((extra, kind))
    }

    /// From each value to its class.
    fn classes(
        &self,
        path: &str,
        classes: Option<&BTreeMap<String, Vec<TextOrNumber>>>,
    ) -> Result<BTreeMap<String, String>, ConfigError> {
        let mut class_of = BTreeMap::new();
        for (class, TextOrNumber(value)) in
            classes.into_iter().flatten().flat_map(|(class, values)| values.iter().map(move |value| (class, value)))
        {
            let is_new = class_of.insert(value.clone(), class.clone()).is_none();
            self.require(is_new, path, format_args!("{value:?} is listed twice; keep it in one class"))?;
        }
        Ok(class_of)
    }
}
