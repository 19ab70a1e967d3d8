//! Writing through: each write is sent home promptly, whoever that wakes.

use std::time::Duration;

use crate::{Context, DiskSet, Event, Order};

/// Writes gather this long, so that neighbours share their parity, checksum page and flush.
pub(crate) const GATHER: Duration = Duration::from_secs(2);

/// The backlog at which a write-through policy holds new writes.
pub(crate) const BACKLOG_BYTES: u64 = 8 << 20;

/// Orders a destage shortly after each write. It owns the policy's timer, and can share it.
#[derive(Default)]
pub(crate) struct WriteThrough {
    due: Option<Duration>,
    timer: Option<Duration>,
}

impl WriteThrough {
    pub fn observe(&mut self, cx: &mut Context<'_>, event: &Event, disks: DiskSet) {
        if self.is_due(cx, event) {
            cx.destage(disks);
        }
        self.set_timer(cx, None);
    }

    /// Whether the gathered writes should go home now. Follow it with [`WriteThrough::set_timer`].
    pub fn is_due(&mut self, cx: &Context<'_>, event: &Event) -> bool {
        match event {
            Event::Logged => {
                self.due.get_or_insert_with(|| cx.now() + GATHER);
                false
            }
            Event::Timer => {
                self.timer = None;
                self.due.take_if(|due| *due <= cx.now()).is_some()
            }
            Event::Started | Event::SleepRequested => {
                self.due = None;
                true
            }
            _ => false,
        }
    }

    /// Asks for the timer when writes are due or at `also`, whichever is first.
    pub fn set_timer(&mut self, cx: &mut Context<'_>, also: Option<Duration>) {
        let first = self.due.into_iter().chain(also).min();
        if let Some(time) = first.filter(|_| first != self.timer) {
            self.timer = first;
            cx.order(Order::Timer(time));
        }
    }
}
