//! Scans become samples here: scaled, added up by channel, and marked where they cannot be trusted.

use std::fmt::Display;
use std::io::{self, Write};
use std::ops::Range;
use std::time::Duration;

use super::{Input, Scan, Setup};

/// The most samples in a recording, over all its channels: about half a gigabyte.
const MAX_SAMPLES: usize = 16_000_000;

/// SCPI's overload is 9.9E37 and its "no data" is 9.91E37. No real reading comes near.
const SENTINELS_FROM: f64 = 9.0e37;
const NO_DATA: Range<f64> = 9.905e37..9.915e37;

impl Input {
    /// Whether a value is beyond the range of the meter or of this input.
    pub(super) fn is_overload(&self, raw: f64) -> bool {
        let limit = self.max_watts.filter(|_| !self.counter).unwrap_or(SENTINELS_FROM);
        raw.abs() >= SENTINELS_FROM || (raw * self.scale).abs() > limit
    }
}

/// What a channel gave at one time.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Sample {
    /// The power; for a counter, its mean since the sample before.
    Watts(f64),
    /// A counter's starting point, which gives no power by itself.
    Baseline,
    /// The meter answered, but had no value for one of the channel's inputs.
    NoData,
    /// One of the channel's inputs was beyond its range.
    Overload,
    /// A counter went back, and how far it had counted is unknown.
    CounterReset,
    /// The meter did not answer; see [`Summary::notes`](super::Summary::notes).
    NoAnswer,
}

impl Sample {
    /// The power, if this sample has one.
    pub fn watts(self) -> Option<f64> {
        if let Self::Watts(watts) = self { Some(watts) } else { None }
    }

    /// Of two inputs' samples, the one that says more about what is wrong; or their sum.
    fn add(self, other: Self) -> Self {
        match (self, other) {
            (Self::Watts(a), Self::Watts(b)) => Self::Watts(a + b),
            (_, Self::Overload) | (Self::Watts(_), _) => other,
            (Self::Baseline, Self::NoData | Self::CounterReset) => other,
            _ => self,
        }
    }
}

/// A time in which the meter did not answer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Outage {
    /// When the first reading that failed was begun.
    pub start: Duration,
    /// When the meter answered again, if it did.
    pub end: Option<Duration>,
    /// The first error.
    pub cause: String,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Point {
    pub sample: Sample,
    /// Since the point before, power has run straight from the first of these to the second. NaN if that is unknown.
    pub watts: [f64; 2],
}

#[derive(Debug, Clone)]
pub(super) struct Channel {
    pub name: String,
    tracks: Vec<Track>,
    /// One for each of the recording's times.
    pub points: Vec<Point>,
    pub wrapped_at: Vec<Duration>,
}

impl Channel {
    pub fn inputs(&self) -> impl Iterator<Item = &Input> {
        self.tracks.iter().map(|track| &track.input)
    }
}

/// What an input's next value is judged against.
#[derive(Debug, Clone)]
struct Track {
    index: usize,
    input: Input,
    /// The scaled value in the scan before, if it was good.
    previous: Option<f64>,
    peak_watts: f64,
}

impl Track {
    /// Takes a value that came `step` after the last, if that is near enough to count. Also says whether a
    /// counter went back.
    fn advance(&mut self, raw: f64, step: Option<f64>) -> (Point, bool) {
        let previous = self.previous.take();
        let from_watts = step.and(previous).unwrap_or(f64::NAN);
        let held = if self.input.holds { from_watts } else { f64::NAN };
        let unknown = |sample| Point { sample, watts: [held; 2] };
        let value = raw * self.input.scale;
        if raw.is_nan() || NO_DATA.contains(&raw.abs()) {
            return (unknown(Sample::NoData), false);
        }
        if self.input.is_overload(raw) {
            return (unknown(Sample::Overload), false);
        }
        self.previous = Some(value);
        if !self.input.counter {
            let to_watts = if self.input.holds { held } else { value };
            return (Point { sample: Sample::Watts(value), watts: [from_watts, to_watts] }, false);
        }
        let went_back = previous.is_some_and(|previous| value < previous);
        let Some((previous, seconds)) = previous.zip(step) else {
            return (unknown(Sample::Baseline), went_back);
        };
        let lap = if went_back { self.input.wrap_joules.unwrap_or(f64::NAN) } else { 0.0 };
        let watts = (value + lap - previous) / seconds;
        // A reset looks like a wrap, but for the power that it would imply.
        let plausible = 0.0..=self.input.max_watts.unwrap_or(4.0 * self.peak_watts);
        if went_back && !plausible.contains(&watts) {
            return (unknown(Sample::CounterReset), true);
        }
        if watts > self.input.max_watts.unwrap_or(SENTINELS_FROM) {
            return (unknown(Sample::Overload), false);
        }
        self.peak_watts = self.peak_watts.max(watts);
        (Point { sample: Sample::Watts(watts), watts: [watts; 2] }, went_back)
    }
}

/// Every sample of a meter, with times counted from the sampler's origin.
#[derive(Debug, Clone)]
pub struct Recording {
    pub(super) interval: Duration,
    pub(super) max_gap: Duration,
    /// Strictly increasing.
    pub(super) times: Vec<Duration>,
    pub(super) channels: Vec<Channel>,
    pub(super) outages: Vec<Outage>,
    pub(super) sampled: Range<Duration>,
}

impl Recording {
    /// An empty recording, for callers that take scans themselves.
    pub fn new(setup: &Setup) -> Self {
        let mut channels: Vec<Channel> = Vec::new();
        for (index, input) in setup.inputs.iter().enumerate() {
            let track = Track { index, input: input.clone(), previous: None, peak_watts: 0.0 };
            match channels.iter_mut().find(|channel| channel.name.eq_ignore_ascii_case(&input.channel)) {
                Some(channel) => channel.tracks.push(track),
                None => channels.push(Channel {
                    name: input.channel.clone(),
                    tracks: vec![track],
                    points: Vec::new(),
                    wrapped_at: Vec::new(),
                }),
            }
        }
        Self {
            interval: setup.interval.max(Duration::from_micros(1)),
            max_gap: setup.max_gap,
            times: Vec::new(),
            channels,
            outages: Vec::new(),
            sampled: Duration::ZERO..Duration::ZERO,
        }
    }

    /// Adds a scan, which ends any outage. One that is no later than the last is dropped.
    pub fn push(&mut self, scan: &Scan) {
        let last = self.times.last().copied();
        if last >= Some(scan.at) {
            return;
        }
        if self.is_full() {
            return self.fail(scan.at, format_args!("the recording is full at {MAX_SAMPLES} samples"));
        }
        if let Some(outage) = self.outages.last_mut() {
            outage.end.get_or_insert(scan.at);
        }
        let step = last.map(|last| scan.at - last).filter(|step| *step <= self.max_gap);
        for channel in &mut self.channels {
            let mut sum = Point { sample: Sample::Watts(0.0), watts: [0.0; 2] };
            for track in &mut channel.tracks {
                let raw = scan.values.get(track.index).copied().unwrap_or(f64::NAN);
                let (point, went_back) = track.advance(raw, step.map(|step| step.as_secs_f64()));
                sum = Point {
                    sample: sum.sample.add(point.sample),
                    watts: [0, 1].map(|end| sum.watts[end] + point.watts[end]),
                };
                channel.wrapped_at.extend(went_back.then_some(scan.at));
            }
            channel.points.push(sum);
        }
        self.stamp(scan.at);
    }

    /// Notes that a reading begun `at` this time failed.
    pub fn fail(&mut self, at: Duration, cause: impl Display) {
        if !self.is_in_outage() {
            tracing::warn!("{cause}; the recording has a gap from here");
            self.outages.push(Outage { start: at, end: None, cause: cause.to_string() });
        }
        if self.times.last() >= Some(&at) || self.is_full() {
            return;
        }
        for channel in &mut self.channels {
            channel.tracks.iter_mut().for_each(|track| track.previous = None);
            channel.points.push(Point { sample: Sample::NoAnswer, watts: [f64::NAN; 2] });
        }
        self.stamp(at);
    }

    fn stamp(&mut self, at: Duration) {
        self.times.push(at);
        self.sampled = self.times[0]..at;
    }

    fn is_full(&self) -> bool {
        self.times.len() * self.channels.len() >= MAX_SAMPLES
    }

    pub(super) fn is_in_outage(&self) -> bool {
        self.outages.last().is_some_and(|outage| outage.end.is_none())
    }

    /// From the sampler's start to its stop; with no sampler, from the first scan to the last.
    pub fn span(&self) -> Range<Duration> {
        self.sampled.clone()
    }

    /// A channel's samples with their times. There are none if no channel has this name, in any letter case.
    pub fn timeline(&self, channel: &str) -> impl Iterator<Item = (Duration, Sample)> + use<'_> {
        let channel = self.channels.iter().find(|candidate| candidate.name.eq_ignore_ascii_case(channel));
        let points = channel.into_iter().flat_map(|channel| &channel.points);
        self.times.iter().copied().zip(points.map(|point| point.sample))
    }

    /// Writes `time_s` and a column of watts for each channel, which a meter of kind `csv` reads back. An
    /// overload is `overload`, and any other sample without a value is empty.
    ///
    /// # Errors
    /// Those of `output`.
    pub fn write_csv(&self, output: impl Write) -> io::Result<()> {
        let mut output = csv::Writer::from_writer(output);
        output.write_field("time_s")?;
        output.write_record(self.channels.iter().map(|Channel { name, .. }| {
            // A spreadsheet would run a name that opens like a formula.
            if name.trim_start().starts_with(['=', '+', '-', '@']) {
                format!("'{name}")
            } else {
                name.clone()
            }
        }))?;
        for (row, time) in self.times.iter().enumerate() {
            output.write_field(format!("{:.6}", time.as_secs_f64()))?;
            output.write_record(self.channels.iter().map(|channel| match channel.points[row].sample {
                Sample::Watts(watts) => format!("{watts:.6}"),
                Sample::Overload => "overload".to_owned(),
                _ => String::new(),
            }))?;
        }
        output.flush()
    }
}
