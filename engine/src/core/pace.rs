//! Pacing writes, so that many wait a little for a log that is filling and none waits long for a full one.

use std::time::Duration;

use super::Core;
use super::gate::STALL;

/// No write is held past this age, so pacing alone stalls none.
const MOST_HELD: Duration = STALL.checked_div(2).unwrap();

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
        let horizon = 2 * (wake + destage);
        let log = self.log_view();
        let free_bytes = ((1.0 - log.fill) * log.capacity_bytes as f64).max(1.0);
        let taken = (head.saturating_sub(pace.head) as f64 / free_bytes).min(1.0);
        let due = (pace.last_record + horizon.mul_f64(taken)).min(oldest_write + MOST_HELD);
        if due > now {
            self.exec.sleep(due - now).await;
        }
        (pace.head, pace.last_record) = (head, self.now());
    }
}
