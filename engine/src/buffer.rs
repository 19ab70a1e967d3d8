//! Owned memory that is aligned for direct I/O, and recycled so that steady I/O does not allocate.

use std::alloc::{self, Layout};
use std::fmt;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::LazyLock;

use parking_lot::Mutex;

const PAGE: usize = 4096;
/// Capacities from 4 KiB to 4 MiB are powers of two, and are recycled.
const CLASSES: usize = 11;
const SPARE_LIMIT_BYTES: usize = 16 << 20;
/// Small enough for each disk's ring to register it under the usual limit on locked memory.
const ARENA_BYTES: usize = 512 << 10;

/// Bytes that a request owns while it is in flight, aligned to 4 KiB.
pub struct Buffer {
    memory: Memory,
    len: usize,
}

/// An allocation, every byte of which is initialised.
struct Memory {
    start: NonNull<u8>,
    capacity: usize,
}

// SAFETY: `Memory` is the only owner of its bytes, as a `Box<[u8]>` would be.
unsafe impl Send for Memory {}
// SAFETY: shared references give read access only.
unsafe impl Sync for Memory {}

struct Spares {
    /// Pages of the arena. They are handed out first and never freed.
    arena: Vec<Memory>,
    classes: [Vec<Memory>; CLASSES],
    bytes: usize,
}

static POOL: LazyLock<(Range<usize>, Mutex<Spares>)> = LazyLock::new(|| {
    let start = Memory::allocate(ARENA_BYTES).start;
    let arena = (0..ARENA_BYTES / PAGE)
        // SAFETY: each page lies within the allocation, and no two overlap.
        .map(|page| Memory { start: unsafe { start.add(page * PAGE) }, capacity: PAGE })
        .collect();
    let address = start.as_ptr().expose_provenance();
    (address..address + ARENA_BYTES, Mutex::new(Spares { arena, classes: Default::default(), bytes: 0 }))
});

/// The addresses from which one-page buffers come first. They stay valid as long as the process.
pub(crate) fn arena() -> Range<usize> {
    POOL.0.clone()
}

/// Has the processor start to load `bytes`, which are about to be copied.
pub(crate) fn prefetch(bytes: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    for line in bytes.chunks(64) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        // SAFETY: every x86-64 processor has the instruction, and it changes nothing.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = bytes;
}

fn class_of(capacity: usize) -> Option<usize> {
    let class = (capacity / PAGE).ilog2() as usize;
    (capacity.is_power_of_two() && class < CLASSES).then_some(class)
}

impl Memory {
    fn layout(capacity: usize) -> Layout {
        Layout::from_size_align(capacity, PAGE).expect("a buffer larger than the address space")
    }

    fn allocate(capacity: usize) -> Self {
        let layout = Self::layout(capacity);
        // SAFETY: a capacity is never zero.
        let start = NonNull::new(unsafe { alloc::alloc_zeroed(layout) });
        Self { start: start.unwrap_or_else(|| alloc::handle_alloc_error(layout)), capacity }
    }

    fn take(len: usize) -> Self {
        if len > PAGE << (CLASSES - 1) {
            return Self::allocate(len);
        }
        let capacity = len.max(PAGE).next_power_of_two();
        let mut spares = POOL.1.lock();
        if capacity == PAGE
            && let Some(page) = spares.arena.pop()
        {
            return page;
        }
        if let Some(memory) = class_of(capacity).and_then(|class| spares.classes[class].pop()) {
            spares.bytes -= capacity;
            return memory;
        }
        drop(spares);
        Self::allocate(capacity)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Memory { start, capacity } = self.memory;
        let (arena, spares) = &*POOL;
        let mut spares = spares.lock();
        if arena.contains(&start.as_ptr().addr()) {
            spares.arena.push(Memory { start, capacity });
        } else if let Some(class) = class_of(capacity)
            && spares.bytes + capacity <= SPARE_LIMIT_BYTES
        {
            spares.bytes += capacity;
            spares.classes[class].push(Memory { start, capacity });
        } else {
            drop(spares);
            // SAFETY: it came from `allocate` with this layout, and nothing else refers to it.
            unsafe { alloc::dealloc(start.as_ptr(), Memory::layout(capacity)) };
        }
    }
}

impl Buffer {
    /// `len` zero bytes.
    pub fn new(len: usize) -> Self {
        let mut buffer = Self::scratch(len);
        buffer.fill(0);
        buffer
    }

    /// `len` bytes that may hold anything, for a caller that overwrites them all.
    pub(crate) fn scratch(len: usize) -> Self {
        Self { memory: Memory::take(len), len }
    }

    /// Changes the length, and keeps the bytes that remain. Within the largest length that the
    /// buffer has had, this costs nothing. What added bytes hold is unspecified.
    pub fn resize(&mut self, len: usize) {
        if len > self.memory.capacity {
            let mut larger = Self::new(len);
            larger[..self.len].copy_from_slice(self);
            *self = larger;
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
        // SAFETY: `len` is within the capacity, all of which is initialised and ours.
        unsafe { std::slice::from_raw_parts(self.memory.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` excludes other access.
        unsafe { std::slice::from_raw_parts_mut(self.memory.start.as_ptr(), self.len) }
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
            assert_eq!((buffer.len(), buffer.as_ptr().addr() % PAGE), (len, 0));
            assert!(buffer.iter().all(|&byte| byte == 0));
        }
    }

    #[test]
    fn growing_keeps_the_bytes() {
        let mut buffer = Buffer::from(&b"spin"[..]);
        buffer.resize(10_000);
        assert_eq!((&buffer[..4], buffer.len()), (&b"spin"[..], 10_000));
    }
}
