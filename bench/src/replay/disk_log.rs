//! `--disk-log`: each device's states as CSV, from which anyone can recompute the joules.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use spindown::Status;

use super::timeline::Listener;
use crate::error::Result;
use crate::output::{create_file, unwritable};

pub struct DiskLog {
    path: PathBuf,
    file: BufWriter<File>,
    /// Each device's name, as a field.
    names: Vec<String>,
    /// After an error nothing more is written, and the replay goes on.
    written: io::Result<()>,
}

/// `text` as a CSV field that a spreadsheet takes for text.
fn field(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    let quote = if text.contains([',', ';', '"', '\t', '\n', '\r']) { "\"" } else { "" };
    format!("{quote}{guard}{}{quote}", text.replace('"', "\"\""))
}

impl DiskLog {
    pub fn create(path: &Path) -> Result<Self> {
        let mut file = BufWriter::with_capacity(1 << 16, create_file(path)?);
        let written = writeln!(file, "start_s,end_s,disk,state");

        Ok(Self { path: path.to_owned(), file, names: Vec::new(), written })
    }

    pub fn close(mut self) -> Result<()> {
        self.written.and_then(|()| self.file.flush()).map_err(|error| unwritable(&self.path, &error))
    }
}

impl Listener for DiskLog {
    fn begin(&mut self, start: &Status) {
        self.names = start.disks.iter().map(|disk| field(&disk.name)).collect();
    }

    fn stretch(&mut self, disk: usize, Range { start, end }: Range<Duration>, state: &str) {
        if self.written.is_ok() {
            self.written = writeln!(
                self.file,
                "{}.{:09},{}.{:09},{},{state}",
                start.as_secs(),
                start.subsec_nanos(),
                end.as_secs(),
                end.subsec_nanos(),
                self.names[disk]
            );
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_stay_text() {
        assert_eq!(["d0", "=1+1", "a,\"b"].map(super::field), ["d0", "'=1+1", "\"a,\"\"b\""]);
    }
}
