//! From a key to a number, by linear probing. Unlike a `HashMap`, it knows where a key lies before it has read any
//! memory, so look-ups among millions of IPv6 prefixes can be prefetched.

use std::hash::BuildHasher;
use std::mem;

use foldhash::fast::RandomState;

use crate::{MeterKey, prefetch, warm};

const FEWEST_ENTRIES: usize = 16;

#[derive(Debug, Default)]
pub struct HashedKeys {
    /// A power of two, of which at most three quarters are in use.
    entries: Vec<Entry>,
    len: usize,
    hasher: RandomState,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    key: MeterKey,
    value: u32,
}

impl Entry {
    const VACANT: Self = Self { key: MeterKey::ZERO, value: u32::MAX };

    fn is_vacant(&self) -> bool {
        self.value == Self::VACANT.value
    }
}

impl HashedKeys {
    #[inline(always)]
    pub fn get(&self, key: MeterKey) -> Option<u32> {
        let entry = &self.entries[self.find(key)?];
        (!entry.is_vacant()).then_some(entry.value)
    }

    #[inline(always)]
    pub fn prefetch(&self, key: MeterKey) {
        if self.len > 0 {
            let home = self.home(key);
            prefetch(&self.entries[home]);
            prefetch(&self.entries[self.after(home)].value);
        }
    }

    #[inline(always)]
    pub fn warm(&self, keys: impl Iterator<Item = MeterKey>) {
        if self.len > 0 {
            warm(keys.map(|key| &self.entries[self.home(key)]), |entry| entry.value.into());
        }
    }

    /// `value` must be below `u32::MAX`.
    pub fn insert(&mut self, key: MeterKey, value: u32) {
        if self.len >= self.entries.len() / 4 * 3 {
            self.grow();
        }
        if let Some(index) = self.find(key) {
            self.len += usize::from(self.entries[index].is_vacant());
            self.entries[index] = Entry { key, value };
        }
    }

    pub fn remove(&mut self, key: MeterKey) {
        let Some(mut index) = self.find(key).filter(|index| !self.entries[*index].is_vacant()) else { return };
        self.entries[index] = Entry::VACANT;
        self.len -= 1;
        // The entries that follow may have been pushed past it.
        loop {
            index = self.after(index);
            let entry = mem::replace(&mut self.entries[index], Entry::VACANT);
            if entry.is_vacant() {
                return;
            }
            self.len -= 1;
            self.insert(entry.key, entry.value);
        }
    }

    /// The key's entry, or the vacant one where it belongs. `None` before the first is made.
    #[inline(always)]
    fn find(&self, key: MeterKey) -> Option<usize> {
        let mut index = (!self.entries.is_empty()).then(|| self.home(key))?;
        while !self.entries[index].is_vacant() && self.entries[index].key != key {
            index = self.after(index);
        }
        Some(index)
    }

    #[inline(always)]
    fn home(&self, key: MeterKey) -> usize {
        self.hasher.hash_one(key) as usize & (self.entries.len() - 1)
    }

    #[inline(always)]
    fn after(&self, index: usize) -> usize {
        (index + 1) & (self.entries.len() - 1)
    }

    fn grow(&mut self) {
        let larger = vec![Entry::VACANT; FEWEST_ENTRIES.max(2 * self.entries.len())];
        self.len = 0;
        for entry in mem::replace(&mut self.entries, larger).iter().filter(|entry| !entry.is_vacant()) {
            self.insert(entry.key, entry.value);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::Ipv6Addr;

    use super::*;
    use crate::Space;

    #[test]
    fn it_holds_what_a_plain_map_holds() {
        let key = |number: u128| MeterKey::new(Space::DEFAULT, Ipv6Addr::from_bits(number << 64).into());
        let mut rng = fastrand::Rng::with_seed(1);
        let mut hashed = HashedKeys::default();
        let mut plain = BTreeMap::new();
        for _ in 0..3000 {
            let changed = key(rng.u128(..140));
            if rng.u8(..3) == 0 {
                hashed.remove(changed);
                plain.remove(&changed);
            } else {
                let value = rng.u32(..99);
                hashed.insert(changed, value);
                plain.insert(changed, value);
            }
            assert_eq!(hashed.len, plain.len());
            assert!((0..140).map(key).all(|key| hashed.get(key) == plain.get(&key).copied()));
        }
    }
}
