//! The copying into a read's buffer, which is left to the caller's own thread.

use std::ops::Range;

use smallvec::SmallVec;

use crate::Buffer;
use crate::buffer::is_blank;
use crate::core::base::Block;

/// Bytes of blocks that fill the end of a buffer, in order.
#[derive(Debug, Default)]
pub struct Copies(SmallVec<[(Block, Range<u16>); 1]>);

impl Copies {
    pub(super) fn with_capacity(blocks: usize) -> Self {
        Self(SmallVec::with_capacity(blocks))
    }

    pub(super) fn push(&mut self, block: Block, bytes: Range<usize>) {
        self.0.push((block, bytes.start as u16..bytes.end as u16));
    }

    /// Has the processor start to load the first.
    pub fn prefetch(&self) {
        if let Some((block, _)) = self.0.first() {
            crate::buffer::prefetch(block);
        }
    }

    /// Copies them into `out`, so that they reach up to the byte `end`.
    pub fn carry_out(self, out: &mut Buffer, end: usize) {
        if self.0.is_empty() || is_blank(out) && self.0.iter().all(|(block, _)| block.is_zero()) {
            return;
        }
        let start = end - self.0.iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
        let mut rest = &mut out[start..end];
        for (block, bytes) in &self.0 {
            let part;
            (part, rest) = rest.split_at_mut(bytes.len());
            match block {
                Block::Zero => part.fill(0),
                _ => part.copy_from_slice(&block[bytes.start.into()..bytes.end.into()]),
            }
        }
    }
}
