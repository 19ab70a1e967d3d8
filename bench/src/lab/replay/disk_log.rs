//! `--disk-log`: each device's states as CSV, from which anyone can recompute the joules.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use spindown::Status;

use super::csv_log::{CsvLog, seconds};
use super::timeline::Listener;
use crate::common::error::Result;

pub struct DiskLog {
    csv: CsvLog,
    /// Each device's name, as a field.
    names: Vec<String>,
}

/// `text` as a CSV field that a spreadsheet takes for text.
fn field(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("{guard}{text}")
}

impl DiskLog {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self { csv: CsvLog::create(path)?, names: Vec::new() })
    }

    pub fn close(self) -> Result<()> {
        self.csv.close()
    }
}

impl Listener for DiskLog {
    fn begin(&mut self, start: &Status) {
        self.names = start.disks.iter().map(|disk| field(&disk.name)).collect();
        self.csv.begin(&["start_s", "end_s", "disk", "state"]);
    }

    fn stretch(&mut self, disk: usize, time: Range<Duration>, state: &str) {
        self.csv.row(&[&seconds(time.start), &seconds(time.end), &self.names[disk], state]);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_stay_text() {
        assert_eq!(["d0", "=1+1"].map(super::field), ["d0", "'=1+1"]);
    }
}
