//! PB-LRU's estimate (section 4.2.2): what one disk would have cost with each size of partition.

use std::time::Duration;

use crate::DiskModel;
use crate::dpm::Dpm;

/// The energy that one disk would have used in this epoch, at each size from 0 units to all of them.
///
/// A miss at one size is a miss at all smaller ones, so sizes fall into runs that share their last
/// miss. Working on runs makes an access cost constant time on average.
pub(super) struct Estimate {
    dpm: Dpm,
    miss_joules: f64,
    /// The size before which each run ends, and its last miss. The smallest sizes come last.
    runs: Vec<(usize, Duration)>,
    /// The energy at each size, less that at the size before.
    steps: Vec<f64>,
}

impl Estimate {
    pub fn new(model: &DiskModel, units: usize) -> Self {
        let miss_joules = (model.active_watts.0 - model.idle_watts.0) * model.access_time().as_secs_f64();
        let runs = vec![(units + 1, Duration::ZERO)];
        Self { dpm: Dpm::new(model), miss_joules, runs, steps: vec![0.0; units + 2] }
    }

    /// An access that misses at the first `sizes` sizes.
    pub fn miss(&mut self, now: Duration, sizes: usize) {
        let mut start = 0;
        while let Some(&(end, last)) = self.runs.last().filter(|_| start < sizes) {
            let joules = self.dpm.practical(now.saturating_sub(last)).0 + self.miss_joules;
            self.steps[start] += joules;
            start = end.min(sizes);
            self.steps[start] -= joules;
            if end <= sizes {
                self.runs.pop();
            }
        }
        self.runs.push((sizes, now));
    }

    /// Ends the epoch and gives its energy by size. The idle periods that are still open count up to
    /// now, and the next epoch counts the rest of them.
    pub fn close(&mut self, now: Duration) -> Vec<f64> {
        let (mut open, mut start) = (vec![0.0; self.steps.len()], 0);
        for &(end, last) in self.runs.iter().rev() {
            let joules = self.dpm.practical(now.saturating_sub(last)).0;
            open[start] += joules;
            open[end] -= joules;
            start = end;
        }
        let mut total = 0.0;
        let sum = |(step, open): (&mut f64, f64)| {
            total += std::mem::replace(step, -open) + open;
            total
        };
        self.steps.iter_mut().zip(open).map(sum).take(start).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{dice, seconds, ultrastar};

    #[test]
    fn the_estimate_matches_a_separate_account_for_each_size() {
        let (model, mut roll, mut now) = (ultrastar(5), dice(2), Duration::ZERO);
        let (mut estimate, dpm) = (Estimate::new(&model, 7), Dpm::new(&model));
        let (mut last, mut spent, mut estimated) = ([now; 8], [0.0; 8], [0.0; 8]);
        for round in 1..=600 {
            now += seconds(roll(200) as f64 / 10.0);
            let sizes = 1 + roll(8) as usize;
            estimate.miss(now, sizes);
            for size in 0..sizes {
                spent[size] += dpm.practical(now - std::mem::replace(&mut last[size], now)).0;
            }
            if round % 200 == 0 {
                estimated.iter_mut().zip(estimate.close(now)).for_each(|(sum, joules)| *sum += joules);
            }
        }
        for size in 0..8 {
            assert!((spent[size] + dpm.practical(now - last[size]).0 - estimated[size]).abs() < 1e-6);
        }
    }
}
