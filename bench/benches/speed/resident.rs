//! The resident memory of the real engine on 8 x 20 TB of sparse files. Each case is a process of its own.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use spindown::config::ArrayConfig;
use spindown::{Buffer, CreateOptions, OpenOptions, Request, Volume};

use crate::tools::{MIB, Result, keep_in_flight, run_with};
use crate::{Target, row};

/// The argument that makes the benchmark run one case, whose name follows.
pub const CHILD: &str = "--resident";

const LARGE_FLASH: &str = "large-flash";

/// Each place costs the files its checksum pages, so the addresses gather in this many, all over the volume.
const PLACES: u64 = 1024;
const PLACE_BYTES: u64 = 256 << 20;

/// 4 bytes for each checksum page of the disks.
const SUMS_BYTES: f64 = 8.0 * 20e12 / MIB;

struct Case {
    name: &'static str,
    cache_bytes: u64,
    log: &'static str,
    flash: &'static str,
    /// Of 64 KiB each.
    reads: u64,
    writes: u64,
    write_bytes: usize,
}

/// The log fills and goes home twice, and the flash cache fills and goes on being replaced.
const BUSY: Case = Case {
    name: "busy",
    cache_bytes: 0,
    log: "256MiB",
    flash: "1GiB",
    reads: 50_000,
    writes: 120_000,
    write_bytes: 4096,
};
/// The same, after the cache has been filled.
const CACHED: Case = Case { name: "cached", cache_bytes: 1 << 30, ..BUSY };
/// Two logs of small writes, of which none goes home.
const FEW: Case = Case {
    name: "few",
    cache_bytes: 0,
    log: "2GiB",
    flash: "4GiB",
    reads: 0,
    writes: 200_000,
    write_bytes: 512,
};
const MANY: Case = Case { name: "many", writes: 1_200_000, ..FEW };

/// Has the cache hold bytes that are not zeros, which would take no memory.
fn fill_cache(volume: &Volume, bytes: u64) -> Result<()> {
    let ones = Buffer::from(&vec![1; 1 << 20][..]);
    let offsets = (0..bytes).step_by(ones.len());
    let write = |offset| Request::Write { offset, buffer: ones.clone(), fua: false };
    keep_in_flight(volume, 4, offsets.clone().map(write))?;
    volume.drain()?;
    keep_in_flight(volume, 4, offsets.map(|offset| Request::Read { offset, buffer: ones.clone() }))
}

/// Takes every line of 2 TB of flash, by warming space that was never written. That stores no block, so it fits in
/// RAM. Prints the longest time that 16 MiB of it took.
fn fill_large_flash() -> Result<()> {
    let text = "[array]\ncache = 0\n[flash]\ndisks = ['s0.img', 's1.img']\ndisk_size = '1TB'\n\
                [[group]]\nlayout = 'raid1'\ndisks = ['d0.img', 'd1.img']\ndisk_size = '4TB'\npower = 'none'\n";
    let config = text.parse::<ArrayConfig>()?;
    Volume::create_with(&config, CreateOptions::new())?;
    let (volume, mut longest) = (Volume::open(&config)?, Duration::ZERO);
    let capacity = volume.status().flash_cache.capacity_bytes;
    for offset in (0..capacity + (1 << 30)).step_by(16 << 20) {
        let started = Instant::now();
        volume.submit(Request::Warm { offset, len: 16 << 20 }).wait().result?;
        longest = longest.max(started.elapsed());
    }
    if volume.status().flash_cache.data_bytes != capacity {
        return Err("the cache is not full".into());
    }
    println!("{{\"longest_ms\": {}}}", longest.as_secs_f64() * 1e3);
    std::process::exit(0)
}

/// Runs a case in the present directory, and prints what the rule needs to know.
pub fn child(name: &str) -> Result<()> {
    if name == LARGE_FLASH {
        return fill_large_flash();
    }
    let case = [BUSY, CACHED, FEW, MANY].into_iter().find(|case| case.name == name).ok_or("no such case")?;
    let disks: Vec<_> = (0..8).map(|disk| format!("d{disk}.img")).collect();
    let text = format!(
        "[array]\ncache = {}\n[log]\nsize = '{}'\n\
         [flash]\ndisks = ['s0.img', 's1.img', 's2.img']\ndisk_size = '{}'\n\
         [[group]]\nlayout = 'raid6'\ndisks = {disks:?}\ndisk_size = '20TB'\npower = 'none'\n",
        case.cache_bytes, case.log, case.flash
    );
    let config = text.parse::<ArrayConfig>()?;
    Volume::create_with(&config, CreateOptions::new())?;
    let volume = Volume::open_with(&config, OpenOptions::new().full(true))?;
    fill_cache(&volume, case.cache_bytes)?;
    let (mut random, stride) = (fastrand::Rng::with_seed(1), (volume.capacity() / PLACES) >> 20 << 20);
    let (mut reads, mut writes) = (case.reads, case.writes);
    let requests = std::iter::from_fn(|| {
        let offset = random.u64(..PLACES) * stride + (random.u64(..PLACE_BYTES) >> 12 << 12);
        if random.u64(..(reads + writes).max(1)) < reads {
            reads -= 1;
            return Some(Request::Read { offset: offset >> 16 << 16, buffer: Buffer::new(64 << 10) });
        }
        writes = writes.checked_sub(1)?;
        let mut buffer = Buffer::new(case.write_bytes);
        random.fill(&mut buffer);
        Some(Request::Write { offset, buffer, fua: true })
    });
    keep_in_flight(&volume, 32, requests)?;
    let (status, flash_bytes) = (volume.status(), spindown::describe(&config)?.flash_cache_bytes);
    let ranges = status.log.live_bytes / case.write_bytes as u64;
    println!("{{\"ranges\": {ranges}, \"flash_bytes\": {flash_bytes}}}");
    // Closing would take the whole log home, which is slow and shows nothing more.
    std::process::exit(0)
}

pub fn measure() -> Result<()> {
    let run = |name: &str| {
        // Few filesystems but tmpfs take a file of 20 TB.
        let directory = tempfile::tempdir_in(Path::new("/dev/shm"))?;
        run_with(Command::new(std::env::current_exe()?).current_dir(&directory).args([CHILD, name]))
    };
    for (work, case) in
        [("Resident memory, 8 x 20 TB (the rule)", BUSY), ("  with a full cache of 1 GiB", CACHED)]
    {
        let run = run(case.name)?;
        let indexes = 48.0 * run.number("/ranges") + 16.0 * run.number("/flash_bytes") / 65_536.0;
        let rule = (case.cache_bytes as f64 + indexes + SUMS_BYTES) / MIB + 128.0;
        row(work, "MiB", (run.peak_bytes / MIB, rule), Target::AtMost(1.0));
    }
    let (few, many) = (run(FEW.name)?, run(MANY.name)?);
    let each = (many.peak_bytes - few.peak_bytes) / (many.number("/ranges") - few.number("/ranges"));
    row("  for each logged range (the rule)", "bytes", (each, 48.0), Target::AtMost(1.0));
    let full = run(LARGE_FLASH)?;
    row(
        "  with a full flash cache of 2 TB (512 MiB)",
        "MiB",
        (full.peak_bytes / MIB, 512.0),
        Target::AtMost(1.0),
    );
    row(
        "  the longest step in filling it (100 ms)",
        "ms",
        (full.number("/longest_ms"), 100.0),
        Target::AtMost(1.0),
    );
    Ok(())
}
