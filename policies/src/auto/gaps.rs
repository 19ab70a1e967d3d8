//! What has been seen of the gaps between the times that some disks were needed.
//!
//! Gaps are kept as hazards: for each bin of idle time, the share of the gaps that reached it and
//! ended in it. A bin forgets only when a gap reaches it, so many short gaps do not wipe out what
//! is known of the long ones.

use std::time::Duration;

use super::memory::Words;

/// The bins grow by a factor of √2, from a second to about a day.
pub(super) const BINS: usize = 33;
/// A bin remembers about this many gaps.
const MEMORY: f64 = 64.0;
/// How many imagined gaps each bin starts with. Their hazard is 1/t, against which the best
/// timeout is the break-even time.
const PRIOR: f64 = 1.0;
/// The needs that follow a gap are counted for this long, in whole seconds.
const FOLLOWED_S: usize = 32;

/// The idle time in seconds at which `bin` begins.
pub(super) fn edge_s(bin: usize) -> f64 {
    (1u64 << (bin / 2)) as f64 * if bin % 2 == 1 { std::f64::consts::SQRT_2 } else { 1.0 }
}

#[derive(Clone, Copy, Default)]
struct Bin {
    reached: f64,
    ended: f64,
    seconds: f64,
}

/// What to expect of a gap that reaches a bin.
#[derive(Clone, Copy)]
pub(super) struct Outlook {
    /// The chance that it ends there.
    pub ends: f64,
    /// The mean time that it spends there.
    pub seconds: f64,
}

pub(super) struct Gaps {
    bins: [Bin; BINS],
    last_need: Duration,
    /// When the last gap that was long enough to sleep in ended.
    followed_from: Option<Duration>,
    /// The needs in each second after such gaps, and the number of those gaps.
    followers: [f64; FOLLOWED_S],
    followed: f64,
}

impl Default for Gaps {
    fn default() -> Self {
        Self {
            bins: [Bin::default(); BINS],
            last_need: Duration::ZERO,
            followed_from: None,
            followers: [0.0; FOLLOWED_S],
            followed: 0.0,
        }
    }
}

impl Gaps {
    /// The disks are needed now. Says whether that ends a gap of `long` or more, which they might have slept in.
    pub fn need(&mut self, now: Duration, long: Duration) -> bool {
        let gap = now.saturating_sub(std::mem::replace(&mut self.last_need, now));
        if gap.as_secs() >= 1 {
            self.record(gap.as_secs_f64());
        }
        if gap >= long {
            self.followed_from = Some(now);
            self.followers.iter_mut().for_each(|count| *count *= 1.0 - 1.0 / MEMORY);
            self.followed = self.followed * (1.0 - 1.0 / MEMORY) + 1.0;
        } else if let Some(from) = self.followed_from
            && let Some(count) = self.followers.get_mut(now.saturating_sub(from).as_secs() as usize)
        {
            *count += 1.0;
        }
        gap >= long
    }

    /// How long the present gap had lasted at that time.
    pub fn age(&self, now: Duration) -> Duration {
        now.saturating_sub(self.last_need)
    }

    fn record(&mut self, gap_s: f64) {
        let kept = 1.0 - 1.0 / MEMORY;
        for (index, bin) in self.bins.iter_mut().enumerate().take_while(|&(index, _)| edge_s(index) <= gap_s)
        {
            let end_s = edge_s(index + 1);
            bin.reached = bin.reached * kept + 1.0;
            bin.ended = bin.ended * kept + f64::from(gap_s < end_s);
            bin.seconds = bin.seconds * kept + gap_s.min(end_s) - edge_s(index);
        }
    }

    pub fn outlook(&self, bin: usize) -> Outlook {
        let Bin { reached, ended, seconds } = self.bins[bin];
        let growth = std::f64::consts::SQRT_2;
        Outlook {
            ends: (ended + PRIOR * (1.0 - 1.0 / growth)) / (reached + PRIOR),
            seconds: (seconds + PRIOR * edge_s(bin) * growth.ln()) / (reached + PRIOR),
        }
    }

    /// The requests that a wake of this length would hold up, the one that caused it included.
    pub fn held_up_by(&self, wake: Duration) -> f64 {
        1.0 + self.followers.iter().take(wake.as_secs() as usize).sum::<f64>() / (self.followed + PRIOR)
    }

    /// A word for each bin: how often it was reached, and the shares of that which ended in it and were spent in it.
    pub fn write(&self, words: &mut Vec<u32>) {
        for (index, bin) in self.bins.iter().enumerate() {
            let width = edge_s(index + 1) - edge_s(index);
            let shares = [bin.reached / MEMORY, bin.ended / bin.reached, bin.seconds / bin.reached / width];
            words.push(
                shares
                    .into_iter()
                    .fold(0, |word, share| word << 10 | (share.min(1.0) * 1023.0).round() as u32),
            );
        }
    }

    pub fn read(&mut self, words: &mut Words<'_>) {
        for (index, bin) in self.bins.iter_mut().enumerate() {
            let word = words.take();
            let [reached, ended, spent] = [20, 10, 0].map(|shift| f64::from(word >> shift & 1023) / 1023.0);
            let (reached, width) = (reached * MEMORY, edge_s(index + 1) - edge_s(index));
            *bin = Bin { reached, ended: ended * reached, seconds: spent * reached * width };
        }
    }
}
