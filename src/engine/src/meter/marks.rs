//! A set of slots that is emptied in the order of the slots, so that reading them walks memory from end to end.

use types::prefetch;

#[derive(Debug, Default)]
pub struct Marks {
    words: Vec<u64>,
    count: usize,
    /// The word at which [`take`](Self::take) goes on.
    cursor: usize,
}

impl Marks {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn contains(&self, slot: u32) -> bool {
        self.words.get(slot as usize / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: u32) {
        if let Some(word) = self.words.get(slot as usize / 64) {
            prefetch(word);
        }
    }

    /// Whether it is marked already cannot be predicted, so nothing here branches on that.
    #[inline(always)]
    pub fn mark(&mut self, slot: u32) {
        let index = slot as usize / 64;
        if self.words.len() <= index {
            self.words.resize(index + 1, 0);
        }
        let word = &mut self.words[index];
        self.count += (!*word >> (slot % 64) & 1) as usize;
        *word |= 1 << (slot % 64);
    }

    /// Moves about `most` slots to `taken`. False ends a round, which has had every slot that was marked when it began.
    pub fn take(&mut self, most: usize, taken: &mut Vec<u32>) -> bool {
        while taken.len() < most {
            let Some(mut word) = self.words.get_mut(self.cursor).map(std::mem::take) else {
                self.cursor = 0;
                return false;
            };
            while word != 0 {
                taken.push(self.cursor as u32 * 64 + word.trailing_zeros());
                word &= word - 1;
                self.count -= 1;
            }
            self.cursor += 1;
        }
        true
    }
}
