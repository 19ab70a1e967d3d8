//! A recorded file on disk.

use std::path::PathBuf;
use std::time::SystemTime;

use super::clock::Timing;
use super::lines::Fault;
use super::sheet::Sheet;
use crate::meter::MeterError;

const MAX_FILE_BYTES: u64 = 256 << 20;

/// A file's length, and when it was last written.
pub type Version = Option<(u64, SystemTime)>;

pub struct Source {
    pub path: PathBuf,
    pub timing: Timing,
}

impl Source {
    pub fn version(&self) -> Version {
        self.path.metadata().and_then(|metadata| Ok((metadata.len(), metadata.modified()?))).ok()
    }

    /// If the file `is_growing`, its writer may be in the middle of the last line.
    pub fn read(&self, is_growing: bool) -> Result<Sheet, MeterError> {
        let text = spindown_text::read(&self.path, MAX_FILE_BYTES)
            .map_err(|error| MeterError::in_file(self.path.display(), &error))?;
        // Joined files have later byte-order marks, and DOS tools close a file with Ctrl-Z.
        let mut text = text.replace("\r\n", "\n").replace('\r', "\n");
        text.retain(|letter| !matches!(letter, '\u{feff}' | '\u{200b}' | '\x1a'));
        if is_growing {
            text.truncate(text.rfind('\n').map_or(0, |end| end + 1));
        }
        Sheet::parse(&text, &self.timing).map_err(|fault| self.error(fault))
    }

    pub fn error(&self, (line, cause): Fault) -> MeterError {
        MeterError::file(self.path.display(), line, cause)
    }
}
