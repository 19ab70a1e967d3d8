//! How often the real engine allocates, for each block that it moves.

use std::alloc::{GlobalAlloc, Layout, System};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use spindown::config::ArrayConfig;
use spindown::{Buffer, Request, Volume};

use crate::tools::{Result, filled_array, keep_in_flight};

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

struct Counting;

// SAFETY: every call goes to the system's allocator as it came.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Ordering::Relaxed);
        // SAFETY: the caller's promises are the ones that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Ordering::Relaxed);
        // SAFETY: as in `alloc`.
        unsafe { System.realloc(start, layout, size) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: as in `alloc`.
        unsafe { System.dealloc(start, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Goes twice over the first 512 MiB, and counts the second pass.
fn count(work: &str, config: &ArrayConfig, len: usize, request: fn(u64, Buffer) -> Request) -> Result<()> {
    let (volume, count) = (Volume::open(config)?, (512 << 20) / len as u64);
    // Small requests go by an odd stride, which reaches every place once.
    let stride = if len > 4096 { 1 } else { 40_503 };
    let pass = || {
        let before = ALLOCATIONS.load(Ordering::Relaxed);
        let requests = (0..count).map(|number| {
            let mut buffer = Buffer::new(len);
            buffer.fill(1 + (number % 255) as u8);
            request(number * stride % count * len as u64, buffer)
        });
        keep_in_flight(&volume, 8, requests)?;
        volume.drain()?;
        Result::Ok((ALLOCATIONS.load(Ordering::Relaxed) - before) as f64 / count as f64)
    };
    let each = pass().and_then(|_| pass())?;
    println!("{work:<58} {each:>10.1} allocations a request, {:.2} a block", each * 4096.0 / len as f64);
    Ok(volume.close()?)
}

pub fn measure(directory: &Path) -> Result<()> {
    filled_array(directory)?;
    let mut config = ArrayConfig::load(directory.join("array.toml"))?;
    config.cache_bytes = 64 << 20;
    let read = |offset, buffer| Request::Read { offset, buffer };
    let write = |offset, buffer| Request::Write { offset, buffer, fua: false };
    count("4 KiB random read", &config, 4096, read)?;
    count("4 KiB random write, destage included", &config, 4096, write)?;
    count("1 MiB sequential read", &config, 1 << 20, read)?;
    count("1 MiB sequential write", &config, 1 << 20, write)?;
    std::fs::remove_file(directory.join("d2.img"))?;
    count("1 MiB sequential read with a disk missing", &config, 1 << 20, read)
}
