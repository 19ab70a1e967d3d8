//! A trace as it is played: at some speed, perhaps in a loop, at addresses of the array.

use std::ops::Range;
use std::time::Duration;

use indicatif::ProgressBar;
use spindown::policies::{AccessKind, ArrayInfo, BLOCK_BYTES, units};

use super::placement::{Placement, Scatter};
use super::warming::{self, Warming};
use crate::common::error::{Error, Result};
use crate::common::output::{self, human_duration};
use crate::lab::trace::{Kind, Record, TraceSet};

/// The longest replay, well within the engine's and the histogram's nanoseconds.
const MAX_SPAN: Duration = Duration::from_secs(20 * 365 * 86_400);

/// The options that change when and where a trace's requests fall.
#[derive(Debug, Clone, clap::Args)]
pub struct Shape {
    /// Play the trace this many times as fast
    #[arg(long, value_name = "X", default_value = "1", value_parser = speed)]
    speed: f64,

    /// Repeat the trace, at new addresses each time, and stop at this time on its own clock
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    loop_for: Option<Duration>,

    /// Shuffle the address space in extents of this size [default: 256MiB]
    #[arg(long, value_name = "SIZE", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "256MiB", value_parser = extent)]
    scatter: Option<u64>,

    /// Picks the shuffle of --scatter
    #[arg(long, value_name = "N", default_value_t = 0, requires = "scatter")]
    seed: u64,

    /// Copy a range of the volume to flash, with the first request from this time on. May be repeated
    #[arg(long, value_name = "TIME=OFFSET:LENGTH", value_parser = warming::parse)]
    warm: Vec<Warming>,
}

impl Shape {
    pub fn unwarmed(&self) -> Self {
        Self { warm: Vec::new(), ..self.clone() }
    }

    pub fn at_speed(self, text: &str) -> Result<Self> {
        let speed = speed(text).map_err(|remedy| Error::input(format_args!("speed `{text}`: {remedy}")))?;
        Ok(Self { speed, ..self })
    }
}

fn speed(text: &str) -> std::result::Result<f64, &'static str> {
    text.parse().ok().filter(|speed: &f64| speed.is_finite() && *speed > 0.0).ok_or("give a number above 0")
}

fn extent(text: &str) -> std::result::Result<u64, String> {
    let bytes = units::parse_bytes(text)?;
    let whole = bytes > 0 && bytes.is_multiple_of(BLOCK_BYTES);
    whole.then_some(bytes).ok_or_else(|| "give a multiple of 4KiB".to_owned())
}

/// One record, as the array gets it.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    /// Since the first.
    pub time: Duration,
    pub kind: Kind,
    pub offset: u64,
    pub length: u64,
}

pub struct Script<'a> {
    traces: &'a TraceSet,
    placement: Placement,
    speed: f64,
    laps: u64,
    /// From the start of one lap to the start of the next, on the trace's clock.
    period: Duration,
    /// The last moment that is played, on the trace's clock.
    end: Duration,
    pub warmings: Vec<Warming>,
}

impl<'a> Script<'a> {
    /// Refuses a trace that does not fit the array.
    pub fn new(traces: &'a TraceSet, array: &ArrayInfo, shape: &Shape) -> Result<Self> {
        let summary = traces.summary();
        let end = shape.loop_for.unwrap_or(summary.duration);
        if end.as_secs_f64() / shape.speed > MAX_SPAN.as_secs_f64() {
            let limit = human_duration(MAX_SPAN);
            return Err(Error::input(format_args!("the replay would last longer than the limit of {limit}")));
        }
        // One mean gap separates two laps.
        let period =
            summary.duration.mul_f64(1.0 + 1.0 / summary.counts.requests.saturating_sub(1).max(1) as f64);
        let laps = match shape.loop_for {
            None => 1,
            Some(_) if period.is_zero() => {
                return Err(Error::input("--loop-for: the trace takes no time, so it cannot be repeated"));
            }
            Some(time) => (time.as_nanos().div_ceil(period.as_nanos()) as u64).max(1),
        };
        let scatter = shape.scatter.map(|extent_bytes| Scatter { extent_bytes, seed: shape.seed });
        let placement = Placement::new(summary, array, scatter)?;
        if placement.fresh_laps() < laps {
            let fresh = placement.fresh_laps();
            output::note(format_args!(
                "the array has room for {fresh} of {laps} laps; then addresses repeat"
            ));
        }
        let mut warmings = shape.warm.clone();
        warmings.sort_by_key(|warming| warming.time);
        Ok(Self { traces, placement, speed: shape.speed, laps, period, end, warmings })
    }

    /// The records of all laps, the last one taken as whole.
    pub fn records(&self) -> u64 {
        self.traces.summary().counts.records().saturating_mul(self.laps)
    }

    /// No step comes later than this.
    pub fn duration(&self) -> Duration {
        self.end.div_f64(self.speed)
    }

    /// Whether it changes the volume.
    pub fn writes(&self) -> bool {
        let counts = self.traces.summary().counts;
        counts.writes + counts.discards > 0
    }

    /// The steps in order of time. The caller stops at the first error.
    pub(super) fn steps(&self, progress: ProgressBar) -> impl Iterator<Item = Result<Step>> {
        let records = (0..self.laps).flat_map(move |lap| {
            let start = Duration::from_nanos_u128(self.period.as_nanos() * u128::from(lap));
            let (records, error) = match self.traces.records(&progress) {
                Ok(records) => (Some(records), None),
                Err(error) => (None, Some(Err(error))),
            };
            let records = records.into_iter().flatten().chain(error);
            records
                .map(move |record| record.map(|record| (lap, Record { time: start + record.time, ..record })))
        });
        records
            .take_while(|next| next.as_ref().map_or(true, |(_, record)| record.time <= self.end))
            .map(|next| next.map(|(lap, record)| self.step(lap, &record)))
    }

    fn step(&self, lap: u64, record: &Record) -> Step {
        let time = if self.speed == 1.0 { record.time } else { record.time.div_f64(self.speed) };
        Step { time, kind: record.kind, offset: self.placement.offset(record, lap), length: record.length }
    }

    /// Every read and write to come. An error is left for the replay itself to meet.
    pub(super) fn future(&self) -> impl Iterator<Item = (Duration, AccessKind, Range<u64>)> {
        self.steps(ProgressBar::hidden()).map_while(Result::ok).filter(|step| step.kind.carries_data()).map(
            |step| {
                let kind = if step.kind == Kind::Read { AccessKind::Read } else { AccessKind::Write };
                (step.time, kind, step.offset..step.offset + step.length)
            },
        )
    }
}
