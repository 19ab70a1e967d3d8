//! Disks, arrays and traces for the unit tests.

use std::time::Duration;

use crate::{
    Access, AccessKind, ArrayInfo, BlockId, DiskId, DiskInfo, DiskModel, FutureAccess, GroupInfo, Joules,
    Mode, SetInfo, Watts,
};

pub fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

/// An Ultrastar 36Z15 with `modes` evenly spaced modes down to standby.
pub fn ultrastar(modes: u32) -> DiskModel {
    let mode = |step| {
        let depth = f64::from(step) / f64::from(modes);
        Mode {
            name: if step == modes { "standby".to_owned() } else { format!("nap{step}") },
            watts: Watts(10.2 - 7.7 * depth),
            enter: seconds(1.5 * depth),
            enter_joules: Joules(13.0 * depth),
            wake: seconds(10.9 * depth),
            wake_joules: Joules(135.0 * depth),
        }
    };
    let modes = (1..=modes).map(mode).collect();
    DiskModel { active_watts: Watts(13.5), idle_watts: Watts(10.2), modes, ..DiskModel::default() }
}

/// Separate disks that have one mode, standby.
pub fn jbod(disks: usize, cache_blocks: usize) -> ArrayInfo {
    let set = |index| SetInfo { disks: [DiskId::new(index)].into_iter().collect(), redundancy: 0, group: 0 };
    ArrayInfo {
        disks: vec![DiskInfo { model: ultrastar(1), ..DiskInfo::default() }; disks],
        sets: (0..disks).map(set).collect(),
        groups: vec![GroupInfo::default()],
        cache_blocks,
        ..ArrayInfo::default()
    }
}

pub fn block(disk: usize, row: u64) -> BlockId {
    BlockId::new(DiskId::new(disk), row)
}

pub fn read(time: f64, disk: usize, row: u64) -> FutureAccess {
    FutureAccess::new(seconds(time), Access::new(block(disk, row), AccessKind::Read))
}

/// A seeded source of numbers below a bound.
pub fn dice(mut state: u64) -> impl FnMut(u64) -> u64 {
    move |bound| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) % bound
    }
}
