//! When the disks of a geared group change roles, so that its power cycles wear them evenly.

use crate::{DiskSet, View};

/// A hundredth of what a drive is commonly rated for. A rotation rewrites every replica, so it must be rare.
pub(crate) const LEAD_SPIN_UPS: u64 = 500;

/// Whether the most worn of the disks that the lowest gear stops has `lead` spin-ups more than it would
/// have after some number of rotations. Spin-ups count across restarts.
pub(crate) fn is_due(view: &dyn View, group: usize, disks: DiskSet, lead: u64) -> bool {
    let steady = view.gear_disks(group, 0);
    let ring = Vec::from_iter(disks.iter().map(|disk| (view.disk(disk).spin_ups, !steady.contains(disk))));
    leads_by(&ring) >= lead
}

/// `ring` has each disk's wear, and whether it is stopped.
fn leads_by(ring: &[(u64, bool)]) -> u64 {
    let most_worn_after = |turns: usize| {
        let stopped = (0..ring.len()).filter(|&index| ring[index].1);
        stopped.map(|index| ring[(index + turns) % ring.len()].0).max().unwrap_or(0)
    };
    most_worn_after(0) - (0..ring.len()).map(most_worn_after).min().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::leads_by;

    #[test]
    fn there_is_a_lead_only_where_rotating_would_spare_a_worn_disk() {
        assert_eq!(leads_by(&[(0, false), (10, false), (20, false), (500, true), (400, true)]), 490);
        assert_eq!(leads_by(&[(900, false), (900, false), (900, false), (500, true), (400, true)]), 0);
        assert_eq!(leads_by(&[(0, false), (500, false), (0, true), (500, true)]), 0);
    }
}
