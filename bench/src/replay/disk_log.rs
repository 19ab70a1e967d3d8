//! `--disk-log`: each device's states as CSV, from which anyone can recompute the joules.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use spindown::Status;

use super::timeline::Listener;
use crate::error::Result;
use crate::report_file::ReportFile;

pub struct DiskLog {
    file: ReportFile,
    /// Each device's name, as a field.
    names: Vec<String>,
    /// There once the replay has begun. After an error nothing more is written, and the replay goes on.
    writer: Option<io::Result<BufWriter<File>>>,
}

/// `text` as a CSV field that a spreadsheet takes for text.
fn field(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    let quote = if text.contains([',', ';', '"', '\t', '\n', '\r']) { "\"" } else { "" };
    format!("{quote}{guard}{}{quote}", text.replace('"', "\"\""))
}

impl DiskLog {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self { file: ReportFile::open(path)?, names: Vec::new(), writer: None })
    }

    pub fn close(self) -> Result<()> {
        let flushed = self.writer.map_or(Ok(()), |writer| writer?.flush());
        flushed.map_err(|cause| self.file.error(&cause))
    }
}

impl Listener for DiskLog {
    fn begin(&mut self, start: &Status) {
        self.names = start.disks.iter().map(|disk| field(&disk.name)).collect();
        self.writer = Some(self.file.begin().and_then(|mut file| {
            writeln!(file, "start_s,end_s,disk,state").map(|()| BufWriter::with_capacity(1 << 16, file))
        }));
    }

    fn stretch(&mut self, disk: usize, time: Range<Duration>, state: &str) {
        let Some(Ok(writer)) = &mut self.writer else { return };
        let [(start, start_ns), (end, end_ns)] =
            [time.start, time.end].map(|at| (at.as_secs(), at.subsec_nanos()));
        if let Err(error) =
            writeln!(writer, "{start}.{start_ns:09},{end}.{end_ns:09},{},{state}", self.names[disk])
        {
            self.writer = Some(Err(error));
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
