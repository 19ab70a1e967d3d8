//! What `auto` keeps across a restart, as a list of words.

use super::Auto;
use crate::MEMORY_BYTES;

/// Words of another version are not understood, and are forgotten.
const VERSION: u32 = 1;

/// Past their end, the words are zeros. Any words are safe to recall.
pub(super) struct Words<'a>(std::slice::Iter<'a, [u8; 4]>);

impl Words<'_> {
    pub fn take(&mut self) -> u32 {
        self.0.next().map_or(0, |word| u32::from_le_bytes(*word))
    }

    /// A count, and that many of something.
    pub fn list<T>(&mut self, mut each: impl FnMut(&mut Self) -> T) -> Vec<T> {
        let count = (self.take() as usize).min(self.0.len());
        (0..count).map(|_| each(self)).collect()
    }
}

impl Auto {
    /// The banks come last, since a large array has more of them than fit.
    pub(super) fn remember(&self) -> Vec<u8> {
        let mut words = vec![VERSION];
        self.waits.write(&mut words);
        self.profile.write(&mut words);
        self.readers.write(&mut words);
        self.read_ahead.write(&mut words);
        for bank in &self.banks {
            bank.serving_gaps.write(&mut words);
        }
        words.into_iter().flat_map(u32::to_le_bytes).take(MEMORY_BYTES).collect()
    }

    pub(super) fn take_in(&mut self, memory: &[u8]) {
        let words = &mut Words(memory.as_chunks().0.iter());
        if words.take() != VERSION {
            return;
        }
        self.waits.read(words);
        self.profile.read(words);
        self.readers.read(words);
        self.read_ahead.read(words);
        for bank in &mut self.banks {
            bank.serving_gaps.read(words);
        }
    }
}
