//! One process at a time between reading an array file and opening its array.
//!
//! The members' own locks come too late for that. Whoever waited for them would open the array by a file that has
//! since been rewritten, and would drop the member that the other process has just brought in.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::companion;
use crate::{Error, Result};

/// Keeps other processes from changing an array's members, or from starting its server.
///
/// Take it before loading the array file. Keep it until [`perform_offline`](crate::perform_offline) has returned,
/// or a [`Server`](crate::Server) has started. From then on, the others find that server and go through it.
#[derive(Debug)]
#[must_use = "dropping it lets the next process in"]
pub struct ArrayLock(Option<(PathBuf, File)>);

impl ArrayLock {
    /// Waits for the lock of `array_file`. If another process has it, `on_wait` is called first.
    ///
    /// # Errors
    /// If the array file does not exist, or the lock is another user's.
    pub fn take(array_file: impl AsRef<Path>, on_wait: impl FnOnce()) -> Result<Self> {
        let path = companion(array_file.as_ref(), "lock")?;
        match lock(&path, on_wait) {
            Ok(file) => Ok(Self(Some((path, file)))),
            // Where no lock can be made, the array file cannot be rewritten either.
            Err(error) if is_unwritable(&error) && !path.exists() => Ok(Self(None)),
            Err(error) => Err(Error::failed(format_args!("cannot lock {}: {error}", path.display()))),
        }
    }
}

fn is_unwritable(error: &io::Error) -> bool {
    use ErrorKind::{NotFound, PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | StorageFull | QuotaExceeded | NotFound)
}

fn lock(path: &Path, on_wait: impl FnOnce()) -> io::Result<File> {
    let mut on_wait = Some(on_wait);
    loop {
        let file =
            File::options().write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW).open(path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                on_wait.take().into_iter().for_each(|tell| tell());
                file.lock()?;
            }
            locked => locked?,
        }
        // Whoever had it has removed it.
        if file.metadata()?.nlink() > 0 {
            return Ok(file);
        }
    }
}

impl Drop for ArrayLock {
    fn drop(&mut self) {
        if let Some((path, _)) = &self.0 {
            // One that stays serves the next process.
            fs::remove_file(path).ok();
        }
    }
}
