//! Attribute names, numbers and types, as FreeRADIUS dictionaries define them.

mod describe;
mod encode;
mod format;
mod parse;

use std::collections::HashMap;
use std::path::Path;

pub use describe::Described;
pub use format::VendorFormat;

const SHIPPED: [(&str, &str); 2] = [
    ("dictionary.standard", include_str!("../../../../dictionaries/dictionary.standard")),
    ("dictionary.flowtally", include_str!("../../../../dictionaries/dictionary.flowtally")),
];

/// Names ignore letter case. A later definition of a name or a number replaces an earlier one.
#[derive(Clone, Debug, Default)]
pub struct Dictionary {
    vendors: HashMap<String, u32>,
    formats: HashMap<u32, VendorFormat>,
    attributes: HashMap<String, Definition>,
    /// From vendor and number to a key of `attributes`.
    names: HashMap<(u32, u32), String>,
    values: HashMap<(String, u64), String>,
}

/// Where an attribute stands in a packet. Vendor 0 is the standard space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AttributeId {
    pub vendor: u32,
    pub number: u32,
    pub(super) format: VendorFormat,
}

#[derive(Clone, Debug)]
struct Definition {
    name: String,
    /// Vendor and number. `None` for one that is nested in another, or that never goes on the wire.
    place: Option<(u32, u32)>,
    kind: Kind,
    tagged: bool,
    encrypted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Text,
    Octets,
    Unsigned { width: usize },
    Signed,
    Date,
    Ipv4Address,
    Ipv6Address,
    AnyAddress,
    Ipv4Prefix,
    Ipv6Prefix,
}

impl AttributeId {
    /// The most bytes that its value can have.
    pub fn max_length(self) -> usize {
        super::MAX_VALUE - if self.vendor == 0 { 0 } else { 4 + self.format.header() }
    }

    pub const fn standard(number: u8) -> Self {
        Self { vendor: 0, number: number as u32, format: VendorFormat::USUAL }
    }
}

impl Dictionary {
    /// The dictionaries that are built into the binary.
    pub fn shipped() -> Self {
        let mut dictionary = Self::default();
        for (name, text) in SHIPPED {
            dictionary.load(Path::new(name), &mut |_| Ok(Some(text.into()))).expect("the shipped dictionaries parse");
        }
        dictionary
    }

    /// `None` if the name is unknown, or not that of an attribute which stands on its own in a packet.
    pub fn id(&self, name: &str) -> Option<AttributeId> {
        let (vendor, number) = self.attributes.get(&name.to_ascii_lowercase())?.place?;
        Some(AttributeId { vendor, number, format: self.format(vendor) })
    }

    /// The name under which a server with these dictionaries reads the attribute.
    pub fn name(&self, id: AttributeId) -> Option<&str> {
        self.definition(id.vendor, id.number).map(|definition| definition.name.as_str())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.attributes.values().map(|definition| definition.name.as_str())
    }

    /// Whether the value is hidden with the shared secret, and so means nothing in another packet.
    pub fn is_encrypted(&self, id: AttributeId) -> bool {
        self.definition(id.vendor, id.number).is_some_and(|definition| definition.encrypted)
    }

    /// Bytes in an integer attribute's value, and 0 for any other.
    pub(super) fn width(&self, name: &str) -> usize {
        match self.attributes.get(&name.to_ascii_lowercase()).map(|definition| definition.kind) {
            Some(Kind::Unsigned { width }) => width,
            _ => 0,
        }
    }

    fn definition(&self, vendor: u32, number: u32) -> Option<&Definition> {
        let definition = self.attributes.get(self.names.get(&(vendor, number))?)?;
        (definition.place == Some((vendor, number))).then_some(definition)
    }

    fn format(&self, vendor: u32) -> VendorFormat {
        self.formats.get(&vendor).copied().unwrap_or(VendorFormat::USUAL)
    }
}

impl ::format::Storable for AttributeId {
    type Stored = ::format::state::AttributeId;

    fn to_stored(&self) -> Self::Stored {
        let Self { vendor, number, format: VendorFormat { type_bytes, length_bytes, continuation } } = *self;
        Self::Stored { vendor, number, type_bytes, length_bytes, continuation }
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, ::format::Damaged> {
        let Self::Stored { vendor, number, type_bytes, length_bytes, continuation } = stored;
        Ok(Self { vendor, number, format: VendorFormat { type_bytes, length_bytes, continuation } })
    }
}
