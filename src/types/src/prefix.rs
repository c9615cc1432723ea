//! An address or a prefix in its address space, and longest-prefix look-up.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::str::FromStr;

use foldhash::HashMap;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Space, rank};

/// Outside the default space it is written `10.0.0.7%north`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    pub space: Space,
    pub net: IpNet,
}

impl Prefix {
    pub fn new(space: Space, net: impl Into<IpNet>) -> Self {
        Self { space, net: net.into() }
    }

    /// For a process that has not read the settings. [`FromStr`] takes only the spaces that are known.
    pub fn parse_in_any_space(text: &str) -> Result<Self, String> {
        Self::parse(text, Space::DEFAULT, Space::named)
    }

    /// One that names no space is in `space`.
    pub fn parse_in(space: Space, text: &str) -> Result<Self, String> {
        Self::parse(text, space, Space::known)
    }

    pub fn length(self) -> u8 {
        self.net.prefix_len()
    }

    pub fn is_ipv4(self) -> bool {
        self.net.addr().is_ipv4()
    }

    pub fn is_host(self) -> bool {
        self.length() == self.net.max_prefix_len()
    }

    pub fn contains(self, other: Self) -> bool {
        self.space == other.space && self.net.contains(&other.net)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.contains(other) || other.contains(self)
    }

    pub fn with_length(self, length: u8) -> Self {
        match self.net.addr() {
            IpAddr::V4(address) => Self::new(self.space, Ipv4Net::new_assert(address, length.min(32)).trunc()),
            IpAddr::V6(address) => Self::new(self.space, Ipv6Net::new_assert(address, length.min(128)).trunc()),
        }
    }

    fn parse(text: &str, usual: Space, space_of: fn(&str) -> Result<Space, String>) -> Result<Self, String> {
        match text.split_once('%') {
            Some((net, name)) => Ok(Self { net: parse_prefix(net)?, space: space_of(name)? }),
            None => Ok(Self { net: parse_prefix(text)?, space: usual }),
        }
    }
}

/// As numbers, which cost a third of what its bytes would.
impl Hash for Prefix {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        (rank(self.net.addr()), self.space, self.length()).hash(state);
    }
}

impl From<IpNet> for Prefix {
    fn from(net: IpNet) -> Self {
        Self::new(Space::DEFAULT, net)
    }
}

impl From<IpAddr> for Prefix {
    fn from(address: IpAddr) -> Self {
        Self::new(Space::DEFAULT, address)
    }
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse_in(Space::DEFAULT, text)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&show_prefix(self.net))?;
        if self.space == Space::DEFAULT { Ok(()) } else { write!(f, "%{}", self.space.name()) }
    }
}

impl fmt::Debug for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Prefix {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Prefix {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse_in_any_space(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

/// A map from prefixes that finds all those which cover an address, with one hash look-up per length in use.
#[derive(Clone, Debug)]
pub struct PrefixTable<V> {
    entries: HashMap<Prefix, V>,
    /// Longest first: whether IPv4, the length, and how many entries have it.
    lengths: Vec<(bool, u8, usize)>,
}

impl<V> Default for PrefixTable<V> {
    fn default() -> Self {
        Self { entries: HashMap::default(), lengths: Vec::new() }
    }
}

impl<V> PrefixTable<V> {
    pub fn get(&self, prefix: Prefix) -> Option<&V> {
        self.entries.get(&prefix)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.entries.values()
    }

    pub fn insert(&mut self, prefix: Prefix, value: V) {
        if self.entries.insert(prefix, value).is_none() {
            match self.length_index(prefix) {
                Ok(index) => self.lengths[index].2 += 1,
                Err(index) => self.lengths.insert(index, (prefix.is_ipv4(), prefix.length(), 1)),
            }
        }
    }

    pub fn remove(&mut self, prefix: Prefix) -> Option<V> {
        let value = self.entries.remove(&prefix)?;
        if let Ok(index) = self.length_index(prefix) {
            self.lengths[index].2 -= 1;
            self.lengths.retain(|(_, _, count)| *count > 0);
        }
        Some(value)
    }

    /// The entries whose prefix is `prefix` or contains it, longest first.
    pub fn covering(&self, prefix: Prefix) -> impl Iterator<Item = (&Prefix, &V)> {
        self.lengths
            .iter()
            .filter(move |(is_ipv4, length, _)| *is_ipv4 == prefix.is_ipv4() && *length <= prefix.length())
            .filter_map(move |(_, length, _)| self.entries.get_key_value(&prefix.with_length(*length)))
    }

    /// The value of the longest prefix around an address in the default space.
    #[inline(always)]
    pub fn longest(&self, address: IpAddr) -> Option<&V> {
        if self.lengths.is_empty() { None } else { self.covering(address.into()).next().map(|(_, value)| value) }
    }

    fn length_index(&self, prefix: Prefix) -> Result<usize, usize> {
        let wanted = (prefix.is_ipv4(), prefix.length());
        self.lengths.binary_search_by(|(is_ipv4, length, _)| wanted.cmp(&(*is_ipv4, *length)))
    }
}

/// An address, or a prefix with no bits set past its length.
pub fn parse_prefix(text: &str) -> Result<IpNet, String> {
    let (address, length) = text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
    let prefix = address.parse::<IpAddr>().ok().and_then(|address| match length {
        Some(length) => IpNet::new(address, length.parse().ok()?).ok(),
        None => Some(address.to_canonical().into()),
    });
    match prefix {
        None => Err(format!("{text:?} is not an address or a prefix, such as 100.64.0.7 or 2001:db8::/56")),
        Some(prefix) if prefix != prefix.trunc() => {
            Err(format!("{text:?} has bits set past its length; write {} or {}", prefix.trunc(), prefix.addr()))
        }
        Some(prefix) => Ok(prefix),
    }
}

/// A single address is shown without its length.
pub fn show_prefix(prefix: IpNet) -> String {
    if prefix.prefix_len() == prefix.max_prefix_len() { prefix.addr().to_string() } else { prefix.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn net(text: &str) -> Prefix {
        Prefix::parse_in_any_space(text).unwrap()
    }

    #[test]
    fn a_prefix_is_shown_as_it_is_typed() {
        for text in ["10.0.0.7", "10.0.0.7%north", "2001:db8::/56%north"] {
            assert_eq!(net(text).to_string(), text);
        }
        assert_eq!(net("10.0.0.7%default").to_string(), "10.0.0.7");
        assert_eq!("10.0.0.7%nowhere".parse::<Prefix>(), Err("no [[address_space]] is named \"nowhere\"".into()));
    }

    #[test]
    fn a_prefix_with_host_bits_is_refused_with_both_corrections() {
        assert_eq!(
            parse_prefix("10.1.2.3/16").unwrap_err(),
            "\"10.1.2.3/16\" has bits set past its length; write 10.1.0.0/16 or 10.1.2.3"
        );
    }

    #[test]
    fn covering_prefixes_come_longest_first() {
        let mut table = PrefixTable::default();
        for prefix in ["10.0.0.0/8", "10.1.2.0/24", "10.1.0.0/16", "10.2.0.0/16", "::/0", "10.1.2.3%north"] {
            table.insert(net(prefix), prefix);
        }
        table.remove(net("10.2.0.0/16"));
        let found: Vec<&str> = table.covering(net("10.1.2.3")).map(|(_, text)| *text).collect();
        assert_eq!(found, ["10.1.2.0/24", "10.1.0.0/16", "10.0.0.0/8"]);
    }
}
