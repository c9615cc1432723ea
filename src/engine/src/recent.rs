//! A bounded map that forgets its oldest entries, and knows which ones the journal lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use types::Time;

use crate::journal::{Journaled, Row, StoredEntry, continue_map_checkpoint};

pub struct RecentMap<K, V> {
    entries: BTreeMap<K, (Time, V)>,
    by_age: BTreeSet<(Time, K)>,
    unsaved: BTreeSet<K>,
    /// Where a checkpoint goes on.
    checkpoint_from: Option<Bound<K>>,
}

impl<K, V> Default for RecentMap<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), by_age: BTreeSet::new(), unsaved: BTreeSet::new(), checkpoint_from: None }
    }
}

impl<K: Ord + Clone, V> RecentMap<K, V> {
    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub fn time_of(&self, key: &K) -> Option<Time> {
        self.entries.get(key).map(|(at, _)| *at)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, (_, value))| (key, value))
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> impl DoubleEndedIterator<Item = (&K, &V)> {
        self.entries.range(keys).map(|(key, (_, value))| (key, value))
    }

    /// The journal hears of it only if the value has a [`removal`](StoredEntry::removal).
    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.unsaved.insert(key.clone());
        self.remove_saved(key)
    }

    pub fn remove_saved(&mut self, key: &K) -> Option<V> {
        let (at, value) = self.entries.remove(key)?;
        self.by_age.remove(&(at, key.clone()));
        Some(value)
    }

    pub fn put(&mut self, key: K, value: V, now: Time) {
        self.unsaved.insert(key.clone());
        self.put_saved(key, value, now);
    }

    /// For an entry that comes from the journal, or that is not meant for it.
    pub fn put_saved(&mut self, key: K, value: V, at: Time) {
        if let Some((before, _)) = self.entries.insert(key.clone(), (at, value)) {
            self.by_age.remove(&(before, key.clone()));
        }
        self.by_age.insert((at, key));
    }

    /// Removes the oldest entry if it is older than `keep`, or if there are more than `most`.
    pub fn expire(&mut self, now: Time, keep: Duration, most: usize) -> Option<(K, Time, V)> {
        let (oldest, _) = self.by_age.first()?;
        if now < *oldest + keep && self.entries.len() <= most {
            return None;
        }
        let (at, key) = self.by_age.pop_first()?;
        let (_, value) = self.entries.remove(&key)?;
        self.unsaved.remove(&key);
        Some((key, at, value))
    }

    /// Returns when the newest of the removed entries was put.
    pub fn expire_all(&mut self, now: Time, keep: Duration, most: usize) -> Option<Time> {
        std::iter::from_fn(|| self.expire(now, keep, most)).last().map(|(_, at, _)| at)
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }
}

impl<K: Ord + Clone, V: StoredEntry<K>> Journaled for RecentMap<K, V> {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        for key in std::mem::take(&mut self.unsaved) {
            let change = self.entries.get(&key).map(|(at, value)| value.change(&key, at.millis()));
            if let Some(change) = change.or_else(|| V::removal(&key)) {
                row.push(&change);
            }
        }
    }

    fn begin_checkpoint(&mut self) {
        self.checkpoint_from = Some(Bound::Unbounded);
    }

    fn continue_checkpoint(&mut self, row: &mut Row, up_to: usize) -> bool {
        continue_map_checkpoint(&self.entries, &mut self.checkpoint_from, row, up_to, |key, (at, value)| {
            value.change(key, at.millis())
        })
    }
}

/// What guards against billing twice ages only while the gateway runs: a clock that was set forward in between looks
/// like a long absence.
pub fn life_while_running(life: Duration, uptime: Duration) -> Duration {
    if uptime < life { Duration::MAX } else { life }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at;

    #[test]
    fn the_least_recently_put_goes_first_by_age_or_by_number() {
        let mut map = RecentMap::default();
        for (key, second) in [('a', 1), ('b', 2), ('c', 3), ('a', 4)] {
            map.put(key, (), at(second));
        }
        assert_eq!(map.expire(at(11), Duration::from_secs(10), 3), None);
        assert_eq!(map.expire(at(12), Duration::from_secs(10), 3), Some(('b', at(2), ())));
        assert_eq!(map.expire_all(at(12), Duration::MAX, 1), Some(at(3)));
        assert_eq!(map.iter().map(|(key, _)| *key).collect::<String>(), "a");
    }
}
