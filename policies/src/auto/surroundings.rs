//! What to copy around a miss, in the hope that more of the same file or folder will be read.
//!
//! A miss far from all others is taken to be in a new *thing*, of the size that things have been seen to have,
//! and anywhere in it. So half that size is copied on either side. A miss just beyond shows on which side the
//! rest lies.
//!
//! Each copy is paid from a purse, and a thing that is read again, once the disks could have gone to sleep, pays
//! back twice its size. So reads with no lasting locality soon stop the copying.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

/// With no hit at all, the purse refills by this share of the flash in a day.
const DAILY_SHARE: f64 = 0.125;
/// The size of things is learned from those that have been visited this often, once there are as many of them.
const ENOUGH: usize = 8;
/// It stays within this factor of the first guess.
const MOST_LEARNED: u64 = 4;

struct Thing {
    /// From its first byte that was read to its last.
    read: Range<u64>,
    /// What has been wanted for it ends here. Its key is the start.
    end: u64,
    last_visit: Duration,
    visits: usize,
}

pub(super) struct Surroundings {
    first_guess: u64,
    pub thing_bytes: u64,
    flash_bytes: u64,
    /// A read sooner than this after the last would have found the disks up.
    still_up: Duration,
    purse_bytes: f64,
    refilled: Duration,
    things: BTreeMap<u64, Thing>,
    /// The newest comes last.
    wanted: VecDeque<Range<u64>>,
}

impl Surroundings {
    pub fn new(first_guess: u64, flash_bytes: u64, still_up: Duration) -> Self {
        Self {
            first_guess,
            thing_bytes: first_guess,
            flash_bytes,
            still_up,
            purse_bytes: (flash_bytes / 2) as f64,
            refilled: Duration::ZERO,
            things: BTreeMap::new(),
            wanted: VecDeque::new(),
        }
    }

    pub fn recall(&mut self, thing_bytes: u64) {
        self.thing_bytes =
            thing_bytes.clamp(self.first_guess / MOST_LEARNED, self.first_guess * MOST_LEARNED);
    }

    /// A read arrived at `offset`.
    pub fn read(&mut self, now: Duration, offset: u64) {
        let Some((_, thing)) =
            self.things.range_mut(..=offset).next_back().filter(|(_, thing)| offset < thing.end)
        else {
            return;
        };
        thing.read = thing.read.start.min(offset)..thing.read.end.max(offset);
        if now >= thing.last_visit + self.still_up {
            if thing.visits == 1 {
                self.purse_bytes += 2.0 * self.thing_bytes as f64;
            }
            (thing.last_visit, thing.visits) = (now, thing.visits + 1);
        }
    }

    /// A read missed at `offset`, in the bank that holds `volume`. Returns whether more is wanted for it.
    pub fn miss(&mut self, now: Duration, offset: u64, volume: &Range<u64>) -> bool {
        self.refill(now);
        let before = self.things.range(..=offset).next_back().map(|(&start, thing)| start..thing.end);
        let after = self.things.range(offset + 1..).next().map(|(&start, thing)| start..thing.end);
        let free = before.as_ref().map_or(0, |it| it.end).max(volume.start)
            ..after.as_ref().map_or(u64::MAX, |it| it.start).min(volume.end);
        if self.purse_bytes < self.thing_bytes as f64 || !free.contains(&offset) {
            return false;
        }
        self.learn();
        let size = self.thing_bytes;
        let could_have = |it: &Range<u64>| {
            let read = &self.things[&it.start].read;
            read.end.max(offset) - read.start.min(offset) < size
                && (it.end == free.start || it.start == free.end)
        };
        let (known, bytes) = match (before.filter(could_have), after.filter(could_have)) {
            (Some(it), _) => (Some(it.start), it.end..self.things[&it.start].read.start + size),
            (_, Some(it)) => (Some(it.start), self.things[&it.start].read.end.saturating_sub(size)..it.start),
            _ => (None, offset.saturating_sub(size / 2)..offset + size / 2),
        };
        let bytes = bytes.start.max(free.start)..bytes.end.min(free.end);
        let new = Thing { read: offset..offset, end: bytes.end, last_visit: now, visits: 1 };
        let mut thing = known.and_then(|start| self.things.remove(&start)).unwrap_or(new);
        thing.read = thing.read.start.min(offset)..thing.read.end.max(offset);
        thing.end = thing.end.max(bytes.end);
        self.things.insert(known.unwrap_or(u64::MAX).min(bytes.start), thing);
        self.wanted.push_back(bytes);
        self.forget_surplus();
        true
    }

    /// No more things are remembered than the flash could hold, and half as many wait.
    fn forget_surplus(&mut self) {
        let most = (self.flash_bytes / self.thing_bytes) as usize;
        if self.wanted.len() > most / 2
            && let Some(oldest) = self.wanted.pop_front()
        {
            self.forget(&oldest);
        }
        if self.things.len() > most {
            let stalest =
                self.things.iter().min_by_key(|(_, thing)| thing.last_visit).map(|(&start, _)| start);
            self.things.remove(&stalest.unwrap_or(0));
        }
    }

    /// Forgets the thing that `bytes` were wanted for, so that its next miss asks again.
    fn forget(&mut self, bytes: &Range<u64>) {
        if let Some((&start, _)) =
            self.things.range(..=bytes.start).next_back().filter(|(_, it)| bytes.start < it.end)
        {
            self.things.remove(&start);
        }
    }

    /// The reads of a thing fall a little short of its ends, and it is better to copy too much than too little.
    fn learn(&mut self) {
        let known = self.things.values().filter(|thing| thing.visits >= ENOUGH);
        let mut sizes = Vec::from_iter(known.map(|thing| thing.read.end - thing.read.start));
        if sizes.len() >= ENOUGH {
            let upper_quartile = sizes.len() * 3 / 4;
            let size = *sizes.select_nth_unstable(upper_quartile).1;
            self.recall(size + size / 16);
        }
    }

    fn refill(&mut self, now: Duration) {
        let days = now.saturating_sub(std::mem::replace(&mut self.refilled, now)).as_secs_f64() / 86_400.0;
        let flash_bytes = self.flash_bytes as f64;
        self.purse_bytes = (self.purse_bytes + days * DAILY_SHARE * flash_bytes).min(flash_bytes / 2.0);
    }

    /// What would be fetched next.
    pub fn peek(&self) -> Option<Range<u64>> {
        self.wanted.back().cloned()
    }

    /// Gives that up.
    pub fn skip(&mut self) {
        if let Some(bytes) = self.wanted.pop_back() {
            self.forget(&bytes);
        }
    }

    /// Pays for it, if the purse can.
    pub fn take(&mut self) -> bool {
        let cost = self.wanted.back().map_or(0, |bytes| bytes.end - bytes.start) as f64;
        if self.purse_bytes < cost {
            return false;
        }
        self.purse_bytes -= cost;
        self.wanted.pop_back().is_some()
    }
}
