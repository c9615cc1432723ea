//! A sampling rate, which need not be a whole number.

use std::fmt;
use std::num::NonZeroU32;

use format::{Damaged, Storable};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// How close a fraction must be to a rate that came as a float. Single precision is good for a tenth of this.
const TOLERANCE: f64 = 1e-6;

/// No device takes fewer packets than one in this many.
const MAX_FACTOR: u64 = 1_000_000;

/// `size` packets are taken out of every `population`. It is in lowest terms, and `size` is never the larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SamplingRate {
    population: u32,
    size: NonZeroU32,
}

impl SamplingRate {
    pub const UNSAMPLED: Self = Self::one_in(1);

    /// 0 means that nothing is left out.
    pub const fn one_in(population: u32) -> Self {
        Self { population: if population == 0 { 1 } else { population }, size: NonZeroU32::MIN }
    }

    /// `None` if it takes nothing, or more than there is.
    pub fn new(size: u64, population: u64) -> Option<Self> {
        if size == 0 || population < size {
            return None;
        }
        let divisor = if size == 1 { 1 } else { greatest_common_divisor(population, size) };
        let (size, population) = (size / divisor, population / divisor);
        Some(match (u32::try_from(size).ok().and_then(NonZeroU32::new), u32::try_from(population)) {
            (Some(size), Ok(population)) => Self { population, size },
            _ => Self::from_factor(population as f64 / size as f64),
        })
    }

    /// The simplest fraction that is close to `factor`, by continued fractions.
    pub fn from_factor(factor: f64) -> Self {
        let mut before = (0.0, 1.0);
        let mut last = (1.0, 0.0);
        let mut rest = factor;
        while rest.is_finite() && rest >= 1.0 {
            let convergent = |term: f64| (term * last.0 + before.0, term * last.1 + before.1);
            let (population, size): (f64, f64) = convergent(rest.round());
            if population > u32::MAX.into() {
                break;
            }
            if (population / size - factor).abs() <= factor * TOLERANCE {
                return Self {
                    population: population as u32,
                    size: NonZeroU32::new(size as u32).unwrap_or(NonZeroU32::MIN),
                };
            }
            let next = convergent(rest.floor());
            before = last;
            last = next;
            rest = rest.fract().recip();
        }
        Self::one_in(factor.round() as u32)
    }

    pub(crate) fn is_plausible(self) -> bool {
        u64::from(self.population) <= u64::from(self.size.get()) * MAX_FACTOR
    }

    /// The rate of sampling at this one, and then again at `other`.
    pub(crate) fn then(self, other: Self) -> Self {
        let size = u64::from(self.size.get()) * u64::from(other.size.get());
        Self::new(size, u64::from(self.population) * u64::from(other.population)).unwrap_or_default()
    }

    /// What a sampled `count` stands for, to the nearest whole number.
    #[inline(always)]
    pub fn scale(self, count: u64) -> u64 {
        if self.is_whole() { count.saturating_mul(self.population.into()) } else { self.scale_by_fraction(count) }
    }

    #[cold]
    fn scale_by_fraction(self, count: u64) -> u64 {
        let size = u128::from(self.size.get());
        u64::try_from((u128::from(count) * u128::from(self.population) + size / 2) / size).unwrap_or(u64::MAX)
    }

    #[inline(always)]
    fn is_whole(self) -> bool {
        self.size == NonZeroU32::MIN
    }
}

impl Default for SamplingRate {
    fn default() -> Self {
        Self::UNSAMPLED
    }
}

impl fmt::Display for SamplingRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.size, self.population)
    }
}

/// JSON has the factor, such as 1000 or 1.5.
impl Serialize for SamplingRate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.is_whole() {
            serializer.serialize_u32(self.population)
        } else {
            serializer.serialize_f64(f64::from(self.population) / f64::from(self.size.get()))
        }
    }
}

impl<'de> Deserialize<'de> for SamplingRate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        f64::deserialize(deserializer).map(Self::from_factor)
    }
}

impl Storable for SamplingRate {
    type Stored = u64;

    fn to_stored(&self) -> u64 {
        u64::from(self.size.get() - 1) << 32 | u64::from(self.population)
    }

    fn from_stored(stored: u64) -> Result<Self, Damaged> {
        Ok(Self::new((stored >> 32) + 1, stored & u64::from(u32::MAX)).unwrap_or_default())
    }
}

fn greatest_common_divisor(mut one: u64, mut other: u64) -> u64 {
    while other != 0 {
        (one, other) = (other, one % other);
    }
    one
}
