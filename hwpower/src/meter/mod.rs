//! Power meters. A [`MeterFile`] opens a [`Meter`], a [`Sampler`] reads it into a [`Recording`], and that gives
//! a [`Summary`] of any window.

mod doubt;
mod error;
mod file;
mod kinds;
mod recording;
mod sampler;
mod section;
mod summary;
mod wording;

use std::time::{Duration, Instant};

pub use doubt::Doubt;
pub use error::MeterError;
pub use file::MeterFile;
pub use recording::{Recording, Sample};
pub use sampler::Sampler;
pub use summary::{ChannelSummary, Summary};

/// The name of the channel that measures the whole machine. Any other channel is named for its disk.
pub const MACHINE: &str = "machine";

/// A source of power readings.
pub trait Meter: Send {
    /// What the readings are and how often to take them. A sampler asks once.
    fn setup(&self) -> Setup;

    /// Takes a reading, within a bounded time. A meter that logs may return many scans or none, oldest first.
    /// After an error it is called again, and should then reconnect.
    ///
    /// # Errors
    /// If the meter cannot be reached or understood.
    fn read(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError>;

    /// The last reading of a recording, for a meter that holds some back until then.
    ///
    /// # Errors
    /// As for [`read`](Self::read).
    fn finish(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        self.read(origin)
    }
}

/// One reading of each of a meter's inputs.
#[derive(Debug, Clone, PartialEq)]
pub struct Scan {
    /// When it was taken, since the origin.
    pub at: Duration,
    /// In the order of [`Setup::inputs`], and not yet scaled. NaN and SCPI's 9.91E37 mean no data; an infinity
    /// and SCPI's 9.9E37 mean an overload.
    pub values: Vec<f64>,
}

impl Scan {
    /// Calls `measure`, and stamps its values with the middle of the call.
    fn timed<E>(origin: Instant, measure: impl FnOnce() -> Result<Vec<f64>, E>) -> Result<Vec<Self>, E> {
        let start = Instant::now();
        let values = measure()?;
        Ok(vec![Self { at: (start + start.elapsed() / 2).saturating_duration_since(origin), values }])
    }
}

/// What a meter measures, and how often.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Setup {
    /// One for each value of a scan.
    pub inputs: Vec<Input>,
    /// The time between scans.
    pub interval: Duration,
    /// Nothing is assumed about the time between two scans that lie further apart than this.
    pub max_gap: Duration,
}

impl Setup {
    /// With a `max_gap` of three intervals, but at least two seconds.
    pub fn new(inputs: Vec<Input>, interval: Duration) -> Self {
        Self { inputs, interval, max_gap: interval.saturating_mul(3).max(Duration::from_secs(2)) }
    }
}

/// One thing that a meter measures, such as a disk's 12 V line.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Input {
    /// A disk's name, or [`MACHINE`]. Inputs of one channel add up; letter case does not matter.
    pub channel: String,
    /// Turns a value into watts, or a counter's into joules.
    pub scale: f64,
    /// The values count energy, instead of giving power.
    pub counter: bool,
    /// Where the counter wraps to zero, if that is known.
    pub wrap_joules: Option<f64>,
    /// More than this is an overload.
    pub max_watts: Option<f64>,
    /// Each value is a mean over this much of the time before it, if the meter says so.
    pub averaged_over: Option<Duration>,
    /// The shunt of a sensor that works out the power itself, if the user gave it.
    shunt_ohms: Option<f64>,
    /// The scale rests on a driver's default for that resistance.
    assumes_shunt: bool,
    /// Each value holds until the next scan, instead of running straight to it.
    holds: bool,
    /// That is only what the rows of a recorded file look like.
    assumes_hold: bool,
}

impl Input {
    /// An input whose values are watts.
    pub fn new(channel: &str) -> Self {
        Self {
            channel: channel.to_owned(),
            scale: 1.0,
            counter: false,
            wrap_joules: None,
            max_watts: None,
            averaged_over: None,
            shunt_ohms: None,
            assumes_shunt: false,
            holds: false,
            assumes_hold: false,
        }
    }
}
