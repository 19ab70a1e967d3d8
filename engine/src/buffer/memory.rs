//! The memory of one buffer: pages of the pool, bytes that a caller has lent, or the shared zeros.

use std::any::Any;
use std::mem::ManuallyDrop;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::{self, NonNull};

use super::{blank, pool};

type Lender = Box<dyn Any + Send>;

/// Bytes that have one owner, unless they are blank and so never written. Every one of them is initialised.
pub(super) struct Memory {
    start: NonNull<u8>,
    capacity: usize,
    /// It is neither moved nor used while its bytes are.
    lender: Option<NonNull<Lender>>,
}

// SAFETY: `Memory` is the only way to its bytes, as a `Box<[u8]>` would be, and a lender is `Send`.
unsafe impl Send for Memory {}
// SAFETY: shared references give read access to the bytes, and none to a lender.
unsafe impl Sync for Memory {}
// No code of a lender runs while it is here, so a panic cannot leave it half changed.
impl UnwindSafe for Memory {}
impl RefUnwindSafe for Memory {}

impl Memory {
    /// At least `len` bytes, which may hold anything. What is `brief` may come from the arena.
    pub fn take(len: usize, brief: bool) -> Self {
        let addresses = pool::take(len, brief);
        let start =
            NonNull::new(ptr::with_exposed_provenance_mut(addresses.start)).expect("nothing is mapped at 0");
        Self { start, capacity: addresses.len(), lender: None }
    }

    /// At least `len` zeros. As far as the shared ones reach, they take no memory until they are to be changed.
    pub fn blank(len: usize) -> Self {
        if len > blank::BYTES {
            return Self::zeroed(len);
        }
        Self { start: blank::start(), capacity: len, lender: None }
    }

    #[cold]
    fn zeroed(len: usize) -> Self {
        let mut memory = Self::take(len, true);
        memory.bytes_mut()[..len].fill(0);
        memory
    }

    fn is_blank(&self) -> bool {
        self.start == blank::start()
    }

    pub fn borrow<T: AsMut<[u8]> + Send + 'static>(lender: T) -> Self {
        let mut lender = NonNull::from(Box::leak(Box::<Lender>::new(Box::new(lender))));
        // SAFETY: the box has just been leaked, so this is the only reference to it.
        let bytes = unsafe { lender.as_mut() }.downcast_mut::<T>().expect("it has just been boxed").as_mut();
        Self { capacity: bytes.len(), start: NonNull::from(bytes).cast(), lender: Some(lender) }
    }

    pub fn into_lender<T: 'static>(self) -> Result<T, Self> {
        let Some(lender) = self.lender else { return Err(self) };
        // SAFETY: the box lives as long as `self`. Asking its type does not touch the bytes.
        if !unsafe { lender.as_ref() }.is::<T>() {
            return Err(self);
        }
        let _spent = ManuallyDrop::new(self);
        // SAFETY: it came from a box, and with `self` gone nothing refers to it or its bytes.
        let lender = unsafe { Box::from_raw(lender.as_ptr()) };
        Ok(*lender.downcast().expect("its type has just been checked"))
    }

    pub fn is_borrowed(&self) -> bool {
        self.lender.is_some()
    }

    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: all of the capacity is initialised and ours.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.capacity) }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        if self.is_blank() {
            *self = Self::zeroed(self.capacity);
        }
        // SAFETY: as in `bytes`. They are not the shared zeros, so `&mut self` excludes other access.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.capacity) }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        let start = self.start.as_ptr().expose_provenance();
        match self.lender {
            None if self.is_blank() => {}
            // SAFETY: it came from a box, and nothing refers to it or its bytes any longer.
            Some(lender) => drop(unsafe { Box::from_raw(lender.as_ptr()) }),
            // SAFETY: the addresses came from the pool, and their only owner is going.
            None => unsafe { pool::give(start..start + self.capacity) },
        }
    }
}
