//! Cache hits, beside fio's from the page cache.

use std::path::Path;
use std::time::{Duration, Instant};

use spindown::config::ArrayConfig;
use spindown::{Buffer, Request, Volume};

use crate::files::iops;
use crate::tools::{Result, SPINDOWN, TURNS, filled_array, in_turns, median, run};
use crate::{Target, row};

const BLOCKS: u64 = 16_384;
const HITS: &str = "--rw=randread --bs=4k --size=64m --ramp_time=1 --time_based --runtime=2";
const DEPTH: usize = 32;
const TIME: Duration = Duration::from_secs(1);

fn read_for_a_while(volume: &Volume, seed: u64) -> usize {
    let (queue, mut random, start) = (volume.queue(), fastrand::Rng::with_seed(seed), Instant::now());
    let (mut free, mut done, mut count) = (vec![Buffer::new(4096); DEPTH], Vec::new(), 0);
    while start.elapsed() < TIME {
        let read = |buffer| (0, Request::Read { offset: random.u64(..BLOCKS) * 4096, buffer });
        queue.submit_and_wait(free.drain(..).map(read), None, &mut done);
        count += done.iter().filter(|completion| completion.result.is_ok()).count();
        free.extend(done.drain(..).filter_map(|completion| completion.buffer));
    }
    count
}

/// In thousands a second. `spindown run` drives all its jobs from one thread, so this uses the crate.
fn rate(volume: &Volume, threads: u64) -> f64 {
    let count: usize = std::thread::scope(|scope| {
        let readers =
            Vec::from_iter((0..threads).map(|seed| scope.spawn(move || read_for_a_while(volume, seed))));
        readers.into_iter().map(|reader| reader.join().expect("a reader does not panic")).sum()
    });
    count as f64 / TIME.as_secs_f64() / 1e3
}

pub fn measure(directory: &Path) -> Result<()> {
    filled_array(directory)?;
    let cached = format!("run --array array.toml --set array.cache=256MiB --iodepth=32 {HITS}");
    let psync = format!("--name=cached --filename=b0 --ioengine=psync --invalidate=0 --pre_read=1 {HITS}");
    let runs = in_turns(iops, || run(SPINDOWN, directory, &cached), || run("fio", directory, &psync))?;
    let rates = (iops(&runs.0), iops(&runs.1));
    row("4 KiB cache hits, depth 32 (psync, page cache)", "k/s", rates, Target::AtLeast(2.5));

    let mut config = ArrayConfig::load(directory.join("array.toml"))?;
    config.cache_bytes = 256 << 20;
    let volume = Volume::open(&config)?;
    rate(&volume, 2);
    let turns = Vec::from_iter((0..TURNS).map(|_| (rate(&volume, 2), rate(&volume, 1))));
    row("  with two threads (one)", "k/s", median(turns, |(two, one)| two / one), Target::AtLeast(1.6));
    volume.close()?;

    let twice = format!("{psync} --numjobs=2 --group_reporting");
    let runs = in_turns(iops, || run("fio", directory, &twice), || run("fio", directory, &psync))?;
    row("  fio itself with two jobs (one)", "k/s", (iops(&runs.0), iops(&runs.1)), Target::Reported);
    Ok(())
}
