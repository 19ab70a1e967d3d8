//! Every layout behaves as a flat array of bytes, across close and reopen, on both drivers.

use std::time::Duration;

use fastrand::Rng;
use spindown::config::{ArrayConfig, ParseOptions};
use spindown::{Buffer, Completion, CreateOptions, OpenOptions, Request, Simulator, Volume};

/// Each is the body of the array file's groups, with `DISKS(n)` for its members.
const LAYOUTS: &[&str] = &[
    "layout = 'jbod'\nDISKS(3)",
    "layout = 'raid0'\nDISKS(3)",
    "layout = 'raid1'\nDISKS(3)",
    "layout = 'raid10'\nDISKS(4)",
    "layout = 'raid10'\ncopies = 3\nDISKS(6)",
    "layout = 'raid5'\nDISKS(5)",
    "layout = 'raid5'\ngears = [2, 3, 5]\nDISKS(5)",
    "layout = 'raid6'\ngears = [4, 6]\nDISKS(6)",
    "layout = 'raid6'\nDISKS(5)",
    "layout = 'erasure'\nparity = 3\nDISKS(7)",
    "layout = 'span'\nparity = 2\nDISKS(5)",
    "layout = 'raid5'\nDISKS(3)\n[[group]]\nlayout = 'raid1'\nDISKS(2)",
];

fn config(layout: &str, directory: &std::path::Path, random: &mut Rng) -> ArrayConfig {
    let policy = random.choice(["always-on", "timer", "auto"]).unwrap();
    let (cache, chunk) = (random.choice(["0", "256KiB"]).unwrap(), random.choice(["4KiB", "64KiB"]).unwrap());
    let (mut groups, mut names) = (layout.to_owned(), 0..);
    while let Some(at) = groups.find("DISKS(") {
        let count = groups[at + 6..at + 7].parse().unwrap();
        let disks: Vec<_> = names.by_ref().take(count).map(|number| format!("d{number}.img")).collect();
        groups
            .replace_range(at..at + 8, &format!("disks = {disks:?}\ndisk_size = '16MiB'\nchunk = '{chunk}'"));
    }
    let text = format!("[array]\npolicy = '{policy}'\ncache = '{cache}'\n[[group]]\n{groups}\n");
    ArrayConfig::parse_with(&text, &ParseOptions::new().base_dir(directory)).unwrap()
}

/// Does `count` random requests through `run`, and checks each read against `flat`.
fn exercise(flat: &mut [u8], count: usize, random: &mut Rng, mut run: impl FnMut(Request) -> Completion) {
    let hot = random.usize(..flat.len());
    for _ in 0..count {
        let len = random
            .choice([1..600, 512..9000, 4096..70_000, 100_000..900_000])
            .map(|lens| random.usize(lens))
            .unwrap();
        let start = if random.bool() {
            random.usize(..flat.len())
        } else {
            (hot + random.usize(..1 << 20)) % flat.len()
        };
        let start = if random.bool() { start / 4096 * 4096 } else { start };
        let (offset, range) = (start as u64, start..flat.len().min(start + len));
        match random.u8(..10) {
            0 => run(Request::Flush).result.unwrap(),
            1 => {
                run(Request::Discard { offset, len: range.len() as u64 }).result.unwrap();
                flat[range].fill(0);
            }
            2..6 => {
                random.fill(&mut flat[range.clone()]);
                run(Request::Write { offset, buffer: flat[range].into(), fua: random.u8(..4) == 0 })
                    .result
                    .unwrap();
            }
            _ => {
                let done = run(Request::Read { offset, buffer: Buffer::new(range.len()) });
                done.result.unwrap();
                assert!(done.buffer.unwrap()[..] == flat[range.clone()], "{range:?} reads wrong");
            }
        }
    }
}

fn compare(flat: &[u8], run: impl FnOnce(Request) -> Completion) {
    let done = run(Request::Read { offset: 0, buffer: Buffer::new(flat.len()) });
    done.result.unwrap();
    let read = done.buffer.unwrap();
    assert!(
        read[..] == *flat,
        "byte {:?} reads wrong",
        read.iter().zip(flat).position(|(read, right)| read != right)
    );
}

fn simulate(simulator: &mut Simulator, request: Request, pause: Duration) -> Completion {
    let mut done = Vec::new();
    simulator.wait(Some(simulator.now() + pause), &mut done);
    simulator.submit(0, request);
    simulator.wait(None, &mut done);
    done.pop().expect("the request completes")
}

#[test]
fn a_simulated_array_is_a_flat_array() {
    for (seed, layout) in LAYOUTS.iter().cycle().take(2 * LAYOUTS.len()).enumerate() {
        println!("seed {seed}: {layout}");
        let (mut random, mut pauses) = (Rng::with_seed(seed as u64), Rng::with_seed(seed as u64));
        let config = config(layout, ".".as_ref(), &mut random);
        let mut simulator = Simulator::new(&config, OpenOptions::new()).unwrap();
        let mut flat = vec![0; simulator.capacity() as usize];
        for round in 0..3 {
            let mut pause =
                || Duration::from_millis(pauses.choice([0, 0, 0, 0, 0, 0, 3000, 900_000]).unwrap());
            exercise(&mut flat, 120, &mut random, |request| simulate(&mut simulator, request, pause()));
            simulate(&mut simulator, Request::Flush, Duration::ZERO).result.unwrap();
            let shelf = if round == 1 { simulator.close().unwrap() } else { simulator.abandon() };
            simulator = Simulator::open(&config, shelf, OpenOptions::new()).unwrap();
            assert_eq!(simulator.status().was_clean, round == 1);
        }
        compare(&flat, |request| simulate(&mut simulator, request, Duration::ZERO));
        let report = simulator.scrub().unwrap();
        assert_eq!((report.repaired_blocks, report.lost_blocks, report.mismatched_stripes), (0, 0, 0));
        assert!(report.checked_blocks > 0 && simulator.status().disks.iter().all(|disk| disk.errors == 0));
    }
}

#[test]
fn an_array_of_files_is_a_flat_array() {
    for (seed, layout) in LAYOUTS.iter().enumerate().step_by(2).chain([(5, &LAYOUTS[5])]) {
        println!("seed {seed}: {layout}");
        let (mut random, directory) = (Rng::with_seed(seed as u64), tempfile::tempdir().unwrap());
        let mut config = config(layout, directory.path(), &mut random);
        Volume::create_with(&config, CreateOptions::new()).unwrap();
        let mut flat = Vec::new();
        for (io_uring, direct, sqpoll) in [(true, true, false), (false, false, false), (true, true, true)] {
            (config.io.io_uring, config.io.direct, config.io.sqpoll) = (io_uring, direct, sqpoll);
            let volume = Volume::open(&config).unwrap();
            flat.resize(volume.capacity() as usize, 0);
            exercise(&mut flat, 40, &mut random, |request| volume.submit(request).wait());
        }
        let volume = Volume::open(&config).unwrap();
        assert!(volume.status().was_clean);
        compare(&flat, |request| volume.submit(request).wait());
    }
}
