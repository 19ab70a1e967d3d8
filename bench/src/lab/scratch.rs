//! The arrays that are made up when the user names none. They are array files, so `--set` changes them too.

use spindown::config::ArrayConfig;
use spindown::{CreateOptions, Volume};

use crate::common::error::{Error, Result};
use crate::common::overrides::Overrides;
use crate::lab::driver::{Driver, Start};

const MIB: u64 = 1 << 20;
const TERABYTE: u64 = 1_000_000_000_000;

/// The RAID-5 of `run`, which holds `bytes`: five temporary files, or five simulated disks.
pub fn for_jobs(bytes: u64, simulated: bool, start: Start, overrides: &Overrides) -> Result<Driver> {
    // The spare quarter and the margin are for checksums, superblocks and the log.
    let disk_bytes = (bytes / 4 + bytes / 16).next_multiple_of(MIB) + 256 * MIB;
    let disks = if simulated { "5" } else { "['d0', 'd1', 'd2', 'd3', 'd4']" };
    let text = format!("[[group]]\nlayout = 'raid5'\ndisks = {disks}\ndisk_size = {disk_bytes}");
    if simulated {
        return Driver::simulated(&overrides.parse(&text)?, start);
    }
    let unusable = |error| {
        Error::failed(format_args!("cannot make a scratch array: {error}; set TMPDIR to a writable folder"))
    };
    let directory = tempfile::Builder::new().prefix("spindown-").tempdir().map_err(unusable)?;
    let path = directory.path().join("scratch.toml");
    std::fs::write(&path, text).map_err(unusable)?;
    let config = overrides.load(&path)?;
    Volume::create_with(&config, CreateOptions::new())?;
    // The files lose their names as soon as they are open, so they are gone however the process ends.
    Driver::real(&config, start, false)
}

/// The array of `compare`, for volumes of `bytes` in all: helium disks and enough flash to mirror a log.
pub fn for_trace(bytes: u64, overrides: &Overrides) -> Result<ArrayConfig> {
    let needed = bytes.saturating_add(bytes / 20);
    let terabytes = [4, 8, 12, 16].into_iter().find(|size| 4 * size * TERABYTE >= needed).unwrap_or(20);
    let data_disks = needed.div_ceil(terabytes * TERABYTE).max(4);
    let (layout, parity) = if data_disks > 4 { ("raid6", 2) } else { ("raid5", 1) };
    let text = format!(
        "[[group]]\nlayout = '{layout}'\ndisks = {}\ndisk_size = '{terabytes}TB'\nmodel = 'helium'\n\
         [flash]\ndisks = {}\ndisk_size = '64GiB'\n[log]\nsize = '4GiB'",
        data_disks + parity,
        parity + 1,
    );
    overrides.parse(&text)
}
