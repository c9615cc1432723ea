//! Amounts of traffic.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub};

/// Each pair is upload and download; in a packet to billing, input and output.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub octets: [u64; 2],
    pub packets: [u64; 2],
}

impl Usage {
    pub const COUNTER_NAMES: [&str; 4] = ["upload octets", "download octets", "upload packets", "download packets"];

    pub fn counters(self) -> [u64; 4] {
        [self.octets[0], self.octets[1], self.packets[0], self.packets[1]]
    }

    pub fn total_octets(self) -> u64 {
        self.octets[0] + self.octets[1]
    }

    pub fn is_zero(self) -> bool {
        self == Self::default()
    }

    pub fn is_within(self, other: Self) -> bool {
        self.max(other) == other
    }

    pub fn max(self, other: Self) -> Self {
        self.zip(other, u64::max)
    }

    pub fn reversed(self) -> Self {
        Self { octets: [self.octets[1], self.octets[0]], packets: [self.packets[1], self.packets[0]] }
    }

    /// `part / whole` of each counter, rounded down.
    pub fn fraction(self, part: u64, whole: u64) -> Self {
        self.zip(self, |count, _| (u128::from(count) * u128::from(part) / u128::from(whole)) as u64)
    }

    fn zip(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        let pair = |own: [u64; 2], other: [u64; 2]| [combine(own[0], other[0]), combine(own[1], other[1])];
        Self { octets: pair(self.octets, other.octets), packets: pair(self.packets, other.packets) }
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.zip(other, u64::strict_add)
    }
}

impl Sub for Usage {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.zip(other, u64::strict_sub)
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), Self::add)
    }
}
