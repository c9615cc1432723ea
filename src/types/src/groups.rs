//! Usage per rating group. There can be millions of these counters, so they are kept in halves, as RADIUS sends them.

use std::fmt;

use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;
use utoipa::ToSchema;

use super::{Traffic, Usage};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
pub struct RatingGroup(pub u16);

/// In order of group. Only groups with traffic take room: one [`Half`], and a second once a counter passes 32 bits.
///
/// Every session has one and most are empty, so it is one word and not the three of a `Vec`.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Groups(ThinVec<Half>);

/// The low or the high 32 bits of a group's four counters.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(Rust, packed(2))]
struct Half {
    group: RatingGroup,
    words: [u32; 4],
}

impl Groups {
    pub fn of(group: RatingGroup, usage: Usage) -> Self {
        [(group, usage)].into_iter().collect()
    }

    #[inline]
    pub fn add(&mut self, group: RatingGroup, usage: Usage) {
        let first = self.place(group);
        if let Some(low) = self.0.get_mut(first).filter(|low| low.group == group) {
            let words = low.words;
            let more = counters(usage);
            let sums: [u64; 4] = std::array::from_fn(|index| more[index].saturating_add(words[index].into()));
            if sums.iter().fold(0, |all, sum| all | sum) >> 32 == 0 {
                low.words = sums.map(|sum| sum as u32);
                return;
            }
        }
        self.add_with_carry(group, usage);
    }

    /// It only touches them, so that the processor can wait for the cache misses of many sessions at once.
    #[inline]
    pub fn touch(&self) -> u64 {
        self.0.last().map_or(0, |last| last.words[3].into())
    }

    pub fn add_all(&mut self, other: &Self) {
        for (group, usage) in other.iter() {
            self.add(group, usage);
        }
    }

    pub fn subtract(&mut self, other: &Self) {
        if other.is_empty() {
            return;
        }
        *self = self.iter().map(|(group, usage)| (group, usage.growth_over(other.get(group)))).collect();
    }

    pub fn remove_first(&mut self, count: usize) {
        let skipped: usize = self.each().take(count).map(<[Half]>::len).sum();
        self.0.drain(..skipped);
    }

    pub fn get(&self, group: RatingGroup) -> Usage {
        join(self.find(group).1)
    }

    pub fn iter(&self) -> impl Iterator<Item = (RatingGroup, Usage)> {
        self.each().map(|own| (own[0].group, join(own)))
    }

    /// The groups that make up `whole`: what it holds beyond these counts under group 0.
    pub fn covering(&self, whole: Usage) -> impl Iterator<Item = (RatingGroup, Usage)> {
        let ungrouped = (RatingGroup(0), whole.growth_over(self.total()));
        self.iter().chain([ungrouped]).filter(|(_, usage)| !usage.is_zero())
    }

    pub fn total(&self) -> Usage {
        let mut total = Usage::default();
        for (_, usage) in self.iter() {
            total += usage;
        }
        total
    }

    pub fn len(&self) -> usize {
        self.each().count()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[cold]
    fn add_with_carry(&mut self, group: RatingGroup, mut usage: Usage) {
        let (first, own) = self.find(group);
        let before = first..first + own.len();
        usage += join(own);
        if !usage.is_zero() {
            self.0.reserve_exact(split(group, usage).count() - before.len());
            self.0.drain(before);
            for (index, half) in (first..).zip(split(group, usage)) {
                self.0.insert(index, half);
            }
        }
    }

    /// Where the halves of `group` are or belong. A few are searched without a branch.
    #[inline]
    fn place(&self, group: RatingGroup) -> usize {
        match self.0.len() {
            ..=8 => self.0.iter().map(|half| usize::from(half.group < group)).sum(),
            _ => self.0.partition_point(|half| half.group < group),
        }
    }

    fn each(&self) -> impl Iterator<Item = &[Half]> {
        self.0.chunk_by(|a, b| a.group == b.group)
    }

    /// Its place, and the halves that it has.
    fn find(&self, group: RatingGroup) -> (usize, &[Half]) {
        let first = self.place(group);
        let rest = &self.0[first..];
        (first, &rest[..rest.iter().take_while(|half| half.group == group).count()])
    }
}

#[inline]
fn counters(Usage { upload, download }: Usage) -> [u64; 4] {
    [upload.octets, upload.packets, download.octets, download.packets]
}

fn split(group: RatingGroup, usage: Usage) -> impl Iterator<Item = Half> {
    let [low, high] = [0, 32].map(|shift| counters(usage).map(|counter| (counter >> shift) as u32));
    [low, high].into_iter().take(if high == [0; 4] { 1 } else { 2 }).map(move |words| Half { group, words })
}

fn join(halves: &[Half]) -> Usage {
    let [low, high] = [0, 1].map(|index| halves.get(index).map_or([0; 4], |half| half.words));
    let counter = |index: usize| u64::from(high[index]) << 32 | u64::from(low[index]);
    let [upload, download] = [0, 2].map(|index| Traffic { octets: counter(index), packets: counter(index + 1) });
    Usage { upload, download }
}

/// The groups must come in order.
impl FromIterator<(RatingGroup, Usage)> for Groups {
    fn from_iter<I: IntoIterator<Item = (RatingGroup, Usage)>>(groups: I) -> Self {
        let groups = groups.into_iter();
        let mut halves = ThinVec::with_capacity(groups.size_hint().0);
        for (group, usage) in groups.filter(|(_, usage)| !usage.is_zero()) {
            halves.extend(split(group, usage));
        }
        Self(halves)
    }
}

impl fmt::Debug for Groups {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use format::Storable;

    use super::*;

    #[test]
    fn counters_of_any_size_add_up_and_are_stored_as_a_plain_list() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let (mut groups, mut plain) = (Groups::default(), BTreeMap::<RatingGroup, Usage>::new());
            for _ in 0..rng.usize(..20) {
                let bits = [1, 31, 32, 40, 64][rng.usize(..5)];
                let mut traffic =
                    || Traffic { octets: rng.u64(..) >> (64 - bits), packets: rng.u64(..2) << (bits - 1) };
                let (usage, group) = (Usage { upload: traffic(), download: traffic() }, RatingGroup(rng.u16(..6)));
                *plain.entry(group).or_default() += usage;
                groups.add(group, usage);
                assert_eq!(groups.get(group), plain[&group]);
            }
            let plain: Vec<(RatingGroup, Usage)> = plain.into_iter().filter(|(_, usage)| !usage.is_zero()).collect();
            assert_eq!((groups.len(), groups.iter().collect()), (plain.len(), plain.clone()));

            let stored = plain.to_bytes();
            assert_eq!(groups.to_bytes(), stored);
            assert_eq!(Groups::from_bytes(&stored).unwrap(), groups);

            let count = rng.usize(..8);
            groups.remove_first(count);
            assert_eq!(groups, plain.into_iter().skip(count).collect());
        }
    }
}
