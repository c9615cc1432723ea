//! How a billing server wants its records to differ from ours.
//!
//! A session keeps the dialects that it started with, since billing may key its row by any attribute. So each set of
//! dialects that was ever in force is an edition, which is stored, and which a session's [`NasIdentity`] names.

use std::net::SocketAddr;

use radius::{AttributeId, Attributes, Vocabulary, rfc2865};
use types::show_prefix;

use super::{NasIdentity, Record, ServerSettings};

/// Sessions of an older edition take the present one.
const MAX_EDITIONS: usize = 256;
/// With the longest names and the most addresses, a packet has room for this much more.
pub const MAX_ADDED_BYTES: usize = 700;

/// Attributes are left out, then renamed, then added.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dialect {
    /// No Vendor-Specific attribute is sent, but for those in `add`.
    pub standard_only: bool,
    pub omit: Vec<AttributeId>,
    pub rename: Vec<(AttributeId, AttributeId)>,
    /// Each value is its pieces joined. It takes the place of an attribute of the same kind.
    pub add: Vec<(AttributeId, Vec<Piece>)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    Fixed(Vec<u8>),
    User,
    SessionId,
    /// The session's first address, as text or as its bytes.
    Address {
        as_text: bool,
    },
    NasIp {
        as_text: bool,
    },
    NasId,
    Package,
    NasSessionId,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Editions {
    /// The number of the first that is kept.
    pub(super) first: u32,
    pub(super) kept: Vec<Vec<(SocketAddr, Dialect)>>,
    pub(super) is_unsaved: bool,
}

impl Editions {
    /// Makes these servers' dialects the present edition.
    pub fn publish(&mut self, servers: &[ServerSettings]) {
        let edition: Vec<_> = servers.iter().map(|server| (server.address, server.dialect.clone())).collect();
        if self.kept.last() != Some(&edition) {
            self.is_unsaved = true;
            self.kept.push(edition);
            self.first += self.kept.drain(..self.kept.len().saturating_sub(MAX_EDITIONS)).len() as u32;
        }
    }

    pub fn present(&self) -> u32 {
        self.first + self.kept.len().saturating_sub(1) as u32
    }

    /// Whether a session's package is in any of its records.
    pub fn name_package(&self, nas: &NasIdentity) -> bool {
        self.of(nas).iter().flat_map(|(_, dialect)| &dialect.add).any(|(_, pieces)| pieces.contains(&Piece::Package))
    }

    /// The attributes that any server gets beside ours in `record`, or under another name.
    pub fn further_attributes(&self, record: &Record) -> Attributes {
        let passed_on = record.report().map(|report| report.passed_on.clone()).unwrap_or_default();
        let mut all = Attributes::default();
        for (_, dialect) in self.of(&record.identity) {
            all.extend(&dialect.translate(passed_on.clone(), record));
        }
        all
    }

    pub(super) fn dialect<'a>(&'a self, nas: &NasIdentity, server: &'a ServerSettings) -> &'a Dialect {
        self.of(nas)
            .iter()
            .find(|(address, _)| *address == server.address)
            .map_or(&server.dialect, |(_, dialect)| dialect)
    }

    fn of(&self, nas: &NasIdentity) -> &[(SocketAddr, Dialect)] {
        let kept = nas.edition.checked_sub(self.first).and_then(|index| self.kept.get(index as usize));
        kept.or(self.kept.last()).map_or(&[], Vec::as_slice)
    }
}

impl Dialect {
    pub(super) fn takes_groups(&self, vocabulary: &Vocabulary) -> bool {
        !self.standard_only && !self.omit.contains(&vocabulary.rating_group[0].id())
    }

    /// An addition whose value the record lacks, or that is too long, is left out; it is never cut.
    pub(super) fn translate(&self, attributes: Attributes, record: &Record) -> Attributes {
        if *self == Self::default() {
            return attributes;
        }
        let values = self.add.iter().filter_map(|(id, pieces)| {
            let parts: Option<Vec<Vec<u8>>> = pieces.iter().map(|piece| piece.of(record)).collect();
            Some((*id, parts?.concat()))
        });
        let added: Vec<(AttributeId, Vec<u8>)> = values.collect();
        let mut translated = Attributes::with_capacity(attributes.wire().len());
        for (id, value) in attributes.parts(self.omit.iter().chain(self.rename.iter().map(|(from, _)| from))) {
            let renamed = self.rename.iter().find(|(from, _)| *from == id).map_or(id, |(_, to)| *to);
            let is_vendors = renamed.vendor != 0 || renamed.number == u32::from(rfc2865::VENDOR_SPECIFIC.number);
            let goes = self.omit.contains(&id)
                || self.standard_only && is_vendors
                || added.iter().any(|(own, _)| *own == renamed);
            if !goes {
                translated.add_part(renamed, value);
            }
        }
        let limit = attributes.wire().len() + MAX_ADDED_BYTES;
        for (id, value) in added {
            if translated.wire().len() + value.len() <= limit {
                translated.add_part(id, &value);
            }
        }
        translated
    }
}

impl Piece {
    fn of(&self, record: &Record) -> Option<Vec<u8>> {
        let first = || record.report()?.addresses.prefixes().next().map(|first| first.net);
        Some(match self {
            Self::Fixed(bytes) => bytes.clone(),
            Self::User => record.report()?.user.bytes().into(),
            Self::SessionId => record.report()?.id.digits().into(),
            Self::Address { as_text: true } => show_prefix(first()?).into(),
            Self::Address { as_text: false } => match first()?.addr() {
                std::net::IpAddr::V4(address) => address.octets().into(),
                std::net::IpAddr::V6(_) => return None,
            },
            Self::NasIp { as_text: true } => record.identity.ip.to_string().into(),
            Self::NasIp { as_text: false } => record.identity.ip.octets().into(),
            Self::NasId => record.identity.id.bytes().into(),
            Self::Package => record.report()?.package.as_ref()?.bytes().into(),
            Self::NasSessionId => record.report()?.nas_session_id.as_ref()?.bytes().into(),
        })
    }
}
