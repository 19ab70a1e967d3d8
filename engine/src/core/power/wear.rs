//! A disk's spin-ups and head unloads over the last 24 hours, and its spin-ups in all. Times count from 1970.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

const DAY: Duration = Duration::from_secs(24 * HOUR_SECONDS);
const HOUR_SECONDS: u64 = 3600;

/// The times of one kind of wear.
#[derive(Default)]
pub(super) struct Budget {
    times: VecDeque<Duration>,
    /// Since the array was opened.
    pub total: u64,
    pub most_in_a_day: u64,
}

impl Budget {
    fn expired(&self, now: Duration) -> usize {
        self.times.partition_point(|&time| time + DAY < now)
    }

    pub fn spend(&mut self, now: Duration) {
        self.times.drain(..self.expired(now));
        self.times.insert(self.times.partition_point(|&time| time <= now), now);
        self.total += 1;
        self.most_in_a_day = self.most_in_a_day.max(self.times.len() as u64);
    }

    pub fn left(&self, now: Duration, limit: u32) -> u32 {
        limit.saturating_sub((self.times.len() - self.expired(now)) as u32)
    }

    /// From when one more fits under `limit`.
    pub fn free_from(&self, limit: u32) -> Option<Duration> {
        let oldest_in_the_way = self.times.len().checked_sub(limit as usize);
        match oldest_in_the_way {
            None => Some(Duration::ZERO),
            Some(index) => self.times.get(index).map(|&time| time + DAY + Duration::from_millis(1)),
        }
    }

    /// Takes in `count` of an earlier run, as late as they can have been.
    fn restore(&mut self, now: Duration, hour: u32, count: u32) {
        let time = Duration::from_secs((u64::from(hour) + 1) * HOUR_SECONDS).min(now);
        self.times.extend(std::iter::repeat_n(time, count.min(HOUR_SECONDS as u32) as usize));
        self.times.make_contiguous().sort();
    }
}

#[derive(Default)]
pub(super) struct Wear {
    pub spin_ups: Budget,
    pub unloads: Budget,
    /// The spin-ups before the array was opened.
    earlier_spin_ups: u64,
}

impl Wear {
    pub fn lifetime_spin_ups(&self) -> u64 {
        self.earlier_spin_ups.saturating_add(self.spin_ups.total)
    }

    /// Each hour with its spin-ups and unloads, as a stamp keeps them.
    pub fn by_hour(&self) -> Vec<(u32, u32, u32)> {
        let mut hours = BTreeMap::<u32, [u32; 2]>::new();
        for (kind, budget) in [&self.spin_ups, &self.unloads].into_iter().enumerate() {
            let mut start = 0;
            while let Some(time) = budget.times.get(start) {
                let hour = time.as_secs() / HOUR_SECONDS;
                let end = budget.times.partition_point(|time| time.as_secs() / HOUR_SECONDS <= hour);
                hours.entry(hour as u32).or_default()[kind] = (end - start) as u32;
                start = end;
            }
        }
        hours.into_iter().map(|(hour, [spin_ups, unloads])| (hour, spin_ups, unloads)).collect()
    }

    pub fn restore(&mut self, now: Duration, hours: &[(u32, u32, u32)], lifetime_spin_ups: u64) {
        self.earlier_spin_ups = lifetime_spin_ups;
        for &(hour, spin_ups, unloads) in hours {
            self.spin_ups.restore(now, hour, spin_ups);
            self.unloads.restore(now, hour, unloads);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spent_budget_returns_a_day_after_its_oldest_use() {
        let (mut budget, at) = (Budget::default(), Duration::from_secs);
        [100, 200].into_iter().for_each(|time| budget.spend(at(time)));
        assert_eq!((budget.left(at(300), 2), budget.left(DAY + at(150), 2)), (0, 1));
        assert_eq!(budget.free_from(2).map(|time| time.as_secs()), Some(DAY.as_secs() + 100));
        assert_eq!((budget.free_from(3), budget.free_from(0)), (Some(Duration::ZERO), None));
    }

    #[test]
    fn restored_wear_expires_no_sooner_than_it_would_have() {
        let (mut before, mut after, at) = (Wear::default(), Wear::default(), Duration::from_secs);
        before.spin_ups.spend(at(4000));
        after.restore(at(9000), &before.by_hour(), before.lifetime_spin_ups());
        assert_eq!(after.lifetime_spin_ups(), 1);
        assert_eq!(after.spin_ups.left(DAY + at(4000), 24), 23);
        assert_eq!(after.spin_ups.left(DAY + at(7300), 24), 24);
    }
}
