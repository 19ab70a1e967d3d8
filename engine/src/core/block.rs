//! The bytes of one block, shared and never changed.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use super::op::Slice;
use crate::Buffer;
use crate::coding::is_zero;
use crate::format::{BLOCK, ZERO_DIGEST, digest};

static ZEROS: [u8; BLOCK] = [0; BLOCK];

#[derive(Clone, Debug)]
pub(crate) enum Block {
    Zero,
    /// Its own allocation, for a block that is kept long.
    Owned(Rc<[u8]>),
    /// At this offset of a buffer that was read or built.
    Within(Arc<Buffer>, u32),
}

impl Block {
    pub fn within(buffer: &Arc<Buffer>, offset: usize) -> Self {
        Self::Within(buffer.clone(), offset as u32)
    }

    /// A block that `fill` writes in whole.
    pub fn build(fill: impl FnOnce(&mut [u8])) -> Self {
        let mut buffer = Buffer::scratch(BLOCK);
        fill(&mut buffer);
        Self::Within(Arc::new(buffer), 0)
    }

    /// The first `len` bytes. A piece of the log has no more.
    pub fn head(&self, len: usize) -> &[u8] {
        match self {
            Self::Within(buffer, offset) => &buffer[*offset as usize..][..len],
            _ => &self[..len],
        }
    }

    pub fn is_zero(&self) -> bool {
        matches!(self, Self::Zero)
    }

    pub fn digest(&self) -> u32 {
        if self.is_zero() { ZERO_DIGEST } else { digest(self) }
    }

    /// Verified bytes with this digest.
    pub fn verified(bytes: &Slice, digest: u32) -> Self {
        if digest == ZERO_DIGEST { Self::Zero } else { Self::within(&bytes.buffer, bytes.range.start) }
    }

    /// The same bytes, without keeping a larger buffer alive.
    pub fn detached(&self) -> Self {
        match self {
            Self::Within(..) if is_zero(self) => Self::Zero,
            Self::Within(..) => Self::Owned(Rc::from(&self[..])),
            _ => self.clone(),
        }
    }

    /// Copies `blocks` into one buffer, for one write.
    pub fn join<'a>(blocks: impl ExactSizeIterator<Item = &'a Block>) -> Slice {
        let mut buffer = Buffer::scratch(blocks.len() * BLOCK);
        buffer.chunks_exact_mut(BLOCK).zip(blocks).for_each(|(out, block)| out.copy_from_slice(block));
        buffer.into()
    }
}

impl Deref for Block {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Zero => &ZEROS,
            Self::Owned(bytes) => bytes,
            Self::Within(buffer, offset) => &buffer[*offset as usize..][..BLOCK],
        }
    }
}
