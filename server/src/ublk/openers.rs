//! Whether anything has a block device open.
//!
//! Linux tells only of those who claim a device, as a mount does. But it empties a device's page cache at the last
//! close. So a page that outlasts our own close shows another opener, in any process or in the kernel.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

/// udev opens a device for a moment after each change. Whoever has it for this many looks is there to stay.
const LOOKS: usize = 20;
const PAUSE: Duration = Duration::from_millis(100);
/// An opener's own direct write can drop the page.
const LOOKS_TO_BE_FREE: usize = 3;

/// The page is read from the volume, which may take a wake, or have stalled.
const PATIENCE: Duration = Duration::from_secs(60);
/// How far on the next page lies, after one that cannot be read.
const STEP_BYTES: u64 = 256 << 10;

/// If that cannot be told, the device counts as in use. One that is not mounted and cannot be read counts as `if_unreadable` says.
pub fn is_in_use(device: &Path, if_unreadable: bool) -> bool {
    let (device, (sender, verdict)) = (device.to_owned(), mpsc::channel());
    thread::spawn(move || sender.send(has_an_opener(&device, if_unreadable)).ok());
    verdict.recv_timeout(PATIENCE).unwrap_or(true)
}

fn has_an_opener(device: &Path, if_unreadable: bool) -> bool {
    let claimed = File::options().read(true).custom_flags(libc::O_EXCL).open(device).map(drop);
    if let Err(error) = claimed {
        return error.kind() == ErrorKind::ResourceBusy;
    }
    let mut offset = 0;
    for _ in 0..LOOKS {
        match (0..LOOKS_TO_BE_FREE)
            .map(|_| keeps_a_page(device, offset))
            .find(|kept| !matches!(kept, Ok(false)))
        {
            None => return false,
            Some(Ok(_)) => thread::sleep(PAUSE),
            Some(Err(_)) => offset += STEP_BYTES,
        }
    }
    if_unreadable || offset < LOOKS as u64 * STEP_BYTES
}

fn keeps_a_page(device: &Path, offset: u64) -> io::Result<bool> {
    File::open(device)?.read_exact_at(&mut [0], offset)?;
    let (file, mut byte) = (File::open(device)?, 0u8);
    let into = libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 };
    // SAFETY: the call writes at most the one byte, which outlives it.
    match unsafe {
        libc::preadv2(file.as_raw_fd(), &raw const into, 1, offset as libc::off_t, libc::RWF_NOWAIT)
    } {
        0.. => Ok(true),
        _ => match io::Error::last_os_error() {
            error if error.kind() == ErrorKind::WouldBlock => Ok(false),
            error => Err(error),
        },
    }
}
