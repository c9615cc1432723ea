//! Slot numbers by an IPv4 address's place in the pages that are in use: one way for speed, and one for size.

use std::num::NonZeroU32;

use crate::{prefetch, reserve_for, warm};

pub const PAGE_BITS: u32 = 12;
pub const PAGE: usize = 1 << PAGE_BITS;
const BLOCK: usize = 256;
/// The slots by which a block grows.
const GROWTH: usize = 8;

/// A place is a page's number times [`PAGE`], plus the address's within it.
pub trait Pages: Default {
    fn count(&self) -> usize;
    fn add_page(&mut self);
    fn get(&self, place: usize) -> Option<u32>;
    fn set(&mut self, place: usize, slot: Option<u32>);
    fn warm(&self, places: impl Iterator<Item = usize> + Clone);
}

/// Four bytes for every address, and one load. It holds slot numbers plus one.
#[derive(Debug, Default)]
pub struct Flat(Vec<Option<NonZeroU32>>);

/// Four bytes for each address in use, and two loads.
#[derive(Debug, Default)]
pub struct Packed(Vec<Block>);

#[derive(Debug, Default)]
#[repr(align(64))]
struct Block {
    in_use: [u64; BLOCK / 64],
    /// How many addresses are in use before each of those words.
    before: [u8; BLOCK / 64],
    /// In the order of their addresses.
    slots: Vec<u32>,
}

impl Flat {
    #[inline(always)]
    pub(crate) fn prefetch(&self, place: usize) {
        prefetch(&self.0[place]);
    }
}

impl Pages for Flat {
    fn count(&self) -> usize {
        self.0.len() / PAGE
    }

    fn add_page(&mut self) {
        reserve_for(&mut self.0, PAGE);
        self.0.resize(self.0.len() + PAGE, None);
    }

    #[inline(always)]
    fn get(&self, place: usize) -> Option<u32> {
        self.0[place].map(|slot| slot.get() - 1)
    }

    fn set(&mut self, place: usize, slot: Option<u32>) {
        self.0[place] = slot.and_then(|slot| NonZeroU32::new(slot + 1));
    }

    #[inline(always)]
    fn warm(&self, places: impl Iterator<Item = usize> + Clone) {
        warm(places.map(|place| &self.0[place]), |slot| slot.map_or(0, NonZeroU32::get).into());
    }
}

impl Pages for Packed {
    fn count(&self) -> usize {
        self.0.len() * BLOCK / PAGE
    }

    fn add_page(&mut self) {
        self.0.resize_with(self.0.len() + PAGE / BLOCK, Block::default);
    }

    #[inline]
    fn get(&self, place: usize) -> Option<u32> {
        self.0[place / BLOCK].slot(place % BLOCK).copied()
    }

    fn set(&mut self, place: usize, slot: Option<u32>) {
        let block = &mut self.0[place / BLOCK];
        let host = place % BLOCK;
        match (block.rank(host), slot) {
            (Ok(rank), Some(slot)) => block.slots[rank] = slot,
            (Ok(rank), None) => {
                block.slots.remove(rank);
                block.flip(host, -1);
            }
            (Err(rank), Some(slot)) => {
                block.slots.reserve_exact(GROWTH - block.slots.len() % GROWTH);
                block.slots.insert(rank, slot);
                block.flip(host, 1);
            }
            (Err(_), None) => {}
        }
    }

    fn warm(&self, places: impl Iterator<Item = usize> + Clone) {
        warm(places.clone().map(|place| &self.0[place / BLOCK]), |block| block.in_use[0]);
        warm(places.filter_map(|place| self.0[place / BLOCK].slot(place % BLOCK)), |slot| (*slot).into());
    }
}

impl Block {
    fn slot(&self, host: usize) -> Option<&u32> {
        self.slots.get(self.rank(host).ok()?)
    }

    /// Where the slot of `host` is, or belongs.
    fn rank(&self, host: usize) -> Result<usize, usize> {
        let word = host / 64;
        let bit = 1 << (host % 64);
        let rank = usize::from(self.before[word]) + (self.in_use[word] & (bit - 1)).count_ones() as usize;
        if self.in_use[word] & bit == 0 { Err(rank) } else { Ok(rank) }
    }

    fn flip(&mut self, host: usize, step: i8) {
        self.in_use[host / 64] ^= 1 << (host % 64);
        for before in &mut self.before[host / 64 + 1..] {
            *before = before.wrapping_add_signed(step);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packed_pages_agree_with_flat_ones_as_they_fill_and_empty() {
        let (mut rng, mut flat, mut packed) = (fastrand::Rng::with_seed(1), Flat::default(), Packed::default());
        flat.add_page();
        packed.add_page();
        assert_eq!((flat.count(), packed.count()), (1, 1));
        for (inserts_in_ten, in_use) in [(5, 200..312), (10, 512..513), (5, 200..312), (0, 0..1)] {
            for _ in 0..10_000 {
                let (place, slot) = (rng.usize(..512), (rng.u8(..10) < inserts_in_ten).then(|| rng.u32(..1 << 31)));
                flat.set(place, slot);
                packed.set(place, slot);
            }
            assert!((0..PAGE).all(|place| packed.get(place) == flat.get(place)));
            assert!(in_use.contains(&(0..PAGE).filter_map(|place| packed.get(place)).count()));
        }
    }
}
