//! Pacing writes, so that many wait a little for a log that is filling and none waits long for a full one.

use std::time::Duration;

use spindown_policies::Mechanics;

use super::Writes;
use crate::core::base::STALL;

/// The time that a held write is left to reach the log, so that pacing alone stalls none.
const TO_REACH_SOLID: Duration = Duration::from_millis(200);
/// On a disk, it may also have to wait for a destage's I/O.
const TO_REACH_DISKS: Duration = Duration::from_millis(500);
/// Held writes that came within this time of each other go on together.
const TOGETHER: Duration = Duration::from_millis(100);
/// Room is made to last this many times as long as it is expected to have to.
const CAUTION: u32 = 4;

#[derive(Default)]
pub(super) struct Pace {
    /// The data lane's head before the last record.
    head: u64,
    last_record: Duration,
    /// Its tail, and since when a destage has been at work without moving that.
    tail: u64,
    stuck_since: Duration,
}

impl Writes {
    /// Spaces records so that the free room would last until more can be expected: after the wakes
    /// that are under way, and after the destage, which may well take as long again as it has so far.
    ///
    /// Gives the latest arrival that the next record may take. If that record is early only because a write can wait no
    /// longer, it leaves out those that can.
    pub(super) async fn pace(&self, pace: &mut Pace, oldest_write: Duration) -> Duration {
        let (now, head, tail) = (self.base.now(), self.log.head().data, self.log.tail().data);
        if tail != pace.tail || !self.orders.is_destaging() {
            (pace.tail, pace.stuck_since) = (tail, now);
        }
        let coming = (self.base.info.data_disks() - self.io.awake()).iter();
        let wakes = coming.filter(|&disk| self.io.is_coming(disk));
        let wake = wakes.map(|disk| self.power.wake_delay(disk)).max().unwrap_or_default();
        let destage =
            if self.orders.is_destaging() { STALL + (now - pace.stuck_since) } else { Duration::ZERO };
        let horizon = CAUTION * (wake + destage);
        let log = self.store.log_view();
        let free_bytes = ((1.0 - log.fill) * log.capacity_bytes as f64).max(1.0);
        let taken = (head.saturating_sub(pace.head) as f64 / free_bytes).min(1.0);
        let spaced = pace.last_record + horizon.mul_f64(taken);
        let due = if spaced > now { spaced.min(oldest_write + self.most_held()) } else { now };
        if due > now {
            self.base.exec.sleep(due - now).await;
        }
        (pace.head, pace.last_record) = (head, self.base.now());
        if spaced > self.base.now() { oldest_write + TOGETHER } else { Duration::MAX }
    }

    /// The age past which the oldest write is not held. It leaves time to write all that is queued twice over.
    fn most_held(&self) -> Duration {
        let disks = self.log.open_disks().unwrap_or(self.base.info.data_disks());
        let models = || disks.iter().map(|disk| self.base.info.model(disk));
        let is_solid = models().all(|model| matches!(model.mechanics, Mechanics::Solid { .. }));
        let bytes_per_s = models().map(|model| model.bytes_per_s).fold(f64::INFINITY, f64::min).max(1.0);
        let to_write = Duration::from_secs_f64(2.0 * self.queue.bytes() as f64 / bytes_per_s);
        STALL.saturating_sub(to_write + if is_solid { TO_REACH_SOLID } else { TO_REACH_DISKS })
    }
}
