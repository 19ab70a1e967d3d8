//! How hard a bank is asked to work.

use std::ops::Range;
use std::time::Duration;

use super::rate::Rate;
use crate::DiskModel;

/// The load at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Demand {
    /// The disks that reads would keep busy, each from its own home.
    pub busy_disks: f64,
    /// The bytes written each second, lately.
    pub write_bytes_per_s: f64,
}

/// Demand is modelled from the requests. The disks' own busy time would count destage and read-ahead
/// too, and would say nothing while they sleep.
pub(super) struct Load {
    access_s: f64,
    bytes_per_s: f64,
    read_seconds: Rate,
    written_bytes: Rate,
    /// Where the last few misses ended. One that goes on from there needs no seek.
    ends: [u64; 8],
    oldest_end: usize,
}

impl Load {
    pub fn new(model: &DiskModel) -> Self {
        Self {
            access_s: model.access_time().as_secs_f64(),
            bytes_per_s: model.bytes_per_s.max(1.0),
            read_seconds: Rate::new(4.0),
            written_bytes: Rate::new(16.0),
            ends: [u64::MAX; 8],
            oldest_end: 0,
        }
    }

    pub fn miss(&mut self, bytes: &Range<u64>, disks: usize) {
        let mut seconds = (bytes.end - bytes.start) as f64 / self.bytes_per_s;
        let client = self.ends.iter().position(|&end| end == bytes.start).unwrap_or_else(|| {
            seconds += self.access_s * disks as f64;
            self.oldest_end = (self.oldest_end + 1) % self.ends.len();
            self.oldest_end
        });
        self.ends[client] = bytes.end;
        self.read_seconds.add(seconds);
    }

    pub fn write(&mut self, bytes: u64) {
        self.written_bytes.add(bytes as f64);
    }

    pub fn demand(&mut self, now: Duration) -> Demand {
        Demand {
            busy_disks: self.read_seconds.per_second(now),
            write_bytes_per_s: self.written_bytes.per_second(now),
        }
    }
}
