//! From a unit to a slot number: IPv4 by pages indexed with the address, the rest by hash.

use std::num::NonZeroU32;

use foldhash::HashMap;

use super::prefetch::prefetch;
use super::{Unit, make_room};

const PAGE_BITS: u32 = 12;
const PAGE: usize = 1 << PAGE_BITS;
/// A /8's worth, in 64 MB. Addresses on further pages go by hash, so a scan of `0.0.0.0/0` costs no more.
pub(super) const MAX_PAGES: usize = 4096;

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
    #[inline(always)]
    pub fn get(&self, unit: Unit) -> Option<u32> {
        match self.place(unit) {
            Some(place) => self.pages[place].map(|slot| slot.get() - 1),
            None => self.hashed.get(&unit).copied(),
        }
    }

    /// Each unit's slot number plus one. The loads stand in a loop of their own, so that the processor waits for many
    /// of them at once.
    #[inline(always)]
    pub fn get_many<const N: usize>(&self, units: impl Iterator<Item = Unit> + Clone) -> [Option<NonZeroU32>; N] {
        let mut places = [u32::MAX; N];
        places
            .iter_mut()
            .zip(units.clone())
            .for_each(|(place, unit)| *place = self.place(unit).map_or(u32::MAX, |place| place as u32));
        let mut slots = places.map(|place| self.pages.get(place as usize).copied().flatten());
        if !self.hashed.is_empty() {
            let hashed = slots.iter_mut().zip(places).zip(units).filter(|((_, place), _)| *place == u32::MAX);
            hashed.for_each(|((slot, _), unit)| {
                *slot = self.hashed.get(&unit).and_then(|slot| NonZeroU32::new(slot + 1))
            });
        }
        slots
    }

    /// Brings the units' entries into the processor's cache, many at once, for the look-ups that follow one by one.
    pub fn warm(&self, units: &[Unit]) {
        units.chunks(128).for_each(|units| _ = std::hint::black_box(self.get_many::<128>(units.iter().copied())));
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, unit: Unit) {
        self.place(unit).and_then(|place| self.pages.get(place)).into_iter().for_each(prefetch);
    }

    pub fn insert(&mut self, unit: Unit, slot: u32) {
        if let (None, Some(address), true) = (self.place(unit), unit.ipv4(), self.pages.len() < MAX_PAGES * PAGE) {
            make_room(&mut self.pages, PAGE);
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

    #[inline(always)]
    fn place(&self, unit: Unit) -> Option<usize> {
        let address = unit.ipv4()? as usize;
        let page = usize::from(self.directory[address >> PAGE_BITS]).checked_sub(1)?;
        Some(page * PAGE + address % PAGE)
    }
}
