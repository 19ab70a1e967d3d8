//! Gears: which homes and replicas are stale.
//!
//! A replica is an ordinary data block of an ordinary stripe, so it is changed through the journal like
//! any other. A stale home is exact, and means that the replica is current whatever else is said of it.
//! Stale replicas may be overstated, which costs only copying.

use std::ops::Range;

use spindown_policies::{BlockId, DiskId, DiskSet, LogPlace};

use super::Store;
use crate::core::base::{END_ROW, Runs};
use crate::format::{Entry, GearState, LABEL_BYTES};

/// For each disk. It bounds the memory that a long time in the top gear takes.
const MOST_STALE_REPLICA_RUNS: usize = 1 << 16;

pub struct Gears {
    stale_homes: Vec<Runs>,
    stale_replicas: Vec<Runs>,
    is_coarser_than_journal: bool,
}

impl Gears {
    pub(super) fn new(disks: usize) -> Self {
        Self {
            stale_homes: vec![Runs::default(); disks],
            stale_replicas: vec![Runs::default(); disks],
            is_coarser_than_journal: false,
        }
    }

    pub fn stale_homes(&self, disk: DiskId) -> &Runs {
        &self.stale_homes[disk.index()]
    }

    pub fn is_stale_home(&self, block: BlockId) -> bool {
        self.stale_homes(block.disk()).contains(block.row())
    }

    pub fn stale_replicas(&self, disk: DiskId) -> &Runs {
        &self.stale_replicas[disk.index()]
    }

    /// Whether some replicas count as stale that the journal takes for current.
    pub fn is_coarser_than_journal(&self) -> bool {
        self.is_coarser_than_journal
    }

    pub(super) fn offloaded(&mut self, block: BlockId) {
        let (disk, rows) = (block.disk().index(), block.row()..block.row() + 1);
        self.stale_homes[disk].insert(rows.clone(), ());
        self.stale_replicas[disk].remove(rows);
    }
}

fn list(disks: &[Runs]) -> Vec<(BlockId, u64)> {
    let mut listed = Vec::new();
    for (disk, runs) in disks.iter().enumerate() {
        for (rows, ()) in runs.within(0..END_ROW) {
            listed.push((BlockId::new(DiskId::new(disk), rows.start), rows.end - rows.start));
        }
    }
    listed
}

impl Store {
    /// Whether the home of `block` holds its base, unless an image says otherwise.
    pub fn is_at_home(&self, block: BlockId) -> bool {
        self.members.is_usable(block) && !self.gears().is_stale_home(block)
    }

    pub fn is_stale_home(&self, block: BlockId) -> bool {
        self.gears().is_stale_home(block)
    }

    /// The runs within `rows` in which the homes of `disk` are stale.
    pub fn stale_homes(&self, disk: DiskId, rows: Range<u64>) -> Vec<Range<u64>> {
        self.gears().stale_homes(disk).within(rows).map(|run| run.0).collect()
    }

    pub fn first_stale_home(&self, disk: DiskId, rows: Range<u64>) -> Option<u64> {
        self.gears().stale_homes(disk).first_in(rows)
    }

    /// Whether a block's base may change with no image. Its replica would not hear of that.
    pub fn may_bypass_journal(&self) -> bool {
        !self.layout.has_gears()
    }

    /// What each area of the journal must say of the gears.
    pub(super) fn gear_entry(&self) -> Option<Entry> {
        self.layout.has_gears().then(|| Entry::Gears(self.gear_state_for_journal().into()))
    }

    /// Those of `disks` that have stale homes.
    pub fn with_stale_homes(&self, disks: DiskSet) -> DiskSet {
        disks.iter().filter(|&disk| !self.gears().stale_homes(disk).is_empty()).collect()
    }

    pub fn current_replica(&self, block: BlockId) -> Option<BlockId> {
        let (replica, gears) = (self.layout.replica(block)?, self.gears());
        (gears.is_stale_home(block) || !gears.stale_replicas(block.disk()).contains(block.row()))
            .then_some(replica)
    }

    /// Whether a data block is a replica that holds nothing of use.
    pub fn is_stale_replica(&self, block: BlockId) -> bool {
        self.layout.is_replica(block)
            && self.layout.original(block).is_none_or(|original| self.current_replica(original).is_none())
    }

    pub fn can_offload(&self, disk: DiskId) -> bool {
        self.images().within(disk, 0..self.layout.replicated_rows(disk)).next().is_some()
    }

    /// The replicas of these rows are current.
    pub fn refreshed(&self, disk: DiskId, rows: Range<u64>) {
        self.gears.borrow_mut().stale_replicas[disk.index()].remove(rows);
    }

    /// The home is current again. The replica is no longer the only current copy, so it must be known
    /// to be current by itself.
    pub fn propagated(&self, disk: DiskId, row: u64) {
        self.gears.borrow_mut().stale_homes[disk.index()].remove(row..row + 1);
        self.refreshed(disk, row..row + 1);
    }

    /// These rows have a new base that their replicas lack.
    pub(super) fn outdate_replicas(&self, disk: DiskId, rows: Range<u64>) {
        if self.layout.group_of(disk).shape.gears.is_empty() {
            return;
        }
        let gears = &mut *self.gears.borrow_mut();
        gears.stale_homes[disk.index()].remove(rows.clone());
        let stale = &mut gears.stale_replicas[disk.index()];
        stale.insert(rows.start..rows.end.min(self.layout.replicated_rows(disk)), ());
        if stale.run_count() > MOST_STALE_REPLICA_RUNS {
            stale.coarsen(MOST_STALE_REPLICA_RUNS / 2);
            gears.is_coarser_than_journal = true;
        }
    }

    /// The state, with about `most_runs` runs of stale replicas at most.
    pub fn gear_state(&self, most_runs: usize) -> GearState {
        let gears = self.gears();
        let mut stale = gears.stale_replicas.clone();
        let each = most_runs / stale.iter().filter(|runs| !runs.is_empty()).count().max(1);
        for runs in &mut stale {
            runs.coarsen(each);
        }
        let rotations = self.layout.rotations();
        GearState { rotations, stale_homes: list(&gears.stale_homes), stale_replicas: list(&stale) }
    }

    /// The runs that fit a quarter of the smallest area that the journal may get.
    pub(super) fn runs_in_journal(&self) -> usize {
        let shape = &self.layout.shape;
        let uses_nvram = self.base.setup().log == LogPlace::Nvram && shape.nvram_bytes > 0;
        let slot_bytes = if uses_nvram { shape.nvram_slot_bytes } else { shape.slot_bytes };
        (slot_bytes - LABEL_BYTES) as usize / 4 / GearState::RUN_BYTES
    }

    /// The share of a record's room for stale homes that they take.
    pub fn stale_homes_fill(&self) -> f64 {
        let runs: usize = self.gears().stale_homes.iter().map(Runs::run_count).sum();
        runs as f64 / self.runs_in_journal() as f64
    }

    pub fn gear_state_for_journal(&self) -> GearState {
        self.gear_state((self.runs_in_journal() / 4).min(4096))
    }

    pub fn set_gear_state(&self, state: &GearState) {
        self.layout.rotate(&state.rotations);
        let mut gears = Gears::new(self.layout.member_count());
        for (runs, listed) in
            [(&mut gears.stale_homes, &state.stale_homes), (&mut gears.stale_replicas, &state.stale_replicas)]
        {
            for &(first, len) in listed.iter().filter(|run| self.layout.holds(run.0)) {
                let end = (first.row() + len).min(self.layout.replicated_rows(first.disk()));
                runs[first.disk().index()].insert(first.row()..end, ());
            }
        }
        self.gears.replace(gears);
    }

    /// The state in which no replica of these disks is trusted.
    pub fn without_replicas(&self, mut state: GearState, disks: DiskSet) -> GearState {
        state.stale_replicas.retain(|run| !disks.contains(run.0.disk()));
        state
            .stale_replicas
            .extend(disks.iter().map(|disk| (BlockId::new(disk, 0), self.layout.places(disk).rows)));
        state
    }
}
