//! One group's gears: PARAID's disk manager and reliability manager (sections 4.2 to 4.4).

use std::ops::Range;
use std::time::Duration;

use super::Rules;
use super::monitor::{Monitor, Sample};
use crate::{Access, AccessKind, ArrayInfo, Context, DiskSet, Order, rotation};

/// A block that is damaged beyond repair can never be copied. After this many refreshes that gain
/// nothing, a downshift goes ahead without it.
const MOST_FRUITLESS_REFRESHES: u32 = 20;

/// When this share of the log's list of stale homes is taken, the group shifts up to write them home.
/// The engine would otherwise wake the disks by itself, outside the ration.
const CROWDED: f64 = 0.75;

/// How long to wait before looking again at a spent ration.
const RATION_RETRY: Duration = Duration::from_secs(900);

/// A downshift that is undone within this many windows was a mistake.
const REGRET_WINDOWS: u32 = 8;
/// The longest wait after such mistakes, in windows.
const MOST_PATIENCE: u32 = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shift {
    /// The added disks are waking. The lower gear serves until they have.
    Up { from: usize },
    /// The replicas of the disks that will stop are being brought up to date.
    Down { from: usize },
    /// The disks are changing roles, in the top gear.
    Rotation,
}

pub(super) struct Gearbox {
    group: usize,
    pub disks: DiskSet,
    pub extents: Vec<Range<u64>>,
    top: usize,
    /// W of the paper: what a write costs when it goes to a replica, which has parity of its own.
    weight: f64,
    access_time: Duration,
    /// The gear that the group is in, or is shifting to.
    pub gear: usize,
    shift: Option<Shift>,
    /// The disks that the gear below this one lacks.
    upper: DiskSet,
    monitor: Monitor,
    pub sample: Sample,
    sampled: Duration,
    /// The time that each disk had worked by then.
    busy: Vec<Duration>,
    /// When to look again, even if no request comes.
    pub deadline: Option<Duration>,
    window: Duration,
    /// When the last downshift that the monitor called for began.
    shifted_down: Option<Duration>,
    /// The windows that must pass after the last upshift, and when they will have.
    patience: u32,
    held_until: Duration,
    /// The time for which each gear's disks have spun, up to `timed`.
    times: Vec<Duration>,
    timed: Duration,
    pub upshifts: u64,
    pub downshifts: u64,
    /// The stale replicas that the last refresh left, and how many in a row have left as many.
    left_stale: (u64, u32),
    pub rotations: u64,
}

impl Gearbox {
    pub fn new(array: &ArrayInfo, group: usize, window: Duration) -> Self {
        let info = &array.groups[group];
        let parities =
            array.sets.iter().find(|set| set.group == group).map_or(0, |set| set.redundancy) as f64;
        Self {
            group,
            disks: info.disks,
            extents: array.extents_of(group).collect(),
            top: info.gears.len() - 1,
            weight: (1.0 + 2.0 * parities) / (1.0 + parities),
            access_time: info
                .disks
                .iter()
                .map(|disk| array.model(disk).access_time())
                .max()
                .unwrap_or_default(),
            gear: info.gears.len() - 1,
            shift: None,
            upper: DiskSet::EMPTY,
            monitor: Monitor::new(window, info.disks.len()),
            sample: Sample::default(),
            sampled: Duration::ZERO,
            busy: vec![Duration::ZERO; info.disks.len()],
            deadline: None,
            window,
            shifted_down: None,
            patience: 0,
            held_until: Duration::ZERO,
            times: vec![Duration::ZERO; info.gears.len()],
            timed: Duration::ZERO,
            upshifts: 0,
            downshifts: 0,
            left_stale: (0, 0),
            rotations: 0,
        }
    }

    fn outside(&self, cx: &Context<'_>, gear: usize) -> DiskSet {
        self.disks - cx.gear_disks(self.group, gear)
    }

    /// The disks whose reads and writes go to their replicas.
    pub fn bypassed(&self, cx: &Context<'_>) -> DiskSet {
        self.outside(cx, if let Some(Shift::Up { from }) = self.shift { from } else { self.gear })
    }

    /// The disks that may sleep.
    pub fn stopped(&self, cx: &Context<'_>) -> DiskSet {
        self.outside(cx, self.spinning_gear())
    }

    fn spinning_gear(&self) -> usize {
        if let Some(Shift::Down { from }) = self.shift { from } else { self.gear }
    }

    /// The time in each gear. A shift counts as the higher one.
    pub fn times(&self, now: Duration) -> Vec<Duration> {
        let mut times = self.times.clone();
        times[self.spinning_gear()] += now.saturating_sub(self.timed);
        times
    }

    pub fn count(&mut self, access: Access) {
        if access.kind != AccessKind::Parity {
            self.sample.accesses += 1.0;
            self.sample.upper_writes +=
                f64::from(access.kind == AccessKind::Write && self.upper.contains(access.block.disk()));
        }
    }

    pub fn is_due(&self, now: Duration) -> bool {
        now >= self.sampled + self.monitor.tick
    }

    /// Goes straight to the lowest gear, if health and the ration allow.
    pub fn drop_to_lowest(&mut self, cx: &mut Context<'_>, rules: &Rules) {
        if self.shift.is_none()
            && self.gear > 0
            && !self.is_crowded(cx)
            && self.is_healthy(cx)
            && self.has_ration(cx, rules, 0)
        {
            self.shift_down(cx, 0);
        }
    }

    /// Samples the load, carries on a shift, and starts one if it is called for.
    pub fn step(&mut self, cx: &mut Context<'_>, rules: &Rules) {
        let spinning = self.spinning_gear();
        self.times[spinning] += cx.now() - std::mem::replace(&mut self.timed, cx.now());
        if self.is_due(cx.now()) {
            self.take_sample(cx);
        }
        if !self.is_healthy(cx) && self.gear < self.top {
            self.shift_up(cx, self.top);
        }
        let mut wait = self.monitor.tick;
        match self.shift {
            Some(Shift::Up { from }) => self.finish_upshift(cx, rules, from),
            Some(Shift::Down { from }) => self.finish_downshift(cx, rules, from),
            Some(Shift::Rotation) if !cx.destaging() => self.settle(cx),
            Some(Shift::Rotation) => {}
            None if self.gear < self.top && self.monitor.load() > rules.threshold => {
                self.shift_up(cx, self.gear + 1)
            }
            None if self.is_crowded(cx) && self.gear < self.top => self.shift_up(cx, self.top),
            None if self.is_crowded(cx) => cx.order(Order::Propagate(self.disks)),
            None if !self.fits_below(cx, rules) => {}
            None if !self.has_ration(cx, rules, self.gear - 1) => wait = RATION_RETRY,
            None if self.gear == self.top
                && rotation::is_due(&**cx, self.group, self.disks, rules.rotate_after) =>
            {
                cx.order(Order::RotateGears(self.group));
                self.shift = Some(Shift::Rotation);
                self.rotations += 1;
            }
            None => {
                self.shifted_down = Some(cx.now());
                self.shift_down(cx, self.gear - 1);
            }
        }
        // Only requests can call for an upshift, so the lowest gear needs no timer.
        let may_shift_down = self.gear > 0 && self.is_healthy(cx) && rules.may_ever_stop();
        self.deadline = (self.shift.is_some() || may_shift_down).then_some(self.sampled + wait);
    }

    fn take_sample(&mut self, cx: &Context<'_>) {
        let elapsed = cx.now() - std::mem::replace(&mut self.sampled, cx.now());
        let mut sample = std::mem::take(&mut self.sample);
        for (disk, before) in self.disks.iter().zip(&mut self.busy) {
            let busy = cx.disk(disk).busy;
            let worked = busy.saturating_sub(std::mem::replace(before, busy));
            sample.utilizations.push(worked.div_duration_f64(elapsed));
        }
        self.monitor.record(elapsed, sample);
    }

    fn is_crowded(&self, cx: &Context<'_>) -> bool {
        cx.log().stale_fill >= CROWDED && self.disks.iter().any(|disk| cx.disk(disk).stale_home > 0)
    }

    fn is_healthy(&self, cx: &Context<'_>) -> bool {
        (self.disks & cx.unhealthy()).is_empty()
    }

    fn fits_below(&self, cx: &Context<'_>, rules: &Rules) -> bool {
        let width = |gear| cx.gear_disks(self.group, gear).len();
        self.gear > 0
            && self.is_healthy(cx)
            && self.monitor.is_full()
            && cx.now() >= self.held_until
            && self.monitor.load_below(width(self.gear), width(self.gear - 1), self.weight) < rules.threshold
    }

    /// Whether each disk that `gear` would stop may be cycled once more today.
    fn has_ration(&self, cx: &Context<'_>, rules: &Rules, gear: usize) -> bool {
        let stopping = self.outside(cx, gear) - self.outside(cx, self.gear);
        stopping.iter().map(|disk| cx.disk(disk)).all(|disk| {
            let spent = rules.limits.spin_ups_per_day.saturating_sub(disk.spin_ups_left);
            disk.spin_ups_left.min(disk.unloads_left) > 0 && u64::from(spent) < rules.cycles_per_day
        })
    }

    fn shift_up(&mut self, cx: &mut Context<'_>, to: usize) {
        let from = if let Some(Shift::Up { from }) = self.shift { from } else { self.gear };
        (self.gear, self.shift) = (to, Some(Shift::Up { from }));
        // A load near the threshold would otherwise spend a day's ration in minutes.
        let windows = |count| self.window.saturating_mul(count);
        let regrets = self.shifted_down.take().is_some_and(|then| cx.now() - then < windows(REGRET_WINDOWS));
        self.patience = if regrets { (2 * self.patience).clamp(REGRET_WINDOWS, MOST_PATIENCE) } else { 0 };
        self.held_until = cx.now().saturating_add(windows(self.patience));
        self.upshifts += 1;

        cx.order(Order::Wake(self.outside(cx, from) - self.outside(cx, to)));
    }

    fn finish_upshift(&mut self, cx: &mut Context<'_>, rules: &Rules, from: usize) {
        let added = self.outside(cx, from) - self.outside(cx, self.gear);
        if (added - cx.awake() - cx.unhealthy()).is_empty() {
            if !rules.on_demand || !self.is_healthy(cx) || self.is_crowded(cx) {
                cx.order(Order::Propagate(added));
            }
            self.settle(cx);
        }
    }

    fn shift_down(&mut self, cx: &mut Context<'_>, to: usize) {
        (self.gear, self.shift) = (to, Some(Shift::Down { from: self.gear }));
        cx.order(Order::Hold(self.outside(cx, to)));
    }

    fn finish_downshift(&mut self, cx: &mut Context<'_>, rules: &Rules, from: usize) {
        let stopping = self.outside(cx, self.gear) - self.outside(cx, from);
        // The refresh itself keeps the disks busy, so the requests tell whether the load is back.
        let demand = self.monitor.requests_per_s() * self.access_time.as_secs_f64();
        let stale = stopping.iter().map(|disk| cx.disk(disk).stale_replica).sum();
        self.left_stale = (stale, if stale == self.left_stale.0 { self.left_stale.1 + 1 } else { 0 });
        if stale == 0 || self.left_stale.1 >= MOST_FRUITLESS_REFRESHES {
            self.left_stale = (0, 0);
            self.downshifts += 1;
            self.settle(cx);
        } else if demand > rules.threshold * cx.gear_disks(self.group, self.gear).len() as f64 {
            cx.order(Order::Hold(stopping));
            self.gear = from;
            self.settle(cx);
        } else {
            cx.order(Order::Refresh(stopping));
        }
    }

    fn settle(&mut self, cx: &Context<'_>) {
        self.shift = None;
        self.upper = self.outside(cx, self.gear.saturating_sub(1)) - self.outside(cx, self.gear);
        self.monitor.clear();
    }
}
