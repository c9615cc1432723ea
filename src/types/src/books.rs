//! The books: `seen = acknowledged + pending + the sum of unbilled`.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub, SubAssign};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A sum of octets. It has 128 bits because the books also hold what broken exporters claim.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Octets(pub u128);

/// Why octets that were seen will not be billed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Unbilled {
    NoSession,
    Late,
    Rejected,
    ServiceOff,
    Filtered,
    Implausible,
    Limit,
    Unreported,
    Dropped,
    NoBilling,
    Duplicate,
    Free,
}

/// Each term is counted where it happens, so that their sum is a check and not a definition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Books {
    pub seen: Octets,
    pub acknowledged: Octets,
    pub pending: Octets,
    unbilled: [Octets; Unbilled::ALL.len()],
}

impl Unbilled {
    pub const ALL: [Self; 12] = [
        Self::NoSession,
        Self::Late,
        Self::Rejected,
        Self::ServiceOff,
        Self::Filtered,
        Self::Implausible,
        Self::Limit,
        Self::Unreported,
        Self::Dropped,
        Self::NoBilling,
        Self::Duplicate,
        Self::Free,
    ];
}

impl Books {
    pub fn unbilled(&self, reason: Unbilled) -> Octets {
        self.unbilled[reason as usize]
    }

    pub fn leave_unbilled(&mut self, reason: Unbilled, octets: Octets) {
        self.unbilled[reason as usize] += octets;
    }

    /// Unbilled octets turn out to have a holder.
    pub fn reclaim(&mut self, reason: Unbilled, octets: Octets) {
        self.unbilled[reason as usize] -= octets;
    }

    pub fn total_unbilled(&self) -> Octets {
        self.unbilled.into_iter().sum()
    }

    /// Pending octets turn out not to be billable.
    pub fn write_off(&mut self, reason: Unbilled, octets: Octets) {
        self.pending -= octets;
        self.leave_unbilled(reason, octets);
    }

    pub fn are_balanced(&self) -> bool {
        self.seen == self.acknowledged + self.pending + self.total_unbilled()
    }
}

impl AddAssign<&Self> for Books {
    fn add_assign(&mut self, other: &Self) {
        self.seen += other.seen;
        self.acknowledged += other.acknowledged;
        self.pending += other.pending;
        for (sum, octets) in self.unbilled.iter_mut().zip(other.unbilled) {
            *sum += octets;
        }
    }
}

impl From<u64> for Octets {
    fn from(octets: u64) -> Self {
        Self(octets.into())
    }
}

impl Add for Octets {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Octets {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Octets {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Octets {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Sum for Octets {
    fn sum<I: Iterator<Item = Self>>(octets: I) -> Self {
        octets.fold(Self(0), Add::add)
    }
}
