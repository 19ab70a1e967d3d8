//! What sysfs says of a member's device, and having udev look at it again.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use spindown::config::ArrayConfig;

fn folder_of(device: &Path) -> Option<PathBuf> {
    let number = device.metadata().ok().filter(|found| found.file_type().is_block_device())?.rdev();
    Some(format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number)).into())
}

/// The logical sector of a whole disk.
pub fn sector_bytes(device: &Path) -> Option<u64> {
    fs::read_to_string(folder_of(device)?.join("queue/logical_block_size")).ok()?.trim().parse().ok()
}

/// Has udev run its rules for `device` and its partitions. That takes root, and is of no use for a file.
pub fn announce(device: &Path) {
    let Some(folder) = folder_of(device) else { return };
    let entries = fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.path());
    for each in [folder.clone()].into_iter().chain(entries.filter(|it| it.join("partition").exists())) {
        fs::write(each.join("uevent"), "change").ok();
    }
}

/// The package's rules then hide the filesystems on the disks themselves.
pub fn announce_plain_disks(config: &ArrayConfig) {
    config.plain_paths().iter().for_each(|path| announce(path));
}
