//! Sets of networks, as ranges on one number line for both families.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::{Prefix, Space};

/// IPv4 comes first. It takes the place of `::/96`, which is not in use.
pub(crate) const FIRST_IPV6: u128 = 1 << 32;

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

/// The subscribers' networks in each address space.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NetworksBySpace(Vec<Option<Networks>>);

impl NetworksBySpace {
    pub fn insert(&mut self, space: Space, prefixes: &[IpNet]) {
        self.0.resize(self.0.len().max(space.index() + 1), None);
        self.0[space.index()] = Some(Networks::new(prefixes));
    }

    /// `None` for a space that the settings do not have.
    #[inline(always)]
    pub fn of(&self, space: Space) -> Option<&Networks> {
        self.0.get(space.index())?.as_ref()
    }

    #[inline(always)]
    pub fn contains(&self, space: Space, address: IpAddr) -> bool {
        self.of(space).is_some_and(|networks| networks.contains(address))
    }

    pub fn overlaps(&self, prefix: Prefix) -> bool {
        self.of(prefix.space).is_some_and(|networks| networks.overlaps(&prefix.net))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn net(text: &str) -> IpNet {
        text.parse().unwrap()
    }

    #[test]
    fn the_two_families_never_contain_each_other() {
        let (ipv4, ipv6) = ("0.0.0.1".parse().unwrap(), "::1".parse().unwrap());
        let (all_ipv4, all_ipv6) = (Networks::new(&[net("0.0.0.0/0")]), Networks::new(&[net("::/0")]));
        assert_eq!([all_ipv4.contains(ipv4), all_ipv4.contains(ipv6)], [true, false]);
        assert_eq!([all_ipv6.contains(ipv4), all_ipv6.contains(ipv6)], [false, true]);
    }
}
