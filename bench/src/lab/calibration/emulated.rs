//! A stand-in for a drive. It takes a model's times, and tells a mock meter its state through a file.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use spindown::policies::{DiskModel, Mechanics};
use spindown_hwpower::{PowerState, Probe};

use super::Subject;
use crate::common::error::{Error, Result};
use crate::common::report_file::ReportFile;

const BYTES: u64 = 1 << 40;

pub struct Emulated {
    model: DiskModel,
    /// Holds `active`, `idle`, a mode's name, `enter:MODE` or `wake:MODE`.
    state_file: File,
    report: ReportFile,
    mode: Option<usize>,
}

impl Emulated {
    pub fn open(path: &Path, model: DiskModel) -> Result<Self> {
        if !path.is_file() {
            return Err(Error::in_file(path.display(), "--emulate needs a plain file"));
        }
        if !matches!(model.mechanics, Mechanics::Rotating { .. }) {
            return Err(Error::input("--emulate: the model is solid state, and has no modes to measure"));
        }
        let report = ReportFile::open(&path.with_added_extension("state"))?;
        let state_file = report.begin().map_err(|cause| report.error(&cause))?;
        let drive = Self { model, state_file, report, mode: None };
        drive.show("idle").map(|()| drive)
    }

    /// One padded line, written in place: a rename can wait for the filesystem, which would distort the times.
    fn show(&self, state: &str) -> Result<()> {
        let written = self.state_file.write_all_at(format!("{state:<63}\n").as_bytes(), 0);
        written.map_err(|error| self.report.error(&error))
    }

    fn change(&self, during: &str, time: Duration, after: &str) -> Result<()> {
        let end = Instant::now() + time;
        self.show(during)?;
        sleep_until(end);
        self.show(after)
    }
}

fn sleep_until(end: Instant) {
    thread::sleep(end.saturating_duration_since(Instant::now()));
}

impl Subject for Emulated {
    fn name(&self) -> String {
        format!("emulated-{}", self.model.name)
    }

    fn probe(&self) -> Option<&Probe> {
        None
    }

    fn rpm(&self) -> Option<f64> {
        if let Mechanics::Rotating { rpm, .. } = self.model.mechanics { Some(rpm) } else { None }
    }

    fn bytes(&self) -> u64 {
        BYTES
    }

    fn modes(&self) -> Vec<String> {
        self.model.modes.iter().map(|mode| mode.name.clone()).collect()
    }

    fn read(&mut self, length: usize, offsets: &mut dyn Iterator<Item = u64>) -> Result<u32> {
        let transfer = Duration::from_secs_f64(length as f64 / self.model.bytes_per_s);
        // Each read ends on the drive's own schedule, so a sleep that overruns does not slow the drive.
        let (mut end, mut head, mut count) = (Instant::now(), BYTES / 2, 0);
        self.show("active")?;
        for offset in offsets {
            let seeks = head != offset;
            end += transfer + if seeks { self.model.access_time() } else { Duration::ZERO };
            sleep_until(end);
            (head, count) = (offset + length as u64, count + 1);
        }
        self.show("idle").map(|()| count)
    }

    fn enter(&mut self, mode: usize) -> Result<()> {
        self.mode = Some(mode);
        let mode = &self.model.modes[mode];
        self.change(&format!("enter:{}", mode.name), mode.enter, &mode.name)
    }

    fn confirm(&mut self, _: Option<usize>) -> Result<()> {
        Ok(())
    }

    fn state(&mut self) -> Result<PowerState> {
        let named =
            |mode: usize| PowerState::from_name(&self.model.modes[mode].name).unwrap_or(PowerState::Unknown);
        Ok(self.mode.map_or(PowerState::Active, named))
    }

    fn wake(&mut self) -> Result<()> {
        let Some(mode) = self.mode.take().map(|mode| &self.model.modes[mode]) else { return Ok(()) };
        self.change(&format!("wake:{}", mode.name), mode.wake, "idle")
    }
}
