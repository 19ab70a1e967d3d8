//! The memory behind every buffer of the process.
//!
//! The core runs on whichever thread has news for it. An allocator with a heap for each thread would
//! keep a peak's worth in each of them, so buffers come from one pool: 4 MiB mappings, halved as needed
//! and joined again when both halves are free.

use std::alloc::{Layout, handle_alloc_error};
use std::collections::BTreeSet;
use std::ops::Range;
use std::ptr;
use std::sync::LazyLock;

use parking_lot::Mutex;

pub(super) const PAGE: usize = 4096;
/// The capacities of the pool are `PAGE << class`. A larger buffer has a mapping to itself.
const CLASSES: usize = 11;
const MAPPING_BYTES: usize = PAGE << (CLASSES - 1);
const MOST_FREE_MAPPINGS: usize = 8;
/// This much of each class is kept as it was given back, to be handed out again while it is warm.
const WARM_BYTES: usize = 512 << 10;
/// Small enough for every ring to register it under the usual limit on locked memory.
const ARENA_BYTES: usize = 512 << 10;

/// Addresses that nobody holds.
#[derive(Default)]
struct Free {
    /// Pages of the arena, for buffers that last no longer than a transfer.
    arena: Vec<usize>,
    warm: [Vec<usize>; CLASSES],
    /// Each is aligned to its size, and its other half is not here. Low addresses go first.
    halves: [BTreeSet<usize>; CLASSES],
    /// This many more mappings may be free.
    reserved: usize,
}

static POOL: LazyLock<(Range<usize>, Mutex<Free>)> = LazyLock::new(|| {
    let start = map(ARENA_BYTES, PAGE);
    let arena = start..start + ARENA_BYTES;
    (arena.clone(), Mutex::new(Free { arena: arena.step_by(PAGE).collect(), ..Free::default() }))
});

/// The addresses from which one-page buffers come first. They stay valid as long as the process.
pub(crate) fn arena() -> Range<usize> {
    POOL.0.clone()
}

/// The address of `len` new zero bytes.
fn map(len: usize, align: usize) -> usize {
    let layout = Layout::from_size_align(len, align).expect("a buffer larger than the address space");
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    let slack = align - PAGE;
    // SAFETY: a new anonymous mapping overlaps nothing.
    let mapped = unsafe { libc::mmap(ptr::null_mut(), len + slack, access, kind, -1, 0) };
    if mapped == libc::MAP_FAILED {
        handle_alloc_error(layout);
    }
    let first = mapped.expose_provenance();
    let start = first.next_multiple_of(align);
    // SAFETY: both ends are of the new mapping, and outside what is handed out.
    unsafe {
        unmap(first..start);
        unmap(start + len..first + len + slack);
    }
    if align == MAPPING_BYTES {
        // Huge pages spare a large cache its misses in the TLB, and the kernel pins them in one step.
        // SAFETY: the advice changes no byte, and may be refused.
        unsafe { libc::madvise(ptr::with_exposed_provenance_mut(start), len, libc::MADV_HUGEPAGE) };
    }
    start
}

/// # Safety
/// The addresses came from [`map`], and nothing refers to them.
unsafe fn unmap(addresses: Range<usize>) {
    if !addresses.is_empty() {
        // SAFETY: the caller vouches for them. If the call fails, they only stay mapped.
        unsafe { libc::munmap(ptr::with_exposed_provenance_mut(addresses.start), addresses.len()) };
    }
}

impl Free {
    fn take(&mut self, class: usize) -> usize {
        self.warm[class].pop().unwrap_or_else(|| {
            let found = (class..CLASSES).find_map(|larger| Some((larger, self.halves[larger].pop_first()?)));
            let (larger, start) = found.unwrap_or_else(|| (CLASSES - 1, map(MAPPING_BYTES, MAPPING_BYTES)));
            for half in class..larger {
                self.halves[half].insert(start + (PAGE << half));
            }
            start
        })
    }

    /// Takes in a new mapping, and keeps one more from now on.
    fn reserve(&mut self, start: usize) {
        self.halves[CLASSES - 1].insert(start);
        self.reserved += 1;
    }

    /// Gives a mapping that the pool no longer wants, if that makes one.
    fn give(&mut self, mut start: usize, mut class: usize) -> Option<usize> {
        if self.warm[class].len() * (PAGE << class) < WARM_BYTES {
            self.warm[class].push(start);
            return None;
        }
        while class < CLASSES - 1 && self.halves[class].remove(&(start ^ PAGE << class)) {
            (start, class) = (start & !(PAGE << class), class + 1);
        }
        self.halves[class].insert(start);
        let whole = &mut self.halves[CLASSES - 1];
        (whole.len() > MOST_FREE_MAPPINGS + self.reserved).then(|| whole.pop_last()).flatten()
    }
}

fn class_of(capacity: usize) -> usize {
    (capacity / PAGE).ilog2() as usize
}

pub(super) fn reserve(bytes: usize) {
    for _ in 0..bytes.div_ceil(MAPPING_BYTES) {
        let start = map(MAPPING_BYTES, MAPPING_BYTES);
        for page in (start..start + MAPPING_BYTES).step_by(PAGE) {
            // SAFETY: it is of the new mapping, which nothing else knows of.
            unsafe { ptr::with_exposed_provenance_mut::<u8>(page).write_volatile(0) };
        }
        POOL.1.lock().reserve(start);
    }
}

/// The addresses of at least `len` bytes, which may hold anything. What is `brief` may come from the arena.
pub(super) fn take(len: usize, brief: bool) -> Range<usize> {
    if len > MAPPING_BYTES {
        let start = map(len, PAGE);
        return start..start + len;
    }
    let (capacity, mut free) = (len.max(PAGE).next_power_of_two(), POOL.1.lock());
    let start = match free.arena.pop_if(|_| brief && capacity == PAGE) {
        Some(page) => page,
        None => free.take(class_of(capacity)),
    };
    start..start + capacity
}

/// # Safety
/// The addresses came from [`take`], and nothing refers to them.
pub(super) unsafe fn give(addresses: Range<usize>) {
    let (arena, free) = &*POOL;
    let unwanted = if addresses.len() > MAPPING_BYTES {
        Some(addresses)
    } else if arena.contains(&addresses.start) {
        return free.lock().arena.push(addresses.start);
    } else {
        free.lock().give(addresses.start, class_of(addresses.len())).map(|start| start..start + MAPPING_BYTES)
    };
    if let Some(mapping) = unwanted {
        // SAFETY: it is a whole mapping, which its last owner has just given up.
        unsafe { unmap(mapping) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_handed_out_never_overlaps_and_is_joined_again() {
        let (mut random, mut free) = (fastrand::Rng::with_seed(1), Free::default());
        let (mut held, mut unwanted) = (Vec::<(usize, usize)>::new(), 0);
        for step in 0..6000 {
            if step < 3000 && random.u8(..3) > 0 {
                let class = random.usize(..CLASSES).min(random.usize(..CLASSES));
                let start = free.take(class);
                let is_apart = |&(other, its): &(usize, usize)| {
                    start + (PAGE << class) <= other || other + (PAGE << its) <= start
                };
                assert!(start.is_multiple_of(PAGE << class) && held.iter().all(is_apart));
                held.push((start, class));
            } else if !held.is_empty() {
                let (start, class) = held.swap_remove(random.usize(..held.len()));
                unwanted += usize::from(free.give(start, class).is_some());
            }
        }
        assert!(held.is_empty() && unwanted > 0);
        for (class, warm) in std::mem::take(&mut free.warm).into_iter().enumerate() {
            free.warm[class] = vec![0; WARM_BYTES / PAGE];
            warm.into_iter().for_each(|start| _ = free.give(start, class));
        }
        assert!(free.halves[..CLASSES - 1].iter().all(BTreeSet::is_empty));
        assert_eq!(free.halves[CLASSES - 1].len(), MOST_FREE_MAPPINGS);
    }

    #[test]
    fn what_is_reserved_is_used_first_and_never_given_up() {
        let mut free = Free::default();
        let reserved: BTreeSet<_> = (0..20).map(|_| map(MAPPING_BYTES, MAPPING_BYTES)).collect();
        reserved.iter().for_each(|&start| free.reserve(start));
        let taken: BTreeSet<_> = (0..20).map(|_| free.take(CLASSES - 1)).collect();
        assert_eq!(taken, reserved);
        assert!(taken.into_iter().all(|start| free.give(start, CLASSES - 1).is_none()));
    }
}
