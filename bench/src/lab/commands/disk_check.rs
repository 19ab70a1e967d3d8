//! `spindown disk check`: tries a drive's modes, and prints a verdict and a report that names no single drive.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde::Serialize;
use spindown::policies::units::parse_duration;
use spindown_hwpower::{Recording, other_power_managers};

use crate::common::error::{Error, Result};
use crate::common::output::{Output, human_duration};
use crate::common::table::{self, figure, or_dash};
use crate::lab::calibration::{self, Subject};
use crate::lab::checkup::{Finding, Grade, Visit, Walk, Watts, Window, judge};
use crate::lab::drive::DriveArgs;
use crate::lab::interrupt;
use crate::lab::metering::Metering;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A whole disk that nothing else uses. It is only read
    #[arg(value_name = "DEVICE")]
    device: PathBuf,

    /// A meter that measures it, or the whole machine
    #[arg(long, value_name = "M.toml")]
    meter: Option<PathBuf>,

    /// The drive's channel [default: the one named for DEVICE, or the only one]
    #[arg(long, value_name = "NAME", requires = "meter")]
    channel: Option<String>,

    /// How long each state is held. It must outlast the drive's spin-down
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    dwell: Duration,

    /// Rehearse on a plain file, which takes this model's times and keeps its state in DEVICE.state
    #[arg(long, value_name = "MODEL")]
    emulate: Option<String>,

    #[command(flatten)]
    drive: DriveArgs,
}

#[derive(Serialize)]
struct Report {
    verdict: Grade,
    version: &'static str,
    kernel: String,
    model: String,
    /// The command set, or `emulated`.
    method: &'static str,
    dwell_s: f64,
    meter: Option<&'static str>,
    idle_watts: Option<f64>,
    modes: Vec<Mode>,
    warnings: Vec<String>,
    notes: Vec<String>,
}

#[derive(Serialize)]
struct Mode {
    name: String,
    #[serde(flatten)]
    finding: Finding,
    enter_s: Option<f64>,
    wake_s: Option<f64>,
    watts: Option<f64>,
    polled_watts: Option<f64>,
    answers: Vec<&'static str>,
    slowest_answer_s: Option<f64>,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let metering = args.meter.as_ref().map(|path| Metering::open(path, None)).transpose()?;
    let channel = metering.as_ref().map(|it| it.channel(args.channel.as_deref(), &args.device, args.dwell));
    let (channel, meter) = (channel.transpose()?, metering.as_ref().map(Metering::kind));
    let mut subject = calibration::open(&args.device, args.emulate.as_deref(), &args.drive.options())?;

    interrupt::catch()?;
    let origin = Instant::now();
    let running = metering.map(|metering| metering.start(origin)).transpose()?;
    let (idle, visits) = Walk { subject: subject.as_mut(), origin, dwell: args.dwell }.run()?;
    let recording = running.map(|running| running.stop());

    let mut report = Report::new(subject.as_ref(), args.dwell, meter);
    report.add(&idle, &visits, recording.as_ref().zip(channel.as_deref()));
    let serial = subject.probe().map(|probe| probe.serial.clone()).unwrap_or_default();
    report.conceal(&[&args.device.display().to_string(), &serial]);
    output.result(&report, || report.text())?;
    if report.verdict == Grade::Fail {
        Err(Error::failed("the drive did not pass its check"))
    } else {
        Ok(())
    }
}

impl Report {
    fn new(subject: &dyn Subject, dwell: Duration, meter: Option<&'static str>) -> Self {
        let probe = subject.probe();
        Self {
            verdict: Grade::Pass,
            version: env!("CARGO_PKG_VERSION"),
            kernel: std::fs::read_to_string("/proc/sys/kernel/osrelease")
                .unwrap_or_default()
                .trim()
                .to_owned(),
            model: probe.map_or_else(|| subject.name(), |probe| probe.model.clone()),
            method: probe.map_or("emulated", |probe| probe.method.name()),
            dwell_s: dwell.as_secs_f64(),
            meter,
            idle_watts: None,
            modes: Vec::new(),
            warnings: probe
                .map(|probe| [probe.warnings.clone(), other_power_managers()].concat())
                .unwrap_or_default(),
            notes: probe.map(|probe| probe.notes.clone()).unwrap_or_default(),
        }
    }

    /// The meter's own notes are left out: they name its address and its channels, which may hold serial numbers.
    fn add(&mut self, idle: &Window, visits: &[Visit], meter: Option<(&Recording, &str)>) {
        let summary =
            |window: Window| meter.and_then(|(it, channel)| it.summary(window).channel(channel).cloned());
        let watts = |window: &Option<Window>| summary(window.clone()?)?.mean_watts;
        self.idle_watts = watts(&Some(idle.clone()));
        if let Some(whole) = meter.and_then(|(recording, _)| summary(recording.span())) {
            self.warnings.extend(whole.doubts.iter().map(|doubt| format!("the meter: {doubt}")));
            if whole.missing > 0 {
                self.warnings
                    .push(format!("the meter missed {} samples; `spindown meter` says why", whole.missing));
            }
        }
        let seconds = |time: Option<Duration>| time.map(|time| time.as_secs_f64());
        for visit in visits {
            let (quiet, polled) = (watts(&visit.quiet), watts(&visit.polled));
            let metered = self.idle_watts.zip(quiet).zip(polled).map(|((idle, quiet), polled)| Watts {
                idle,
                quiet,
                polled,
            });
            self.modes.push(Mode {
                name: visit.mode.clone(),
                finding: judge(visit, metered),
                enter_s: seconds(visit.enter),
                wake_s: seconds(visit.wake),
                watts: quiet,
                polled_watts: polled,
                answers: visit.answers.iter().map(|answer| answer.state.name()).collect(),
                slowest_answer_s: seconds(visit.answers.iter().map(|answer| answer.took).max()),
            });
        }
        if visits.is_empty() {
            self.warnings.push("the drive offers no low-power mode; try another --method".to_owned());
        }
        let worst = self.modes.iter().map(|mode| mode.finding.grade).max().unwrap_or(Grade::Fail);
        self.verdict = worst.max(if self.warnings.is_empty() { Grade::Pass } else { Grade::Caution });
    }

    /// Errors name the drive by its path, which under /dev/disk/by-id holds its serial number.
    fn conceal(&mut self, names: &[&str]) {
        let reasons = self.modes.iter_mut().map(|mode| &mut mode.finding.reason);
        for text in reasons.chain(&mut self.warnings).chain(&mut self.notes).chain([&mut self.model]) {
            // A shorter name identifies nothing, and would be found in other words.
            for name in names.iter().filter(|name| name.len() >= 4) {
                *text = text.replace(name, "DEVICE");
            }
        }
    }

    fn text(&self) -> String {
        let time = |seconds: Option<f64>| or_dash(seconds, |it| human_duration(Duration::from_secs_f64(it)));
        let meter = self.meter.map_or("none".to_owned(), |kind| {
            format!("{kind}, {} W at idle", or_dash(self.idle_watts, figure))
        });
        let head = [
            table::row(&["spindown", &format!("{} on Linux {}", self.version, self.kernel)]),
            table::row(&["model", &self.model]),
            table::row(&["method", self.method]),
            table::row(&["dwell", &time(Some(self.dwell_s))]),
            table::row(&["meter", &meter]),
        ];
        let mut figures = vec![table::row(&[
            "mode",
            "answers",
            "enter",
            "slowest answer",
            "wake",
            "metered W",
            "polled W",
        ])];
        let mut findings = Vec::new();
        for mode in &self.modes {
            let mut answers = mode.answers.clone();
            answers.dedup();
            let times = [mode.enter_s, mode.slowest_answer_s, mode.wake_s].map(time);
            let watts = [mode.watts, mode.polled_watts].map(|watts| or_dash(watts, figure));
            figures.push([&[mode.name.clone(), answers.join(", ")][..], &times, &watts].concat());
            let grade = ["pass", "caution", "fail"][mode.finding.grade as usize];
            findings.push(table::row(&[grade, &format!("{}: {}", mode.name, mode.finding.reason)]));
        }
        findings.extend(self.warnings.iter().map(|warning| table::row(&["warning", warning])));
        findings.extend(self.notes.iter().map(|note| table::row(&["note", note])));
        findings.push(table::row(&["verdict", match self.verdict {
            Grade::Pass => "pass: Spindown can manage this drive's power",
            Grade::Caution => "caution: Spindown can manage this drive's power, with the doubts above",
            Grade::Fail => "fail: mend what is named above, or attach this report to a bug; it holds no serial number",
        }]));
        [table::render(&head, 2), table::render(&figures, 2), table::render(&findings, 2)].join("\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_is_reported_without_the_drives_path_or_serial_number() {
        let file = tempfile::tempdir().unwrap();
        let (image, path) = (file.path().join("image"), "/dev/disk/by-id/wwn-0x5000c500a1b2c3d4");
        std::fs::write(&image, "").unwrap();
        let model = spindown_tests::rig::EMULATED_MODEL;
        let subject = calibration::open(&image, Some(model), &Default::default()).unwrap();
        let mut report = Report::new(subject.as_ref(), Duration::ZERO, None);
        let failure = Some(format!("{path}: ZR5A7QPN no longer answers"));
        report.add(
            &Window::default(),
            &[Visit { mode: "standby".to_owned(), failure, ..Visit::default() }],
            None,
        );
        report.conceal(&[path, "ZR5A7QPN", ""]);
        assert_eq!(report.verdict, Grade::Fail);
        assert!(report.text().contains("standby: DEVICE: DEVICE no longer answers"), "{}", report.text());
    }
}
