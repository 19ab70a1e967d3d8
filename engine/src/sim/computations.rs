//! When the computing that the core has asked for is finished.
//!
//! The real driver lets go of the core while it computes, so anything may happen meanwhile. Where faults are drawn, so
//! is how long each piece takes. Otherwise it takes no time.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use crate::core::Computation;

/// A thread may be quick, or be put off for as long as a disk needs for many operations.
const LONGEST_MICROSECONDS: [u64; 8] = [0, 0, 0, 100, 100, 5_000, 50_000, 2_000_000];

#[derive(Default)]
pub(super) struct Computations {
    /// By when each is finished, and then in their order.
    waiting: BTreeMap<(Duration, u64), Computation>,
    count: u64,
}

impl Computations {
    pub fn add(&mut self, work: Computation, now: Duration, random: Option<&mut Rng>) {
        let microseconds = random.map_or(0, |random| {
            let longest = LONGEST_MICROSECONDS[random.usize(..LONGEST_MICROSECONDS.len())];
            random.u64(..=longest)
        });
        self.count += 1;
        self.waiting.insert((now + Duration::from_micros(microseconds), self.count), work);
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.waiting.first_key_value().map(|(key, _)| key.0)
    }

    /// Does those that are due, and says whether there were any.
    pub fn finish(&mut self, now: Duration) -> bool {
        let before = self.waiting.len();
        while let Some(first) = self.waiting.first_entry().filter(|first| first.key().0 <= now) {
            first.remove()();
        }
        self.waiting.len() < before
    }
}
