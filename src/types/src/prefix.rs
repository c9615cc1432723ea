//! Addresses and prefixes: what one meter counts, sets of networks, and longest-prefix look-up.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use foldhash::HashMap;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// What one meter counts: an IPv4 address, or an IPv6 prefix of the configured length.
///
/// Both families lie on one number line, IPv4 first. It takes the place of `::/96`, which is not in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MeterKey {
    high: u64,
    low: u64,
}

/// The length of the IPv6 prefix that one meter counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MeterSize(pub u8);

const FIRST_IPV6: u128 = 1 << 32;

/// An address's place on the number line.
#[inline(always)]
pub fn rank(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits().max(FIRST_IPV6),
    }
}

pub fn ranks(prefix: &IpNet) -> RangeInclusive<u128> {
    rank(prefix.network())..=rank(prefix.broadcast())
}

impl MeterKey {
    pub fn address(self) -> IpAddr {
        self.ipv4().map_or_else(
            || Ipv6Addr::from_bits(u128::from(self.high) << 64 | u128::from(self.low)).into(),
            |bits| Ipv4Addr::from_bits(bits).into(),
        )
    }

    pub fn ipv4(self) -> Option<u32> {
        u32::try_from(self.low).ok().filter(|_| self.high == 0)
    }

    pub fn within(prefix: &IpNet) -> RangeInclusive<Self> {
        let (first, last) = ranks(prefix).into_inner();
        Self::at(first)..=Self::at(last)
    }

    fn at(rank: u128) -> Self {
        Self { high: (rank >> 64) as u64, low: rank as u64 }
    }
}

impl MeterSize {
    #[inline(always)]
    pub fn key(self, address: IpAddr) -> MeterKey {
        match address {
            IpAddr::V4(_) => MeterKey::at(rank(address)),
            IpAddr::V6(address) => {
                let mask = u128::MAX.checked_shl(128 - u32::from(self.0)).unwrap_or(0);
                MeterKey::at((address.to_bits() & mask).max(FIRST_IPV6))
            }
        }
    }

    pub fn prefix(self, key: MeterKey) -> IpNet {
        self.widen(key.address().into())
    }

    /// What a holder of `prefix` holds: an IPv6 prefix longer than a meter stands for its whole meter.
    pub fn widen(self, prefix: IpNet) -> IpNet {
        match prefix {
            IpNet::V6(net) if net.prefix_len() > self.0 => with_length(prefix.addr(), self.0),
            _ => prefix,
        }
    }

    /// `None` if `prefix` spans several meters.
    pub fn single(self, prefix: IpNet) -> Option<MeterKey> {
        let meter_length = if prefix.addr().is_ipv4() { 32 } else { self.0 };
        (prefix.prefix_len() >= meter_length).then(|| self.key(prefix.addr()))
    }
}

/// A set of numbers, as sorted ranges that do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Ranges(pub Vec<(u128, u128)>);

impl Ranges {
    #[inline(always)]
    pub fn contains(&self, number: u128) -> bool {
        // Which end of a flow is the subscriber's cannot be predicted, so a short list is searched without a branch.
        if self.0.len() <= 4 {
            return self
                .0
                .iter()
                .fold(false, |found, (first, last)| found | (number.wrapping_sub(*first) <= last - first));
        }
        let candidate = self.0.get(self.0.partition_point(|(_, last)| *last < number));
        candidate.is_some_and(|(first, _)| *first <= number)
    }
}

impl FromIterator<RangeInclusive<u128>> for Ranges {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<u128>>>(ranges: I) -> Self {
        let mut sorted: Vec<(u128, u128)> = ranges.into_iter().map(RangeInclusive::into_inner).collect();
        sorted.sort_unstable();
        sorted.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1.saturating_add(1);
            kept.1 = if touches { kept.1.max(next.1) } else { kept.1 };
            touches
        });
        Self(sorted)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Networks {
    all: Ranges,
    /// If there is one range of IPv4 addresses, its first and how many follow.
    only_ipv4: Option<(u32, u32)>,
}

impl Networks {
    pub fn new(prefixes: &[IpNet]) -> Self {
        let all: Ranges = prefixes.iter().map(ranks).collect();
        let only_ipv4 = match all.0[..all.0.partition_point(|(first, _)| *first < FIRST_IPV6)] {
            [(first, last)] => Some((first as u32, (last.min(FIRST_IPV6 - 1) - first) as u32)),
            _ => None,
        };
        Self { all, only_ipv4 }
    }

    #[inline(always)]
    pub fn contains(&self, address: IpAddr) -> bool {
        match (address, self.only_ipv4) {
            (IpAddr::V4(address), Some((first, more))) => address.to_bits().wrapping_sub(first) <= more,
            _ => self.all.contains(rank(address)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.all.0.is_empty()
    }

    /// Whether any address of `prefix` is in the set.
    pub fn overlaps(&self, prefix: &IpNet) -> bool {
        let (first, last) = ranks(prefix).into_inner();
        let ranges = &self.all.0;
        ranges.get(ranges.partition_point(|range| range.1 < first)).is_some_and(|range| range.0 <= last)
    }
}

/// A map from prefixes that finds all those which cover an address, with one hash look-up per length in use.
#[derive(Clone, Debug)]
pub struct PrefixTable<V> {
    entries: HashMap<IpNet, V>,
    /// Longest first: whether IPv6, the length, and how many entries have it.
    lengths: Vec<(bool, u8, usize)>,
}

impl<V> Default for PrefixTable<V> {
    fn default() -> Self {
        Self { entries: HashMap::default(), lengths: Vec::new() }
    }
}

impl<V> PrefixTable<V> {
    pub fn get(&self, prefix: &IpNet) -> Option<&V> {
        self.entries.get(prefix)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.entries.values()
    }

    pub fn insert(&mut self, prefix: IpNet, value: V) {
        if self.entries.insert(prefix, value).is_none() {
            match self.length_index(&prefix) {
                Ok(index) => self.lengths[index].2 += 1,
                Err(index) => self.lengths.insert(index, (prefix.addr().is_ipv6(), prefix.prefix_len(), 1)),
            }
        }
    }

    pub fn remove(&mut self, prefix: &IpNet) -> Option<V> {
        let value = self.entries.remove(prefix)?;
        if let Ok(index) = self.length_index(prefix) {
            self.lengths[index].2 -= 1;
            self.lengths.retain(|(_, _, count)| *count > 0);
        }
        Some(value)
    }

    /// The entries whose prefix is `prefix` or contains it, longest first.
    pub fn covering(&self, prefix: IpNet) -> impl Iterator<Item = (&IpNet, &V)> {
        self.lengths
            .iter()
            .filter(move |(ipv6, length, _)| *ipv6 == prefix.addr().is_ipv6() && *length <= prefix.prefix_len())
            .filter_map(move |(_, length, _)| self.entries.get_key_value(&with_length(prefix.addr(), *length)))
    }

    fn length_index(&self, prefix: &IpNet) -> Result<usize, usize> {
        let wanted = (prefix.addr().is_ipv6(), prefix.prefix_len());
        self.lengths.binary_search_by(|(ipv6, length, _)| wanted.cmp(&(*ipv6, *length)))
    }
}

fn with_length(address: IpAddr, length: u8) -> IpNet {
    match address {
        IpAddr::V4(address) => Ipv4Net::new_assert(address, length.min(32)).trunc().into(),
        IpAddr::V6(address) => Ipv6Net::new_assert(address, length.min(128)).trunc().into(),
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

    fn net(text: &str) -> IpNet {
        parse_prefix(text).unwrap()
    }

    #[test]
    fn the_two_families_never_contain_each_other() {
        let (ipv4, ipv6) = ("0.0.0.1".parse().unwrap(), "::1".parse().unwrap());
        let (all_ipv4, all_ipv6) = (Networks::new(&[net("0.0.0.0/0")]), Networks::new(&[net("::/0")]));
        assert_eq!([all_ipv4.contains(ipv4), all_ipv4.contains(ipv6)], [true, false]);
        assert_eq!([all_ipv6.contains(ipv4), all_ipv6.contains(ipv6)], [false, true]);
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
        for prefix in ["10.0.0.0/8", "10.1.2.0/24", "10.1.0.0/16", "10.2.0.0/16", "::/0"] {
            table.insert(net(prefix), prefix);
        }
        table.remove(&net("10.2.0.0/16"));
        let found: Vec<&str> = table.covering(net("10.1.2.3")).map(|(_, text)| *text).collect();
        assert_eq!(found, ["10.1.2.0/24", "10.1.0.0/16", "10.0.0.0/8"]);
    }
}
