//! What a wait is worth just now, and when none may happen at all.

use std::time::Duration;

use super::Auto;
use super::ladder::{DAY_S, scarcity};
use super::stall_account::Credit;
use crate::View;

/// Hours are looked at this often, and this far ahead, so that the disks are up when one begins.
pub(super) const LOOK_AHEAD: Duration = Duration::from_secs(60);
/// An hour is crowded if it would take this many times its even share of the day's waits.
const CROWD: u32 = 4;
/// Waits are paced to this share of the day's. The rest pays for the lead, so that they last until the day ends.
const PACE: f64 = 0.75;
/// They may run ahead of that pace by less than this share of the day's.
const MOST_LEAD: f64 = 2.0 / 3.0;
/// Each must buy at least this part of an even share of the day.
const LEAST_WORTH: f64 = 1.0 / 12.0;

impl Auto {
    fn counts_waits(&self) -> bool {
        self.array.limits.waits_per_day.is_some()
    }

    /// Whether the next wait is the last that the day allows.
    pub(super) fn is_down_to_one_wait(&self, view: &dyn View) -> bool {
        self.counts_waits() && self.waits.left(view.local_time()) <= 1
    }

    /// Whether the disks that reads need must be quick to answer.
    pub(super) fn must_be_ready(&mut self, view: &dyn View) -> bool {
        let (limits, time) = (self.array.limits, view.local_time());
        self.profile.advance(time, (CROWD * (self.waits.limit / 24)).max(CROWD));
        self.readers.review(view.now(), |offset| view.in_flash(offset));
        let is_ready_at = |time: Duration| {
            limits.ready_hours.is_some_and(|hours| hours.contains((time.as_secs() / 60) as u32))
                || self.counts_waits() && self.profile.is_crowded(time)
        };
        let is_protecting = limits.protect_streams && view.now() < self.readers.flowing_until;
        is_ready_at(time)
            || is_ready_at(time + 2 * LOOK_AHEAD)
            || self.counts_waits() && (is_protecting || self.waits.left(time) == 0)
    }

    /// Whether time alone may change that.
    pub(super) fn watches_the_clock(&self) -> bool {
        self.is_ready
            || self.array.limits.ready_hours.is_some()
            || self.counts_waits() && self.profile.has_crowded_hours()
    }

    /// `credit`, with the price of a wait.
    pub(super) fn with_waits(&self, view: &dyn View, mut credit: Credit) -> Credit {
        let (time, limit) = (view.local_time(), self.waits.limit);
        if self.is_ready {
            credit.wait_s = f64::INFINITY;
        } else if self.counts_waits() && limit > 0 {
            let left = 1.0 - self.waits.lead(time, PACE) / (MOST_LEAD * f64::from(limit) + 1.0);
            let worth = if self.profile.is_quiet(time) {
                0.0
            } else {
                scarcity(left.max(f64::EPSILON)).max(LEAST_WORTH)
            };
            credit.wait_s = worth * DAY_S / f64::from(limit);
            if limit <= self.array.limits.spin_ups_per_day {
                credit.paced_spin_ups = limit - self.waits.left(time);
            }
        }
        credit
    }
}
