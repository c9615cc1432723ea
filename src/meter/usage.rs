//! Counters of traffic, by direction and by rating group.

use std::ops::AddAssign;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

use super::Octets;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Traffic {
    pub octets: u64,
    #[serde(default)]
    pub packets: u64,
}

/// Upload is from the subscriber, download to the subscriber.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub upload: Traffic,
    pub download: Traffic,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
pub struct RatingGroup(pub u16);

/// Usage per rating group, in order of group. Only groups with traffic take room.
///
/// Every session has one and most are empty, so it is one word and not the two of a slice. It is stored as a list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Groups(Option<Box<Box<[Counter]>>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[repr(Rust, packed(2))]
struct Counter {
    group: RatingGroup,
    usage: Usage,
}

impl Usage {
    pub fn octets(self) -> Octets {
        Octets(u128::from(self.upload.octets) + u128::from(self.download.octets))
    }

    pub fn is_zero(self) -> bool {
        self == Self::default()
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

impl Groups {
    pub fn of(group: RatingGroup, usage: Usage) -> Self {
        Self::new(vec![Counter { group, usage }])
    }

    pub fn add(&mut self, group: RatingGroup, mut usage: Usage) {
        match (self.find(group), &mut self.0) {
            (Ok(index), Some(counters)) => {
                usage += counters[index].usage;
                counters[index].usage = usage;
            }
            _ if usage.is_zero() => {}
            (Err(index), Some(counters)) => {
                let mut longer = std::mem::take(&mut **counters).into_vec();
                longer.reserve_exact(1);
                longer.insert(index, Counter { group, usage });
                **counters = longer.into();
            }
            (_, None) => *self = Self::of(group, usage),
        }
    }

    pub fn remove_first(&mut self, count: usize) {
        *self = Self::new(self.counters().get(count..).unwrap_or_default().into());
    }

    pub fn get(&self, group: RatingGroup) -> Usage {
        self.find(group).map_or_else(|_| Usage::default(), |index| self.counters()[index].usage)
    }

    pub fn iter(&self) -> impl Iterator<Item = (RatingGroup, Usage)> {
        self.counters().iter().map(|&Counter { group, usage }| (group, usage))
    }

    pub fn total(&self) -> Usage {
        let mut total = Usage::default();
        self.iter().for_each(|(_, usage)| total += usage);
        total
    }

    pub fn len(&self) -> usize {
        self.counters().len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    fn new(counters: Vec<Counter>) -> Self {
        Self((!counters.is_empty()).then(|| Box::new(counters.into())))
    }

    fn counters(&self) -> &[Counter] {
        self.0.as_deref().map_or(&[], |counters| counters)
    }

    fn find(&self, group: RatingGroup) -> Result<usize, usize> {
        self.counters().binary_search_by_key(&group, |counter| counter.group)
    }
}

/// The groups must come in order.
impl FromIterator<(RatingGroup, Usage)> for Groups {
    fn from_iter<I: IntoIterator<Item = (RatingGroup, Usage)>>(groups: I) -> Self {
        let counters = groups.into_iter().map(|(group, usage)| Counter { group, usage });
        let mut counters: Vec<Counter> = counters.collect();
        counters.retain(|&Counter { usage, .. }| !usage.is_zero());
        Self::new(counters)
    }
}

impl Serialize for Groups {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.counters().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Groups {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::new)
    }
}
