//! Makes a trace's file readable many times over, from any thread.
//!
//! A file is opened once and read up to the length it had then, so a capture that is still growing, or is
//! renamed, plays as it was checked.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use indicatif::ProgressBar;

use crate::common::error::{Error, Result};
use crate::lab::bytes::{self, Bytes};

/// One file or a part of one, or a pipe and the copy of what it has given so far.
pub struct Input {
    pub name: String,
    file: Arc<File>,
    start: u64,
    supply: Mutex<Supply>,
}

struct Supply {
    /// How much of the file may be read.
    length: u64,
    /// Copied only as it is read, so that bad input is refused before it fills the disk.
    pipe: Option<Box<dyn Read + Send>>,
}

impl Input {
    pub fn open(path: &Path) -> Result<Arc<Self>> {
        let name = bytes::display_name(path);
        let unreadable = |error| bytes::unreadable(&name, &error);
        let spool = |pipe: Box<dyn Read + Send>| {
            let file = tempfile::tempfile().map_err(|error| unreadable(no_spool(error)))?;
            Ok::<_, Error>((file, Supply { length: 0, pipe: Some(pipe) }))
        };
        let (file, supply) = if bytes::is_standard_input(path) {
            spool(Box::new(io::stdin()))?
        } else {
            let file = File::open(path).map_err(unreadable)?;
            match file.metadata().map_err(unreadable)? {
                metadata if metadata.is_file() => (file, Supply { length: metadata.len(), pipe: None }),
                _ => spool(Box::new(file))?,
            }
        };
        Ok(Arc::new(Self { name, file: Arc::new(file), start: 0, supply: Mutex::new(supply) }))
    }

    /// The `length` bytes at `start` of `file`.
    pub fn within(name: String, file: &Arc<File>, start: u64, length: u64) -> Arc<Self> {
        Arc::new(Self { name, file: file.clone(), start, supply: Mutex::new(Supply { length, pipe: None }) })
    }

    /// Some of its stored bytes, which have been read once.
    pub fn part(&self, name: String, start: u64, length: u64) -> Arc<Self> {
        Self::within(name, &self.file, self.start + start, length)
    }

    /// The stored size; for a pipe, what has come so far.
    pub fn length(&self) -> u64 {
        self.supply.lock().unwrap_or_else(PoisonError::into_inner).length
    }

    /// The content from its start. `progress` advances by the stored bytes that are read.
    pub fn bytes(self: &Arc<Self>, progress: &ProgressBar) -> Result<Bytes> {
        Bytes::new(&self.name, Cursor { input: Arc::clone(self), position: 0, progress: progress.clone() })
    }

    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        let mut supply = self.supply.lock().unwrap_or_else(PoisonError::into_inner);
        let stored = supply.length - position;
        if let Some(pipe) = supply.pipe.as_mut().filter(|_| stored == 0 && !buffer.is_empty()) {
            let count = pipe.read(buffer)?;
            (&*self.file).write_all(&buffer[..count]).map_err(no_spool)?;
            supply.length += count as u64;
            supply.pipe.take_if(|_| count == 0);
            return Ok(count);
        }
        drop(supply);
        let count = stored.min(buffer.len() as u64) as usize;
        self.file.read_at(&mut buffer[..count], self.start + position)
    }
}

pub fn no_spool(error: io::Error) -> io::Error {
    let folder = std::env::temp_dir();
    io::Error::other(format!("no copy can be kept in {} ({error}); set TMPDIR", folder.display()))
}

struct Cursor {
    input: Arc<Input>,
    position: u64,
    progress: ProgressBar,
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read_at(buffer, self.position)?;
        self.position += count as u64;
        self.progress.inc(count as u64);
        Ok(count)
    }
}
