//! Reading the surroundings of a miss into flash, while the disks are up anyway.
//!
//! The volume is divided into neighbourhoods, and a miss asks for its own. Each costs one from a purse, and
//! a neighbourhood that is read again, once the disks could have gone to sleep, pays back two. So reads with
//! no lasting locality soon stop the copying, and the flash is not worn for nothing.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;

/// A neighbourhood takes about as long to copy as a few dozen seeks, which is little beside a wake.
const MOST_NEIGHBOURHOOD_BYTES: u64 = 256 << 20;
const LEAST_NEIGHBOURHOOD_BYTES: u64 = 1 << 20;
/// Neighbourhoods are small enough that the flash holds this many.
const LEAST_NEIGHBOURHOODS: u64 = 128;
/// With no hit at all, the purse refills by this share of the flash in a day.
const DAILY_SHARE: f64 = 0.125;
/// A read sooner than this after the copy would have found the disks up, so the copy saved it no wake.
const STILL_UP: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Wanted,
    Fetched(Duration),
    Repaid,
}

pub(super) struct ReadAhead {
    neighbourhood_bytes: u64,
    /// Half the neighbourhoods that the flash holds: the most that are remembered, and the purse's size.
    most: usize,
    purse: f64,
    refilled: Duration,
    neighbourhoods: FxHashMap<u64, State>,
    /// Each with the bytes of it that lie in the bank that missed. The newest comes last.
    wanted: VecDeque<(u64, Range<u64>)>,
    fetched: VecDeque<u64>,
}

impl ReadAhead {
    /// `None` if the flash is too small to be worth it.
    pub fn new(flash_bytes: u64) -> Option<Self> {
        let neighbourhood_bytes =
            (1 << (flash_bytes / LEAST_NEIGHBOURHOODS).checked_ilog2()?).min(MOST_NEIGHBOURHOOD_BYTES);
        let neighbourhood_bytes = neighbourhood_bytes.max(LEAST_NEIGHBOURHOOD_BYTES);
        let most = (flash_bytes / neighbourhood_bytes / 2) as usize;
        (most > 1).then(|| Self {
            neighbourhood_bytes,
            most,
            purse: most as f64,
            refilled: Duration::ZERO,
            neighbourhoods: FxHashMap::default(),
            wanted: VecDeque::new(),
            fetched: VecDeque::new(),
        })
    }

    /// A read arrived at `offset`.
    pub fn read(&mut self, now: Duration, offset: u64) {
        if let Some(state) = self.neighbourhoods.get_mut(&(offset / self.neighbourhood_bytes))
            && matches!(*state, State::Fetched(at) if now >= at + STILL_UP)
        {
            *state = State::Repaid;
            self.purse += 2.0;
        }
    }

    /// A read missed at `offset`, in the bank that holds `volume`. Returns whether its neighbourhood is newly wanted.
    pub fn miss(&mut self, now: Duration, offset: u64, volume: &Range<u64>) -> bool {
        let neighbourhood = offset / self.neighbourhood_bytes;
        self.refill(now);
        if self.purse < 1.0 || self.neighbourhoods.contains_key(&neighbourhood) {
            return false;
        }
        if self.wanted.len() == self.most
            && let Some((oldest, _)) = self.wanted.pop_front()
        {
            self.neighbourhoods.remove(&oldest);
        }
        let start = neighbourhood * self.neighbourhood_bytes;
        self.neighbourhoods.insert(neighbourhood, State::Wanted);
        self.wanted.push_back((
            neighbourhood,
            start.max(volume.start)..(start + self.neighbourhood_bytes).min(volume.end),
        ));
        true
    }

    fn refill(&mut self, now: Duration) {
        let days = now.saturating_sub(std::mem::replace(&mut self.refilled, now)).as_secs_f64() / 86_400.0;
        self.purse = (self.purse + days * DAILY_SHARE * 2.0 * self.most as f64).min(self.most as f64);
    }

    /// The offset of the neighbourhood that would be fetched next.
    pub fn peek(&self) -> Option<u64> {
        self.wanted.back().map(|(_, bytes)| bytes.start)
    }

    /// Gives up that neighbourhood.
    pub fn skip(&mut self) {
        if let Some((neighbourhood, _)) = self.wanted.pop_back() {
            self.neighbourhoods.remove(&neighbourhood);
        }
    }

    /// Takes that neighbourhood, or gives it up if the purse is empty.
    pub fn take(&mut self, now: Duration) -> Option<Range<u64>> {
        if self.purse < 1.0 {
            self.skip();
            return None;
        }
        let (neighbourhood, bytes) = self.wanted.pop_back()?;
        if self.fetched.len() == self.most
            && let Some(oldest) = self.fetched.pop_front()
        {
            self.neighbourhoods.remove(&oldest);
        }
        self.purse -= 1.0;
        self.neighbourhoods.insert(neighbourhood, State::Fetched(now));
        self.fetched.push_back(neighbourhood);
        Some(bytes)
    }
}
