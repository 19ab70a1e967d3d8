//! Cache hits from two threads beside one. `spindown run` drives all its jobs from one thread, so this uses the crate.

use std::path::Path;
use std::time::{Duration, Instant};

use spindown::config::ArrayConfig;
use spindown::{Buffer, Request, Volume};

use crate::tools::{Result, TURNS, median};
use crate::{Target, row};

const BLOCKS: u64 = 16_384;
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

/// In thousands a second.
fn rate(volume: &Volume, threads: u64) -> f64 {
    let count: usize = std::thread::scope(|scope| {
        let readers =
            Vec::from_iter((0..threads).map(|seed| scope.spawn(move || read_for_a_while(volume, seed))));
        readers.into_iter().map(|reader| reader.join().expect("a reader does not panic")).sum()
    });
    count as f64 / TIME.as_secs_f64() / 1e3
}

/// `directory` has the filled array.
pub fn measure(directory: &Path) -> Result<()> {
    let mut config = ArrayConfig::load(directory.join("array.toml"))?;
    config.cache_bytes = 256 << 20;
    let volume = Volume::open(&config)?;
    rate(&volume, 2);
    let turns = Vec::from_iter((0..TURNS).map(|_| (rate(&volume, 2), rate(&volume, 1))));
    row("  with two threads (one)", "k/s", median(turns, |(two, one)| two / one), Target::AtLeast(1.6));
    Ok(volume.close()?)
}
