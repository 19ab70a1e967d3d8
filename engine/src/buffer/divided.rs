//! A buffer that several transfers fill at once, each through a part of its own.

use std::ptr::NonNull;
use std::sync::Arc;

use super::Buffer;

/// A buffer whose bytes are lent out in order, so that no two parts overlap.
pub(crate) struct Divided {
    whole: Arc<Buffer>,
    /// The bytes before the first part, and those up to the end of the last.
    kept: usize,
    lent: usize,
}

struct Part {
    bytes: NonNull<[u8]>,
    _whole: Arc<Buffer>,
}

// SAFETY: a part is the only way to its bytes, and what keeps them alive is `Send`.
unsafe impl Send for Part {}

impl AsMut<[u8]> for Part {
    fn as_mut(&mut self) -> &mut [u8] {
        // SAFETY: the whole lives, no other part has these bytes, and nothing looks at them through the whole
        // while a part is left.
        unsafe { self.bytes.as_mut() }
    }
}

impl Buffer {
    /// Whether it can be divided. A part may outlast its request, so the memory must be the pool's.
    pub(crate) fn is_divisible(&self) -> bool {
        !self.memory.is_borrowed()
    }

    /// The first part will begin at the byte `from`.
    pub(crate) fn divide(mut self, from: usize) -> Divided {
        assert!(self.is_divisible() && from <= self.len);
        // A blank buffer gets memory of its own here.
        self.memory.bytes_mut();
        Divided { whole: Arc::new(self), kept: from, lent: from }
    }
}

impl Divided {
    /// The next `len` bytes.
    pub fn lend(&mut self, len: usize) -> Buffer {
        assert!(len <= self.whole.len - self.lent, "a part lies within its buffer");
        // SAFETY: that has just been checked.
        let start = unsafe { self.whole.memory.start().add(self.lent) };
        self.lent += len;
        Buffer::borrow(Part { bytes: NonNull::slice_from_raw_parts(start, len), _whole: self.whole.clone() })
    }

    /// The buffer again. If a transfer that was given up still has a part, it is another, with the bytes that
    /// were kept and then zeros.
    pub fn rejoin(self) -> Buffer {
        Arc::try_unwrap(self.whole).unwrap_or_else(|whole| {
            let mut other = Buffer::new(whole.len);
            // SAFETY: no part has the bytes before `kept`.
            let kept = unsafe { NonNull::slice_from_raw_parts(whole.memory.start(), self.kept).as_ref() };
            other[..self.kept].copy_from_slice(kept);
            other
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_fill_the_buffer_and_one_that_stays_away_cannot_reach_it() {
        let mut divided = Buffer::from(&b"abcdef"[..]).divide(1);
        let (mut first, mut second) = (divided.lend(2), divided.lend(2));
        second.fill(b'y');
        first.fill(b'x');
        drop((first, second));
        let whole = divided.rejoin();
        assert_eq!(&whole[..], b"axxyyf");

        let mut divided = whole.divide(2);
        let mut late = divided.lend(4);
        let other = divided.rejoin();
        late.fill(b'z');
        assert_eq!(&other[..], b"ax\0\0\0\0");
    }
}
