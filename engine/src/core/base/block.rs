//! The bytes of one block, shared and never changed.

use std::ops::Deref;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::op::Slice;
use crate::Buffer;
use crate::buffer::prefetch_line;
use crate::coding::is_zero;
use crate::format::{BLOCK, ZERO_DIGEST, digest};

/// Enough for what a batch of destage lets go of to serve the next.
const MOST_RECYCLED: usize = 4096;

static ZEROS: LazyLock<Arc<Buffer>> = LazyLock::new(|| Arc::new(Buffer::blank(BLOCK)));
static RECYCLED: Mutex<Vec<Arc<Buffer>>> = Mutex::new(Vec::new());

/// The memory of one block. It is recycled, so that steady work does not allocate for each block.
#[derive(Clone, Debug)]
pub struct Frame(Option<Arc<Buffer>>);

impl Frame {
    /// Bytes that may hold anything, for a caller that overwrites them all.
    pub fn scratch() -> Self {
        let recycled = RECYCLED.lock().pop();
        Self(Some(recycled.unwrap_or_else(|| Arc::new(Buffer::lasting(BLOCK)))))
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut frame = Self::scratch();
        frame.bytes_mut().copy_from_slice(bytes);
        frame
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.as_mut().and_then(Arc::get_mut).expect("a frame is filled before it is shared")
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        if let Some(bytes) = self.0.take().filter(|bytes| Arc::strong_count(bytes) == 1)
            && let mut recycled = RECYCLED.lock()
            && recycled.len() < MOST_RECYCLED
        {
            recycled.push(bytes);
        }
    }
}

#[derive(Clone, Debug)]
pub enum Block {
    Zero,
    /// In memory of its own, for a block that was computed or is kept long.
    Owned(Frame),
    /// At this offset of a buffer that was read or logged.
    Within(Arc<Buffer>, u32),
}

impl Block {
    pub fn within(buffer: &Arc<Buffer>, offset: usize) -> Self {
        Self::Within(buffer.clone(), offset as u32)
    }

    /// A block that `fill` writes in whole.
    pub fn build(fill: impl FnOnce(&mut [u8])) -> Self {
        let mut frame = Frame::scratch();
        fill(frame.bytes_mut());
        Self::Owned(frame)
    }

    /// The first `len` bytes. A piece of the log has no more.
    pub fn head(&self, len: usize) -> &[u8] {
        match self {
            Self::Within(buffer, offset) => &buffer[*offset as usize..][..len],
            _ => &self[..len],
        }
    }

    /// Has the processor start to load what a clone or a look at the bytes needs first.
    pub fn prefetch_handle(&self) {
        if let Self::Owned(Frame(Some(buffer))) | Self::Within(buffer, _) = self {
            // The counts lie just before the buffer.
            let handle = Arc::as_ptr(buffer);
            prefetch_line(handle.cast::<usize>().wrapping_sub(2));
            prefetch_line(handle.wrapping_add(1).cast::<u8>().wrapping_sub(1));
        }
    }

    /// Whether it is known to be zeros without a look at its bytes. That serves shortcuts only.
    pub fn is_zero(&self) -> bool {
        matches!(self, Self::Zero)
    }

    /// Whether it is zeros, however it was read or computed.
    pub fn holds_zeros(&self) -> bool {
        self.is_zero() || is_zero(self)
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
            Self::Within(..) => Self::Owned(Frame::copy_of(self)),
            _ => self.clone(),
        }
    }

    /// Its bytes as one part of a write. They are copied only if direct I/O cannot take them where they are.
    pub fn part(&self) -> Slice {
        let (buffer, start) = match self {
            Self::Zero | Self::Owned(Frame(None)) => (&*ZEROS, 0),
            Self::Owned(Frame(Some(buffer))) => (buffer, 0),
            Self::Within(buffer, offset) if (*offset as usize).is_multiple_of(BLOCK) => {
                (buffer, *offset as usize)
            }
            Self::Within(..) => return Buffer::from(&self[..]).into(),
        };
        Slice { buffer: buffer.clone(), range: start..start + BLOCK }
    }
}

impl Deref for Block {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Zero | Self::Owned(Frame(None)) => &ZEROS,
            Self::Owned(Frame(Some(bytes))) => bytes,
            Self::Within(buffer, offset) => &buffer[*offset as usize..][..BLOCK],
        }
    }
}
