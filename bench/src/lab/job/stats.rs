//! What a job measures. Recording takes a few additions, and allocates only for a record latency.

use hdrhistogram::Histogram;

use super::control::Steadiness;
use super::parse::value::{MILLISECOND, Nanos, SECOND};

/// The period over which bandwidth and IOPS are sampled.
const SAMPLE_PERIOD: Nanos = 500 * MILLISECOND;

/// The count, extremes, mean and deviation of a series.
#[derive(Debug, Clone, Copy, Default)]
pub struct Moments {
    pub count: u64,
    pub min: u64,
    pub max: u64,
    sum: f64,
    squares: f64,
}

impl Moments {
    fn add(&mut self, value: u64, times: u64) {
        let sum = value as f64 * times as f64;
        self.merge(&Self { count: times, min: value, max: value, sum, squares: sum * value as f64 });
    }

    fn merge(&mut self, other: &Self) {
        if other.count > 0 {
            self.min = if self.count == 0 { other.min } else { self.min.min(other.min) };
            self.max = self.max.max(other.max);
            self.count += other.count;
            self.sum += other.sum;
            self.squares += other.squares;
        }
    }

    pub fn mean(&self) -> f64 {
        self.sum / self.count.max(1) as f64
    }

    pub fn deviation(&self) -> f64 {
        ((self.squares - self.sum * self.mean()).max(0.0) / (self.count.max(2) - 1) as f64).sqrt()
    }
}

#[derive(Debug, Clone)]
pub struct Latencies {
    pub moments: Moments,
    histogram: Histogram<u64>,
}

impl Default for Latencies {
    fn default() -> Self {
        Self { moments: Moments::default(), histogram: Histogram::new(3).expect("three digits are allowed") }
    }
}

impl Latencies {
    pub fn record(&mut self, latency: Nanos) {
        self.moments.add(latency, 1);
        if self.histogram.record(latency).is_err() {
            self.histogram.saturating_record(latency);
        }
    }

    fn merge(&mut self, other: &Self) {
        self.moments.merge(&other.moments);
        self.histogram.add(&other.histogram).expect("the histogram grows as needed");
    }

    pub fn percentile(&self, percentile: f64) -> Nanos {
        self.histogram.value_at_percentile(percentile).clamp(self.moments.min, self.moments.max)
    }

    /// Each latency that occurred, to three digits, with its count.
    pub fn counts(&self) -> impl Iterator<Item = (Nanos, u64)> {
        let steps = self.histogram.iter_recorded();
        steps.map(|step| (step.value_iterated_to().min(self.moments.max), step.count_at_value()))
    }
}

/// A rate that was sampled. Jobs that run side by side add up, so the sums are kept over jobs, as fio does.
#[derive(Debug, Clone, Copy, Default)]
pub struct Samples {
    pub count: u64,
    pub min: u64,
    pub max: u64,
    pub mean: f64,
    pub deviation: f64,
}

impl Samples {
    fn of(moments: &Moments) -> Self {
        let Moments { count, min, max, .. } = *moments;
        Self { count, min, max, mean: moments.mean(), deviation: moments.deviation() }
    }

    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.min += other.min;
        self.max += other.max;
        self.mean += other.mean;
        self.deviation = self.deviation.hypot(other.deviation);
    }
}

/// One direction's figures.
#[derive(Debug, Clone, Default)]
pub struct Traffic {
    pub bytes: u64,
    pub runtime: Nanos,
    pub latencies: Latencies,
    pub kib_per_second: Samples,
    pub iops: Samples,
}

impl Traffic {
    pub fn requests(&self) -> u64 {
        self.latencies.moments.count
    }

    pub fn per_second(&self, amount: u64) -> f64 {
        amount as f64 * SECOND as f64 / self.runtime.max(1) as f64
    }

    pub fn merge(&mut self, other: &Self) {
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.runtime = self.runtime.max(other.runtime);
        self.latencies.merge(&other.latencies);
        self.kib_per_second.merge(&other.kib_per_second);
        self.iops.merge(&other.iops);
    }
}

/// Samples one direction's rates, from its first completion to its last.
#[derive(Debug, Default)]
pub struct Sampler {
    period_end: Option<Nanos>,
    bytes: u64,
    requests: u64,
    kib_per_second: Moments,
    iops: Moments,
}

impl Sampler {
    pub fn record(&mut self, issued: Nanos, now: Nanos, bytes: u64) {
        let end = *self.period_end.get_or_insert(issued + SAMPLE_PERIOD);
        if now > end {
            let (per_second, empty) = (SECOND / SAMPLE_PERIOD, (now - end - 1) / SAMPLE_PERIOD);
            for (series, amount) in
                [(&mut self.kib_per_second, self.bytes / 1024), (&mut self.iops, self.requests)]
            {
                series.add(amount * per_second, 1);
                series.add(0, empty);
            }
            (self.period_end, self.bytes, self.requests) = (Some(end + (empty + 1) * SAMPLE_PERIOD), 0, 0);
        }
        self.bytes = self.bytes.saturating_add(bytes);
        self.requests += 1;
    }

    pub fn report(&self, traffic: &mut Traffic) {
        (traffic.kib_per_second, traffic.iops) = (Samples::of(&self.kib_per_second), Samples::of(&self.iops));
    }
}

/// The first thing that went wrong in a job, or the first that `ignore_error` does not name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Failure {
    pub errno: i32,
    pub message: String,
    pub is_ignored: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Stats {
    pub traffic: [Traffic; 3],
    pub flushes: Latencies,
    /// Requests by the depth that they brought the queue to: 1, 2 to 3, 4 to 7, and so on to 64 or more.
    pub depths: [u64; 7],
    pub runtime: Nanos,
    pub errors: u64,
    pub failure: Option<Failure>,
    /// The depth at which `latency_target` left the job.
    pub found_depth: Option<u64>,
    pub steadiness: Option<Steadiness>,
}

impl Stats {
    pub fn merge(&mut self, other: &Self) {
        self.traffic.iter_mut().zip(&other.traffic).for_each(|(ours, theirs)| ours.merge(theirs));
        self.flushes.merge(&other.flushes);
        self.depths.iter_mut().zip(other.depths).for_each(|(ours, theirs)| *ours += theirs);
        self.runtime = self.runtime.saturating_add(other.runtime);
        self.errors += other.errors;
        self.failure = self.failure.take().or_else(|| other.failure.clone());
        self.steadiness = self.steadiness.take().or_else(|| other.steadiness.clone());
    }

    pub fn fail(&mut self, failure: Failure) {
        self.errors += 1;
        if self.failure.as_ref().is_none_or(|first| first.is_ignored && !failure.is_ignored) {
            self.failure = Some(failure);
        }
    }

    /// The failure that fails the run.
    pub fn fatal(&self) -> Option<&Failure> {
        self.failure.as_ref().filter(|failure| !failure.is_ignored)
    }

    /// All directions as one.
    pub fn mixed(&self) -> Traffic {
        let mut mixed = Traffic::default();
        self.traffic.iter().for_each(|traffic| mixed.merge(traffic));
        mixed
    }
}
