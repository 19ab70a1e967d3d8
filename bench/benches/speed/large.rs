//! Reads over 48 GiB, which is more than any cache covers. The baseline is fio on the array's own five files.

use std::path::Path;

use crate::files::{TIMED, iops, rate};
use crate::tools::{Result, SPINDOWN, in_turns, run};
use crate::{Target, row};

const ARRAY: &str = "[array]\ncache = 0\n[log]\nsize = '256MiB'\n[limits]\nread_ahead_per_day = 0\n\
                     [[group]]\nlayout = 'raid5'\ndisk_size = '13GiB'\npower = 'none'\n\
                     disks = ['d0.img', 'd1.img', 'd2.img', 'd3.img', 'd4.img']\n";
const FLASH: [&str; 2] = ["s0.img", "s1.img"];

pub fn measure(directory: &Path) -> Result<()> {
    std::fs::write(directory.join("array.toml"), ARRAY)?;
    run(SPINDOWN, directory, "create array.toml")?;
    let ours = |job: &str| run(SPINDOWN, directory, &format!("run --array array.toml --size=48g {job}"));
    ours("--rw=write --bs=1m --iodepth=8")?;
    // From each file, 11 GiB that lie behind the log and have been written.
    let fio = |job: &str| {
        let files = "--filename=d0.img:d1.img:d2.img:d3.img:d4.img --offset=1g --size=55g";
        run("fio", directory, &format!("--readonly --name=bare {files} --ioengine=io_uring --direct=1 {job}"))
    };

    let job = format!("--rw=read --bs=1m --iodepth=8 {TIMED}");
    let runs = in_turns(rate, || ours(&job), || fio(&job))?;
    row(
        "1 MiB sequential read of 48 GiB, depth 8",
        "MiB/s",
        (rate(&runs.0), rate(&runs.1)),
        Target::AtLeast(0.8),
    );

    let job = format!("--rw=randread --bs=4k --iodepth=32 --norandommap --ramp_time=1 {TIMED}");
    let random = |work: &str, settings: &str, target| -> Result<()> {
        let runs = in_turns(iops, || ours(&format!("{job} {settings}")), || fio(&job))?;
        row(work, "k/s", (iops(&runs.0), iops(&runs.1)), target);
        Ok(())
    };
    random("4 KiB random read over 48 GiB, depth 32", "", Target::Reported)?;
    random("  with checksum_cache = 64MiB", "--set array.checksum_cache=64MiB", Target::Reported)?;
    let text = std::fs::read_to_string(directory.join("array.toml"))?;
    let put_flash_in = |folder: &Path| {
        let flash =
            format!("[flash]\ndisks = {:?}\ndisk_size = '1GiB'\n", FLASH.map(|name| folder.join(name)));
        std::fs::write(directory.join("array.toml"), text.clone() + &flash)
    };
    put_flash_in(directory)?;
    run(SPINDOWN, directory, "grow array.toml")?;
    random("  with flash, on the same device", "", Target::AtLeast(0.9))?;
    let memory = tempfile::tempdir_in("/dev/shm")?;
    for name in FLASH {
        std::fs::copy(directory.join(name), memory.path().join(name))?;
    }
    put_flash_in(memory.path())?;
    random("  with flash in /dev/shm", "", Target::AtLeast(0.9))
}
