//! `--meter`: measured energy, set beside the modelled.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::Serialize;
use spindown_hwpower::{ChannelSummary, MACHINE, Meter, MeterError, MeterFile, Recording, Sampler, Summary};

use crate::common::error::{Error, Result};
use crate::common::figures::ratio;
use crate::common::output::{self, human_duration};
use crate::common::report_file::ReportFile;
use crate::common::table::{figure, percent};
use crate::lab::account::{Disk, UnitCosts, Work};

/// A drive's power in one state is the mean of at least this many of the meter's intervals.
const LEAST_SAMPLES: u32 = 8;

#[derive(Debug, clap::Args)]
pub struct MeterArgs {
    /// Add the energy that this meter measures
    #[arg(long, value_name = "M.toml", conflicts_with = "sim")]
    meter: Option<PathBuf>,

    /// Write the meter's samples as CSV
    #[arg(long, value_name = "FILE", requires = "meter")]
    meter_log: Option<PathBuf>,
}

impl MeterArgs {
    pub fn file(&self) -> Option<&PathBuf> {
        self.meter.as_ref()
    }

    pub fn log(&self) -> Option<&PathBuf> {
        self.meter_log.as_ref()
    }

    pub fn open(&self) -> Result<Option<Metering>> {
        self.meter.as_ref().map(|path| Metering::open(path, self.meter_log.as_deref())).transpose()
    }
}

impl From<MeterError> for Error {
    fn from(error: MeterError) -> Self {
        if matches!(error, MeterError::File { .. }) { Self::input(error) } else { Self::failed(error) }
    }
}

/// A meter that is ready to be sampled, and the file for its samples.
pub struct Metering {
    path: PathBuf,
    kind: &'static str,
    meter: Box<dyn Meter>,
    log: Option<ReportFile>,
}

pub struct Running {
    pub sampler: Sampler,
    log: Option<ReportFile>,
}

impl Metering {
    pub fn open(path: &Path, log: Option<&Path>) -> Result<Self> {
        let file = MeterFile::load(path)?;
        let meter = file.open()?;
        let log = log.map(ReportFile::open).transpose()?;
        Ok(Self { path: path.to_owned(), kind: file.kind(), meter, log })
    }

    pub fn kind(&self) -> &'static str {
        self.kind
    }

    /// The channel that measures one drive, if it is quick enough for states that are held for `dwell`.
    pub fn channel(&self, wanted: Option<&str>, device: &Path, dwell: Duration) -> Result<String> {
        let setup = self.meter.setup();
        let mut names = Vec::from_iter(setup.inputs.iter().map(|input| input.channel.as_str()));
        names.sort_by_key(|name| name.to_ascii_lowercase());
        names.dedup_by(|a, b| a.eq_ignore_ascii_case(b));
        let found = match (wanted, names.as_slice()) {
            (Some(wanted), _) => names.iter().find(|name| name.eq_ignore_ascii_case(wanted)),
            (None, [only]) => Some(only),
            (None, _) => names.iter().find(|name| measures(name, device)),
        };
        let Some(name) = found else {
            return Err(Error::in_file(
                self.path.display(),
                format_args!("pick the drive's --channel from {}", names.join(", ")),
            ));
        };
        let own = setup.inputs.iter().filter(|input| input.channel.eq_ignore_ascii_case(name));
        let mean = own.filter_map(|input| input.averaged_over).max().unwrap_or_default();
        for (least, why) in [
            (setup.interval.saturating_mul(LEAST_SAMPLES), format!("for {LEAST_SAMPLES} samples")),
            (mean.saturating_mul(2), format!("as its readings are means over {}", human_duration(mean))),
        ] {
            if dwell < least {
                return Err(Error::input(format_args!(
                    "--dwell: this meter needs {} {why}",
                    human_duration(least)
                )));
            }
        }
        Ok((*name).to_owned())
    }

    pub fn start(self, origin: Instant) -> Result<Running> {
        Ok(Running { sampler: Sampler::start(self.meter, origin)?, log: self.log })
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Metered {
    /// The `machine` channel's, or else the sum of all channels.
    joules: f64,
    /// Whether every channel covers all of the time. If not, `joules` leaves out the gaps.
    complete: bool,
    /// Modelled over metered joules, less one, for the disks whose channels are complete.
    model_error: Option<f64>,
    #[serde(flatten)]
    unit_costs: Option<UnitCosts>,
    #[serde(flatten)]
    readings: Readings,
}

/// What a meter gave in some window.
#[derive(Debug, Clone, Serialize)]
pub struct Readings {
    pub channels: Vec<Channel>,
    reconnects: usize,
    notes: Vec<String>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Channel {
    pub name: String,
    pub mean_watts: Option<f64>,
    pub joules: f64,
    pub samples: u64,
    pub missing: u64,
    overloads: u64,
    counter_wraps: u64,
    /// The start and the end of each stretch whose power is unknown, in seconds.
    gaps: Vec<[f64; 2]>,
    doubts: Vec<&'static str>,
}

impl Readings {
    /// What to put after a figure that comes from these readings: nothing, or the reasons to doubt it.
    pub fn caveat(&self) -> String {
        let mut doubts =
            Vec::from_iter(self.channels.iter().flat_map(|channel| channel.doubts.iter().copied()));
        doubts.sort_unstable();
        doubts.dedup();
        if doubts.is_empty() { String::new() } else { format!(" (in doubt: {})", doubts.join(", ")) }
    }

    /// Also tells the user what is missing.
    pub fn of(summary: &Summary) -> Self {
        let channel = |channel: &ChannelSummary| Channel {
            name: channel.name.clone(),
            mean_watts: channel.mean_watts,
            joules: channel.joules,
            samples: channel.samples,
            missing: channel.missing,
            overloads: channel.overloads,
            counter_wraps: channel.counter_wraps,
            gaps: channel.gaps.iter().map(|gap| [gap.start, gap.end].map(|t| t.as_secs_f64())).collect(),
            doubts: channel.doubts.iter().map(|doubt| doubt.name()).collect(),
        };
        let notes = summary.notes();
        notes.iter().for_each(output::note);
        Self {
            channels: summary.channels.iter().map(channel).collect(),
            reconnects: summary.reconnects,
            notes,
        }
    }
}

/// Whether a channel is named for this device: by its path, its file's name, or that without the extension.
fn measures(channel: &str, device: &Path) -> bool {
    let names = [Some(device.as_os_str()), device.file_name(), device.file_stem()];
    names.into_iter().flatten().any(|name| name.eq_ignore_ascii_case(channel))
}

/// A log that cannot be written does not cost the result.
pub fn write_log(log: Option<ReportFile>, recording: &Recording) {
    if let Some(Err(error)) = log.map(|log| log.write(|file| recording.write_csv(file))) {
        output::note(error);
    }
}

impl Running {
    /// Takes the last sample and writes the log.
    pub fn stop(self) -> Recording {
        let recording = self.sampler.stop();
        write_log(self.log, &recording);
        recording
    }

    /// Sums up a `window` of the recording, and gives each of `disks` its channel's share.
    pub fn finish(self, window: Range<Duration>, disks: &mut [Disk], work: Work) -> Metered {
        let summary = self.stop().summary(window);
        let (mut modelled, mut metered) = (0.0, 0.0);
        for channel in summary.channels.iter().filter(|channel| !channel.name.eq_ignore_ascii_case(MACHINE)) {
            let name = &channel.name;
            let mut named = disks.iter_mut().filter(|disk| measures(name, disk.name.as_ref()));
            let (Some(disk), None) = (named.next(), named.next()) else {
                output::note(format_args!(
                    "the meter's channel `{name}` names no single disk that is in use"
                ));
                continue;
            };
            disk.metered_joules = Some(channel.joules);
            if channel.gaps.is_empty() {
                disk.model_error = ratio(disk.joules, channel.joules).map(|ratio| ratio - 1.0);
                (modelled, metered) = (modelled + disk.joules, metered + channel.joules);
            }
        }
        let (joules, complete) = (summary.joules(), summary.is_complete());
        Metered {
            joules,
            complete,
            model_error: ratio(modelled, metered).map(|ratio| ratio - 1.0),
            unit_costs: complete.then(|| work.costs(joules)),
            readings: Readings::of(&summary),
        }
    }
}

impl Metered {
    pub fn text(&self) -> String {
        let costs = self.unit_costs.map_or("incomplete, see the notes".to_owned(), UnitCosts::text);
        let error = self.model_error.map(|error| format!("; the model's error is {}", percent(error)));
        format!(
            "metered: {} J{}; {costs}{}",
            figure(self.joules),
            self.readings.caveat(),
            error.unwrap_or_default()
        )
    }
}
