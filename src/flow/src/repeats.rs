//! Recognises a message that has been here before.

use std::collections::HashSet;
use std::hash::BuildHasher;

use foldhash::{fast, quality};

/// Between one and two times this many messages are remembered. It is what a table of 8,192 slots holds.
pub const GENERATION: usize = 7168;

/// To be mistaken for each other, two messages need the same sequence number, length and 64-bit hash.
type Fingerprint = (u64, u32, u32);

#[derive(Debug, Default)]
pub struct Repeats {
    current: HashSet<Fingerprint, fast::FixedState>,
    previous: HashSet<Fingerprint, fast::FixedState>,
}

impl Repeats {
    /// Remembers the message, and returns whether it was known.
    pub fn is_repeat(&mut self, sequence: u32, message: &[u8]) -> bool {
        let fingerprint = (quality::FixedState::default().hash_one(message), sequence, message.len() as u32);
        if self.current.len() >= GENERATION {
            std::mem::swap(&mut self.current, &mut self.previous);
            self.current.clear();
        }
        self.previous.contains(&fingerprint) || !self.current.insert(fingerprint)
    }
}
