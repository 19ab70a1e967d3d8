//! An amount that may be spent in any 24 hours.

use std::collections::VecDeque;
use std::time::Duration;

use super::memory::Words;

const DAY_MINUTES: u32 = 24 * 60;
/// What is spent within one such period comes back together, a day after the last of it.
const LUMP_MINUTES: u32 = 30;

pub(super) struct Quota {
    pub limit: u32,
    /// The minute since 1970, and what was spent by then.
    spent: VecDeque<(u32, u32)>,
}

fn minute(time: Duration) -> u32 {
    time.as_secs().div_ceil(60) as u32
}

impl Quota {
    pub fn new(limit: u32) -> Self {
        Self { limit, spent: VecDeque::new() }
    }

    pub fn spend(&mut self, time: Duration, amount: u32) {
        let now = minute(time);
        self.spent.retain(|&(then, _)| then.abs_diff(now) <= DAY_MINUTES);
        match self.spent.back_mut() {
            Some(last) if last.0 / LUMP_MINUTES == now / LUMP_MINUTES => {
                *last = (now, last.1.saturating_add(amount))
            }
            _ => self.spent.push_back((now, amount)),
        }
    }

    pub fn left(&self, time: Duration) -> u32 {
        let lately = self.spent.iter().filter(|(then, _)| then.abs_diff(minute(time)) <= DAY_MINUTES);
        lately.fold(self.limit, |left, (_, amount)| left.saturating_sub(*amount))
    }

    /// How far spending has run ahead of an even pace that would take this share of the limit.
    pub fn lead(&self, time: Duration, share: f64) -> f64 {
        let per_minute = share * f64::from(self.limit) / f64::from(DAY_MINUTES);
        let (mut lead, mut last) = (0.0, 0);
        for (then, amount) in self.spent.iter().copied().chain([(minute(time), 0)]) {
            lead = f64::max(lead - per_minute * f64::from(then.abs_diff(last)), 0.0) + f64::from(amount);
            last = then;
        }
        lead
    }

    pub fn write(&self, words: &mut Vec<u32>) {
        words.push(self.spent.len() as u32);
        words.extend(self.spent.iter().flat_map(|&(then, amount)| [then, amount]));
    }

    pub fn read(&mut self, words: &mut Words<'_>) {
        self.spent = words.list(|words| (words.take(), words.take())).into();
    }
}
