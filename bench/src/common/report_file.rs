//! The files that a command writes: reports, logs and pages.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::common::error::{Error, Result};

/// It is opened before the work, so that a wrong path costs no time, and emptied only when there is something
/// to put in it, so that a refused command costs no earlier report.
pub struct ReportFile {
    path: PathBuf,
    file: File,
}

impl ReportFile {
    pub fn open(path: &Path) -> Result<Self> {
        if path.metadata().is_ok_and(|file| file.file_type().is_block_device()) {
            return Err(Error::in_file(path.display(), "it is a disk, and a report goes in a file"));
        }
        match File::options().write(true).create(true).truncate(false).open(path) {
            Ok(file) => Ok(Self { path: path.to_owned(), file }),
            Err(error) => Err(Error::in_file(path.display(), format_args!("cannot create it: {error}"))),
        }
    }

    /// Empties the file, unless it is a pipe or the like, and gives a handle to write it with.
    pub fn begin(&self) -> io::Result<File> {
        if self.file.metadata()?.is_file() {
            self.file.set_len(0)?;
        }
        self.file.try_clone()
    }

    pub fn error(&self, cause: &io::Error) -> Error {
        Error::failed(format_args!("{}: cannot write to it: {cause}", self.path.display()))
    }

    pub fn write(&self, contents: impl FnOnce(File) -> io::Result<()>) -> Result<()> {
        self.begin().and_then(contents).map_err(|cause| self.error(&cause))
    }
}

/// Refuses to write a report over one of `inputs`, under any of its names.
pub fn keep_apart<'a>(
    reports: impl IntoIterator<Item = &'a PathBuf>,
    inputs: impl IntoIterator<Item = &'a PathBuf>,
) -> Result<()> {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let inputs = Vec::from_iter(inputs.into_iter().filter_map(|path| identity(path)));
    match reports.into_iter().find(|path| identity(path).is_some_and(|file| inputs.contains(&file))) {
        Some(path) => {
            Err(Error::in_file(path.display(), "it is a member or an input; write to another file"))
        }
        None => Ok(()),
    }
}
