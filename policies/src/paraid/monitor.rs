//! PARAID's monitor (section 4.3): the utilization of a gear's disks, as a moving mean and deviation.

use std::collections::VecDeque;
use std::time::Duration;

/// The window is cut into this many samples: the paper's 32 seconds into single ones.
const SAMPLES: usize = 32;

/// What a gear did in one tick.
#[derive(Clone, Default)]
pub(super) struct Sample {
    /// The share of the time that each disk of the group worked.
    pub utilizations: Vec<f64>,
    /// The blocks that requests used.
    pub accesses: f64,
    /// Those that were written to the disks which the gear below lacks.
    pub upper_writes: f64,
    /// The requests that needed a disk.
    pub requests: f64,
}

pub(super) struct Monitor {
    pub tick: Duration,
    disks: usize,
    samples: VecDeque<Sample>,
}

impl Monitor {
    pub fn new(window: Duration, disks: usize) -> Self {
        Self {
            tick: (window / SAMPLES as u32).max(Duration::from_millis(1)),
            disks,
            samples: VecDeque::new(),
        }
    }

    /// Takes in what happened over `elapsed`. Events are counted as they come, and the first to come
    /// after a tick ends it, so they all belong to the first tick of a long silence.
    pub fn record(&mut self, elapsed: Duration, sample: Sample) {
        let ticks = elapsed.div_duration_f64(self.tick).round().clamp(1.0, 2.0 * SAMPLES as f64) as usize;
        let silence = Sample { utilizations: sample.utilizations.clone(), ..Sample::default() };
        self.samples.push_back(sample);
        self.samples.extend(std::iter::repeat_n(silence, ticks - 1));
        self.samples.drain(..self.samples.len().saturating_sub(SAMPLES));
    }

    /// Forgets the samples, which say nothing about another gear.
    pub fn clear(&mut self) {
        self.samples.clear();
    }

    pub fn is_full(&self) -> bool {
        self.samples.len() == SAMPLES
    }

    /// Over the whole window, in which missing samples count as idle.
    fn mean(&self, of: impl Fn(&Sample) -> f64) -> f64 {
        self.samples.iter().map(of).sum::<f64>() / SAMPLES as f64
    }

    /// U + S, of the disk for which that is greatest.
    pub fn load(&self) -> f64 {
        let load = |disk: usize| {
            let mean = self.mean(|sample| sample.utilizations[disk]);
            mean + (self.mean(|sample| sample.utilizations[disk].powi(2)) - mean * mean).max(0.0).sqrt()
        };
        (0..self.disks).map(load).fold(0.0, f64::max)
    }

    /// U' + S': the load if `lower` disks did the work of `present`, with each write to a disk that
    /// stops costing `weight` times as much.
    pub fn load_below(&self, present: usize, lower: usize, weight: f64) -> f64 {
        let share = self.mean(|sample| sample.upper_writes)
            / self.mean(|sample| sample.accesses).max(f64::MIN_POSITIVE);
        self.load() * present as f64 / lower as f64 * (1.0 + (weight - 1.0) * share)
    }

    pub fn requests_per_s(&self) -> f64 {
        self.mean(|sample| sample.requests) / self.tick.as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(spells: &[(u64, f64)]) -> Monitor {
        let mut monitor = Monitor::new(Duration::from_secs(32), 3);
        for &(seconds, utilization) in spells {
            let sample = Sample {
                utilizations: vec![0.0, utilization, 0.0],
                accesses: 10.0,
                upper_writes: 4.0,
                requests: 10.0,
            };
            (0..seconds).for_each(|_| monitor.record(Duration::from_secs(1), sample.clone()));
        }
        monitor
    }

    #[test]
    fn a_short_burst_stays_under_the_threshold_and_a_sustained_one_does_not() {
        assert!(after(&[(100, 0.1), (5, 1.0)]).load() < 0.8);
        assert!(after(&[(100, 0.1), (12, 1.0)]).load() > 0.8);
    }

    #[test]
    fn the_lower_gear_s_load_counts_fewer_disks_and_dearer_writes() {
        assert!((after(&[(32, 0.3)]).load_below(5, 3, 1.5) - 0.3 * 5.0 / 3.0 * 1.2).abs() < 1e-6);
    }

    #[test]
    fn a_long_silence_empties_the_window() {
        let mut monitor = after(&[(32, 1.0)]);
        monitor
            .record(Duration::from_secs(86_400), Sample { utilizations: vec![0.0; 3], ..Sample::default() });
        assert!(monitor.is_full() && monitor.load() == 0.0);
    }
}
