//! The disks that a policy has picked to sleep, whatever the load on the others.

use crate::dpm::Dpm;
use crate::{ArrayInfo, Context, DiskId, DiskSet, Order, Step};

/// A chosen disk goes to its deepest mode once it has been idle for its break-even time, so one that
/// a scrub or a destage wakes goes back by itself.
pub(crate) struct Standby {
    steps: Vec<Option<Step>>,
    chosen: DiskSet,
}

impl Standby {
    pub fn new(array: &ArrayInfo) -> Self {
        let steps = array.disks.iter().map(|disk| Dpm::new(&disk.model).break_even()).collect();
        Self { steps, chosen: DiskSet::EMPTY }
    }

    pub fn chosen(&self) -> DiskSet {
        self.chosen
    }

    /// Whether `disk` has a mode that saves anything.
    pub fn can_sleep(&self, disk: DiskId) -> bool {
        self.steps[disk.index()].is_some()
    }

    /// Sends `disks` to sleep, and wakes those that were chosen before and are no longer.
    pub fn choose(&mut self, cx: &mut Context<'_>, disks: DiskSet) {
        let before = std::mem::replace(&mut self.chosen, disks);
        for disk in (disks - before) | (before - disks) {
            let step = self.steps[disk.index()].filter(|_| disks.contains(disk));
            cx.order(Order::Rest(disk, step.into_iter().collect()));
        }
        if !(before - disks).is_empty() {
            cx.order(Order::Wake(before - disks));
        }
    }
}
