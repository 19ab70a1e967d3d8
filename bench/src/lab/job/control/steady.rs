//! `steadystate`: tells when a job's rate, or a group's, has stopped changing.

use std::collections::VecDeque;
use std::fmt;

use crate::lab::job::parse::control::Steady;
use crate::lab::job::parse::value::{self, Nanos, Parsed, SECOND, Units};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Criterion {
    /// Whether it is of bytes, and not of requests.
    pub of_bytes: bool,
    /// Whether it limits the slope of the best line, and not each sample's distance from the mean.
    pub of_slope: bool,
    /// Whether the limit is a percentage of the mean.
    pub is_relative: bool,
    limit: f64,
}

impl Criterion {
    pub fn parse(text: &str, units: Units) -> Parsed<Self> {
        let (name, limit) =
            text.split_once(':').ok_or("give a criterion and a limit, as in iops_slope:0.1%")?;
        let names = [
            ("iops", (false, false)),
            ("iops_slope", (false, true)),
            ("bw", (true, false)),
            ("bw_slope", (true, true)),
        ];
        let (of_bytes, of_slope) = value::choice(name, &names)?;
        let (is_relative, limit) = match limit.strip_suffix('%') {
            Some(percent) => (true, value::float(percent, 0.0, 1e6)?),
            None if of_bytes => (false, units.number(limit)? as f64),
            None => (false, value::float(limit, 0.0, 1e12)?),
        };
        Ok(Self { of_bytes, of_slope, is_relative, limit })
    }

    pub fn unit(&self) -> &'static str {
        if self.is_relative { "%" } else { "" }
    }
}

impl fmt::Display for Criterion {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (subject, slope) =
            (if self.of_bytes { "bw" } else { "iops" }, if self.of_slope { "_slope" } else { "" });
        write!(out, "{subject}{slope}:{:.6}{}", self.limit, self.unit())
    }
}

/// The latest window, and what was made of it.
#[derive(Debug, Clone)]
pub struct Steadiness {
    pub criterion: Criterion,
    pub duration: Nanos,
    pub attained: bool,
    /// The figure that is compared with the limit.
    pub value: f64,
    pub deviation: f64,
    /// The change in a second.
    pub slope: f64,
    /// Each interval's rates, oldest first.
    pub iops: VecDeque<f64>,
    pub bytes_per_second: VecDeque<f64>,
}

impl Steadiness {
    pub fn mean(samples: &VecDeque<f64>) -> f64 {
        samples.iter().sum::<f64>() / samples.len().max(1) as f64
    }

    fn judge(&mut self, interval: Nanos) {
        let Criterion { of_bytes, of_slope, is_relative, limit } = self.criterion;
        let samples = if of_bytes { &self.bytes_per_second } else { &self.iops };
        let (mean, middle) = (Self::mean(samples), (samples.len() - 1) as f64 / 2.0);
        let (mut covariance, mut variance, mut deviation) = (0.0, 0.0, 0f64);
        for (index, sample) in samples.iter().enumerate() {
            covariance += (index as f64 - middle) * (sample - mean);
            variance += (index as f64 - middle).powi(2);
            deviation = deviation.max((sample - mean).abs());
        }
        (self.deviation, self.slope) = (deviation, covariance / variance * SECOND as f64 / interval as f64);
        if mean > 0.0 {
            let figure = if of_slope { self.slope } else { self.deviation };
            self.value = if is_relative { 100.0 * figure / mean } else { figure };
            // An interval in which nothing completed, as while a disk spins up, is no part of a steady state.
            self.attained = self.value.abs() < limit && !self.iops.contains(&0.0);
        }
    }
}

/// Samples the completions of one job, or of the jobs that are reported as one.
#[derive(Debug)]
pub struct Watch {
    ramp: Nanos,
    interval: Nanos,
    /// When the present interval began or will begin, once a job has started.
    interval_start: Option<Nanos>,
    requests: u64,
    bytes: u64,
    latest: Steadiness,
}

impl Watch {
    pub fn new(options: &Steady) -> Option<Self> {
        let criterion = options.criterion.filter(|_| options.duration > 0)?;
        let (iops, bytes_per_second) = Default::default();
        let latest = Steadiness {
            criterion,
            duration: options.duration,
            attained: false,
            value: 0.0,
            deviation: 0.0,
            slope: 0.0,
            iops,
            bytes_per_second,
        };
        Some(Self {
            ramp: options.ramp,
            interval: options.interval,
            interval_start: None,
            requests: 0,
            bytes: 0,
            latest,
        })
    }

    pub fn start(&mut self, measured_from: Nanos) {
        self.interval_start.get_or_insert(measured_from + self.ramp);
    }

    pub fn completed(&mut self, bytes: u64, now: Nanos) {
        // An interval includes its last moment.
        self.advance(now.saturating_sub(1));
        if self.interval_start.is_some_and(|start| now > start) {
            (self.requests, self.bytes) = (self.requests + 1, self.bytes.saturating_add(bytes));
        }
    }

    /// Closes the intervals that have ended, and returns the end of the next. `None` once the state is steady.
    pub fn advance(&mut self, now: Nanos) -> Option<Nanos> {
        let latest = &mut self.latest;
        while !latest.attained {
            let Some(end) = self.interval_start.map(|start| start + self.interval) else {
                return Some(Nanos::MAX);
            };
            if now < end {
                return Some(end);
            }
            self.interval_start = Some(end);
            let window = (latest.duration / self.interval) as usize;
            for (samples, amount) in
                [(&mut latest.iops, &mut self.requests), (&mut latest.bytes_per_second, &mut self.bytes)]
            {
                if samples.len() == window {
                    samples.pop_front();
                }
                samples.push_back(std::mem::take(amount) as f64 * SECOND as f64 / self.interval as f64);
            }
            if latest.iops.len() == window {
                latest.judge(self.interval);
            }
        }
        None
    }

    pub fn latest(&self) -> &Steadiness {
        &self.latest
    }
}
