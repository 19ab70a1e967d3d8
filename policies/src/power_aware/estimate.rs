//! PB-LRU's estimate (section 4.2.2): what one disk would have cost with each size of partition.

use std::time::Duration;

use crate::DiskModel;
use crate::dpm::Dpm;

/// The energy that one disk would have used in this epoch, at each size from 0 units to all of them.
///
/// A miss at one size is a miss at all smaller ones, so sizes fall into a few intervals in which the disk
/// has been idle since the same time. That is the end of the last wake, not the miss that began it:
/// a wake's energy already covers its time.
pub(super) struct Estimate {
    dpm: Dpm,
    miss_joules: f64,
    /// The size before which each interval ends, and when its disk fell or will fall idle. In ascending size.
    intervals: Vec<(usize, Duration)>,
    /// The energy at each size, less that at the size before.
    steps: Vec<f64>,
}

impl Estimate {
    pub fn new(model: &DiskModel, units: usize) -> Self {
        let miss_joules = (model.active_watts.0 - model.idle_watts.0) * model.access_time().as_secs_f64();
        let intervals = vec![(units + 1, Duration::ZERO)];
        Self { dpm: Dpm::new(model), miss_joules, intervals, steps: vec![0.0; units + 2] }
    }

    /// An access that misses at the first `sizes` sizes.
    pub fn miss(&mut self, now: Duration, sizes: usize) {
        let count = self.intervals.partition_point(|&(end, _)| end < sizes);
        if let Some(&(_, since)) = self.intervals.get(count).filter(|&&(end, _)| end > sizes) {
            self.intervals.insert(count, (sizes, since));
        }
        self.serve(now, count + 1, true);
    }

    /// A write that goes to the disk at the sizes where that is awake, and otherwise waits in the log.
    pub fn deferred_write(&mut self, now: Duration) {
        self.serve(now, self.intervals.len(), false);
    }

    /// Has the disk serve an access in the first `intervals` intervals.
    fn serve(&mut self, now: Duration, intervals: usize, may_wake: bool) {
        let mut start = 0;
        for (end, since) in self.intervals.iter_mut().take(intervals) {
            let idle = now.saturating_sub(*since);
            let wake = self.dpm.wake_after(idle);
            if may_wake || wake.is_none() {
                let joules = self.dpm.practical(idle).0 + self.miss_joules;
                self.steps[start] += joules;
                self.steps[*end] -= joules;
                *since = now.saturating_add(wake.unwrap_or_default()).max(*since);
            }
            start = *end;
        }
        self.intervals.dedup_by(|later, earlier| {
            let is_same = later.1 == earlier.1;
            if is_same {
                earlier.0 = later.0;
            }
            is_same
        });
    }

    /// Ends the epoch and gives its energy by size. The idle periods that are still open count up to
    /// now, and the next epoch counts the rest of them.
    pub fn close(&mut self, now: Duration) -> Vec<f64> {
        let (mut open, mut start) = (vec![0.0; self.steps.len()], 0);
        for &(end, since) in &self.intervals {
            let joules = self.dpm.practical(now.saturating_sub(since)).0;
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
        let (mut since, mut spent, mut estimated) = ([now; 8], [0.0; 8], [0.0; 8]);
        for round in 1..=600 {
            now += seconds(roll(200) as f64 / 10.0);
            let is_read = roll(4) > 0;
            let sizes = if is_read { 1 + roll(8) as usize } else { 8 };
            if is_read {
                estimate.miss(now, sizes)
            } else {
                estimate.deferred_write(now)
            }
            for size in 0..sizes {
                let idle = now.saturating_sub(since[size]);
                let wake = dpm.wake_after(idle);
                if is_read || wake.is_none() {
                    spent[size] += dpm.practical(idle).0 + estimate.miss_joules;
                    since[size] = since[size].max(now + wake.unwrap_or_default());
                }
            }
            if round % 200 == 0 {
                estimated.iter_mut().zip(estimate.close(now)).for_each(|(sum, joules)| *sum += joules);
            }
        }
        for size in 0..8 {
            let open = dpm.practical(now.saturating_sub(since[size])).0;
            assert!((spent[size] + open - estimated[size]).abs() < 1e-6);
        }
    }

    #[test]
    fn the_time_of_a_wake_is_paid_for_once() {
        let mut estimate = Estimate::new(&ultrastar(1), 0);
        estimate.miss_joules = 0.0;
        estimate.miss(seconds(100.0), 1);
        estimate.close(seconds(100.0));
        // The wake takes 10.9 s, and a miss during it changes nothing. Then come 5 s at 10.2 W.
        estimate.miss(seconds(105.0), 1);
        assert!((estimate.close(seconds(115.9))[0] - 51.0).abs() < 1e-6);
    }
}
