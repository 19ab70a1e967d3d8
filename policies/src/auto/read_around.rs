//! What to copy around a miss, in the hope that more of the same [region](super::regions) will be read.
//!
//! Each copy is paid from a token bucket, and a region that is read again, once the disks could have gone to sleep, pays
//! back twice its size. So reads with no lasting locality soon stop the copying.
//!
//! The edges of regions are read so seldom that misses on them would go on all day, and each would wake the disks.
//! Every read of a region narrows its edges at no cost, so they are left until misses have become few. Then all
//! are copied at once.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::rate::Rate;
use super::regions::Regions;

/// With no hit at all, the bucket refills by this share of the flash in a day.
const DAILY_SHARE: f64 = 0.125;
/// Edges must leave enough of the quota for this long, at the pace of what misses ask for.
const RESERVE_S: f64 = 6.0 * 3600.0;

pub(super) struct ReadAround {
    pub regions: Regions,
    flash_bytes: u64,
    /// A read sooner than this after the last would have found the disks up.
    still_up: Duration,
    token_bytes: f64,
    refilled: Duration,
    /// The newest comes last.
    wanted: VecDeque<Range<u64>>,
    wanted_bytes: Rate,
    /// Edges are being copied, and have been as far as this.
    edged: Option<u64>,
}

impl ReadAround {
    pub fn new(first_guess: u64, flash_bytes: u64, still_up: Duration) -> Self {
        Self {
            regions: Regions::new(first_guess),
            flash_bytes,
            still_up,
            token_bytes: (flash_bytes / 2) as f64,
            refilled: Duration::ZERO,
            wanted: VecDeque::new(),
            wanted_bytes: Rate::new(RESERVE_S / 8.0),
            edged: None,
        }
    }

    /// A read arrived at `offset`.
    pub fn read(&mut self, now: Duration, offset: u64) {
        if self.regions.read(now, offset, self.still_up) {
            self.token_bytes += 2.0 * self.regions.size() as f64;
        }
    }

    /// A read missed at `offset` in `extent`, with `quota_bytes` left to be read ahead today. Returns whether
    /// more is wanted for it.
    pub fn miss(
        &mut self,
        now: Duration,
        offset: u64,
        extent: &Range<u64>,
        quota_bytes: impl Fn() -> u64,
    ) -> bool {
        self.refill(now);
        if self.token_bytes < self.regions.size() as f64 {
            return false;
        }
        let Some(bytes) = self.regions.miss(now, offset, extent) else { return false };
        let len = (bytes.end - bytes.start) as f64;
        let reserve_bytes = len + self.wanted_bytes.per_second_open(now) * RESERVE_S;
        self.wanted_bytes.add(len);
        self.wanted.push_back(bytes);
        self.forget_surplus();
        self.edged = self.can_afford_edges(quota_bytes().saturating_sub(reserve_bytes as u64)).then_some(0);
        true
    }

    fn can_afford_edges(&self, spare_bytes: u64) -> bool {
        if spare_bytes == 0 || !self.regions.are_mostly_revisited() {
            return false;
        }
        let bytes: u64 = self.regions.edges_from(0).map(|(_, edge)| edge.end - edge.start).sum();
        bytes <= spare_bytes && self.regions.asked_bytes() + bytes <= self.flash_bytes
    }

    /// No more regions are remembered than the flash could hold, and half as many wait.
    fn forget_surplus(&mut self) {
        let most = (self.flash_bytes / self.regions.size()) as usize;
        if self.wanted.len() > most / 2
            && let Some(oldest) = self.wanted.pop_front()
        {
            self.regions.forget(oldest.start);
        }
        self.regions.keep(most);
    }

    fn refill(&mut self, now: Duration) {
        let days = now.saturating_sub(std::mem::replace(&mut self.refilled, now)).as_secs_f64() / 86_400.0;
        let flash_bytes = self.flash_bytes as f64;
        self.token_bytes = (self.token_bytes + days * DAILY_SHARE * flash_bytes).min(flash_bytes / 2.0);
    }

    fn next_edge(&self) -> Option<(u64, Range<u64>)> {
        self.regions.edges_from(self.edged?).next()
    }

    /// What would be fetched next.
    pub fn peek(&mut self) -> Option<Range<u64>> {
        let next = self.wanted.back().cloned().or_else(|| Some(self.next_edge()?.1));
        if next.is_none() {
            self.edged = None;
        }
        next
    }

    /// Gives that up.
    pub fn skip(&mut self) {
        match self.wanted.pop_back() {
            Some(bytes) => self.regions.forget(bytes.start),
            None => self.edged = self.next_edge().map(|(start, _)| self.regions.end_of(start)),
        }
    }

    /// Pays for it, if the tokens suffice.
    pub fn take(&mut self) -> bool {
        let Some(bytes) = self.peek().filter(|bytes| (bytes.end - bytes.start) as f64 <= self.token_bytes)
        else {
            return false;
        };
        self.token_bytes -= (bytes.end - bytes.start) as f64;
        if self.wanted.pop_back().is_none()
            && let Some((start, edge)) = self.next_edge()
        {
            self.regions.widen(start, &edge);
            self.edged = Some(start);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 64 << 20;

    const FILES: u64 = 100;

    /// A read a minute, anywhere in one of the files. Gives the misses of the day's second half, and the bytes copied.
    fn day(quota_bytes: u64, flash_bytes: u64) -> (u32, u64) {
        let mut around = ReadAround::new(SIZE, flash_bytes, Duration::from_secs(20));
        let (mut copied, mut late_misses) = (Vec::<Range<u64>>::new(), 0);
        let total = |copied: &[Range<u64>]| copied.iter().map(|bytes| bytes.end - bytes.start).sum::<u64>();
        let mut random = fastrand::Rng::with_seed(1);
        for minute in 0..24 * 60 {
            let (now, offset) =
                (Duration::from_mins(minute), (random.u64(1..=FILES) << 30) + random.u64(..SIZE));
            around.read(now, offset);
            if !copied.iter().any(|bytes| bytes.contains(&offset)) {
                late_misses += u32::from(minute >= 12 * 60);
                around.miss(now, offset, &(0..1 << 40), || quota_bytes.saturating_sub(total(&copied)));
            }
            while let Some(bytes) = around.peek() {
                assert!(around.take());
                assert!(copied.iter().all(|old| old.end <= bytes.start || bytes.end <= old.start));
                copied.push(bytes);
            }
        }
        (late_misses, total(&copied))
    }

    #[test]
    fn edges_are_copied_once_the_quota_and_the_flash_allow_it() {
        let (late_misses, copied) = day(180 * SIZE, 250 * SIZE);
        assert!(late_misses <= 1 && copied <= 180 * SIZE, "{late_misses} misses, {copied} bytes");
        for (quota, flash) in [(140, 250), (180, 140)] {
            let late_misses = day(quota * SIZE, flash * SIZE).0;
            assert!(late_misses >= 5, "{late_misses} misses with a quota of {quota} and flash for {flash}");
        }
    }
}
