//! PARAID (Weddle and others): a group shifts between *gears* of fewer or more disks as its load
//! changes. The disks of a lower gear hold replicas of those that it lets sleep.
//!
//! The engine keeps the skewed layout, the stale blocks and the cascaded recovery. This module decides
//! when to shift. Departures from the paper:
//! - Utilization is the busy time of the gear's busiest disk, where the paper could only time the whole
//!   device.
//! - After an upshift the added disks serve at once, from whichever copy is current.
//! - A downshift that is soon undone makes the next one wait, twice as long each time.
//! - The ration of power cycles covers any 24 hours, not a calendar day.

mod gearbox;
mod monitor;

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use crate::baseline::conventional;
use crate::params::Reader;
use crate::replacement::Lru;
use crate::standby::Standby;
use crate::write_through::{BACKLOG_BYTES, WriteThrough};
use crate::{
    Access, ArrayInfo, Context, DiskId, DiskSet, Event, Limits, Order, Policy, PolicyError, Purpose, Setup,
    Way, rotation,
};
use gearbox::Gearbox;

/// The names of the counters of the time in each gear, from the lowest.
static GEAR_TIMES: LazyLock<Vec<String>> =
    LazyLock::new(|| (1..=DiskId::LIMIT).map(|gear| format!("gear_{gear}_ms")).collect());

struct Rules {
    /// T of the paper.
    threshold: f64,
    /// Propagate a stale block when it is read, not all of them at the upshift.
    on_demand: bool,
    cycles_per_day: u64,
    /// The lead in spin-ups at which the disks change roles.
    rotate_after: u64,
    limits: Limits,
}

impl Rules {
    fn may_ever_stop(&self) -> bool {
        self.threshold > 0.0
            && self.cycles_per_day > 0
            && self.limits.spin_ups_per_day.min(self.limits.unloads_per_day) > 0
    }
}

pub(crate) fn cycles_per_day(params: &Reader<'_>) -> Result<u64, PolicyError> {
    params.count("cycles_per_day", 10, 0)
}

pub(crate) struct Paraid {
    disks: DiskSet,
    rules: Rules,
    gearboxes: Vec<Gearbox>,
    bypassed: DiskSet,
    standby: Standby,
    cache: Lru,
    writes: WriteThrough,
}

impl Paraid {
    pub fn new(array: &ArrayInfo, params: &Reader<'_>) -> Result<Self, PolicyError> {
        let window = params.period("window", Duration::from_secs(32))?;
        let geared = (0..array.groups.len()).filter(|&group| array.groups[group].gears.len() > 1);
        let gearboxes = Vec::from_iter(geared.map(|group| Gearbox::new(array, group, window)));
        params.require(!gearboxes.is_empty(), "a group that was created with `gears`")?;
        let rules = Rules {
            threshold: params.share("threshold", 0.8)?,
            on_demand: params.choice("propagation", &[("full", false), ("on-demand", true)])?,
            cycles_per_day: cycles_per_day(params)?,
            rotate_after: params.count("rotate_after", rotation::LEAD_SPIN_UPS, 1)?,
            limits: array.limits,
        };
        Ok(Self {
            disks: array.data_disks(),
            rules,
            gearboxes,
            bypassed: DiskSet::EMPTY,
            standby: Standby::new(array),
            cache: Lru::new(array.cache_blocks),
            writes: WriteThrough::default(),
        })
    }

    fn count_request(&mut self, range: &Range<u64>) {
        let holder = self
            .gearboxes
            .iter_mut()
            .find(|gearbox| gearbox.extents.iter().any(|it| it.contains(&range.start)));
        holder.into_iter().for_each(|gearbox| gearbox.sample.requests += 1.0);
    }

    /// Steps every gearbox, and has the disks follow. Returns whether the bypassed disks changed.
    fn step(&mut self, cx: &mut Context<'_>) -> bool {
        let (mut bypassed, mut stopped) = (DiskSet::EMPTY, DiskSet::EMPTY);
        for gearbox in &mut self.gearboxes {
            gearbox.step(cx, &self.rules);
            bypassed |= gearbox.bypassed(cx);
            stopped |= gearbox.stopped(cx);
        }
        self.standby.choose(cx, stopped);
        let changed = std::mem::replace(&mut self.bypassed, bypassed) != bypassed;
        if changed {
            cx.order(Order::Spare(bypassed));
        }
        changed
    }
}

impl Policy for Paraid {
    fn name(&self) -> &str {
        "paraid"
    }

    fn setup(&self) -> Setup {
        Setup {
            write_behind_bytes: Some(BACKLOG_BYTES),
            propagate_on_demand: self.rules.on_demand,
            offload_when_full: true,
            ..Setup::default()
        }
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        let must_step = match event {
            Event::Started | Event::SleepRequested => {
                self.gearboxes.iter_mut().for_each(|gearbox| gearbox.drop_to_lowest(cx, &self.rules));
                true
            }
            Event::Write(range) | Event::Missed(range, _) => {
                let is_due = self.gearboxes.iter().any(|gearbox| gearbox.is_due(cx.now()));
                self.count_request(range);
                is_due
            }
            Event::Timer | Event::Woke(_) | Event::Destaged | Event::HealthChanged => true,
            Event::Logged => false,
            _ => return,
        };
        let has_shifted = must_step && self.step(cx);
        if self.writes.is_due(cx, event) || has_shifted {
            cx.order(Order::Commit(self.disks));
            cx.order(Order::WriteBack(self.disks - self.bypassed));
            if !self.bypassed.is_empty() {
                cx.order(Order::Offload(self.bypassed));
            }
        }
        self.writes.set_timer(cx, self.gearboxes.iter().filter_map(|gearbox| gearbox.deadline).min());
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        let holder = self.gearboxes.iter_mut().find(|gearbox| gearbox.disks.contains(access.block.disk()));
        holder.into_iter().for_each(|gearbox| gearbox.count(access));
        self.cache.access(cx, access.block);
    }

    fn choose(&mut self, _: &mut Context<'_>, _: Purpose, ways: &[Way]) -> usize {
        let is_top_gear = ways.iter().all(|way| (way.asleep | way.spared).is_empty());
        if is_top_gear { conventional(ways) } else { Way::cheapest(ways) }
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        let sum = |count: fn(&Gearbox) -> u64| self.gearboxes.iter().map(count).sum();
        vec![
            ("upshifts", sum(|gearbox| gearbox.upshifts)),
            ("downshifts", sum(|gearbox| gearbox.downshifts)),
            ("rotations", sum(|gearbox| gearbox.rotations)),
            ("highest_gear", self.gearboxes.iter().map(|gearbox| gearbox.gear as u64 + 1).max().unwrap_or(0)),
        ]
    }

    /// The time in each gear is the mean over the groups.
    fn counters_at(&self, now: Duration) -> Vec<(&'static str, u64)> {
        let times = Vec::from_iter(self.gearboxes.iter().map(|gearbox| gearbox.times(now)));
        let mut counters = self.counters();
        for gear in 0..times.iter().map(Vec::len).max().unwrap_or(0) {
            let total: Duration = times.iter().filter_map(|times| times.get(gear)).sum();
            counters.push((&GEAR_TIMES[gear], total.as_millis() as u64 / times.len() as u64));
        }
        counters
    }
}
