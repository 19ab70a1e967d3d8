//! How long a simulated device takes, and which queued operation it serves next.
//!
//! A rotating disk seeks by the square root of the distance, waits for the sector to come round, and
//! transfers at its sustained rate. It serves the operation that it can reach soonest, favouring those
//! that have waited. An operation that starts where the last one ended needs no positioning, as with a
//! drive's read-ahead and write cache, unless it is a forced write.

use std::collections::VecDeque;
use std::time::Duration;

use spindown_policies::{DiskModel, Mechanics};

use crate::core::{Action, Op};

const FLUSH: Duration = Duration::from_micros(50);
/// A second of waiting counts as this much less positioning.
const AGING: f64 = 0.1;
/// The shortest seek, as a share of the mean one.
const SETTLE_SHARE: f64 = 0.1;

pub(super) struct Timing {
    model: DiskModel,
    bytes: u64,
    /// Where the last transfer ended.
    head: u64,
    queue: VecDeque<(Duration, Op)>,
}

impl Timing {
    pub fn new(model: DiskModel, bytes: u64) -> Self {
        Self { model, bytes, head: 0, queue: VecDeque::new() }
    }

    pub fn push(&mut self, now: Duration, op: Op) {
        self.queue.push_back((now, op));
    }

    pub fn queued(&self) -> impl Iterator<Item = &Op> {
        self.queue.iter().map(|(_, op)| op)
    }

    /// Lets a transfer jump the queue, as any may on a real device.
    pub fn jumble(&mut self, random: &mut fastrand::Rng) {
        let at = random.usize(..=self.queue.len());
        if self.queue.get(at).is_some_and(|(_, op)| op.len() > 0) {
            let jumper = self.queue.remove(at);
            jumper.into_iter().for_each(|jumper| self.queue.push_front(jumper));
        }
    }

    /// In seconds.
    fn positioning(&self, now: f64, op: &Op) -> f64 {
        let (offset, is_forced) = match op.action {
            Action::Read { offset, .. } => (offset + op.done as u64, false),
            Action::Write { offset, fua, .. } => (offset + op.done as u64, fua),
            _ => return 0.0,
        };
        let (rpm, mean_seek) = match self.model.mechanics {
            Mechanics::Rotating { .. } if offset == self.head && !is_forced => return 0.0,
            Mechanics::Rotating { rpm, seek } => (rpm, seek.as_secs_f64()),
            _ => return self.model.access_time().as_secs_f64(),
        };
        let (turn, distance) = (60.0 / rpm, offset.abs_diff(self.head) as f64);
        let track_bytes = self.model.bytes_per_s * turn;
        // Between two random places, the mean root of the distance is 8/15.
        let share = SETTLE_SHARE + (1.0 - SETTLE_SHARE) * 15.0 / 8.0 * (distance / self.bytes as f64).sqrt();
        let seek = if distance < track_bytes { 0.0 } else { mean_seek * share };
        let turns = offset as f64 / track_bytes - (now + seek) / turn + 1e-4;
        seek + (turns - turns.floor() - 1e-4).max(0.0) * turn
    }

    /// Takes the operation to serve now, and says how long it takes.
    pub fn next(&mut self, now: Duration) -> Option<(Op, Duration)> {
        let seconds = now.as_secs_f64();
        let mut chosen = 0;
        if self.queue.len() > 1 && matches!(self.model.mechanics, Mechanics::Rotating { .. }) {
            let score =
                |(since, op): &(Duration, Op)| self.positioning(seconds, op) + AGING * since.as_secs_f64();
            chosen = self.queue.iter().map(score).enumerate().min_by(|a, b| a.1.total_cmp(&b.1))?.0;
        }
        let (_, op) = self.queue.remove(chosen)?;
        let modes = &self.model.modes;
        let time = match op.action {
            Action::Read { offset, .. } | Action::Write { offset, .. } => {
                let time =
                    self.positioning(seconds, &op) + (op.len() - op.done) as f64 / self.model.bytes_per_s;
                self.head = offset + op.len() as u64;
                Duration::from_secs_f64(time)
            }
            Action::Flush | Action::Poll { .. } => FLUSH,
            ref power => power.delay(modes),
        };
        Some((op, time))
    }
}
