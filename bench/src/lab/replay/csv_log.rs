//! A CSV file that grows while a replay runs. After an error nothing more is written, and the replay goes on.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use crate::common::error::Result;
use crate::common::report_file::ReportFile;

pub(super) struct CsvLog {
    file: ReportFile,
    /// There once the replay has begun.
    writer: Option<io::Result<csv::Writer<File>>>,
}

impl CsvLog {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self { file: ReportFile::open(path)?, writer: None })
    }

    pub fn begin(&mut self, header: &[&str]) {
        self.writer = Some(self.file.begin().map(csv::Writer::from_writer));
        self.row(header);
    }

    pub fn row(&mut self, fields: &[&str]) {
        if let Some(Ok(writer)) = &mut self.writer
            && let Err(error) = writer.write_record(fields)
        {
            self.writer = Some(Err(error.into()));
        }
    }

    pub fn close(self) -> Result<()> {
        let flushed = self.writer.map_or(Ok(()), |writer| writer?.flush());
        flushed.map_err(|cause| self.file.error(&cause))
    }
}

/// `time` in seconds, exact to the nanosecond.
pub(super) fn seconds(time: Duration) -> String {
    format!("{}.{:09}", time.as_secs(), time.subsec_nanos())
}
