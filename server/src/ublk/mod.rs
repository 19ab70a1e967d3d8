//! The volume as a kernel block device, through ublk.
//!
//! A device carries a part of its array's identity. It outlives a server that is killed, or that stops while it is
//! mounted, and the next server of that array finds it and takes it over.

mod control;
mod pump;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spindown::{Queue, Request, Status, Volume};
use tracing::{error, info, warn};

use crate::service::Service;
use crate::{Error, Result};
use control::{Command, Control, Info, Params};
use pump::Pump;

const DEPTH: u16 = 64;
const MOST_BYTES: usize = 1 << 20;
/// The memory that a device takes.
pub const BUFFER_BYTES: u64 = DEPTH as u64 * MOST_BYTES as u64;
const SECTOR: u64 = 512;
/// How long the kernel may take to let go of a dead server, and udev to make a node.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct BlockDevice {
    control: Control,
    info: Info,
    link: PathBuf,
    queue: Arc<Queue>,
    /// Until it is closed.
    pump: Mutex<Option<JoinHandle<()>>>,
}

/// Tries again for as long as the failure may pass.
fn patiently<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(error)
                if matches!(error.kind(), ErrorKind::ResourceBusy | ErrorKind::NotFound)
                    && began.elapsed() < PATIENCE =>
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

fn params_for(status: &Status) -> Params {
    let (rotational, volatile_cache, fua) = (1 << 1, 1 << 2, 1 << 3);
    // The driver takes only powers of two.
    let best = if status.stripe_bytes.is_power_of_two() { status.stripe_bytes } else { status.chunk_bytes };
    Params {
        len: size_of::<Params>() as u32,
        kinds: 0b11,
        attributes: rotational | volatile_cache | fua,
        shifts: [SECTOR, spindown::policies::BLOCK_BYTES, best, status.chunk_bytes]
            .map(|bytes| bytes.ilog2() as u8),
        most_sectors: (MOST_BYTES as u64 / SECTOR) as u32,
        sectors: status.capacity_bytes / SECTOR,
        discard_granularity: spindown::policies::BLOCK_BYTES as u32,
        most_discard_sectors: 1 << 22,
        most_zeroed_sectors: 1 << 22,
        most_discard_segments: 1,
        ..Params::default()
    }
}

/// The device that an earlier server has left for the array with this mark.
fn left_behind(control: &Control, mark: u64) -> io::Result<Option<Info>> {
    for entry in fs::read_dir("/sys/class/ublk-char")?.flatten() {
        let Some(id) = entry.file_name().to_str().and_then(|name| name.strip_prefix("ublkc")?.parse().ok())
        else {
            continue;
        };
        let mut info = Info::default();
        if control.exchange(Command::GetInfo, id, &mut info).is_err() || info.own != mark {
            continue;
        } else if info.state == control::DEAD {
            control.order(Command::Delete, id, 0)?;
        } else if (info.queues, info.depth, info.most_bytes as usize) == (1, DEPTH, MOST_BYTES) {
            return Ok(Some(info));
        } else {
            return Err(io::Error::other(format!(
                "/dev/ublkb{id} is of this array, and another release made it"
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
    pub fn open(service: &Service, link: &Path) -> Result<Self> {
        if link.symlink_metadata().is_ok_and(|found| !found.is_symlink()) {
            return Err(Error::in_file(link.display(), "it exists, and is not a symbolic link"));
        }
        let control = Control::open().map_err(|error| unavailable(&error))?;
        let (status, queue) = (service.volume.status(), Arc::new(service.queue_for("ublk".to_owned())));
        let device = Self::start(control, &status, link, queue).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => unavailable(&error),
            _ => Error::failed(format_args!("cannot make the block device: {error}")),
        })?;
        point(link, &device.path())
            .map_err(|error| Error::in_file(link.display(), format_args!("cannot make the link: {error}")))?;
        device.follow_size(&service.volume);
        Ok(device)
    }

    fn start(control: Control, status: &Status, link: &Path, queue: Arc<Queue>) -> io::Result<Self> {
        let mark = u64::from_str_radix(&status.id.to_string().replace('-', "")[..16], 16)
            .map_err(io::Error::other)?;
        let (old, server) = (left_behind(&control, mark)?, std::process::id());
        let flags = control::USER_RECOVERY | control::REISSUE | control::RESIZABLE;
        let new = Info {
            queues: 1,
            depth: DEPTH,
            most_bytes: MOST_BYTES as u32,
            id: u32::MAX,
            server: server as i32,
            flags,
            own: mark,
            ..Info::default()
        };
        let mut info = old.unwrap_or(new);
        if old.is_some() {
            info!("taking over /dev/ublkb{}", info.id);
            patiently(|| {
                control.exchange(Command::GetInfo, info.id, &mut info)?;
                if info.state == control::QUIESCED {
                    control.order(Command::StartRecovery, info.id, 0)
                } else {
                    Err(ErrorKind::ResourceBusy.into())
                }
            })?;
        } else {
            control.exchange(Command::Add, u32::MAX, &mut info)?;
            control.exchange(Command::SetParams, info.id, &mut params_for(status))?;
        }
        let file =
            patiently(|| File::options().read(true).write(true).open(format!("/dev/ublkc{}", info.id)))?;
        let (opcodes, own_queue) =
            ([0x20, 0x21].map(|number| control.opcode(number, 16, false)), queue.clone());
        let (report, readiness) = mpsc::channel();
        let pump = thread::Builder::new().name("ublk".to_owned()).spawn(move || {
            let pump = Pump::new(file, &own_queue, opcodes);
            report.send(pump.as_ref().map(drop).map_err(ToString::to_string)).ok();
            if let Ok(Err(error)) = pump.map(Pump::run) {
                error!("the block device waits for another server, since this one cannot serve it: {error}");
            }
        })?;
        readiness.recv().map_err(io::Error::other)?.map_err(io::Error::other)?;
        let device = Self { control, info, link: link.to_owned(), queue, pump: Mutex::new(Some(pump)) };
        device.control.order(
            if old.is_some() { Command::EndRecovery } else { Command::Start },
            info.id,
            server.into(),
        )?;
        Ok(device)
    }

    pub fn path(&self) -> PathBuf {
        format!("/dev/ublkb{}", self.info.id).into()
    }

    /// Gives the device the volume's size, where the kernel can.
    pub fn follow_size(&self, volume: &Volume) {
        let (sectors, id) = (volume.capacity() / SECTOR, self.info.id);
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

    fn is_mounted(&self) -> bool {
        let opened = File::options().read(true).custom_flags(libc::O_EXCL).open(self.path());
        opened.is_err_and(|error| error.kind() == ErrorKind::ResourceBusy)
    }

    /// Takes the device away, unless it is mounted.
    pub fn close(&self) {
        let Some(pump) = self.pump.lock().take() else { return };
        let stays = self.is_mounted();
        if stays {
            warn!(
                "{} is mounted, so it stays, and its I/O waits until the server is started again",
                self.path().display()
            );
        } else if let Err(error) = self.control.order(Command::Stop, self.info.id, 0) {
            error!("cannot stop {}: {error}", self.path().display());
        }
        self.queue.submit(pump::LAST_TAG, Request::Discard { offset: 0, len: 0 });
        pump.join().ok();
        if !stays {
            if fs::read_link(&self.link).is_ok_and(|target| target == self.path()) {
                fs::remove_file(&self.link).ok();
            }
            // Deleting waits for whoever still has it open. The next server deletes one that is left.
            let (id, (report, deleted)) = (self.info.id, mpsc::channel());
            thread::spawn(move || {
                report.send(Control::open().and_then(|control| control.order(Command::Delete, id, 0))).ok()
            });
            deleted.recv_timeout(Duration::from_secs(5)).ok();
        }
    }
}

impl Drop for BlockDevice {
    fn drop(&mut self) {
        self.close();
    }
}
