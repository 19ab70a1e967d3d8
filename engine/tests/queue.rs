//! A queue whose caller carries out small reads on its own thread, and may leave at any moment.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;

use fastrand::Rng;
use spindown::config::{ArrayConfig, ParseOptions};
use spindown::{Buffer, Completion, CreateOptions, Queue, Request, Volume};

const BLOCK: usize = 4096;
const BLOCKS: u64 = 1024;
/// More than one turn of a ring hands back, and fewer than it takes.
const LEFT_READS: u64 = 48;

fn contents(block: u64, version: u8) -> Buffer {
    let mut buffer = Buffer::new(BLOCK);
    Rng::with_seed(block << 8 | u64::from(version)).fill(&mut buffer);
    buffer
}

fn read(block: u64) -> (u64, Request) {
    (block, Request::Read { offset: block * BLOCK as u64, buffer: Buffer::new(BLOCK) })
}

fn write(block: u64, version: u8) -> (u64, Request) {
    (block, Request::Write { offset: block * BLOCK as u64, buffer: contents(block, version), fua: false })
}

fn check(completion: Completion, version: u8) {
    completion.result.unwrap();
    assert!(completion.buffer.unwrap()[..] == contents(completion.tag, version)[..]);
}

/// An array with no cache, whose blocks are at home in their version 0.
fn filled(io_uring: bool, direct: bool) -> (tempfile::TempDir, ArrayConfig, Volume) {
    let directory = tempfile::tempdir().unwrap();
    let text =
        "[array]\ncache = 0\n[[group]]\nlayout = 'raid5'\ndisks = ['d0', 'd1', 'd2']\ndisk_size = '16MiB'";
    let mut config = ArrayConfig::parse_with(text, &ParseOptions::new().base_dir(directory.path())).unwrap();
    (config.io.io_uring, config.io.direct) = (io_uring, direct);
    Volume::create_with(&config, CreateOptions::new()).unwrap();
    let volume = Volume::open(&config).unwrap();
    let bytes: Vec<u8> = (0..BLOCKS).flat_map(|block| contents(block, 0).to_vec()).collect();
    volume.write_at(&bytes, 0).unwrap();
    volume.drain().unwrap();
    (directory, config, volume)
}

/// Starts reads, and returns while some are in flight on the queue's own ring.
fn leave_reads(queue: &Queue) -> Vec<Completion> {
    let mut done = Vec::new();
    queue.submit_and_wait((0..LEFT_READS).map(|number| read(number * 21)), Some(Duration::ZERO), &mut done);
    done
}

fn check_left_reads(queue: &Queue, mut done: Vec<Completion>) {
    while done.len() < LEFT_READS as usize {
        queue.wait(None, &mut done);
    }
    assert_eq!(done.len(), LEFT_READS as usize);
    done.into_iter().for_each(|completion| check(completion, 0));
}

/// Reads and writes `blocks` at random, up to 32 at a time.
fn churn(queue: &Queue, blocks: std::ops::Range<u64>, steps: usize) {
    let (mut random, mut versions) = (Rng::with_seed(blocks.start), [0u8; BLOCKS as usize]);
    let (mut idle, mut done, mut left) = (Vec::from_iter(blocks.clone()), Vec::new(), steps);
    let in_flight = |idle: &[u64]| blocks.clone().count() - idle.len();
    while left > 0 || in_flight(&idle) > 0 {
        let count = left.min(32 - in_flight(&idle));
        let batch = Vec::from_iter((0..count).map(|_| {
            let block = idle.swap_remove(random.usize(..idle.len()));
            if random.u8(..4) > 0 {
                return read(block);
            }
            versions[block as usize] += 1;
            write(block, versions[block as usize])
        }));
        left -= count;
        queue.submit_and_wait(batch, None, &mut done);
        assert!(!done.is_empty());
        for completion in done.drain(..) {
            idle.push(completion.tag);
            let version = versions[completion.tag as usize];
            check(completion, version);
        }
    }
}

#[test]
fn reads_see_the_writes_before_them_on_either_backend() {
    for io_uring in [true, false] {
        let (_files, _, volume) = filled(io_uring, true);
        std::thread::scope(|scope| {
            for half in [0..BLOCKS / 2, BLOCKS / 2..BLOCKS] {
                scope.spawn(|| churn(&volume.queue(), half, 2000));
            }
        });
    }
}

#[test]
fn reads_that_their_caller_has_left_hold_up_neither_write_back_nor_closing() {
    let (_files, config, volume) = filled(true, true);
    let queue = volume.queue();
    let done = leave_reads(&queue);
    // A home is not overwritten until the reads of its disk that began earlier have ended.
    volume.write_at(&contents(1, 0), BLOCK as u64).unwrap();
    volume.drain().unwrap();
    check_left_reads(&queue, done);

    let done = leave_reads(&queue);
    volume.close().unwrap();
    check_left_reads(&queue, done);
    assert!(Volume::open(&config).unwrap().status().was_clean);
}

#[test]
fn reads_outlive_the_thread_that_started_them() {
    for direct in [true, false] {
        let (files, _, volume) = filled(true, direct);
        let queue = volume.queue();
        for _ in 0..20 {
            for name in ["d0", "d1", "d2"] {
                let file = File::open(files.path().join(name)).unwrap();
                // SAFETY: the call takes no pointer, and the descriptor is open.
                let refusal =
                    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
                assert_eq!(refusal, 0);
            }
            let done = std::thread::scope(|scope| scope.spawn(|| leave_reads(&queue)).join().unwrap());
            check_left_reads(&queue, done);
        }
        assert!(volume.status().disks.iter().all(|disk| disk.errors == 0));
    }
}

#[test]
fn dropping_a_queue_with_reads_in_flight_closes_its_volume_cleanly() {
    let (_files, config, volume) = filled(true, true);
    let queue = volume.queue();
    leave_reads(&queue);
    drop((volume, queue));
    assert!(Volume::open(&config).unwrap().status().was_clean);
}

#[test]
fn a_member_is_replaced_under_a_busy_queue() {
    let (files, _, volume) = filled(true, true);
    std::thread::scope(|scope| {
        scope.spawn(|| churn(&volume.queue(), 0..BLOCKS, 4000));
        let path = files.path().join("d1");
        volume.replace_with(path.to_str().unwrap(), &path, spindown::ReplaceOptions::new()).unwrap();
        volume.wait_for_rebuild().unwrap();
    });
    let report = volume.scrub().unwrap();
    assert_eq!((report.repaired_blocks, report.lost_blocks), (0, 0));
}
