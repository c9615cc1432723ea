//! What one meter counts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use crate::networks::FIRST_IPV6;
use crate::{Prefix, Space, rank, ranks};

/// An address, or an IPv6 prefix of the [`MeterSize`], in the form that a flow is looked up by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed(4))]
pub struct MeterKey {
    space: Space,
    /// Its [`rank`].
    high: u64,
    low: u64,
    /// The bits past its length.
    host_bits: u8,
}

/// The length of the IPv6 prefix that one meter counts, unless subscribers have addresses of their own in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MeterSize(pub u8);

impl MeterKey {
    pub(crate) const ZERO: Self = Self { space: Space::DEFAULT, high: 0, low: 0, host_bits: 0 };

    #[inline(always)]
    pub fn new(space: Space, address: IpAddr) -> Self {
        Self::at(space, rank(address), 0)
    }

    #[inline(always)]
    pub fn space(self) -> Space {
        self.space
    }

    pub fn address(self) -> IpAddr {
        self.ipv4().map_or_else(|| Ipv6Addr::from_bits(self.rank()).into(), |bits| Ipv4Addr::from_bits(bits).into())
    }

    #[inline(always)]
    pub fn ipv4(self) -> Option<u32> {
        u32::try_from(self.rank()).ok()
    }

    pub fn prefix(self) -> Prefix {
        let host = Prefix::new(self.space, self.address());
        host.with_length(host.length().saturating_sub(self.host_bits))
    }

    pub fn within(prefix: Prefix) -> RangeInclusive<Self> {
        let (first, last) = ranks(&prefix.net).into_inner();
        Self::at(prefix.space, first, 0)..=Self::at(prefix.space, last, u8::MAX)
    }

    #[inline(always)]
    fn at(space: Space, rank: u128, host_bits: u8) -> Self {
        Self { space, high: (rank >> 64) as u64, low: rank as u64, host_bits }
    }

    #[inline(always)]
    fn rank(self) -> u128 {
        u128::from(self.high) << 64 | u128::from(self.low)
    }
}

impl From<Prefix> for MeterKey {
    fn from(Prefix { space, net }: Prefix) -> Self {
        Self::at(space, rank(net.addr()), net.max_prefix_len() - net.prefix_len())
    }
}

impl MeterSize {
    /// The whole meter that an address lies in.
    #[inline(always)]
    pub fn around(self, key: MeterKey) -> MeterKey {
        if key.ipv4().is_some() {
            return key;
        }
        let host_bits = 128 - self.0;
        let mask = u128::MAX.checked_shl(host_bits.into()).unwrap_or(0);
        MeterKey::at(key.space, (key.rank() & mask).max(FIRST_IPV6), host_bits)
    }

    /// The key of `prefix`, if that is exactly one whole meter.
    pub fn whole(self, prefix: Prefix) -> Option<MeterKey> {
        let length = if prefix.is_ipv4() { 32 } else { self.0 };
        (prefix.length() == length).then(|| prefix.into())
    }

    /// The whole meter, if `prefix` is only a part of one.
    pub fn enclosing(self, prefix: Prefix) -> Option<Prefix> {
        (!prefix.is_ipv4() && prefix.length() > self.0).then(|| prefix.with_length(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_its_prefix_and_lies_within_those_around_it_in_its_own_space() {
        let prefix = |text| Prefix::parse_in_any_space(text).unwrap();
        let host = MeterKey::from(prefix("2001:db8::7%west"));
        assert_eq!(MeterSize(64).around(host).prefix(), prefix("2001:db8::/64%west"));
        assert_eq!(MeterSize(128).around(host), host);
        let is_within = |text| MeterKey::within(prefix(text)).contains(&host);
        assert_eq!(["2001:db8::/56%west", "2001:db8::/56", "2001:db9::/56%west"].map(is_within), [true, false, false]);
    }
}
