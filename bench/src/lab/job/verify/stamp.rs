//! Self-describing blocks.
//!
//! A block opens with three little-endian words: the run that wrote it, its offset in the volume and the
//! write's version. Every later byte follows from those three, so a block is checked in full with no checksum.

use crate::lab::job::workload::scramble;

/// The smallest block: the three words and one that depends on them.
pub const HEADER_BYTES: u64 = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    pub run: u64,
    pub offset: u64,
    pub version: u64,
}

impl Stamp {
    /// The words after the first three: an arithmetic sequence, which compilers vectorise.
    fn body(&self) -> impl Iterator<Item = [u8; 8]> + use<> {
        let mut word = scramble(scramble(scramble(!self.run) ^ self.offset) ^ self.version);
        let step = scramble(word) | 1;
        std::iter::repeat_with(move || {
            word = word.wrapping_add(step);
            word.to_le_bytes()
        })
    }

    pub fn write(&self, block: &mut [u8]) {
        let (words, tail) = block.as_chunks_mut::<8>();
        let Some((header, words)) = words.split_first_chunk_mut() else { return };
        *header = [self.run, self.offset, self.version].map(u64::to_le_bytes);
        words.iter_mut().zip(self.body()).for_each(|(word, expected)| *word = expected);
        tail.copy_from_slice(&words.first().unwrap_or(&[0; 8])[..tail.len()]);
    }

    /// What a block says of itself, if all of it is as that write left it.
    pub fn read(block: &[u8]) -> Option<Self> {
        let (words, tail) = block.as_chunks::<8>();
        let (header, words) = words.split_first_chunk()?;
        let [run, offset, version] = header.map(u64::from_le_bytes);
        let stamp = Self { run, offset, version };
        let differences = words.iter().zip(stamp.body());
        let differences =
            differences.fold(0, |all, (a, b)| all | (u64::from_le_bytes(*a) ^ u64::from_le_bytes(b)));
        (differences == 0 && words.first()?.starts_with(tail)).then_some(stamp)
    }
}
