//! Large writes: whether they wait in the log or go straight home, and on how many disks.
//!
//! On a `span`, new parity can be made from the old, with two disks at half speed, or from the other data, with all of
//! them at full speed. With four disks or more the first takes less energy, so the others are used only if they are up.

use std::time::Duration;

use super::Auto;
use super::shape::Cover;
use crate::{Context, DiskSet, LogPlace, Order, View, Way, WayKind};

/// A write that is in no longer run is answered sooner by a log on flash or NVRAM.
const LEAST_RUN_BYTES: u64 = 2 << 20;
/// From this share of a disk's rate on, two disks would hold the writer back.
const FAST: f64 = 0.25;
/// The other disks are wanted for this long after a write could last have used them.
const WANTED_FOR: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Floods {
    /// The run that the last write has added to.
    pub run_bytes: u64,
    others_wanted_until: Duration,
}

impl Floods {
    /// Notes that `ways` have been offered.
    pub fn observe(&mut self, now: Duration, ways: &[Way]) {
        if ways.iter().any(|way| way.kind == WayKind::DirectUpdate && way.contends) {
            self.others_wanted_until = now + WANTED_FOR;
        }
    }
}

impl Auto {
    /// The writes to the flooded banks among `disks`, as a share of one disk's rate. `None` if there is no such bank.
    fn flood_on(&self, disks: DiskSet) -> Option<f64> {
        let flooded = self.banks.iter().filter(|bank| bank.flooded && !(bank.shape.disks & disks).is_empty());
        flooded
            .map(|bank| bank.demand.write_bytes_per_s / bank.model(&self.array).bytes_per_s)
            .reduce(f64::max)
    }

    pub(super) fn choose_for_stream(&self, cx: &mut Context<'_>, ways: &[Way]) -> usize {
        let fewest = ways.iter().filter(|way| way.kind != WayKind::Log).min_by_key(|way| way.disks.len());
        let needed = fewest.map_or(DiskSet::EMPTY, |way| way.disks);
        let flood = self.flood_on(needed);
        if flood.is_some() {
            cx.order(Order::Wake(needed - cx.awake()));
        }
        let is_solid = matches!(self.log.place, LogPlace::Flash | LogPlace::Nvram) && self.log.log_disks == 0;
        let may_go = flood.is_some() || !is_solid || self.floods.run_bytes >= LEAST_RUN_BYTES;
        let is_fit = |way: &Way| {
            let has_its_disks = way.asleep.is_empty() && (way.spared.is_empty() || flood.is_some());
            let is_worth_them = way.disks == needed || flood.is_some_and(|share| share >= FAST);
            way.kind == WayKind::Log || may_go && has_its_disks && is_worth_them
        };
        let cost = |&index: &usize| (ways[index].contends, ways[index].reads);
        (0..ways.len()).filter(|&index| is_fit(&ways[index])).min_by_key(cost).unwrap_or(0)
    }

    /// Whether a flood on another bank of its set needs the bank at `index` up.
    pub(super) fn serves_flood(&self, view: &dyn View, index: usize) -> bool {
        let own = &self.banks[index].shape;
        let Some(set) = own.disks.first().and_then(|disk| self.array.set_of(disk)) else { return false };
        let Some(share) = self.flood_on(set.disks - own.disks) else { return false };
        let is_cheap = set.disks.len() < 2 * (1 + set.redundancy) || (set.disks - view.awake()).is_empty();
        own.cover == Cover::Unread
            || share >= FAST && view.now() < self.floods.others_wanted_until && is_cheap
    }
}
