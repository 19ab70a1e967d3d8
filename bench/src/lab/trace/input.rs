//! Finds a trace's files and makes each readable many times over, from any thread.
//!
//! A file is opened once and read up to the length it had then, so a capture that is still growing, or is
//! renamed, plays as it was checked.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use indicatif::ProgressBar;

use super::archive;
use crate::common::error::{Error, Result};
use crate::lab::text::{self, Bytes};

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
    fn open(path: &Path) -> Result<Arc<Self>> {
        let name = text::display_name(path);
        let unreadable = |error| text::unreadable(&name, &error);
        let spool = |pipe: Box<dyn Read + Send>| {
            let file = tempfile::tempfile().map_err(|error| unreadable(no_spool(error)))?;
            Ok::<_, Error>((file, Supply { length: 0, pipe: Some(pipe) }))
        };
        let (file, supply) = if text::is_standard_input(path) {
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

/// Files that belong together: a single one, those that blktrace wrote for one device, or an archive's.
pub struct Files {
    pub name: String,
    pub inputs: Vec<Arc<Input>>,
    /// Some of them may be no traces, and the rest may be of several formats.
    pub is_archive: bool,
}

/// Opens the traces that `paths` name. A capture is opened once, however many of its files are named.
pub fn open_all(paths: &[PathBuf]) -> Result<Vec<Files>> {
    if paths.iter().filter(|path| text::is_standard_input(path)).count() > 1 {
        return Err(Error::input("standard input (`-`) can be given only once"));
    }
    let mut traces = Vec::new();
    let mut opened = HashSet::new();
    for path in paths {
        let members = per_cpu_files(path);
        if members.is_empty() && path.is_dir() {
            return Err(Error::in_file(
                path.display(),
                "this is a folder with no blktrace files; name a trace",
            ));
        } else if members.is_empty() {
            let (name, input) = (text::display_name(path), Input::open(path)?);
            traces.push(match archive::unpack(&input)? {
                Some(inputs) => Files { name, inputs, is_archive: true },
                None => Files { name, inputs: vec![input], is_archive: false },
            });
        }
        for capture in members.chunk_by(|one, next| one.device == next.device) {
            let first = &capture[0];
            if !opened.insert((
                first.path.parent().map(Path::canonicalize).and_then(io::Result::ok),
                first.device.clone(),
            )) {
                continue;
            }
            let name = match capture {
                [only] => only.path.clone(),
                _ => first.path.with_file_name(format!("{}.blktrace.*", first.device)),
            };
            let inputs = capture.iter().map(|member| Input::open(&member.path)).collect::<Result<_>>()?;
            traces.push(Files { name: name.display().to_string(), inputs, is_archive: false });
        }
    }
    Ok(traces)
}

/// A file named `DEVICE.blktrace.CPU`, perhaps compressed since.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PerCpuFile {
    device: String,
    cpu: u32,
    path: PathBuf,
}

impl PerCpuFile {
    fn parse(path: &Path) -> Option<Self> {
        let (device, rest) = path.file_name()?.to_str()?.rsplit_once(".blktrace.")?;
        let bare = [".gz", ".zst", ".xz", ".bz2"].iter().find_map(|suffix| rest.strip_suffix(suffix));
        let cpu = bare.unwrap_or(rest).parse().ok()?;
        Some(Self { device: device.to_owned(), cpu, path: path.to_owned() })
    }
}

/// The per-CPU files that `path` stands for, by being one of them, their folder, or their common stem.
fn per_cpu_files(path: &Path) -> Vec<PerCpuFile> {
    let named = PerCpuFile::parse(path).filter(|_| path.is_file());
    let device = match &named {
        _ if text::is_standard_input(path) => return Vec::new(),
        Some(file) => Some(file.device.clone()),
        None if path.is_dir() => None,
        None if path.exists() => return Vec::new(),
        None => Some(path.file_name().unwrap_or_default().to_string_lossy().into_owned()),
    };
    let folder = if device.is_some() { path.parent().unwrap_or(path) } else { path };
    let mut files: Vec<_> = fs::read_dir(Path::new(".").join(folder))
        .into_iter()
        .flatten()
        .filter_map(|entry| PerCpuFile::parse(&folder.join(entry.ok()?.file_name())))
        .filter(|file| device.as_ref().is_none_or(|device| *device == file.device))
        .collect();
    files.sort();
    // A file may lie beside its own compressed copy.
    files.dedup_by(|copy, file| (&copy.device, copy.cpu) == (&file.device, file.cpu));
    files
}
