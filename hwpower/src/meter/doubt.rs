//! Signs that a channel's readings are not the power, although the meter gave them without complaint.

use std::fmt;
use std::time::Duration;

use super::wording::show;

/// Fewer samples than this may be alike by chance.
const ENOUGH_SAMPLES: usize = 10;

/// A mean that reaches back over more than this part of the window is noticeably that of another time.
const LONGEST_MEAN: u32 = 4;

/// A reason not to trust a channel's joules.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Doubt {
    /// Samples were beyond the meter's range, or a noisy signal has a flat top.
    Clipped,
    /// Every sample has the same value.
    Constant,
    /// Each reading is a mean over this time, which is long for the window.
    Averaged(Duration),
    /// The readings are scaled for the driver's default shunt, which may not be the one that is fitted.
    AssumedShunt,
    /// The rows of a recorded file look as if they were written on change, so each value is taken to hold.
    AssumedHold,
}

impl Doubt {
    /// `clipped`, `constant`, `averaged`, `assumed shunt` or `assumed hold`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Clipped => "clipped",
            Self::Constant => "constant",
            Self::Averaged(_) => "averaged",
            Self::AssumedShunt => "assumed shunt",
            Self::AssumedHold => "assumed hold",
        }
    }

    pub(super) fn of_samples(watts: &[f64]) -> Option<Self> {
        let peak = watts.iter().copied().reduce(f64::max).filter(|_| watts.len() >= ENOUGH_SAMPLES)?;
        if watts.iter().all(|sample| *sample == peak) {
            return Some(Self::Constant);
        }
        // A coarse or slow meter repeats itself at every level, and a clipped one only at the top.
        let below = || watts.windows(2).filter(|pair| pair[0] < peak && pair[1] < peak);
        let (pairs, repeats) = (below().count(), below().filter(|pair| pair[0] == pair[1]).count());
        let has_flat_top = watts.windows(3).any(|run| run == [peak; 3]);
        (has_flat_top && pairs >= ENOUGH_SAMPLES && repeats * 20 <= pairs).then_some(Self::Clipped)
    }

    pub(super) fn of_mean(over: Duration, window: Duration) -> Option<Self> {
        (over > window / LONGEST_MEAN).then_some(Self::Averaged(over))
    }
}

/// The cause and the remedy, for the user.
impl fmt::Display for Doubt {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Clipped => formatter.write_str(
                "the peaks are clipped, so the joules are too low; use a larger range or a smaller shunt",
            ),
            Self::Constant => formatter.write_str(
                "every sample is the same; the meter may be stuck, or too coarse or slow for this",
            ),
            Self::Averaged(over) => write!(
                formatter,
                "each reading is a mean over {}, so it tells of the time before too; measure for {LONGEST_MEAN} times \
                 as long, or shorten the sensor's averaging",
                show(*over)
            ),
            Self::AssumedHold => formatter.write_str(
                "the rows come unevenly and never repeat, so each value is taken to hold until the next; say which \
                 is right with rows = \"on-change\" or \"sampled\"",
            ),
            Self::AssumedShunt => formatter.write_str(
                "Linux takes the shunt to be 0.01 ohms unless it is told; give the channel's `shunt_ohms`",
            ),
        }
    }
}
