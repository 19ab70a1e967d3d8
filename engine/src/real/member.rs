//! Opening one member, and finding out what it holds.

use std::fs::{File, OpenOptions};
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use spindown_policies::Role;

use super::device::{Device, call};
use super::path_of;
use crate::config::ArrayConfig;
use crate::format::{
    ArrayId, BLOCK, Found, SECTOR, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS, ZONE_MAP_BYTES, ZONE_MAP_OFFSETS,
    ZoneMap,
};
use crate::listed::Listed;
use crate::{Buffer, Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// Read only, and not locked.
    Look,
    /// Read only, and locked.
    Read,
    Use {
        direct: bool,
    },
}

#[derive(Clone)]
pub(super) struct Opened {
    pub name: String,
    pub device: Arc<dyn Device>,
    /// The same, unless the device is the caller's own.
    pub file: Option<Arc<File>>,
    /// A ring may work on the file, and pass the device by.
    pub suits_a_ring: bool,
    pub bytes: u64,
    /// It is a plain file, which can grow and may have holes.
    pub is_file: bool,
    /// What the system refused, and what is done instead.
    pub note: Option<String>,
}

/// Repeats `open` for about three seconds while it finds its device locked. The kernel ends a killed
/// process's rings after that process is gone, and holds its members until their last I/O is over.
pub(super) fn outlast_lock<T>(mut open: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 0..300 {
        match open() {
            Err(Error::Locked(_)) => std::thread::sleep(Duration::from_millis(10)),
            opened => return opened,
        }
    }
    open()
}

pub(super) fn is_block_device(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device())
}

/// The size that a listed device has, or is to get.
pub(crate) fn planned_size(config: &ArrayConfig, listed: &Listed<'_>) -> Result<u64> {
    let existing = listed.path.filter(|path| {
        is_block_device(path) || (listed.bytes.is_none() || listed.is_adopted) && path.exists()
    });
    if let Some(device) = listed.own.as_ref().filter(|_| listed.role != Role::Nvram) {
        return Ok(Opened::own(device.clone(), &listed.name)?.bytes);
    }
    match (existing, listed.bytes) {
        (Some(path), _) if listed.role != Role::Nvram => {
            Ok(Opened::open(path, &listed.name, Access::Look)?.bytes)
        }
        (_, Some(bytes)) => Ok(bytes),
        _ => {
            let key = if listed.role == Role::Flash { "flash" } else { "group.0" };
            Err(config
                .error_at(key, format!("{} does not exist yet, so disk_size is needed", listed.name))
                .into())
        }
    }
}

impl Opened {
    pub fn listed(config: &ArrayConfig, listed: &Listed<'_>, access: Access) -> Result<Self> {
        match &listed.own {
            Some(device) => Self::own(device.clone(), &listed.name),
            None => {
                let path = path_of(config, listed)?;
                let file = Self::open(path, &listed.name, access)?;
                Ok(if matches!(access, Access::Use { .. }) {
                    file.with_true_flushes(path, listed.power())
                } else {
                    file
                })
            }
        }
    }

    pub fn own(device: Arc<dyn Device>, name: &str) -> Result<Self> {
        // If it will not wake, reading it fails next, and says so.
        call(|| device.wake()).ok();
        let bytes = call(|| device.size()).map_err(|error| Error::device(name, "open it", error))?;
        Ok(Self {
            name: name.to_owned(),
            device,
            file: None,
            suits_a_ring: false,
            bytes,
            is_file: false,
            note: None,
        })
    }

    pub fn open(path: &Path, name: &str, access: Access) -> Result<Self> {
        outlast_lock(|| Self::try_open(path, name, access))
    }

    fn try_open(path: &Path, name: &str, access: Access) -> Result<Self> {
        let failed = |error| Error::device(name, "open it", error);
        let kind = path.metadata().map_err(failed)?.file_type();
        let is_device = kind.is_block_device();
        if !is_device && !kind.is_file() {
            return Err(failed(io::Error::other("it is neither a file nor a block device")));
        }
        let is_used = access != Access::Look;
        let open = |direct: bool| {
            let flags =
                if direct { libc::O_DIRECT } else { 0 } | if is_device && is_used { libc::O_EXCL } else { 0 };
            OpenOptions::new()
                .read(true)
                .write(matches!(access, Access::Use { .. }))
                .custom_flags(flags)
                .open(path)
        };
        let (wants_direct, mut note) = (access != Access::Use { direct: false }, None);
        let file = match open(wants_direct) {
            Err(error) if wants_direct && error.raw_os_error() == Some(libc::EINVAL) => {
                note = Some(format!("{name}: its filesystem refuses O_DIRECT, so the page cache is used"));
                open(false).map_err(failed)?
            }
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                return Err(Error::Locked(name.to_owned()));
            }
            opened => opened.map_err(failed)?,
        };
        // A device is held by `O_EXCL`. A lock on it would also hold up udev, for as long as the array is open.
        if is_used && !is_device {
            file.try_lock().map_err(|error| match error {
                std::fs::TryLockError::WouldBlock => Error::Locked(name.to_owned()),
                std::fs::TryLockError::Error(error) => Error::device(name, "lock it", error),
            })?;
        }
        if is_device && sector_bytes(&file).map_err(failed)? > BLOCK {
            return Err(failed(io::Error::other("its sectors are larger than 4096 bytes")));
        }
        let (bytes, file) = (file.size().map_err(failed)?, Arc::new(file));
        Ok(Self {
            name: name.to_owned(),
            device: file.clone(),
            file: Some(file),
            suits_a_ring: true,
            bytes,
            is_file: !is_device,
            note,
        })
    }

    /// Makes an empty file that only its owner can read.
    fn create_empty(path: &Path, name: &str) -> Result<()> {
        let failed = |error| Error::device(name, "create it", error);
        OpenOptions::new().write(true).create_new(true).mode(0o600).open(path).map_err(failed)?;
        let directory =
            path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        File::open(directory).and_then(|directory| directory.sync_all()).map_err(failed)
    }

    /// Makes an empty file if nothing is at `path`, and says whether it has.
    pub fn make_if_missing(path: &Path, name: &str) -> Result<bool> {
        let is_missing = path.symlink_metadata().is_err();
        if is_missing { Self::create_empty(path, name).map(|()| true) } else { Ok(false) }
    }

    /// Refuses a device with fewer than the bytes that a member has `needed`.
    pub fn check_size(&self, needed: u64) -> Result<()> {
        if self.bytes < needed {
            let what = format_args!("{} has {} bytes, and needs {needed}", self.name, self.bytes);
            return Err(Error::refused(crate::ErrorKind::TooSmall, what));
        }
        Ok(())
    }

    /// Makes a file at least `bytes` long. NVRAM gets its blocks now, as a mapping cannot report a full
    /// filesystem.
    pub fn grow(&mut self, bytes: u64, role: Role) -> Result<()> {
        let failed = |error| Error::device(&self.name, "give it its size", error);
        let Some(file) = self.file.as_ref().filter(|_| self.is_file) else { return Ok(()) };
        if self.bytes < bytes {
            file.set_len(bytes).map_err(failed)?;
            self.bytes = bytes;
        }
        let refusal = if role == Role::Nvram {
            // SAFETY: the call takes no pointer, and the descriptor is open.
            unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, bytes as i64) }
        } else {
            0
        };
        if refusal != 0 {
            return Err(failed(io::Error::from_raw_os_error(refusal)));
        }
        file.sync_all().map_err(failed)
    }

    /// Makes `len` bytes at `offset` zeros. A hole in a file stays one.
    pub fn clear(&self, offset: u64, len: u64) -> io::Result<()> {
        let is_hole = self.is_file && self.next_data(offset).is_none_or(|data| data >= offset + len);
        if is_hole || len == 0 { Ok(()) } else { self.write(offset, &Buffer::new(len as usize)) }
    }

    /// Writes `bytes` durably.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            match call(|| {
                self.device.write_parts(offset + done as u64, &[IoSlice::new(&bytes[done..])], false)
            })? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => done += written,
            }
        }
        call(|| self.device.flush_cache())
    }

    /// As much of `len` bytes at `offset` as there is.
    pub fn read(&self, offset: u64, len: usize) -> io::Result<Buffer> {
        let (mut bytes, mut done) = (Buffer::new(len), 0);
        // Only a file is asked for bytes past its end, and only its last block may be partial.
        let end = if self.file.is_some() {
            len
        } else {
            len.min(self.bytes.saturating_sub(offset) as usize / BLOCK * BLOCK)
        };
        while done < end && (self.file.is_none() || done.is_multiple_of(BLOCK)) {
            match call(|| self.device.read_bytes(offset + done as u64, &mut bytes[done..end]))? {
                0 => break,
                read => done += read,
            }
        }
        Ok(bytes)
    }

    pub fn superblocks(&self) -> Result<Found> {
        let copies = SUPERBLOCK_OFFSETS.map(|offset| self.read(offset, SUPERBLOCK_BYTES));
        let found = Found::from_copies(copies.each_ref().map(|copy| copy.as_deref().ok()));
        match (found, copies.into_iter().find_map(Result::err)) {
            (Found::Nothing, Some(error)) => Err(Error::device(&self.name, "read it", error)),
            (found, _) => Ok(found),
        }
    }

    /// As [`Opened::superblocks`], but gives up after `deadline`, unless that is zero.
    pub fn superblocks_within(&self, deadline: Duration) -> Result<Found> {
        if deadline.is_zero() {
            return self.superblocks();
        }
        let (member, (sender, receiver)) = (self.clone(), std::sync::mpsc::channel());
        let read = move || {
            let found = member.superblocks();
            // The caller may close the member as soon as it has the answer, and expects that to unlock it.
            drop(member);
            sender.send(found).ok();
        };
        let failed = |error| Error::device(&self.name, "read it", error);
        std::thread::Builder::new().name("spindown-probe".to_owned()).spawn(read).map_err(failed)?;
        receiver.recv_timeout(deadline).unwrap_or_else(|_| {
            Err(failed(io::Error::new(
                io::ErrorKind::TimedOut,
                format!("it did not answer within {deadline:?}"),
            )))
        })
    }

    /// Whether the zone map of this data disk, which has this `id` in `array`, shows anything written.
    pub fn has_written_zones(&self, array: ArrayId, id: u16) -> bool {
        let copies = ZONE_MAP_OFFSETS.map(|offset| self.read(offset, ZONE_MAP_BYTES));
        let copies = copies.each_ref().map(|copy| copy.as_deref().unwrap_or_default());
        ZoneMap::decode(array, id, copies) != ZoneMap::new(false)
    }

    /// Whether `array` has written a header to it, even one that has no superblock yet.
    pub fn was_formatted_for(&self, array: ArrayId) -> Result<bool> {
        Ok(match self.superblocks()? {
            Found::Member(own, ..) => own.array == array,
            _ => {
                self.read(ZONE_MAP_OFFSETS[0], BLOCK).is_ok_and(|map| array.unseal(&map[..SECTOR]).is_some())
            }
        })
    }

    /// Where a plain file next has a block that is allocated.
    pub fn next_data(&self, from: u64) -> Option<u64> {
        let file = self.file.as_ref().filter(|_| self.is_file)?;
        // SAFETY: the call takes no pointer, and the descriptor is open.
        let found = unsafe { libc::lseek(file.as_raw_fd(), from as libc::off_t, libc::SEEK_DATA) };
        u64::try_from(found).ok().map(|found| found / BLOCK as u64 * BLOCK as u64)
    }
}

fn sector_bytes(device: &File) -> io::Result<usize> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: BLKSSZGET writes one `int`, and `bytes` outlives the call.
    match unsafe { libc::ioctl(device.as_raw_fd(), libc::BLKSSZGET, &raw mut bytes) } {
        0 => Ok(bytes as usize),
        _ => Err(io::Error::last_os_error()),
    }
}
