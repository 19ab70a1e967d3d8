//! The array's power events, joined into stretches of one state that cover each device's time without gaps.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use spindown::policies::WakeCause;
use spindown::{Event, EventKind, Status};

use crate::lab::driver::Driver;

/// Is told of the devices that the policy uses. Times count from the account's zero, and `disk` is a
/// position among all the array's members.
pub trait Listener {
    fn begin(&mut self, _start: &Status) {}

    /// `state` is `active`, `idle`, a mode's name, `enter:MODE` or `wake:MODE`.
    fn stretch(&mut self, disk: usize, time: Range<Duration>, state: &str);

    fn wake(&mut self, _disk: usize, _time: Duration, _cause: WakeCause) {}
}

pub(super) struct Timeline<'a> {
    listener: Option<&'a mut dyn Listener>,
    /// The listener's time zero, on the array's clock.
    origin: Duration,
    /// Each device's state and its start, if the policy uses the device.
    open: Vec<Option<(Duration, Arc<str>)>>,
    events: Vec<Event>,
}

impl<'a> Timeline<'a> {
    pub fn new(start: &Status, origin: Duration, mut listener: Option<&'a mut dyn Listener>) -> Self {
        listener.iter_mut().for_each(|listener| listener.begin(start));
        let open = start
            .disks
            .iter()
            .map(|disk| disk.in_use.then(|| (start.uptime - origin, disk.power.as_str().into())));
        Self { listener, origin, open: open.collect(), events: Vec::new() }
    }

    /// Passes on what has happened since the last call.
    pub fn follow(&mut self, driver: &mut Driver) {
        self.follow_until(driver, Duration::MAX);
    }

    /// Ends every stretch at `end`, on the array's clock.
    pub fn finish(mut self, driver: &mut Driver, end: Duration) {
        self.follow_until(driver, end);
        let Some(listener) = self.listener else { return };
        for (disk, open) in self.open.into_iter().enumerate() {
            open.into_iter()
                .for_each(|(since, state)| listener.stretch(disk, since..end - self.origin, &state));
        }
    }

    fn follow_until(&mut self, driver: &mut Driver, end: Duration) {
        driver.take_events(&mut self.events);
        let Some(listener) = &mut self.listener else { return self.events.clear() };
        for Event { time, disk, kind, .. } in self.events.drain(..).filter(|event| event.time <= end) {
            let (Some(time), Some((since, state))) = (time.checked_sub(self.origin), &mut self.open[disk])
            else {
                continue;
            };
            match kind {
                // The status with which the account opened has already told of this.
                _ if time < *since => {}
                EventKind::Waking(cause) => listener.wake(disk, time, cause),
                EventKind::Power(next) if next != *state => {
                    // A transition has its cost however short it is, and the mode before it sets that cost.
                    if time > *since || !matches!(&**state, "active" | "idle") {
                        listener.stretch(disk, *since..time, state);
                    }
                    (*since, *state) = (time, next);
                }
                _ => {}
            }
        }
    }
}
