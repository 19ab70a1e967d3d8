//! `--request-log`: each request's latency as CSV, for figures about one part of a trace.

use std::path::Path;
use std::time::Duration;

use super::csv_log::{CsvLog, seconds};
use super::script::Step;
use crate::common::error::Result;
use crate::lab::trace::Kind;

pub struct RequestLog(CsvLog);

impl RequestLog {
    pub fn create(path: &Path) -> Result<Self> {
        CsvLog::create(path).map(Self)
    }

    pub(super) fn begin(&mut self) {
        self.0.begin(&["time_s", "latency_s", "op", "bytes", "stalled"]);
    }

    /// `step` is a read or a write.
    pub(super) fn answered(&mut self, step: &Step, latency: Duration, stalled: bool) {
        let (time, latency) = (seconds(step.time), seconds(latency));
        let op = if step.kind == Kind::Read { "read" } else { "write" };
        self.0.row(&[&time, &latency, op, &step.length.to_string(), if stalled { "1" } else { "0" }]);
    }

    pub fn close(self) -> Result<()> {
        self.0.close()
    }
}
