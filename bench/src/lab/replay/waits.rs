//! Waits: the unbroken periods in which some request is stalled.

use std::ops::Range;
use std::time::Duration;

pub(super) const DAY: Duration = Duration::from_secs(86_400);

#[derive(Default)]
pub struct Waits(Vec<Range<Duration>>);

impl Waits {
    /// Takes a stalled request, from its time to its answer. They come in the order of their answers.
    pub fn add(&mut self, mut stall: Range<Duration>) {
        while let Some(earlier) = self.0.pop_if(|earlier| earlier.end >= stall.start) {
            stall.start = stall.start.min(earlier.start);
        }
        self.0.push(stall);
    }

    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    /// The most that begin in any 24 hours.
    pub fn most_in_a_day(&self) -> u64 {
        let from =
            |first: usize| self.0[first..].partition_point(|wait| wait.start < self.0[first].start + DAY);
        (0..self.0.len()).map(from).max().unwrap_or(0) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stalls_that_overlap_are_one_wait_even_if_the_link_is_answered_last() {
        let mut waits = Waits::default();
        for (from, to) in [(1, 3), (5, 7), (0, 12), (11, 13), (20, 22), (86_410, 86_422)] {
            waits.add(Duration::from_secs(from)..Duration::from_secs(to));
        }
        assert_eq!((waits.count(), waits.most_in_a_day()), (3, 2));
    }
}
