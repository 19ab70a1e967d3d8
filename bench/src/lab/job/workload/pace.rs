//! Rate limits and think time.

use fastrand::Rng;

use super::{Direction, Sizes, Transfer};
use crate::lab::job::parse::options::{Options, Pace};
use crate::lab::job::parse::value::{Nanos, SECOND};

#[derive(Debug)]
pub struct Pacer<'a> {
    options: &'a Pace,
    random: Rng,
    /// Zero for a direction with no limit.
    nanos_per_byte: [f64; 3],
    least_bytes: [u64; 3],
    /// Each direction's next request is due this long after `origin`. A job that falls behind catches up.
    origin: Nanos,
    due_after: [f64; 3],
    /// The burst of requests since the last pause.
    burst_start: Nanos,
    burst_requests: u64,
}

impl<'a> Pacer<'a> {
    pub fn new(options: &'a Options, seed: u64) -> Self {
        let pace = &options.pace;
        let nanos_per_byte = std::array::from_fn(|index| {
            // fio turns a limit on requests into one on bytes, by the smallest request size.
            let by_requests =
                pace.requests_per_second[index].saturating_mul(options.requests.sizes[index].least());
            let limit =
                [pace.bytes_per_second[index], by_requests].into_iter().filter(|limit| *limit > 0).min();
            limit.map_or(0.0, |limit| SECOND as f64 / limit as f64)
        });
        let random = Rng::with_seed(seed);
        Self {
            options: pace,
            random,
            nanos_per_byte,
            least_bytes: options.requests.sizes.each_ref().map(Sizes::least),
            origin: 0,
            due_after: [0.0; 3],
            burst_start: 0,
            burst_requests: 0,
        }
    }

    pub fn start(&mut self, now: Nanos) {
        (self.origin, self.due_after, self.burst_start) = (now, [0.0; 3], now);
    }

    pub fn due(&self, direction: Direction) -> Nanos {
        self.origin.saturating_add(self.due_after[direction as usize].ceil() as Nanos)
    }

    pub fn issued(&mut self, transfer: &Transfer) {
        self.burst_requests += 1;
        let index = transfer.direction as usize;
        let bytes = if self.options.poisson {
            // fio's mean gap is that of the smallest request, whatever the size of this one.
            self.least_bytes[index] as f64 * -(1.0 - self.random.f64()).ln()
        } else {
            transfer.len as f64
        };
        self.due_after[index] += self.nanos_per_byte[index] * bytes;
    }

    /// Whether the job must let its requests finish and then pause.
    pub fn must_think(&self, now: Nanos) -> bool {
        let Pace { think, think_requests, think_period, .. } = *self.options;
        if think == 0 || self.burst_requests == 0 {
            return false;
        }
        let requests = think_requests.unwrap_or(if think_period > 0 { u64::MAX } else { 1 });
        self.burst_requests >= requests || (think_period > 0 && now >= self.burst_start + think_period)
    }

    /// Starts a pause, and returns its end.
    pub fn think(&mut self, now: Nanos) -> Nanos {
        (self.burst_start, self.burst_requests) = (now + self.options.think, 0);
        if self.options.forget_think {
            self.origin += self.options.think;
        }
        self.burst_start
    }
}
