//! Files on a mounted volume, and the ranges that hold them: of the volume, or of their plain disk.

mod fiemap;

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use spindown::PlainStatus;
use spindown_server::report::{Plain, StatusDocument};
use walkdir::WalkDir;

use crate::common::error::{Error, Result};
use crate::common::output::note;

/// These count their addresses across several devices, whatever they are on.
const POOLING: [&str; 3] = ["btrfs", "bcachefs", "zfs"];

/// Where the filesystem that has `path` begins: in which plain disk, or else in the volume.
fn start_of(path: &Path, status: &StatusDocument) -> Result<(Option<PlainStatus>, u64)> {
    let refusal = |why: &str| Err(Error::in_file(path.display(), format_args!("{why}, so nothing was done")));
    let device = path.metadata().map_err(|error| Error::in_file(path.display(), error))?.dev();
    let number = format!("{}:{}", libc::major(device), libc::minor(device));
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    let is_pooled = mounts
        .lines()
        .filter(|line| line.split(' ').nth(2) == Some(&number))
        .any(|line| POOLING.iter().any(|kind| line.contains(&format!(" - {kind} "))));
    let Some(own) = fs::canonicalize(format!("/sys/dev/block/{number}")).ok().filter(|_| !is_pooled) else {
        return refusal(
            "its filesystem's addresses are not those of a device, as with btrfs, ZFS, mergerfs or a network share",
        );
    };
    let sectors =
        |folder: &Path, name| fs::read_to_string(folder.join(name)).ok()?.trim().parse::<u64>().ok();
    let start = sectors(&own, "start");
    let whole = own.parent().filter(|_| start.is_some()).unwrap_or(&own);
    let name = whole.file_name().unwrap_or_default().to_string_lossy();
    // Nothing tells which server an NBD device is connected to, but for its size.
    let is_it = |device: &[PathBuf], bytes: u64| {
        device.contains(&Path::new("/dev").join(&*name))
            || name.starts_with("nbd") && sectors(whole, "size") == Some(bytes / 512)
    };
    let has_it =
        |disk: &&Plain| is_it(disk.device.as_slice(), disk.status.volume.end - disk.status.volume.start);
    let (disks, start) = (Vec::from_iter(status.plain_disks().filter(has_it)), start.unwrap_or(0) * 512);
    if let [disk] = disks[..] {
        Ok((Some(disk.status.clone()), start))
    } else if !disks.is_empty() {
        refusal(&format!("its filesystem is on {name}, and several of the plain disks have that size"))
    } else if status.plain_disks().next().is_none() && is_it(&status.block_devices, status.capacity_bytes) {
        Ok((None, start))
    } else if ["dm-", "md", "loop"].iter().any(|layer| name.starts_with(layer)) {
        refusal(&format!("its filesystem is on {name}, whose addresses are not the volume's"))
    } else {
        refusal(&format!("its filesystem is on {name}, which is not this array's volume"))
    }
}

/// A file or a folder, and what lies under it on the same filesystem.
pub struct Tree {
    root: PathBuf,
    /// The plain disk that it is on.
    pub disk: Option<PlainStatus>,
    start: u64,
}

impl Tree {
    /// Refuses one whose places in the volume cannot be told.
    pub fn new(root: &Path, status: &StatusDocument) -> Result<Self> {
        start_of(root, status).map(|(disk, start)| Self { root: root.to_owned(), disk, start })
    }

    /// Gives `with` each file and folder, and its ranges. One that cannot be read gets a note, unless
    /// it is the root.
    pub fn visit(&self, mut with: impl FnMut(&Path, &[Range<u64>])) -> Result<()> {
        for entry in WalkDir::new(&self.root).same_file_system(true).sort_by_file_name() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    note(format_args!("left out: {error}"));
                    continue;
                }
            };
            if entry.depth() > 0 && !entry.file_type().is_file() && !entry.file_type().is_dir() {
                continue;
            }
            let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(entry.path());
            let is_beneath = |file: &File| {
                file.metadata().ok().map(|it| it.dev()) == self.root.metadata().ok().map(|it| it.dev())
            };
            match file
                .and_then(|file| if is_beneath(&file) { fiemap::extents(&file) } else { Ok(Vec::new()) })
            {
                Ok(ranges) => with(
                    entry.path(),
                    &Vec::from_iter(ranges.iter().map(|it| self.start + it.start..self.start + it.end)),
                ),
                Err(_) if entry.file_type().is_dir() => {}
                Err(error) if entry.depth() == 0 => {
                    return Err(Error::in_file(
                        self.root.display(),
                        format_args!("cannot tell where it lies: {error}"),
                    ));
                }
                Err(error) => note(format_args!("left out {}: {error}", entry.path().display())),
            }
        }
        Ok(())
    }
}
