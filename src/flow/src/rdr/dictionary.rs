//! The names of tags and fields. `dictionaries/rdr.toml` has the format.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::usage::UsageEntry;

const SHIPPED: &str = include_str!("../../../../dictionaries/rdr.toml");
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
    pub(super) usage: UsageEntry,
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
        Ok(Layout { name: name.into(), tag, fields, usage: entry.usage.over(old) })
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
