//! What a device holds before it becomes a member: finding that out, and erasing what would still show it.

use std::fmt;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use super::member::{Access, Opened};
use super::power::Control;
use crate::coding::is_zero;
use crate::config::{ArrayConfig, PowerConfig};
use crate::format::{BLOCK, DeviceLabel, Found};
use crate::listed::{Listed, listed};
use crate::{Error, Result};

/// Partition tables, filesystems and other RAID labels all lie this near to an end of a device. The last of them is
/// the spare header of LUKS, at 4 MiB.
const END_BYTES: u64 = (4 << 20) + BLOCK as u64;
/// Of a file, up to this many such lengths of what is allocated are looked at.
const MOST_LOOKS: usize = 16;
const BLKRRPART: libc::Ioctl = libc::_IO(0x12, 95);

/// A device that is not blank.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Occupied {
    /// Its name.
    pub name: String,
    /// What it holds, in words. Filesystems and partitions are named where `blkid` is installed.
    pub holds: String,
}

impl fmt::Display for Occupied {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} holds {}", self.name, self.holds)
    }
}

impl Occupied {
    /// Every device of `config` that [creating](crate::Volume::create_with) the array would have to destroy. None is
    /// locked or changed.
    ///
    /// # Errors
    /// If the description is wrong.
    pub fn among(config: &ArrayConfig) -> Result<Vec<Self>> {
        Ok(listed(config)?.iter().filter_map(Self::listed).collect())
    }

    /// What is at `path`, unless that is blank or missing. It is neither locked nor changed.
    pub fn at(path: impl AsRef<Path>) -> Option<Self> {
        Self::look(path.as_ref(), &path.as_ref().display().to_string(), PowerConfig::default())
    }

    /// Whether it holds a filesystem, partitions or the like, which would be of use on this device alone.
    pub fn stands_alone(&self) -> bool {
        let kind = self.holds.split(' ').next().unwrap_or_default();
        !["data", "member", "what", "zfs_member"].contains(&kind)
            && !kind.ends_with("_raid_member")
            && !self.holds.starts_with("a member")
    }

    pub(super) fn listed(each: &Listed<'_>) -> Option<Self> {
        Self::look(each.path.filter(|_| !each.is_adopted)?, &each.name, each.power())
    }

    fn look(path: &Path, name: &str, power: PowerConfig) -> Option<Self> {
        let look = || Opened::open(path, name, Access::Look)?.occupied();
        let found = path.exists().then(look)?.or_else(|_| {
            // A stopped drive fails reads.
            Control::start(path, name, power);
            look()
        });
        found.unwrap_or_else(|error| {
            Some(Self { name: name.to_owned(), holds: format!("what cannot be told ({error})") })
        })
    }

    /// Refuses, and names them all, if any of `devices` is not blank.
    pub(super) fn refuse_any<'a>(devices: impl IntoIterator<Item = &'a Opened>) -> Result<()> {
        let mut occupied = Vec::new();
        for device in devices {
            occupied.extend(device.occupied()?);
        }
        if occupied.is_empty() { Ok(()) } else { Err(Error::HoldsData { occupied }) }
    }
}

impl Opened {
    pub(super) fn occupied(&self) -> Result<Option<Occupied>> {
        let holds = match self.superblocks()? {
            Found::Member(own, ..) => {
                format!(
                    "member {} of {} of the Spindown array {}",
                    own.member.index() + 1,
                    own.members.len(),
                    own.array
                )
            }
            Found::Newer(_) => "a member of a Spindown array of a later release".to_owned(),
            Found::Nothing
                if self.is_blank().map_err(|error| Error::device(&self.name, "read it", error))? =>
            {
                return Ok(None);
            }
            Found::Nothing => self.signatures().unwrap_or_else(|| "data".to_owned()),
        };
        Ok(Some(Occupied { name: self.name.clone(), holds }))
    }

    /// Refuses to adopt a member of an array, which holds no filesystem of its own.
    pub(super) fn check_adoptable(&self) -> Result<()> {
        match self.superblocks()? {
            Found::Nothing => Ok(()),
            _ => Occupied::refuse_any([self]),
        }
    }

    /// What tells it from other devices, whatever it holds: its WWN, with its start if it is a partition, or the UUID of
    /// its mapping. A file has its inode.
    pub(super) fn label(&self) -> DeviceLabel {
        let label = || {
            let metadata = self.file.as_ref()?.metadata().ok()?;
            if self.is_file {
                let identity = format!(
                    "{} {}",
                    metadata.ino(),
                    metadata.created().ok()?.duration_since(UNIX_EPOCH).ok()?.as_nanos()
                );
                return Some(DeviceLabel::new(identity.as_bytes(), false));
            }
            let folder = sysfs_folder(metadata.rdev());
            let read = |name: &str| {
                std::fs::read_to_string(folder.join(name)).ok().filter(|it| !it.trim().is_empty())
            };
            let identity = match read("partition") {
                Some(_) => ["../wwid", "../device/wwid"].into_iter().find_map(read)? + &read("start")?,
                None => ["wwid", "device/wwid", "dm/uuid"].into_iter().find_map(read)?,
            };
            Some(DeviceLabel::new(identity.as_bytes(), true))
        };
        label().unwrap_or_default()
    }

    /// Where its last [`END_BYTES`] begin.
    fn tail(&self) -> u64 {
        self.bytes.saturating_sub(END_BYTES).next_multiple_of(BLOCK as u64)
    }

    fn is_blank(&self) -> io::Result<bool> {
        let allocated = std::iter::successors(Some(0), |&from| self.next_data(from + END_BYTES));
        for offset in allocated.take(MOST_LOOKS).chain([self.tail()]) {
            if !is_zero(&self.read(offset, END_BYTES as usize)?) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// What `blkid` finds on it, and on each partition that the kernel knows.
    fn signatures(&self) -> Option<String> {
        let descriptor = self.file.as_ref()?.as_raw_fd();
        let path = std::fs::read_link(format!("/proc/self/fd/{descriptor}")).ok()?;
        let partitions = partitions_of(&path).into_iter().map(|partition| {
            format!(
                "{}: {}",
                partition.display(),
                signature_at(&partition).unwrap_or_else(|| "unknown".to_owned())
            )
        });
        Some(match Vec::from_iter(partitions).join(", ") {
            none if none.is_empty() => signature_at(&path)?,
            partitions => format!("{} ({partitions})", signature_at(&path)?),
        })
    }

    /// Zeros both ends, where other programs would find their old labels and take the device for theirs.
    pub fn erase_signatures(&self) -> Result<()> {
        let whole_blocks = self.bytes / BLOCK as u64 * BLOCK as u64;
        let erase = || {
            self.clear(0, END_BYTES.min(whole_blocks))?;
            match &self.file {
                // Direct I/O cannot write a file's last few bytes.
                Some(file) if self.is_file => {
                    self.clear(self.tail(), whole_blocks - self.tail())?;
                    file.set_len(whole_blocks).and_then(|()| file.set_len(self.bytes))?;
                    file.sync_all()
                }
                Some(file) => {
                    self.clear(self.tail(), self.bytes - self.tail())?;
                    // SAFETY: the call takes no pointer. It fails only where the kernel has no partitions to forget.
                    unsafe { libc::ioctl(file.as_raw_fd(), BLKRRPART) };
                    Ok(())
                }
                None => self.clear(self.tail(), whole_blocks - self.tail()),
            }
        };
        erase().map_err(|error| Error::device(&self.name, "erase its old labels", error))
    }
}

fn sysfs_folder(device: u64) -> PathBuf {
    format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device)).into()
}

fn partitions_of(device: &Path) -> Vec<PathBuf> {
    let folder = sysfs_folder(device.metadata().map_or(0, |found| found.rdev()));
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let partitions = entries.filter(|entry| entry.path().join("partition").exists());
    let mut paths = Vec::from_iter(partitions.map(|entry| Path::new("/dev").join(entry.file_name())));
    paths.sort();
    paths
}

fn signature_at(path: &Path) -> Option<String> {
    // An ordinary user's PATH may lack the folder.
    let said = ["blkid", "/sbin/blkid"].into_iter().find_map(|program| {
        Command::new(program)
            .args(["--probe", "--output", "udev"])
            .arg(path)
            .stdin(Stdio::null())
            .output()
            .ok()
    })?;
    let said = String::from_utf8_lossy(&said.stdout);
    let value = |key: &str| said.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    let label = value("ID_FS_LABEL").map(|label| format!(" \"{label}\"")).unwrap_or_default();
    let contents = value("ID_FS_TYPE").map(|kind| format!("{kind}{label}"));
    let table = value("ID_PART_TABLE_TYPE").map(|kind| format!("a {kind} partition table"));
    Some(Vec::from_iter(contents.into_iter().chain(table)).join(" and ")).filter(|words| !words.is_empty())
}
