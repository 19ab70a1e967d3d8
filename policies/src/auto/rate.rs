//! How fast something happens, with the past fading.

use std::time::Duration;

/// An exponentially weighted rate. Adding is a sum; only [`Rate::per_second`] pays for the fading.
#[derive(Clone, Debug)]
pub(super) struct Rate {
    memory_s: f64,
    faded: f64,
    fresh: f64,
    at: Duration,
}

impl Rate {
    /// A rate that forgets by a factor of e in `memory_s`.
    pub fn new(memory_s: f64) -> Self {
        Self { memory_s, faded: 0.0, fresh: 0.0, at: Duration::ZERO }
    }

    /// Counts `amount` as of the last reading.
    pub fn add(&mut self, amount: f64) {
        self.fresh += amount;
    }

    pub fn per_second(&mut self, now: Duration) -> f64 {
        let passed_s = now.saturating_sub(std::mem::replace(&mut self.at, now)).as_secs_f64();
        self.faded = (self.faded + std::mem::take(&mut self.fresh)) * (-passed_s / self.memory_s).exp();
        self.faded / self.memory_s
    }

    /// As [`Rate::per_second`], but the time before the array was opened does not count as silence.
    pub fn per_second_open(&mut self, now: Duration) -> f64 {
        let seen = 1.0 - (-now.as_secs_f64().max(1.0) / self.memory_s).exp();
        self.per_second(now) / seen
    }
}
