//! The names of tags and fields, and which fields hold a subscriber's usage. `dictionaries/rdr.toml` has the format.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use serde::Deserialize;

use super::Value;

const SHIPPED: &str = include_str!("../../../dictionaries/rdr.toml");
/// A record counts its fields in one byte.
const MAX_FIELDS: usize = 255;
const MAX_NAME: usize = 32;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dictionary(BTreeMap<String, Layout>);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    pub name: String,
    pub tag: u32,
    pub fields: Vec<(String, FieldType)>,
    usage: UsageEntry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldType {
    Integer,
    Text,
    Address,
    /// Unix seconds.
    Time,
    Hex,
}

/// Where the records of one tag hold usage.
#[derive(Clone, Debug, PartialEq)]
pub struct Meaning {
    pub tag: u32,
    subscriber: Option<usize>,
    address: Option<usize>,
    /// The field that is not zero if the network began a transaction, and the subscriber's address in that case.
    inbound: Option<(usize, usize)>,
    service: Option<usize>,
    upload: usize,
    download: usize,
    unit: u64,
}

/// What one record reports, in octets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reported<'a> {
    pub subscriber: &'a [u8],
    pub address: Option<Ipv4Addr>,
    pub service: u64,
    pub upload: u64,
    pub download: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    tag: Option<u32>,
    like: Option<String>,
    fields: Option<Vec<String>>,
    #[serde(default)]
    more_fields: Vec<String>,
    #[serde(default)]
    usage: UsageEntry,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct UsageEntry {
    subscriber: Option<String>,
    address: Option<String>,
    inbound: Option<String>,
    inbound_address: Option<String>,
    service: Option<String>,
    upload: Option<String>,
    download: Option<String>,
    unit: Option<std::num::NonZeroU32>,
}

impl Dictionary {
    pub fn shipped() -> Self {
        let mut dictionary = Self::default();
        dictionary.load(SHIPPED).expect("the shipped dictionary parses");
        dictionary
    }

    /// An entry whose name is known already changes only what it states.
    pub fn load(&mut self, text: &str) -> Result<(), String> {
        let entries: BTreeMap<String, Entry> = toml::from_str(text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            format!("line {}: {}", before.matches('\n').count() + 1, error.message())
        })?;
        let (derived, plain): (Vec<_>, Vec<_>) = entries.into_iter().partition(|(_, entry)| entry.like.is_some());
        for (name, entry) in plain.into_iter().chain(derived) {
            let layout = self.layout(&name, entry).map_err(|cause| format!("[{name}]: {cause}"))?;
            self.0.insert(name, layout);
        }
        let mut tags = BTreeMap::new();
        self.layouts().try_for_each(|Layout { name, tag, .. }| match tags.insert(tag, name) {
            Some(other) => Err(format!("[{name}] and [{other}] have the same tag, {tag:#x}; keep one of them")),
            None => Ok(()),
        })
    }

    pub fn layouts(&self) -> impl Iterator<Item = &Layout> {
        self.0.values()
    }

    pub fn named(&self, name: &str) -> Option<&Layout> {
        self.0.get(name)
    }

    fn layout(&self, name: &str, entry: Entry) -> Result<Layout, String> {
        is_plain_name(name)?;
        let known = self.named(name);
        let like = entry.like.map(|like| self.named(&like).ok_or(format!("it is like {like:?}, which is not known")));
        let Layout { mut fields, usage: old, .. } = like.transpose()?.or(known).cloned().unwrap_or_default();
        let tag =
            entry.tag.or(known.map(|known| known.tag)).ok_or("it lacks its tag; add one like tag = 0xf0f0f438")?;
        if entry.fields.is_some() {
            fields.clear();
        }
        for text in entry.fields.iter().flatten().chain(&entry.more_fields) {
            let (name, kind) = parse_field(text)?;
            is_plain_name(name)?;
            if fields.len() == MAX_FIELDS {
                return Err(format!("a record has at most {MAX_FIELDS} fields"));
            }
            fields.push((name.into(), kind));
        }
        let new = entry.usage;
        let usage = UsageEntry {
            subscriber: new.subscriber.or(old.subscriber),
            address: new.address.or(old.address),
            inbound: new.inbound.or(old.inbound),
            inbound_address: new.inbound_address.or(old.inbound_address),
            service: new.service.or(old.service),
            upload: new.upload.or(old.upload),
            download: new.download.or(old.download),
            unit: new.unit.or(old.unit),
        };
        Ok(Layout { name: name.into(), tag, fields, usage })
    }
}

impl Layout {
    /// The error says what the dictionary must state before these records can bill.
    pub fn meaning(&self) -> Result<Meaning, String> {
        let Self { name, usage, .. } = self;
        let find = |field: &Option<String>| {
            let position = |field: &String| {
                let position = self.fields.iter().position(|(own, _)| own == field);
                position.ok_or(format!("[{name}.usage] names the field {field:?}, which the record does not have"))
            };
            field.as_ref().map(position).transpose()
        };
        let lacks = |key: &str| format!("state {key} under [{name}.usage], in a file that rdr.dictionaries lists");
        let (subscriber, address) = (find(&usage.subscriber)?, find(&usage.address)?);
        subscriber.or(address).ok_or_else(|| lacks("the subscriber or address field"))?;
        Ok(Meaning {
            tag: self.tag,
            subscriber,
            address,
            inbound: find(&usage.inbound)?.zip(find(&usage.inbound_address)?),
            service: find(&usage.service)?,
            upload: find(&usage.upload)?.ok_or_else(|| lacks("the upload field"))?,
            download: find(&usage.download)?.ok_or_else(|| lacks("the download field"))?,
            unit: usage
                .unit
                .ok_or_else(|| lacks("the unit of the volumes in octets, such as unit = 1024,"))?
                .get()
                .into(),
        })
    }
}

impl Meaning {
    /// `None` if a volume is missing, negative or not a number.
    pub fn read<'a>(&self, values: &'a [Value]) -> Option<Reported<'a>> {
        let number = |position: usize| match values.get(position)? {
            Value::Integer(number) => Some(*number),
            Value::Boolean(truth) => Some(i64::from(*truth)),
            _ => None,
        };
        let octets = |position: usize| u64::try_from(number(position)?).ok()?.checked_mul(self.unit);
        let inbound = self.inbound.filter(|(side, _)| number(*side).is_some_and(|side| side != 0));
        let address = inbound.map(|(_, address)| address).or(self.address).and_then(number);
        Some(Reported {
            subscriber: match self.subscriber.and_then(|position| values.get(position)) {
                Some(Value::Text(name)) => name,
                _ => &[],
            },
            address: address.filter(|address| *address != 0).map(|address| Ipv4Addr::from_bits(address as u32)),
            service: self.service.and_then(number).and_then(|service| service.try_into().ok()).unwrap_or(0),
            upload: octets(self.upload)?,
            download: octets(self.download)?,
        })
    }
}

/// A field and its type, such as `server_port integer`.
pub fn parse_field(text: &str) -> Result<(&str, FieldType), String> {
    let (field, kind) = text.trim().rsplit_once(' ').unwrap_or_default();
    let kind = match kind {
        "integer" => FieldType::Integer,
        "text" => FieldType::Text,
        "address" => FieldType::Address,
        "time" => FieldType::Time,
        "hex" => FieldType::Hex,
        _ => return Err(format!("{text:?} must end in a space and its type: integer, text, address, time or hex")),
    };
    Ok((field.trim_end(), kind))
}

/// Whether `name` is fit for a table, a column and a file.
pub fn is_plain_name(name: &str) -> Result<(), String> {
    let is_plain = name.len() <= MAX_NAME
        && name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
    is_plain.then_some(()).ok_or_else(|| {
        format!("{name:?} is not a name: up to {MAX_NAME} of a to z, 0 to 9 and _, beginning with a letter")
    })
}
