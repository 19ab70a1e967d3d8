//! What the RAM cache saves the disks.

use fastrand::Rng;
use spindown::config::ArrayConfig;
use spindown::{Buffer, OpenOptions, Request, Simulator};

const BLOCK: usize = 4096;
/// Half as much again as the newest records, which the log keeps in RAM by itself.
const BYTES: usize = 24 << 20;

fn finish(simulator: &mut Simulator, request: Request) -> Buffer {
    let mut done = Vec::new();
    simulator.submit(0, request);
    simulator.wait(None, &mut done);
    let completion = done.remove(0);
    completion.result.unwrap();
    completion.buffer.unwrap()
}

/// The disks' reads that it takes to read back writes that are still in the log.
fn reads_of_pending_writes(cache: &str) -> u64 {
    let text = format!(
        "[array]\npolicy = 'auto'\ncache = '{cache}'\n[log]\nsize = '256MiB'\n\
         [[group]]\nlayout = 'raid5'\ndisks = 5\ndisk_size = '1GiB'"
    );
    let config = text.parse::<ArrayConfig>().unwrap();
    let mut simulator = Simulator::new(&config, OpenOptions::new()).unwrap();
    let (mut random, mut flat) = (Rng::with_seed(1), vec![0; BYTES]);
    let over = [(0, BLOCK), (BLOCK + 512, 700), (3 * BLOCK - 1, BLOCK + 2)];
    for (offset, len) in
        over.into_iter().chain((0..BYTES).step_by(8 * BLOCK).map(|at| (at, 8 * BLOCK))).chain(over)
    {
        random.fill(&mut flat[offset..][..len]);
        let buffer = Buffer::from(&flat[offset..][..len]);
        finish(&mut simulator, Request::Write { offset: offset as u64, buffer, fua: false });
    }
    let reads = |simulator: &Simulator| simulator.status().disks.iter().map(|disk| disk.reads).sum::<u64>();
    let read_all = || Request::Read { offset: 0, buffer: Buffer::new(BYTES) };
    let before = reads(&simulator);
    assert!(finish(&mut simulator, read_all())[..] == flat[..]);
    let taken = reads(&simulator) - before;
    simulator.drain().unwrap();
    assert!(finish(&mut simulator, read_all())[..] == flat[..]);
    taken
}

#[test]
fn writes_that_the_cache_has_room_for_are_not_read_back_from_the_log() {
    assert!(reads_of_pending_writes("0") > 0);
    assert_eq!(reads_of_pending_writes("32MiB"), 0);
}
