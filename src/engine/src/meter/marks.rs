//! A set of slots that is emptied in the order of the slots, so that reading them walks memory from end to end.

#[derive(Debug, Default)]
pub struct Marks {
    words: Vec<u64>,
    count: usize,
    /// The word at which [`pop`](Self::pop) goes on, and what it has left to take of that word.
    cursor: usize,
    taken: u64,
}

impl Marks {
    pub fn len(&self) -> usize {
        self.count
    }

    /// The slot must not be marked.
    #[inline]
    pub fn mark(&mut self, slot: u32) {
        let word = slot as usize / 64;
        if self.words.len() <= word {
            self.words.resize(word + 1, 0);
        }
        self.words[word] |= 1 << (slot % 64);
        self.count += 1;
    }

    /// `None` ends a round, which has had every slot that was marked when it began.
    pub fn pop(&mut self) -> Option<u32> {
        while self.taken == 0 {
            let Some(word) = self.words.get_mut(self.cursor) else {
                self.cursor = 0;
                return None;
            };
            (self.taken, self.cursor) = (std::mem::take(word), self.cursor + 1);
        }
        let bit = self.taken.trailing_zeros();
        self.taken &= self.taken - 1;
        self.count -= 1;
        Some((self.cursor as u32 - 1) * 64 + bit)
    }
}
