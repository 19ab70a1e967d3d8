//! The volume, or a plain disk, as a kernel block device, through ublk.
//!
//! A device carries a part of its array's identity. It outlives a server that is killed, or that stops while it is
//! in use, and the next server of that array finds it and takes it over.

mod control;
mod devices;
mod leftover;
mod openers;
mod pump;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spindown::{ArrayId, Queue, Request, Status};
use tracing::{error, info, warn};

use crate::service::Service;
use crate::share::Share;
use crate::{Error, Result};
use control::{Command, Control, Info, Params};
pub use devices::BlockDevices;
pub use leftover::{detach, detach_all, detach_some};
use pump::Pump;

const MOST_BYTES: usize = 1 << 20;
const SECTOR: u64 = 512;
/// How long the kernel may take to let go of a dead server, and udev to make a node.
const PATIENCE: Duration = Duration::from_secs(30);

/// How many requests a device takes at once. Plain disks are many, and each is one spindle.
fn depth(is_plain: bool) -> u16 {
    if is_plain { 16 } else { 64 }
}

/// The memory that the devices of an array with this many plain disks take.
pub fn buffer_bytes(plain_disks: usize) -> u64 {
    (plain_disks.max(1) * usize::from(depth(plain_disks > 0)) * MOST_BYTES) as u64
}

struct BlockDevice {
    share: Share,
    control: Control,
    info: Info,
    link: PathBuf,
    queue: Arc<Queue>,
    /// Until it is closed.
    pump: Mutex<Option<JoinHandle<()>>>,
}

fn path_of(id: u32) -> PathBuf {
    format!("/dev/ublkb{id}").into()
}

/// Tries again for as long as the failure may pass.
fn patiently<T>(patience: Duration, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(error)
                if matches!(error.kind(), ErrorKind::ResourceBusy | ErrorKind::NotFound)
                    && began.elapsed() < patience =>
            {
                thread::sleep(Duration::from_millis(50));
            }
            outcome => return outcome,
        }
    }
}

fn unavailable(error: &io::Error) -> Error {
    let remedy = match error.kind() {
        ErrorKind::NotFound => "Load it with `modprobe ublk_drv`, which needs Linux 6.1 or later",
        ErrorKind::PermissionDenied => {
            "It needs root, and io_uring must be allowed (sysctl kernel.io_uring_disabled=0)"
        }
        _ => "It needs Linux 6.1 or later, with io_uring",
    };
    Error::failed(format_args!(
        "ublk cannot be used: {}: {error}. {remedy}. Failing that, export over NBD, with --socket",
        control::CONTROL_PATH
    ))
}

fn params_for(status: &Status, share: &Share, sector_bytes: u64) -> Params {
    let (rotational, volatile_cache, fua) = (1 << 1, 1 << 2, 1 << 3);
    // The driver takes only powers of two.
    let best = if status.stripe_bytes.is_power_of_two() { status.stripe_bytes } else { status.chunk_bytes };
    let block = spindown::policies::BLOCK_BYTES;
    let (best, least) = if share.disk.is_some() { (block, block) } else { (best, status.chunk_bytes) };
    Params {
        len: size_of::<Params>() as u32,
        kinds: 0b11,
        attributes: u32::from(status.read_only) | rotational | volatile_cache | fua,
        shifts: [sector_bytes, block, best, least].map(|bytes| bytes.ilog2() as u8),
        most_sectors: (MOST_BYTES as u64 / SECTOR) as u32,
        sectors: share.bytes / SECTOR,
        discard_granularity: block as u32,
        most_discard_sectors: if share.is_sparse() { 1 << 22 } else { 0 },
        most_zeroed_sectors: if share.is_sparse() { 1 << 22 } else { 1 << 14 },
        most_discard_segments: 1,
        ..Params::default()
    }
}

/// The device that an earlier server has left for `share` of `array`.
fn left_behind(control: &Control, array: ArrayId, share: &Share) -> io::Result<Option<Info>> {
    for (_, info) in leftover::of_array(control, array).into_iter().filter(|it| it.0 == share.disk) {
        if info.state == control::DEAD {
            leftover::delete(info.id);
        } else if (info.queues, info.depth, info.most_bytes as usize)
            == (1, depth(share.disk.is_some()), MOST_BYTES)
        {
            return Ok(Some(info));
        } else {
            return Err(io::Error::other(format!(
                "/dev/ublkb{} is of this array, and another release made it; `spindown detach` removes it",
                info.id
            )));
        }
    }
    Ok(None)
}

/// Puts a link to `target` at `link` in one step.
fn point(link: &Path, target: &Path) -> io::Result<()> {
    let folder = link.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let draft =
        tempfile::Builder::new().make_in(folder, |draft| std::os::unix::fs::symlink(target, draft))?;
    draft.persist(link).map_err(|failure| failure.error)
}

impl BlockDevice {
    /// Makes the device, or takes over the one that is waiting. It serves from then on.
    fn open(service: &Service, share: Share, link: &Path, sector_bytes: u64) -> Result<Self> {
        if link.symlink_metadata().is_ok_and(|found| !found.is_symlink()) {
            return Err(Error::in_file(link.display(), "it exists, and is not a symbolic link"));
        }
        let control = Control::open().map_err(|error| unavailable(&error))?;
        let (status, queue) = (service.volume.status(), Arc::new(service.queue_for("ublk".to_owned())));
        let params = params_for(&status, &share, sector_bytes);
        let device =
            Self::start(control, &status, share, params, link, queue).map_err(|error| {
                match error.kind() {
                    ErrorKind::PermissionDenied => unavailable(&error),
                    _ => Error::failed(format_args!("cannot make the block device: {error}")),
                }
            })?;
        point(link, &device.path())
            .map_err(|error| Error::in_file(link.display(), format_args!("cannot make the link: {error}")))?;
        device.follow_size(device.share.bytes);
        Ok(device)
    }

    fn start(
        control: Control,
        status: &Status,
        share: Share,
        mut params: Params,
        link: &Path,
        queue: Arc<Queue>,
    ) -> io::Result<Self> {
        let mark = leftover::mark_of(status.id, share.disk);
        let (old, server) = (left_behind(&control, status.id, &share)?, std::process::id());
        let flags = control::USER_RECOVERY | control::REISSUE | control::RESIZABLE;
        let new = Info {
            queues: 1,
            depth: depth(share.disk.is_some()),
            most_bytes: MOST_BYTES as u32,
            id: u32::MAX,
            server: server as i32,
            flags,
            own: mark,
            ..Info::default()
        };
        let mut info = old.unwrap_or(new);
        if old.is_some() {
            let mut params = Params { len: size_of::<Params>() as u32, ..Params::default() };
            if control.exchange(Command::GetParams, info.id, &mut params).is_ok()
                && (params.attributes & 1 == 1) != status.read_only
            {
                let kind = if status.read_only { "writable" } else { "read-only" };
                let what = format!(
                    "/dev/ublkb{} is of this array, and is {kind}; `spindown detach` removes it",
                    info.id
                );
                return Err(io::Error::other(what));
            }
            info!("taking over /dev/ublkb{}", info.id);
            patiently(PATIENCE, || {
                control.exchange(Command::GetInfo, info.id, &mut info)?;
                if info.state == control::QUIESCED {
                    control.order(Command::StartRecovery, info.id, 0)
                } else {
                    Err(ErrorKind::ResourceBusy.into())
                }
            })?;
        } else {
            control.exchange(Command::Add, u32::MAX, &mut info)?;
            control.exchange(Command::SetParams, info.id, &mut params)?;
        }
        let file = patiently(PATIENCE, || {
            File::options().read(true).write(true).open(format!("/dev/ublkc{}", info.id))
        })?;
        let (opcodes, own_queue) =
            ([0x20, 0x21].map(|number| control.opcode(number, 16, false)), queue.clone());
        let ((report, readiness), own_share) = (mpsc::channel(), share.clone());
        let pump = thread::Builder::new().name("ublk".to_owned()).spawn(move || {
            let pump = Pump::new(file, &own_queue, own_share, opcodes);
            report.send(pump.as_ref().map(drop).map_err(ToString::to_string)).ok();
            if let Ok(Err(error)) = pump.map(Pump::run) {
                error!("the block device waits for another server, since this one cannot serve it: {error}");
            }
        })?;
        readiness.recv().map_err(io::Error::other)?.map_err(io::Error::other)?;
        let device =
            Self { share, control, info, link: link.to_owned(), queue, pump: Mutex::new(Some(pump)) };
        device.control.order(
            if old.is_some() { Command::EndRecovery } else { Command::Start },
            info.id,
            server.into(),
        )?;
        Ok(device)
    }

    fn path(&self) -> PathBuf {
        path_of(self.info.id)
    }

    /// Gives the device this size, where the kernel can.
    fn follow_size(&self, bytes: u64) {
        let (sectors, id) = (bytes / SECTOR, self.info.id);
        let mut params = Params { len: size_of::<Params>() as u32, ..Params::default() };
        if self.control.exchange(Command::GetParams, id, &mut params).is_ok()
            && params.sectors < sectors
            && (self.info.flags & control::RESIZABLE == 0
                || self.control.order(Command::Resize, id, sectors).is_err())
        {
            warn!(
                "before Linux 6.16, /dev/ublkb{id} cannot grow in use: unmount it and restart the server to get the new size"
            );
        }
    }

    /// A plain disk that fails every read has nothing to keep for whoever has it open.
    fn is_in_use(&self) -> bool {
        openers::is_in_use(&self.path(), self.share.disk.is_none())
    }

    /// Takes the device away, unless it is in use.
    fn close(&self) {
        let is_open = self.pump.lock().is_some();
        self.end(is_open && self.is_in_use());
    }

    /// Stops serving. A device that `stays` waits for the next server.
    fn end(&self, stays: bool) {
        let Some(pump) = self.pump.lock().take() else { return };
        if stays {
            warn!(
                "{} is in use, so it stays, and its I/O waits for the next server, or for `spindown detach`",
                self.path().display()
            );
        } else if let Err(error) = self.control.order(Command::Stop, self.info.id, 0) {
            error!("cannot stop {}: {error}", self.path().display());
        }
        self.queue.submit(pump::LAST_TAG, Request::Discard { offset: 0, len: 0 });
        pump.join().ok();
        if !stays {
            leftover::unlink(&self.link, self.info.id);
            leftover::delete(self.info.id);
        }
    }
}

impl Drop for BlockDevice {
    fn drop(&mut self) {
        self.close();
    }
}
