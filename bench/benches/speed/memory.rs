//! How memory and time grow with the disks, and with the trace.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use spindown::config::{ArrayConfig, ParseOptions};
use spindown::{CreateOptions, Volume};

use crate::tools::{MIB, Result, SPINDOWN, median, run};
use crate::{Target, row};

/// Writes an SPC trace of durable 4 KiB writes and 64 KiB reads, all over 100 TB.
fn scatter(path: &Path, pairs: usize) -> Result<()> {
    let (mut random, mut trace) = (fastrand::Rng::with_seed(1), BufWriter::new(File::create(path)?));
    for pair in 0..pairs {
        let mut sector = || random.u64(..100_000_000_000_000 / 65_536) * 128;
        let time = pair as f64 / 20.0;
        writeln!(trace, "0,{},4096,W,{time:.3}\n0,{},65536,R,{time:.3}", sector(), sector())?;
    }
    Ok(trace.flush()?)
}

/// The median milliseconds to create, open and close eight sparse files of this size.
fn creation(size: &str) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..21 {
        // Few filesystems but tmpfs take a file of 20 TB.
        let directory = tempfile::tempdir_in("/dev/shm")?;
        let disks: Vec<_> = (0..8).map(|disk| format!("d{disk}.img")).collect();
        let text = format!("[[group]]\nlayout = 'raid6'\ndisks = {disks:?}\ndisk_size = '{size}'\n");
        let (config, started) = (
            ArrayConfig::parse_with(&text, &ParseOptions::new().base_dir(directory.path()))?,
            Instant::now(),
        );
        Volume::create_with(&config, CreateOptions::new())?;
        let _volume = Volume::open(&config)?;
        times.push(started.elapsed().as_secs_f64() * 1e3);
    }
    Ok(median(times, |&time| time))
}

pub fn measure(directory: &Path) -> Result<()> {
    crate::resident::measure()?;
    let times = (creation("20TB")?, creation("1GiB")?);
    row("Create and open 8 x 20 TB (8 x 1 GiB)", "ms", times, Target::Reported);
    let array = "[array]\ncache = '64MiB'\n[log]\nsize = '64MiB'\n[flash]\ndisks = 3\ndisk_size = '256MiB'\n\
                 [[group]]\nlayout = 'raid6'\ndisks = 8\ndisk_size = '20TB'\n";
    std::fs::write(directory.join("array.toml"), array)?;
    let replay = |pairs| {
        scatter(&directory.join("trace.spc"), pairs)?;
        run(SPINDOWN, directory, "replay trace.spc --sim --array array.toml")
    };
    // The shorter one is enough to fill both the log and the flash.
    let (short, long) = (replay(20_000)?, replay(200_000)?);
    let peaks = (long.peak_bytes / MIB, short.peak_bytes / MIB);
    row("Memory to simulate a trace ten times as long", "MiB", peaks, Target::AtMost(1.1));
    row("  and its time", "s", (long.seconds, short.seconds), Target::AtMost(11.0));
    Ok(())
}
