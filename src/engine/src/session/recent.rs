//! A bounded map that forgets its oldest entries, and knows which ones the journal lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use types::Time;

pub struct Recent<K, V> {
    entries: BTreeMap<K, (Time, V)>,
    by_age: BTreeSet<(Time, K)>,
    unsaved: BTreeSet<K>,
    /// Where a snapshot goes on.
    restate_from: Option<Bound<K>>,
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), by_age: BTreeSet::new(), unsaved: BTreeSet::new(), restate_from: None }
    }
}

impl<K: Ord + Clone, V> Recent<K, V> {
    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub fn time_of(&self, key: &K) -> Option<Time> {
        self.entries.get(key).map(|(at, _)| *at)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, (_, value))| (key, value))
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
    pub fn expire(&mut self, now: Time, keep: Duration, most: usize) -> Option<(K, Time)> {
        self.by_age.first().filter(|(at, _)| *at + keep <= now || self.entries.len() > most)?;
        let (at, key) = self.by_age.pop_first()?;
        self.entries.remove(&key);
        self.unsaved.remove(&key);
        Some((key, at))
    }

    /// Returns when the newest of the removed entries was put.
    pub fn expire_all(&mut self, now: Time, keep: Duration, most: usize) -> Option<Time> {
        std::iter::from_fn(|| self.expire(now, keep, most)).last().map(|(_, at)| at)
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub fn begin_restating(&mut self) {
        self.restate_from = Some(Bound::Unbounded);
    }

    pub fn is_restating(&self) -> bool {
        self.restate_from.is_some()
    }

    /// Writes the changed entries, and up to `restate` more for a snapshot.
    pub fn save(&mut self, restate: usize, mut write: impl FnMut(&K, Time, &V)) {
        for key in std::mem::take(&mut self.unsaved) {
            self.entries.get(&key).into_iter().for_each(|(at, value)| write(&key, *at, value));
        }
        if let Some(from) = self.restate_from.take_if(|_| restate > 0) {
            let turn = self.entries.range((from, Bound::Unbounded)).take(restate);
            let last = turn.inspect(|(key, (at, value))| write(key, *at, value)).enumerate().last();
            self.restate_from =
                last.filter(|(index, _)| index + 1 == restate).map(|(_, (key, _))| Bound::Excluded(key.clone()));
        }
    }
}
