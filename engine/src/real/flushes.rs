//! Flushing a drive ourselves, where Linux does not.
//!
//! Linux takes a disk that does not report a write cache for one that has none, and drops its flushes and its FUA.
//! Many USB bridges report none, although the drive behind them has one.

use std::fs::File;
use std::io::{self, IoSlice};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use spindown_hwpower::Drive;

use super::device::Device;
use super::member::Opened;
use super::power::drive_options;
use crate::config::PowerConfig;

struct Flushed {
    file: Arc<File>,
    drive: Mutex<Drive>,
}

impl Device for Flushed {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_bytes(&self, offset: u64, bytes: &mut [u8]) -> io::Result<usize> {
        self.file.read_bytes(offset, bytes)
    }

    fn write_parts(&self, offset: u64, parts: &[IoSlice<'_>], fua: bool) -> io::Result<usize> {
        let written = self.file.write_parts(offset, parts, false)?;
        if fua {
            // An error of this kind drops the member, as any failed flush must.
            self.flush_cache().map_err(|error| io::Error::new(io::ErrorKind::NotConnected, error))?;
        }
        Ok(written)
    }

    fn flush_cache(&self) -> io::Result<()> {
        self.file.flush_cache()?;
        self.drive.lock().flush_directly().map_err(io::Error::other)
    }
}

impl Opened {
    /// Sees to it that flushes reach the drive at `path`, or else notes that they may not.
    pub fn with_true_flushes(mut self, path: &Path, power: PowerConfig) -> Self {
        let (Some(file), name) = (self.file.clone(), &self.name) else { return self };
        match Drive::open_if_unflushed(path, &drive_options(power)) {
            Ok(None) => {}
            Ok(Some(drive)) => {
                self.note =
                    Some(format!("{name}: Linux drops its flushes, so they are sent to the drive directly"));
                (self.device, self.suits_a_ring) =
                    (Arc::new(Flushed { file, drive: Mutex::new(drive) }), false);
            }
            Err(error) => {
                self.note = Some(format!(
                    "{name}: Linux drops its flushes, and they cannot be sent directly ({}). If the drive has a write \
                     cache, a power cut can lose flushed writes: turn it off with `hdparm -W0`, or connect the drive \
                     another way",
                    error.kind
                ));
            }
        }
        self
    }
}
