//! Writing through: each write is sent home promptly, whoever that wakes.

use std::time::Duration;

use crate::{Context, DiskSet, Event, Order};

/// Writes gather this long, so that neighbours share their parity, checksum page and flush.
const GATHER: Duration = Duration::from_secs(2);

/// The backlog at which a write-through policy holds new writes.
pub(crate) const BACKLOG_BYTES: u64 = 8 << 20;

/// Orders a destage shortly after each write. It owns the policy's timer.
#[derive(Default)]
pub(crate) struct WriteThrough {
    armed: bool,
}

impl WriteThrough {
    pub fn observe(&mut self, cx: &mut Context<'_>, event: &Event, disks: DiskSet) {
        match event {
            Event::Logged if !self.armed => {
                self.armed = true;
                cx.order(Order::Timer(cx.now() + GATHER));
            }
            Event::Started | Event::Timer | Event::SleepRequested => {
                self.armed = false;
                cx.destage(disks);
            }
            _ => {}
        }
    }
}
