//! From a key to a number: IPv4 by pages indexed with the address, the rest by hash.

use crate::MeterKey;
use crate::hashed_keys::HashedKeys;
use crate::pages::{Flat, PAGE, PAGE_BITS, Pages};

/// A /8's worth, in 64 MB. Addresses on further pages go by hash, so a scan of `0.0.0.0/0` costs no more.
const MAX_PAGES: usize = 4096;

#[derive(Debug)]
pub struct AddressMap<P> {
    /// By space and /20, the page's number plus one. Untouched parts take no memory.
    directories: Vec<Vec<u16>>,
    pages: P,
    hashed: HashedKeys,
}

impl<P: Pages> Default for AddressMap<P> {
    fn default() -> Self {
        Self { directories: Vec::new(), pages: P::default(), hashed: HashedKeys::default() }
    }
}

impl AddressMap<Flat> {
    #[inline(always)]
    pub fn prefetch(&self, key: MeterKey) {
        match self.place(key) {
            Some(place) => self.pages.prefetch(place),
            None => self.hashed.prefetch(key),
        }
    }
}

impl<P: Pages> AddressMap<P> {
    #[inline(always)]
    pub fn get(&self, key: MeterKey) -> Option<u32> {
        match self.place(key) {
            Some(place) => self.pages.get(place),
            None => self.hashed.get(key),
        }
    }

    /// Brings the keys' entries into the processor's cache, for look-ups that follow one by one.
    #[inline(always)]
    pub fn warm(&self, keys: impl Iterator<Item = MeterKey> + Clone) {
        self.pages.warm(keys.clone().filter_map(|key| self.place(key)));
        self.hashed.warm(keys);
    }

    pub fn insert(&mut self, key: MeterKey, slot: u32) {
        if let (None, Some(address), true) = (self.place(key), key.ipv4(), self.pages.count() < MAX_PAGES) {
            self.pages.add_page();
            let space = key.space().index();
            self.directories.resize_with(self.directories.len().max(space + 1), || vec![0; 1 << (32 - PAGE_BITS)]);
            self.directories[space][(address >> PAGE_BITS) as usize] = self.pages.count() as u16;
        }
        match self.place(key) {
            Some(place) => self.pages.set(place, Some(slot)),
            None => self.hashed.insert(key, slot),
        }
    }

    pub fn remove(&mut self, key: MeterKey) {
        match self.place(key) {
            Some(place) => self.pages.set(place, None),
            None => self.hashed.remove(key),
        }
    }

    #[inline(always)]
    fn place(&self, key: MeterKey) -> Option<usize> {
        let address = key.ipv4()? as usize;
        let page = usize::from(self.directories.get(key.space().index())?[address >> PAGE_BITS]).checked_sub(1)?;
        Some(page * PAGE + address % PAGE)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use foldhash::HashMap;

    use super::*;
    use crate::{Packed, Space};

    fn key(bits: u32) -> MeterKey {
        MeterKey::new(Space::DEFAULT, Ipv4Addr::from_bits(bits).into())
    }

    #[test]
    fn it_holds_what_a_plain_map_holds() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut map = AddressMap::<Flat>::default();
        let mut plain = HashMap::default();
        for _ in 0..2000 {
            let changed = key(rng.u32(4000..4200));
            let value = rng.bool().then(|| rng.u32(..99));
            match value {
                Some(value) => map.insert(changed, value),
                None => map.remove(changed),
            }
            plain.insert(changed, value);
            let expected: Vec<_> = (4000..4200).map(|bits| plain.get(&key(bits)).copied().flatten()).collect();
            assert!((4000..4200).map(|bits| map.get(key(bits))).eq(expected));
        }
    }

    #[test]
    fn addresses_past_the_last_page_are_still_found() {
        let mut map = AddressMap::<Packed>::default();
        let last = MAX_PAGES as u32 + 100;
        for page in 0..=last {
            map.insert(key(page << PAGE_BITS), page);
        }
        map.remove(key(last << PAGE_BITS));
        assert!((0..last).all(|page| map.get(key(page << PAGE_BITS)) == Some(page)));
        assert_eq!(map.get(key(last << PAGE_BITS)), None);
    }
}
