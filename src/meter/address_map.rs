//! From a unit to a slot number: IPv4 by pages indexed with the address, the rest by hash.

use std::num::NonZeroU32;

use foldhash::HashMap;

use super::Unit;

const PAGE_BITS: u32 = 12;
const PAGE: usize = 1 << PAGE_BITS;
/// A /8's worth, in 64 MB. Addresses on further pages go by hash, so a scan of `0.0.0.0/0` costs no more.
const MAX_PAGES: usize = 4096;

pub struct AddressMap {
    /// For each /20, its page's number plus one. Untouched parts take no memory.
    directory: Vec<u16>,
    /// Slot numbers plus one.
    pages: Vec<Option<NonZeroU32>>,
    hashed: HashMap<Unit, u32>,
}

impl Default for AddressMap {
    fn default() -> Self {
        Self { directory: vec![0; 1 << (32 - PAGE_BITS)], pages: Vec::new(), hashed: HashMap::default() }
    }
}

impl AddressMap {
    #[inline]
    pub fn get(&self, unit: Unit) -> Option<u32> {
        match self.place(unit) {
            Some(place) => self.pages[place].map(|slot| slot.get() - 1),
            None => self.hashed.get(&unit).copied(),
        }
    }

    pub fn insert(&mut self, unit: Unit, slot: u32) {
        if let (None, Some(address), true) = (self.place(unit), unit.ipv4(), self.pages.len() < MAX_PAGES * PAGE) {
            self.pages.resize(self.pages.len() + PAGE, None);
            self.directory[(address >> PAGE_BITS) as usize] = (self.pages.len() / PAGE) as u16;
        }
        match self.place(unit) {
            Some(place) => self.pages[place] = NonZeroU32::new(slot + 1),
            None => _ = self.hashed.insert(unit, slot),
        }
    }

    pub fn remove(&mut self, unit: Unit) {
        match self.place(unit) {
            Some(place) => self.pages[place] = None,
            None => _ = self.hashed.remove(&unit),
        }
    }

    #[inline]
    fn place(&self, unit: Unit) -> Option<usize> {
        let address = unit.ipv4()? as usize;
        let page = usize::from(self.directory[address >> PAGE_BITS]).checked_sub(1)?;
        Some(page * PAGE + address % PAGE)
    }
}
