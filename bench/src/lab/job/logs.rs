//! fio's bandwidth, IOPS and latency logs, and `write_iolog`. They are written as the run goes.

use std::collections::HashMap;
use std::fmt::Arguments;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};

use super::parse::options;
use super::parse::value::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use super::plan::Definition;
use super::workload::{Direction, Transfer};
use crate::common::error::{Error, Result};

const IOLOG_HEADER: &str = "fio version 3 iolog";
/// What an iolog calls the volume.
const IOLOG_FILE: &str = "volume";

/// The run's open logs. Jobs that name one path share it.
#[derive(Debug, Default)]
pub struct LogFiles {
    files: Vec<(String, BufWriter<File>)>,
    numbers: HashMap<String, usize>,
    iologs: Vec<usize>,
    /// A failure is kept for the end, since the run's results are still worth having.
    failure: Option<Error>,
}

impl LogFiles {
    /// Creates a log. The path comes from a job, so it must not lead to a device.
    fn open(&mut self, path: String) -> io::Result<usize> {
        if let Some(number) = self.numbers.get(&path) {
            return Ok(*number);
        }
        if fs::metadata(&path).is_ok_and(|metadata| !metadata.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        self.files.push((path.clone(), BufWriter::new(File::create(&path)?)));
        self.numbers.insert(path, self.files.len() - 1);
        Ok(self.files.len() - 1)
    }

    /// Unlike the other logs, an iolog has no suffix of ours, so its path could be any file of the user's.
    fn open_iolog(&mut self, path: &str) -> io::Result<usize> {
        if !self.numbers.contains_key(path)
            && fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() > 0)
        {
            let mut head = Vec::new();
            File::open(path)?.take(64).read_to_end(&mut head)?;
            if !head.starts_with(b"fio version") {
                return Err(io::Error::other("it exists and is not an iolog"));
            }
        }
        let number = self.open(path.to_owned())?;
        if !self.iologs.contains(&number) {
            self.iologs.push(number);
            self.write(number, format_args!("{IOLOG_HEADER}\n0 {IOLOG_FILE} add\n0 {IOLOG_FILE} open"));
        }
        Ok(number)
    }

    fn write(&mut self, number: usize, line: Arguments<'_>) {
        let outcome = writeln!(self.files[number].1, "{line}");
        self.remember(number, outcome);
    }

    fn remember(&mut self, number: usize, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            self.failure
                .get_or_insert(Error::failed(format_args!("cannot write {}: {error}", self.files[number].0)));
        }
    }

    /// Ends the logs at `time`, and returns the first failure to write one.
    pub fn close(mut self, time: Nanos) -> Option<Error> {
        for number in 0..self.files.len() {
            if self.iologs.contains(&number) {
                self.write(number, format_args!("{} {IOLOG_FILE} close", time / MICROSECOND));
            }
            let outcome = self.files[number].1.flush();
            self.remember(number, outcome);
        }
        self.failure
    }
}

/// One direction's completions within a window of `log_avg_msec`.
#[derive(Debug, Clone, Copy, Default)]
struct Window {
    end: Nanos,
    requests: u64,
    bytes: u64,
    latency_sum: Nanos,
    latency_max: Nanos,
}

/// One job's logs. Times are counted from the start of its measurement.
#[derive(Debug)]
pub struct Logger<'a> {
    options: &'a options::Logs,
    /// The files for bandwidth, IOPS, completion latency and total latency.
    series: [Option<usize>; 4],
    iolog: Option<usize>,
    windows: [Window; 3],
}

impl<'a> Logger<'a> {
    /// Creates the logs of the job with this `number`, counted from 1, if it has any.
    pub fn open(job: &'a Definition, number: usize, files: &mut LogFiles) -> Result<Option<Self>> {
        let options = &job.options.logs;
        let refused = |path: &str, error| job.error(format_args!("cannot create the log {path}: {error}"));
        let mut open = |prefix: &Option<String>, kind| {
            let Some(prefix) = prefix else { return Ok(None) };
            let prefix = if prefix.is_empty() { &job.name } else { prefix };
            let path = if options.shared {
                format!("{prefix}_{kind}.log")
            } else {
                format!("{prefix}_{kind}.{number}.log")
            };
            files.open(path.clone()).map(Some).map_err(|error| refused(&path, error))
        };
        let series = [
            open(&options.bandwidth, "bw")?,
            open(&options.iops, "iops")?,
            open(&options.latency, "clat")?,
            open(&options.latency, "lat")?,
        ];
        let iolog = options
            .requests
            .as_ref()
            .map(|path| files.open_iolog(path).map_err(|error| refused(path, error)));
        let logger = Self { options, series, iolog: iolog.transpose()?, windows: Default::default() };
        Ok((series != [None; 4] || logger.iolog.is_some()).then_some(logger))
    }

    /// Records a request as it is issued, at a time counted from the run's start. `None` is a flush.
    pub fn issued(&self, time: Nanos, transfer: Option<Transfer>, files: &mut LogFiles) {
        if let Some(number) = self.iolog {
            let (action, offset, len) =
                transfer.map_or(("sync", 0, 0), |it| (it.direction.name(), it.offset, it.len));
            files.write(number, format_args!("{} {IOLOG_FILE} {action} {offset} {len}", time / MICROSECOND));
        }
    }

    pub fn completed(&mut self, time: Nanos, transfer: Transfer, latency: Nanos, files: &mut LogFiles) {
        let period = self.options.window;
        if period == 0 {
            let values = [per_second(transfer.len, latency) / 1024, 1, latency, latency];
            return self.write_rows(time, values, transfer, files);
        }
        let index = transfer.direction as usize;
        if time > self.windows[index].end || self.windows[index].requests == 0 {
            self.close_windows(time, files);
            self.windows[index].end = time.max(1).next_multiple_of(period);
        }
        let window = &mut self.windows[index];
        window.requests += 1;
        window.bytes = window.bytes.saturating_add(transfer.len);
        window.latency_sum = window.latency_sum.saturating_add(latency);
        window.latency_max = window.latency_max.max(latency);
    }

    /// Writes the windows that ended before `time`.
    fn close_windows(&mut self, time: Nanos, files: &mut LogFiles) {
        for direction in Direction::ALL {
            let end = self.windows[direction as usize].end;
            if end < time {
                self.close_window(direction, end, files);
            }
        }
    }

    /// Writes what is left when the job ends at `time`.
    pub fn finish(&mut self, time: Nanos, files: &mut LogFiles) {
        self.close_windows(time, files);
        for direction in Direction::ALL {
            // A rate over a sliver of a window would be an outlier, unless there is no other row.
            let missing = self.windows[direction as usize].end.saturating_sub(time);
            if missing <= self.options.window / 2 || time < self.options.window {
                self.close_window(direction, time, files);
            }
        }
    }

    fn close_window(&mut self, direction: Direction, time: Nanos, files: &mut LogFiles) {
        let window = std::mem::take(&mut self.windows[direction as usize]);
        let Some(mean) = window.latency_sum.checked_div(window.requests) else { return };
        let span = self.options.window - (window.end - time);
        let latency = if self.options.window_maximum { window.latency_max } else { mean };
        let values =
            [per_second(window.bytes, span) / 1024, per_second(window.requests, span), latency, latency];
        self.write_rows(time, values, Transfer { direction, offset: 0, len: 0 }, files);
    }

    fn write_rows(&self, time: Nanos, values: [u64; 4], transfer: Transfer, files: &mut LogFiles) {
        let (time, direction, Transfer { offset, len, .. }) =
            (time / MILLISECOND, transfer.direction as u8, transfer);
        for (number, value) in self.series.iter().zip(values) {
            match *number {
                Some(number) if self.options.offsets => {
                    files.write(number, format_args!("{time}, {value}, {direction}, {len}, {offset}, 0"));
                }
                Some(number) => files.write(number, format_args!("{time}, {value}, {direction}, {len}, 0")),
                None => {}
            }
        }
    }
}

fn per_second(amount: u64, span: Nanos) -> u64 {
    (amount as f64 * SECOND as f64 / span.max(1) as f64).round() as u64
}
