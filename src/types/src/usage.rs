//! Counters of traffic, by direction.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Octets, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Traffic {
    pub octets: u64,
    #[serde(default)]
    pub packets: u64,
}

/// Upload is from the subscriber, download to the subscriber.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub upload: Traffic,
    pub download: Traffic,
}

impl Usage {
    pub fn octets(self) -> Octets {
        Octets(u128::from(self.upload.octets) + u128::from(self.download.octets))
    }

    #[inline]
    pub fn is_zero(self) -> bool {
        self.upload.octets | self.upload.packets | self.download.octets | self.download.packets == 0
    }

    /// `None` if the octets would not fit 64 bits together. Packets wrap, as they do on the wire.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        let sum = self.zip(other, u64::wrapping_add);
        (self.octets().0 + other.octets().0 <= u128::from(u64::MAX)).then_some(sum)
    }

    /// How far each counter lies above that of `earlier`.
    pub fn growth_over(self, earlier: Self) -> Self {
        self.zip(earlier, u64::saturating_sub)
    }

    /// The higher of each counter.
    pub fn highest(self, other: Self) -> Self {
        self.zip(other, u64::max)
    }

    /// Of usage that passed evenly from `start` to `end`, what had passed before `time`.
    #[inline]
    pub fn before(self, time: Time, start: Time, end: Time) -> Self {
        match time {
            _ if time <= start => Self::default(),
            _ if time >= end => self,
            _ => self.share(time.millis() - start.millis(), end.millis() - start.millis()),
        }
    }

    pub fn has_fewer_octets_than(self, other: Self) -> bool {
        self.upload.octets < other.upload.octets || self.download.octets < other.download.octets
    }

    /// `part / whole` of each counter, rounded down.
    pub fn share(self, part: u64, whole: u64) -> Self {
        self.zip(self, |count, _| (u128::from(count) * u128::from(part.min(whole)) / u128::from(whole.max(1))) as u64)
    }

    fn zip(self, other: Self, f: impl Fn(u64, u64) -> u64) -> Self {
        let zip = |a: Traffic, b: Traffic| Traffic { octets: f(a.octets, b.octets), packets: f(a.packets, b.packets) };
        Self { upload: zip(self.upload, other.upload), download: zip(self.download, other.download) }
    }
}

/// For counters that are shown and not booked; those use [`Usage::checked_add`].
impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        *self = self.zip(other, u64::saturating_add);
    }
}
