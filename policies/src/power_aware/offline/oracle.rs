//! Oracle DPM: each idle period is spent in the mode that suits its length, and ends with a wake just
//! in time for the next access.
//!
//! The paper has no wear limit. Where ours binds, the periods that save the most get the budget.

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use crate::dpm::Dpm;
use crate::write_through::GATHER;
use crate::{AccessKind, ArrayInfo, Context, DiskId, DiskSet, Event, FutureAccess, ModeId, Order, Step};

/// The slack around an access, for its own I/O.
const MARGIN: Duration = Duration::from_millis(100);
const DAY: Duration = Duration::from_secs(24 * 3600);

/// The wakes of one kind that are planned for a disk.
struct Budget {
    limit: usize,
    times: Vec<Duration>,
}

impl Budget {
    fn new(limit: u32) -> Self {
        Self { limit: limit as usize, times: Vec::new() }
    }

    /// Whether one more at `time` leaves every 24 hours within the limit. The engine lets a disk rest
    /// only if its wake would fit at once, so the whole period counts.
    fn allows(&self, period: &Range<Duration>) -> bool {
        let from = self.times.partition_point(|&time| time + DAY < period.start);
        let near = &self.times[from..self.times.partition_point(|&time| time <= period.end + DAY)];
        let is_full = |window: &[Duration]| {
            window[window.len() - 1].max(period.start) - window[0].min(period.end) <= DAY
        };
        self.limit > 0 && !near.windows(self.limit).any(is_full)
    }

    fn spend(&mut self, time: Duration) {
        self.times.insert(self.times.partition_point(|&spent| spent < time), time);
    }
}

pub(in crate::power_aware) struct Schedule {
    /// When each disk enters a mode or, with `None`, starts to wake. The next comes last.
    changes: Vec<(Duration, DiskId, Option<ModeId>)>,
    origin: Duration,
    rests: u64,
}

impl Schedule {
    pub fn new(array: &ArrayInfo, accesses: impl Iterator<Item = FutureAccess>) -> Self {
        let disks = array.data_disks();
        let mut periods = vec![Vec::new(); disks.len()];
        let mut busy_until = vec![Duration::ZERO; disks.len()];
        for FutureAccess { time, access } in accesses {
            let (own, is_read) = (access.block.disk(), access.kind == AccessKind::Read);
            let mirrors =
                array.set_of(own).filter(|set| !is_read && array.groups[set.group].layout.is_mirrored());
            for disk in mirrors.map_or(DiskSet::only(own), |set| set.disks).iter().map(DiskId::index) {
                if busy_until[disk] + MARGIN < time {
                    periods[disk].push(busy_until[disk]..time - MARGIN);
                }
                busy_until[disk] =
                    busy_until[disk].max(time + if is_read { MARGIN } else { GATHER + MARGIN });
            }
        }
        let mut schedule = Self { changes: Vec::new(), origin: Duration::ZERO, rests: 0 };
        for (disk, (periods, last)) in disks.iter().zip(periods.into_iter().zip(busy_until)) {
            schedule.plan(array, disk, periods);
            schedule.changes.extend(array.model(disk).deepest().map(|mode| (last, disk, Some(mode))));
        }
        schedule.changes.sort_by_key(|&(time, _, mode)| Reverse((time, mode.is_none())));
        schedule
    }

    fn plan(&mut self, array: &ArrayInfo, disk: DiskId, mut periods: Vec<Range<Duration>>) {
        let (model, limits) = (array.model(disk), array.limits);
        let (mut spin_ups, mut unloads) =
            (Budget::new(limits.spin_ups_per_day), Budget::new(limits.unloads_per_day));
        let dpm = Dpm::new(model);
        periods.sort_by_key(|period| Reverse(period.end - period.start));
        for period in periods {
            let affordable = dpm.savings(period.end - period.start).filter(|&(mode, _)| {
                let mode = &model.modes[mode.0];
                (!mode.stops_spindle() || spin_ups.allows(&period))
                    && (!mode.unloads_heads() || unloads.allows(&period))
            });
            let Some((best, _)) = affordable.max_by(|a, b| a.1.0.total_cmp(&b.1.0)) else { continue };
            let mode = &model.modes[best.0];
            let wake = period.end - mode.wake;
            if mode.stops_spindle() {
                spin_ups.spend(wake);
            }
            if mode.unloads_heads() {
                unloads.spend(wake);
            }
            self.changes.extend([(period.start, disk, Some(best)), (wake, disk, None)]);
        }
    }

    /// Makes the changes that are due. Returns the time of the next.
    pub fn observe(&mut self, cx: &mut Context<'_>, event: &Event) -> Option<Duration> {
        if *event == Event::Started {
            self.origin = cx.now();
        }
        while let Some((_, disk, mode)) =
            self.changes.pop_if(|&mut (time, ..)| self.origin + time <= cx.now())
        {
            cx.order(Order::Rest(disk, mode.map(|mode| Step::new(MARGIN, mode)).into_iter().collect()));
            match mode {
                Some(_) => self.rests += 1,
                None => cx.order(Order::Wake(DiskSet::only(disk))),
            }
        }
        self.changes.last().map(|&(time, ..)| self.origin + time)
    }

    pub fn counter(&self) -> (&'static str, u64) {
        ("planned_rests", self.rests)
    }
}
