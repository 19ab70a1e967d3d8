//! Owned memory that is aligned for direct I/O, and recycled so that steady I/O does not allocate.

mod blank;
mod divided;
mod memory;
mod pool;

use std::fmt;
use std::ops::{Deref, DerefMut};

pub(crate) use blank::is_blank;
pub(crate) use divided::Divided;
use memory::Memory;
pub(crate) use pool::arena;

/// Bytes that a request owns while it is in flight. They are aligned to 4 KiB, unless they are
/// [borrowed](Buffer::borrow).
///
/// A long read may go straight into it. If that read is cancelled, or a disk fails to answer it, the completion then
/// has another buffer of the same length. A borrowed one always comes back itself.
pub struct Buffer {
    memory: Memory,
    len: usize,
    /// The largest length that it has had. What lies beyond may be left from another buffer.
    own: usize,
}

/// Has the processor start to load `bytes`. After the first KiB it goes on by itself.
pub(crate) fn prefetch(bytes: &[u8]) {
    bytes.iter().take(1024).step_by(64).for_each(|line| prefetch_line(line));
}

pub(crate) fn prefetch_line<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, which changes nothing and takes any address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

impl Buffer {
    /// `len` zero bytes.
    pub fn new(len: usize) -> Self {
        let mut buffer = Self::scratch(len);
        buffer.fill(0);
        buffer
    }

    /// `len` zero bytes that, up to 4 MiB, get memory of their own only when they are first changed. A simulation
    /// whose data does not matter is quicker with these, and does the same disk operations.
    pub fn blank(len: usize) -> Self {
        Self { memory: Memory::blank(len), len, own: len }
    }

    /// Takes `bytes` more memory from the system now, and keeps it for as long as the process runs. Buffers of up to
    /// 4 MiB, and the RAM cache, use it before they ask for more.
    pub fn reserve(bytes: usize) {
        pool::reserve(bytes);
    }

    /// Makes every byte zero, as cheaply as can be.
    pub(crate) fn clear(&mut self) {
        if self.memory.is_borrowed() {
            self.fill(0);
        } else {
            *self = Self::blank(self.len);
        }
    }

    /// `len` bytes that may hold anything, for a caller that overwrites them all.
    pub(crate) fn scratch(len: usize) -> Self {
        Self { memory: Memory::take(len, true), len, own: len }
    }

    /// As [`Buffer::scratch`], for bytes that are kept. It leaves the registered pages to transfers.
    pub(crate) fn lasting(len: usize) -> Self {
        Self { memory: Memory::take(len, false), len, own: len }
    }

    /// The bytes of `lender`, without a copy: a `Vec`, a mapping, or a handle on a slot of your own pool.
    /// [`Buffer::into_lender`] gives it back. If the answer to its request is abandoned, the engine drops it
    /// under a lock, so dropping it must not use the volume.
    ///
    /// A large write that is aligned to 4 KiB goes from this memory straight to the disks.
    ///
    /// ```
    /// let mut buffer = spindown::Buffer::borrow(vec![0; 512]);
    /// buffer.fill(7);
    /// assert_eq!(buffer.into_lender::<Vec<u8>>().unwrap(), [7; 512]);
    /// ```
    pub fn borrow(lender: impl AsMut<[u8]> + Send + 'static) -> Self {
        let memory = Memory::borrow(lender);
        Self { len: memory.bytes().len(), own: memory.bytes().len(), memory }
    }

    /// What [`Buffer::borrow`] was given.
    ///
    /// # Errors
    /// Gives the buffer back if it was not borrowed from a `T`, or has been resized beyond that.
    pub fn into_lender<T: 'static>(self) -> Result<T, Self> {
        let Self { memory, len, own } = self;
        memory.into_lender().map_err(|memory| Self { memory, len, own })
    }

    /// Changes the length, and keeps the bytes that remain. Within the largest length that the
    /// buffer has had, this costs nothing, and added bytes are what it held before. Beyond, they are zeros.
    pub fn resize(&mut self, len: usize) {
        if len > self.memory.bytes().len() {
            let mut larger = Self::new(len);
            larger[..self.len].copy_from_slice(self);
            *self = larger;
        } else if len > self.own {
            self.memory.bytes_mut()[self.own..len].fill(0);
            self.own = len;
        }
        self.len = len;
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Self {
        let mut buffer = Self::scratch(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        Self::from(&self[..])
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory.bytes()[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory.bytes_mut()[..self.len]
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} bytes)", self.len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recycled_buffer_is_zeroed_and_aligned() {
        for len in [0, 1, 4096, 70_000, 5 << 20] {
            Buffer::new(len).fill(7);
            let buffer = Buffer::new(len);
            assert_eq!((buffer.len(), buffer.as_ptr().addr() % pool::PAGE), (len, 0));
            assert!(buffer.iter().all(|&byte| byte == 0));
        }
    }

    #[test]
    fn a_change_to_a_blank_buffer_reaches_no_other() {
        for len in [1, 4096, blank::BYTES, blank::BYTES + 1] {
            let (mut changed, mut divided) = (Buffer::blank(len), Buffer::blank(len).divide(0));
            changed[len - 1] = 7;
            divided.lend(len).fill(8);
            assert_eq!(changed.iter().position(|&byte| byte != 0), Some(len - 1));
            assert!(!is_blank(&changed) && divided.rejoin()[0] == 8);
            assert!(Buffer::blank(len).iter().all(|&byte| byte == 0));
        }
    }

    #[test]
    fn growing_keeps_the_bytes() {
        let mut buffer = Buffer::from(&b"spin"[..]);
        buffer.resize(10_000);
        assert_eq!((&buffer[..4], buffer.len()), (&b"spin"[..], 10_000));
    }
}
