//! A stored table that the subscriber list fills, and that a new list changes only where the two differ.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use format::state::Change;
use types::{Name, Time};

use crate::journal::{Journaled, Row, continue_map_checkpoint};

pub trait ListedValue: PartialEq {
    /// `None` stands for its removal.
    fn change(key: &Name, value: Option<&Self>) -> Change;

    /// The user whose row has made it.
    fn user<'a>(&'a self, key: &'a Name) -> &'a Name;
}

/// Each key with its new value, or with none if it goes.
pub type Differences<V> = Vec<(Name, Option<V>)>;

pub struct ListedTable<V> {
    entries: BTreeMap<Name, V>,
    unsaved: BTreeSet<Name>,
    checkpoint_from: Option<Bound<Name>>,
}

impl<V> Default for ListedTable<V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), unsaved: BTreeSet::new(), checkpoint_from: None }
    }
}

impl<V: ListedValue> ListedTable<V> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, key: &Name) -> Option<&V> {
        self.entries.get(key)
    }

    /// It walks the whole table.
    pub fn has_user(&self, user: &Name) -> bool {
        self.entries.iter().any(|(key, value)| value.user(key) == user)
    }

    /// What must be [`set`](Self::set) for it to hold `wanted`. The users who are `kept` stay as they are.
    pub fn differences(&self, wanted: BTreeMap<Name, V>, kept: &BTreeSet<Name>) -> Differences<V> {
        let removal = |(key, value): (&Name, &V)| (!kept.contains(value.user(key))).then(|| (key.clone(), None));
        let mut present = self.entries.iter().peekable();
        let mut differences = Vec::new();
        for (key, value) in wanted.into_iter().filter(|(key, value)| !kept.contains(value.user(key))) {
            while let Some(gone) = present.next_if(|(own, _)| **own < key) {
                differences.extend(removal(gone));
            }
            if present.next_if(|(own, _)| **own == key).is_none_or(|(_, own)| *own != value) {
                differences.push((key, Some(value)));
            }
        }
        differences.extend(present.filter_map(removal));
        differences
    }

    /// Returns the value that the key had.
    pub fn set(&mut self, key: Name, value: Option<V>) -> Option<V> {
        self.unsaved.insert(key.clone());
        self.restore(key, value)
    }

    pub fn restore(&mut self, key: Name, value: Option<V>) -> Option<V> {
        match value {
            Some(value) => self.entries.insert(key, value),
            None => self.entries.remove(&key),
        }
    }

    pub fn unsaved(&self) -> usize {
        self.unsaved.len()
    }
}

impl<V: ListedValue> Journaled for ListedTable<V> {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        for key in std::mem::take(&mut self.unsaved) {
            row.push(&V::change(&key, self.entries.get(&key)));
        }
    }

    fn begin_checkpoint(&mut self) {
        self.checkpoint_from = Some(Bound::Unbounded);
    }

    fn continue_checkpoint(&mut self, row: &mut Row, up_to: usize) -> bool {
        let change = |key: &Name, value: &V| V::change(key, Some(value));
        continue_map_checkpoint(&self.entries, &mut self.checkpoint_from, row, up_to, change)
    }
}
