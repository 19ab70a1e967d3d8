//! Pacing writes, so that many wait a little for a log that is filling and none waits long for a full one.

use std::time::Duration;

use spindown_policies::{BLOCK_BYTES, DiskSet, Mechanics};

use super::Core;
use super::gate::STALL;

/// The time that a held write is left to reach the log, so that pacing alone stalls none.
const TO_REACH_SOLID: Duration = Duration::from_millis(200);
/// On a disk, it may also have to wait for a destage's I/O.
const TO_REACH_DISKS: Duration = Duration::from_millis(500);
/// Room is made to last this many times as long as it is expected to have to.
const CAUTION: u32 = 4;
/// A batch of a destage commits at most this part of the log, since its parity takes room there too.
const BATCHES_IN_LOG: u64 = 32;

#[derive(Default)]
pub(super) struct Pace {
    /// The data stream's head before the last record.
    head: u64,
    last_record: Duration,
    /// Its tail, and since when a destage has been at work without moving that.
    tail: u64,
    stuck_since: Duration,
}

impl Core {
    /// Spaces records so that the free room would last until more can be expected: after the wakes
    /// that are under way, and after the destage, which may well take as long again as it has so far.
    pub(super) async fn pace(&self, pace: &mut Pace, oldest_write: Duration) {
        let (now, head, tail) = (self.now(), self.log.head().data, self.log.tail().data);
        if tail != pace.tail || !self.is_destaging() {
            (pace.tail, pace.stuck_since) = (tail, now);
        }
        let coming = (self.info.data_disks() - self.devices.awake.get()).iter();
        let wakes = coming.filter(|&disk| self.device(disk, |device| device.wanted.is_some()));
        let wake = wakes.map(|disk| self.wake_delay(disk)).max().unwrap_or_default();
        let destage = if self.is_destaging() { STALL + (now - pace.stuck_since) } else { Duration::ZERO };
        let horizon = CAUTION * (wake + destage);
        let log = self.log_view();
        let free_bytes = ((1.0 - log.fill) * log.capacity_bytes as f64).max(1.0);
        let taken = (head.saturating_sub(pace.head) as f64 / free_bytes).min(1.0);
        let spaced = pace.last_record + horizon.mul_f64(taken);
        let due = if spaced > now { spaced.min(oldest_write + self.most_held()) } else { now };
        if due > now {
            self.exec.sleep(due - now).await;
        }
        (pace.head, pace.last_record) = (head, self.now());
    }

    /// The age past which the oldest write is not held. It leaves time to write all that is queued twice over.
    fn most_held(&self) -> Duration {
        let disks =
            self.log.queues.borrow().data.open_area().map_or(self.info.data_disks(), |area| area.disks);
        let models = || disks.iter().map(|disk| self.info.model(disk));
        let is_solid = models().all(|model| matches!(model.mechanics, Mechanics::Solid { .. }));
        let bytes_per_s = models().map(|model| model.bytes_per_s).fold(f64::INFINITY, f64::min).max(1.0);
        let to_write = Duration::from_secs_f64(2.0 * self.queued_write_bytes() as f64 / bytes_per_s);
        STALL.saturating_sub(to_write + if is_solid { TO_REACH_SOLID } else { TO_REACH_DISKS })
    }

    /// The most blocks that pacing lets a destage commit at once.
    pub(super) fn paced_batch_blocks(&self) -> usize {
        if !self.setup.pace_writes {
            return usize::MAX;
        }
        (self.log_view().capacity_bytes / BLOCK_BYTES / BATCHES_IN_LOG).max(1) as usize
    }

    /// Whether a destage must pause, since parity that cannot go home yet would take the room that paced
    /// writes are counting on. It is to write back the `ordered` disks, and has begun with those `writing`.
    pub(super) fn must_leave_room(&self, ordered: DiskSet, writing: DiskSet) -> bool {
        let is_waking = |disk| writing.contains(disk) || self.device(disk, |device| device.wanted.is_some());
        let awaits_wake = || ((ordered | writing) - self.devices.awake.get()).iter().any(is_waking);
        let is_ahead = || self.images.borrow().total() as usize > 2 * self.paced_batch_blocks();
        self.setup.pace_writes && (awaits_wake() || !writing.is_empty() && is_ahead())
    }
}
