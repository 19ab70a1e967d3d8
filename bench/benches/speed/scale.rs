//! Arrays of real sizes in the simulator, on virtual time. The disks are the built-in `nearline`.

use std::path::Path;
use std::time::Duration;

use spindown::config::ArrayConfig;
use spindown::faults::Chore;
use spindown::{Buffer, OpenOptions, Request, Simulator, Storage};

use crate::tools::{MIB, Result};
use crate::{Target, row};

pub const GIB: u64 = 1 << 30;
pub const FLASH: &str = "[flash]\ndisks = 2\ndisk_size = '64GiB'\n[log]\nsize = '4GiB'\n";

pub fn group(layout: &str, size: &str) -> String {
    format!("[[group]]\nlayout = '{layout}'\ndisks = 5\ndisk_size = '{size}'\n")
}

/// A full array under `auto`, with no RAM cache. `keys` go on from those of `[array]`.
fn open(keys: &str) -> Result<Simulator> {
    let config: ArrayConfig = format!("[array]\ncache = 0\n{keys}").parse()?;
    Ok(Simulator::new(&config, OpenOptions::new().full(true))?)
}

pub fn disk_rate() -> Result<f64> {
    Ok(spindown::config::model("nearline")?.bytes_per_s / MIB)
}

/// Does `requests`, `depth` at a time, and gives the seconds that they took.
pub fn run(
    simulator: &mut Simulator,
    depth: usize,
    mut requests: impl Iterator<Item = Request>,
) -> Result<f64> {
    let (start, mut done, mut in_flight) = (simulator.now(), Vec::new(), 0);
    loop {
        for request in requests.by_ref().take(depth - in_flight) {
            simulator.submit(0, request);
            in_flight += 1;
        }
        if in_flight == 0 {
            return Ok((simulator.now() - start).as_secs_f64());
        }
        simulator.wait(None, &mut done);
        in_flight -= done.len();
        done.drain(..).try_for_each(|completion| completion.result)?;
    }
}

/// The reads a second, and the disks' reads for each.
fn random_reads(simulator: &mut Simulator, span: u64, count: u32) -> Result<(f64, f64)> {
    let disk_reads =
        |simulator: &Simulator| simulator.status().disks[..5].iter().map(|it| it.reads).sum::<u64>();
    let (mut random, before) = (fastrand::Rng::with_seed(1), disk_reads(simulator));
    let read = |_| Request::Read { offset: random.u64(..span / 4096) * 4096, buffer: Buffer::new(4096) };
    let seconds = run(simulator, 32, (0..count).map(read))?;
    Ok((f64::from(count) / seconds, (disk_reads(simulator) - before) as f64 / f64::from(count)))
}

fn measure_reads() -> Result<()> {
    let raid5 = group("raid5", "4TB");
    let mut array = open(&format!("{raid5}{FLASH}[limits]\nread_ahead_per_day = 0"))?;
    let (_, each) = random_reads(&mut array, 128 * GIB, 100_000)?;
    row(
        "Disk reads for 100 random reads over 128 GiB, with flash",
        "",
        (100.0 * each, 100.0),
        Target::AtMost(1.15),
    );

    let (ours, _) = random_reads(&mut open(&raid5)?, 4096 * GIB, 30_000)?;
    // With all their checksums in RAM, the same reads again are what bare disks would be given.
    let mut bare = open(&format!("checksum_cache = 'unlimited'\n{raid5}"))?;
    random_reads(&mut bare, 4096 * GIB, 30_000)?;
    let (baseline, each) = random_reads(&mut bare, 4096 * GIB, 30_000)?;
    if each != 1.0 {
        return Err(format!("the bare disks were given {each} reads for each request").into());
    }
    row("Random reads over 4 TiB, no flash (bare disks)", "1/s", (ours, baseline), Target::AtLeast(0.75));
    Ok(())
}

fn measure_upkeep() -> Result<()> {
    let mut array = open(&group("raid5", "16GiB"))?;
    let mebibytes = array.capacity() as f64 / 4.0 / MIB;
    let mut timed = |work: &str, job: fn(&mut Simulator) -> spindown::Result<()>| -> Result<()> {
        let start = array.now();
        job(&mut array)?;
        let rates = (mebibytes / (array.now() - start).as_secs_f64(), disk_rate()?);
        row(work, "MiB/s", rates, Target::AtLeast(0.9));
        Ok(())
    };
    timed("Scrub of an idle array (a disk's rate)", |array| array.scrub().map(drop))?;
    timed("Rebuild of an idle array (a disk's rate)", |array| {
        array.replace("d2").and_then(|()| array.wait_for_rebuild())
    })
}

/// The 99th percentile, in milliseconds, of ten streams a second to the first of two groups, each with its flush and
/// counted from when it was due. The second group sleeps until `disturb` is called.
fn stream_latency(disturb: fn(&mut Simulator) -> spindown::Result<()>) -> Result<f64> {
    let mut array = open(&format!("policy = 'timer'\n{}", group("raid5", "4TB").repeat(2)))?;
    array.sleep()?;
    array.read_at(&mut [0; 1 << 20], 100 * GIB)?;
    let (start, mut times) = (array.now() + Duration::from_secs(30), Vec::new());
    for nth in 0..300 {
        let due = start + nth * Duration::from_millis(100);
        array.pause(due.saturating_sub(array.now()));
        if nth == 0 {
            disturb(&mut array)?;
        }
        array.write_at(&[0; 1 << 20], u64::from(nth) << 20)?;
        array.flush()?;
        times.push(array.now() - due);
    }
    times.sort_unstable();
    Ok(times[times.len() * 99 / 100].as_secs_f64() * 1e3)
}

pub fn measure(_: &Path) -> Result<()> {
    measure_reads()?;
    measure_upkeep()?;
    let quiet = stream_latency(|_| Ok(()))?;
    let waking = stream_latency(|array| array.write_durably_at(&[1; 4096], array.capacity() - GIB))?;
    row("p99 of a stream and flush, beside a spin-up (quiet)", "ms", (waking, quiet), Target::AtMost(2.0));
    let rebuilding = stream_latency(|array| {
        array.begin(0, Chore::Replace { disk: 7, in_place: false });
        Ok(())
    })?;
    row("  beside a rebuild", "ms", (rebuilding, quiet), Target::AtMost(2.0));
    Ok(())
}
