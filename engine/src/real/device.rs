//! What a member must be able to do, for those who bring their own.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::{self, IoSlice, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use spindown_policies::Mode;

/// Storage that a member lies on: a transport of your own, in place of a file or a block device.
///
/// Give it to [`CreateOptions::device`](crate::CreateOptions::device) and
/// [`OpenOptions::device`](crate::OpenOptions::device). The engine calls it from threads of its own, up to
/// [`depth`](Device::depth) at once, and a call may block. Offsets and lengths are multiples of 4096
/// bytes, or of 512 for NVRAM, and memory is aligned likewise, except after a transfer that it has cut short.
///
/// The engine's promises hold if a write changes no other bytes, and a power cut tears no 512-byte sector
/// and loses nothing that was flushed. Errors and wrong bytes are expected, and survived:
///
/// | Outcome | What the engine does |
/// |---|---|
/// | Fewer bytes than were asked for, `Interrupted` or `WouldBlock` | Asks for the rest |
/// | `NotConnected`, a failed flush, a panic, or any error at a size of zero | Drops the member |
/// | No answer within [`IoConfig::deadline`](crate::config::IoConfig::deadline) | Drops the member. The call keeps its thread, even past the close, so do not use the device again until it has returned |
/// | `StorageFull` | Takes no more writes |
/// | Any other error | Wakes the device and tries once more. Then it repairs a read, and drops the member for a write |
pub trait Device: Send + Sync {
    /// Its size in bytes.
    ///
    /// # Errors
    /// If that cannot be found out.
    fn size(&self) -> io::Result<u64>;

    /// Fills `bytes` from `offset`, and gives how many it has filled.
    ///
    /// # Errors
    /// If none could be read.
    fn read_bytes(&self, offset: u64, bytes: &mut [u8]) -> io::Result<usize>;

    /// Writes `parts` one after another from `offset`, and gives how many bytes it has written. With
    /// `fua`, those would survive a power cut.
    ///
    /// # Errors
    /// If none could be written.
    fn write_parts(&self, offset: u64, parts: &[IoSlice<'_>], fua: bool) -> io::Result<usize>;

    /// Makes every write that has returned survive a power cut.
    ///
    /// # Errors
    /// If some may have been lost.
    fn flush_cache(&self) -> io::Result<()>;

    /// Goes to a mode of its disk model. It has been flushed, and gets no transfer until it is woken.
    ///
    /// # Errors
    /// If it refuses. After three such failures in a row it is left awake.
    fn sleep(&self, mode: &Mode) -> io::Result<()> {
        let _ = mode;
        Ok(())
    }

    /// Returns once it takes transfers again. It may be awake already.
    ///
    /// # Errors
    /// If it does not wake.
    fn wake(&self) -> io::Result<()> {
        Ok(())
    }

    /// How many calls it should be given at once, from 1 to 64. Each takes a thread.
    fn depth(&self) -> usize {
        4
    }
}

impl Device for File {
    fn size(&self) -> io::Result<u64> {
        (&mut &*self).seek(SeekFrom::End(0))
    }

    fn read_bytes(&self, offset: u64, bytes: &mut [u8]) -> io::Result<usize> {
        self.read_at(bytes, offset)
    }

    fn write_parts(&self, offset: u64, parts: &[IoSlice<'_>], fua: bool) -> io::Result<usize> {
        let (count, flags) = (parts.len().min(1024) as i32, if fua { libc::RWF_DSYNC } else { 0 });
        // SAFETY: an `IoSlice` is an `iovec`, and the parts outlive the call, which only reads them.
        let written = unsafe {
            libc::pwritev2(self.as_raw_fd(), parts.as_ptr().cast(), count, offset as libc::off_t, flags)
        };
        usize::try_from(written).map_err(|_| io::Error::last_os_error())
    }

    fn flush_cache(&self) -> io::Result<()> {
        self.sync_data()
    }
}

/// The caller's own devices, by the names of their members.
#[derive(Clone, Default)]
pub(crate) struct OwnDevices(pub BTreeMap<String, Arc<dyn Device>>);

impl fmt::Debug for OwnDevices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

/// Makes a call of a device, again if it only asks for that. A panic counts as the device's end.
pub(super) fn call<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match std::panic::catch_unwind(std::panic::AssertUnwindSafe(&mut call)) {
            Ok(Err(error)) if is_passing(&error) => std::thread::yield_now(),
            Ok(outcome) => return outcome,
            Err(_) => return Err(io::Error::new(io::ErrorKind::NotConnected, "its driver panicked")),
        }
    }
}

/// Whether the same call should simply be made again.
pub(super) fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock)
}
