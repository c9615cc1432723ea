//! Recognises a message that has been here before.

use std::collections::HashSet;
use std::hash::BuildHasher;

use foldhash::{fast, quality};
use format::{Damaged, Storable, handover, storable_struct};

/// Between one and two times this many messages are remembered. It is what a table of 8,192 slots holds.
pub const GENERATION: usize = 7168;

/// To be mistaken for each other, two messages need the same sequence number, length and 64-bit hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint {
    hash: u64,
    sequence: u32,
    length: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Repeats {
    current: HashSet<Fingerprint, fast::FixedState>,
    previous: HashSet<Fingerprint, fast::FixedState>,
}

impl Repeats {
    /// Remembers the message, and returns whether it was known.
    pub fn is_repeat(&mut self, sequence: u32, message: &[u8]) -> bool {
        let hash = quality::FixedState::default().hash_one(message);
        let fingerprint = Fingerprint { hash, sequence, length: message.len() as u32 };
        if self.current.len() >= GENERATION {
            std::mem::swap(&mut self.current, &mut self.previous);
            self.current.clear();
        }
        self.previous.contains(&fingerprint) || !self.current.insert(fingerprint)
    }
}

storable_struct!(Fingerprint => handover::Fingerprint { hash, sequence, length });

impl Storable for Repeats {
    type Stored = [Vec<handover::Fingerprint>; 2];

    fn to_stored(&self) -> Self::Stored {
        [&self.previous, &self.current].map(|half| half.iter().map(Storable::to_stored).collect())
    }

    fn from_stored(stored: Self::Stored) -> Result<Self, Damaged> {
        let [previous, current] = <[Vec<Fingerprint>; 2]>::from_stored(stored)?.map(HashSet::from_iter);
        Ok(Self { current, previous })
    }
}
