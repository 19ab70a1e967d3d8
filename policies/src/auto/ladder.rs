//! When an idle disk steps into which mode.
//!
//! Leaving a mode has a price in joules: its energy, a charge for the wear that grows as the day's
//! budget runs low, and a charge for the wait or the stalls that grows as their allowance does. The ladder is the
//! one that costs least over the gaps seen so far.

use std::time::Duration;

use super::gaps::{BINS, Gaps, edge_s};
use super::stall_account::Credit;
use crate::{DiskModel, DiskView, Limits, Mode, ModeId, Step};

/// A request that waits this long for a wake is stalled.
pub(super) const STALL: Duration = Duration::from_secs(1);
pub(super) const DAY_S: f64 = 86_400.0;
/// A wake that would spend all the credit must follow this much sleep.
const WHOLE_CREDIT_S: f64 = 1800.0;

/// How long a request may have to wait for a disk that is in `mode`, or has just set out for it.
pub(super) fn delay(mode: &Mode) -> Duration {
    mode.enter + mode.wake
}

/// The idle time from which a request could meet a stall that saved energy.
pub(super) fn shortest_stalling_gap(model: &DiskModel) -> Duration {
    let stalling =
        model.modes.iter().filter(|mode| delay(mode) >= STALL).map(|mode| break_even_s(model, mode));
    stalling.filter_map(|seconds| Duration::try_from_secs_f64(seconds).ok()).min().unwrap_or(Duration::MAX)
}

/// What going in and out of `mode` takes beyond resting in it.
pub(super) fn transition_joules(mode: &Mode) -> f64 {
    (mode.enter_joules.0 + mode.wake_joules.0 - mode.watts.0 * delay(mode).as_secs_f64()).max(0.0)
}

/// The gap from which resting in `mode` takes less energy than staying awake.
pub(super) fn break_even_s(model: &DiskModel, mode: &Mode) -> f64 {
    transition_joules(mode) / (model.idle_watts.0 - mode.watts.0).max(1e-9)
}

/// The seconds of sleep that one more use of a daily budget must buy.
fn wear_s(left: u32, limit: u32) -> f64 {
    if left == 0 {
        // The engine holds the disk up until the budget returns, which it does one use at a time.
        return if limit == 0 { f64::INFINITY } else { wear_s(1, limit) };
    }
    DAY_S / f64::from(limit) * scarcity(f64::from(left) / f64::from(limit))
}

/// How many even shares of the day one use must buy, when this share of a budget is left.
pub(super) fn scarcity(left: f64) -> f64 {
    (1.0 - left.min(1.0)).powi(3) / (2.0 * left)
}

/// What a ladder is chosen for.
pub(super) struct Terms<'a> {
    pub model: &'a DiskModel,
    pub limits: Limits,
    pub disk: DiskView,
    pub gaps: &'a Gaps,
    /// `None` if no request would wait for the disk.
    pub credit: Option<Credit>,
}

impl Terms<'_> {
    /// The price of a wake from `mode`, which is infinite if the limits rule it out.
    fn price_joules(&self, mode: &Mode) -> f64 {
        let mut sleep_s = 0.0;
        if mode.unloads_heads() {
            sleep_s += wear_s(self.disk.unloads_left, self.limits.unloads_per_day);
        }
        let spin_ups_left =
            self.disk.spin_ups_left.saturating_add(self.credit.map_or(0, |credit| credit.paced_spin_ups));
        let spin_up_s =
            if mode.stops_spindle() { wear_s(spin_ups_left, self.limits.spin_ups_per_day) } else { 0.0 };
        sleep_s += spin_up_s;
        if let Some(credit) = self.credit.filter(|_| delay(mode) >= STALL) {
            let stalls = self.gaps.held_up_by(mode.wake);
            if credit.stalls < stalls.max(credit.burst_per_s * mode.wake.as_secs_f64()) {
                return f64::INFINITY;
            }
            // The same wake spends a spin-up and a wait, so only the scarcer of the two counts.
            sleep_s +=
                WHOLE_CREDIT_S * (stalls / credit.stalls).powi(2) + (credit.wait_s - spin_up_s).max(0.0);
        }
        let saved_watts = self.model.idle_watts.0 - mode.watts.0;
        if saved_watts > 0.0 { transition_joules(mode) + saved_watts * sleep_s } else { f64::INFINITY }
    }

    /// The cheapest ladder, by dynamic programming from the longest gaps back to the shortest.
    pub fn ladder(&self) -> Vec<Step> {
        let modes = self.model.modes.iter().enumerate();
        let modes = modes.map(|(index, mode)| (Some(ModeId(index)), mode.watts.0, self.price_joules(mode)));
        let awake = (None, self.model.idle_watts.0, 0.0);
        let states: Vec<_> = [awake].into_iter().chain(modes.filter(|state| state.2.is_finite())).collect();
        // Beyond the last bin, a gap is taken to last as long again.
        let mut to_come: Vec<f64> =
            states.iter().map(|(_, watts, price)| watts * edge_s(BINS) + price).collect();
        let mut moves = vec![0; BINS * states.len()];
        for bin in (0..BINS).rev() {
            let outlook = self.gaps.outlook(bin);
            let mut best = (f64::INFINITY, 0);
            for (state, (_, watts, price)) in states.iter().enumerate().rev() {
                let stay =
                    watts * outlook.seconds + outlook.ends * price + (1.0 - outlook.ends) * to_come[state];
                if stay <= best.0 {
                    best = (stay, state);
                }
                (to_come[state], moves[bin * states.len() + state]) = best;
            }
        }
        let (mut ladder, mut state) = (Vec::new(), 0);
        for bin in 0..BINS {
            let next = moves[bin * states.len() + state];
            if let Some(mode) = states[next].0.filter(|_| next != state) {
                ladder.push(Step::new(Duration::from_secs_f64(edge_s(bin)), mode));
            }
            state = next;
        }
        ladder
    }
}
