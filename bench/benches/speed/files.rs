//! A RAID-5 of five `O_DIRECT` files, beside fio with io_uring on five bare files.

use std::path::Path;

use crate::tools::{MIB, Result, Run, SPINDOWN, filled_array, in_turns, run};
use crate::{Target, row};

pub const TIMED: &str = "--time_based --runtime=3";
const BARE: &str = "--name=bare --filename=b0:b1:b2:b3:b4 --size=1280m";

pub fn iops(run: &Run) -> f64 {
    run.total("iops") / 1e3
}

pub fn rate(run: &Run) -> f64 {
    run.total("bw_bytes") / MIB
}

/// The reads and writes of all five members.
fn transfers(run: &Run) -> f64 {
    (0..5)
        .map(|disk| {
            run.number(&format!("/disks/{disk}/reads")) + run.number(&format!("/disks/{disk}/writes"))
        })
        .sum()
}

pub fn measure(directory: &Path) -> Result<()> {
    filled_array(directory)?;
    let ours =
        |job: &str| run(SPINDOWN, directory, &format!("run --array array.toml --overwrite --size=1g {job}"));
    let fio = |job: &str| run("fio", directory, &format!("{BARE} --ioengine=io_uring --direct=1 {job}"));
    fio("--rw=write --bs=1m --iodepth=8 --end_fsync=1")?;
    let both = |figure: fn(&Run) -> f64, job: &str| {
        let job = format!("{job} {TIMED}");
        in_turns(figure, || ours(&job), || fio(&job))
    };
    let cpu_per = |runs: &(Run, Run), key: &str, unit: f64| {
        let each = |run: &Run| run.cpu_seconds / run.total(key) * unit;
        (each(&runs.0), each(&runs.1))
    };
    let per_gib = 1024.0 * MIB * 1e3;

    let runs = both(iops, "--rw=randread --bs=4k --iodepth=32")?;
    row("4 KiB random read, depth 32", "k/s", (iops(&runs.0), iops(&runs.1)), Target::AtLeast(0.8));
    row("  CPU time for each request", "us", cpu_per(&runs, "total_ios", 1e6), Target::Reported);

    let runs = both(iops, "--rw=randread --bs=4k --iodepth=1")?;
    let latency = |run: &Run| 1e3 / iops(run);
    row("4 KiB random read, depth 1", "us", (latency(&runs.0), latency(&runs.1)), Target::Reported);

    let sequential = "--rw=read --bs=1m --iodepth=8";
    let runs = both(rate, sequential)?;
    row("1 MiB sequential read, depth 8", "MiB/s", (rate(&runs.0), rate(&runs.1)), Target::AtLeast(0.8));
    row("  CPU time for each GiB", "ms", cpu_per(&runs, "io_bytes", per_gib), Target::AtMost(2.5));

    let runs = both(rate, "--rw=write --bs=1m --iodepth=8")?;
    let bare_bytes_per_s = rate(&runs.1) * MIB;
    let rates = (rate(&runs.0), rate(&runs.1) * 0.8);
    row("1 MiB sequential write, depth 8 (4/5 of fio)", "MiB/s", rates, Target::AtLeast(0.8));
    row("  CPU time for each GiB", "ms", cpu_per(&runs, "io_bytes", per_gib), Target::AtMost(2.5));

    // The time is the whole process's, so it includes taking the log home.
    let random = "--rw=randwrite --bs=4k --iodepth=32";
    let before = fio(&format!("{random} {TIMED}"))?;
    let written = ours(&format!("{random} --io_size=4g --set array.cache=64MiB"))?;
    let bare = iops(&before).midpoint(iops(&fio(&format!("{random} {TIMED}"))?));
    let rates = (written.total("total_ios") / written.seconds / 1e3, bare / 4.0);
    row("4 KiB random write, depth 32 (1/4 of fio)", "k/s", rates, Target::AtLeast(1.5));
    let (requests, transfers) = (written.total("total_ios"), transfers(&written));
    row("  transfers for each (plain RAID-5)", "", (transfers / requests, 4.0), Target::Reported);
    row(
        "  bytes moved for each byte (the same)",
        "",
        (written.moved_bytes / requests / 4096.0, 4.0),
        Target::Reported,
    );
    // Each transfer costs what fio's of 4 KiB does, and its other bytes go at fio's rate in sequence.
    let least_s = transfers / (bare * 1e3) + (written.moved_bytes - transfers * 4096.0) / bare_bytes_per_s;
    row(
        "  beside what fio's rates allow for those",
        "k/s",
        (rates.0, requests / least_s / 1e3),
        Target::Reported,
    );
    row("  CPU time for each request", "us", cpu_per(&(written, before), "total_ios", 1e6), Target::Reported);

    // A member that has been missed once is stale, so the degraded array is a second one.
    let degraded = directory.join("degraded");
    std::fs::create_dir(&degraded)?;
    filled_array(&degraded)?;
    std::fs::remove_file(degraded.join("d2.img"))?;
    let read = |directory| {
        run(SPINDOWN, directory, &format!("run --array array.toml --size=1g {sequential} {TIMED}"))
    };
    let runs = in_turns(rate, || read(&degraded), || read(directory))?;
    row(
        "The sequential read with a disk missing (healthy)",
        "MiB/s",
        (rate(&runs.0), rate(&runs.1)),
        Target::AtLeast(0.6),
    );
    Ok(())
}
