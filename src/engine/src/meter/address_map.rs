//! From a key to a slot number: IPv4 by pages indexed with the address, the rest by hash.

use foldhash::HashMap;
use types::MeterKey;

use super::pages::{PAGE, PAGE_BITS, Pages};

/// A /8's worth, in 64 MB. Addresses on further pages go by hash, so a scan of `0.0.0.0/0` costs no more.
pub(super) const MAX_PAGES: usize = 4096;

pub struct AddressMap<P> {
    /// By space and /20, the page's number plus one. Untouched parts take no memory.
    directories: Vec<Vec<u16>>,
    pages: P,
    hashed: HashMap<MeterKey, u32>,
}

impl<P: Pages> Default for AddressMap<P> {
    fn default() -> Self {
        Self { directories: Vec::new(), pages: P::default(), hashed: HashMap::default() }
    }
}

impl<P: Pages> AddressMap<P> {
    #[inline(always)]
    pub fn get(&self, key: MeterKey) -> Option<u32> {
        match self.place(key) {
            Some(place) => self.pages.get(place),
            None => self.hashed.get(&key).copied(),
        }
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, key: MeterKey) {
        if let Some(place) = self.place(key) {
            self.pages.prefetch(place);
        }
    }

    /// Brings the keys' entries into the processor's cache, many at once, for the look-ups that follow one by one.
    pub fn warm(&self, keys: &[MeterKey]) {
        for key in keys {
            match self.place(*key) {
                Some(place) => self.pages.prefetch(place),
                None => _ = std::hint::black_box(self.hashed.get(key)),
            }
        }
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
            None => _ = self.hashed.insert(key, slot),
        }
    }

    pub fn remove(&mut self, key: MeterKey) {
        match self.place(key) {
            Some(place) => self.pages.set(place, None),
            None => _ = self.hashed.remove(&key),
        }
    }

    #[inline(always)]
    fn place(&self, key: MeterKey) -> Option<usize> {
        let address = key.ipv4()? as usize;
        let page = usize::from(self.directories.get(key.space().index())?[address >> PAGE_BITS]).checked_sub(1)?;
        Some(page * PAGE + address % PAGE)
    }
}
