//! Finds the files of each trace that the command line names.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::archive;
use super::input::Input;
use crate::common::error::{Error, Result};
use crate::lab::bytes;

/// Files that belong together: a single one, those that blktrace wrote for one device, or an archive's.
pub struct Files {
    pub name: String,
    pub inputs: Vec<Arc<Input>>,
    /// Some of them may be no traces, and the rest may be of several formats.
    pub is_archive: bool,
}

/// Opens the traces that `paths` name. A capture is opened once, however many of its files are named.
pub fn open_all(paths: &[PathBuf]) -> Result<Vec<Files>> {
    if paths.iter().filter(|path| bytes::is_standard_input(path)).count() > 1 {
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
            let (name, input) = (bytes::display_name(path), Input::open(path)?);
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
        _ if bytes::is_standard_input(path) => return Vec::new(),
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
