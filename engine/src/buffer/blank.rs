//! Zeros that every blank buffer shares. Bytes that lie here are known to be zeros without a look at them.

use std::cell::UnsafeCell;
use std::ptr::NonNull;

pub(super) const BYTES: usize = 4 << 20;

/// The cell keeps the zeros out of the program's file.
#[repr(align(4096))]
struct Zeros(UnsafeCell<[u8; BYTES]>);

// SAFETY: they are never written.
unsafe impl Sync for Zeros {}

static ZEROS: Zeros = Zeros(UnsafeCell::new([0; BYTES]));

/// Where they begin. Nothing may write through it.
pub(super) fn start() -> NonNull<u8> {
    NonNull::from(&ZEROS.0).cast()
}

/// Whether `bytes` are of a blank buffer.
#[inline]
pub(crate) fn is_blank(bytes: &[u8]) -> bool {
    bytes.as_ptr().addr().wrapping_sub(start().addr().get()) < BYTES
}
