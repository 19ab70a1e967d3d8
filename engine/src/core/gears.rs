//! Gears: which homes and replicas are stale, and the work of shifting.
//!
//! A replica is an ordinary data block of an ordinary stripe, so it is changed through the journal like
//! any other. A stale home is exact, and means that the replica is current whatever else is said of it.
//! Stale replicas may be overstated, which costs only copying.
//!
//! After a rotation, the parity of a replica stripe covers nothing. So whoever writes to such a stripe
//! clears the stale replicas in it, and a stripe with a current replica is always in step.

use std::ops::Range;

use spindown_policies::{BlockId, DiskId, DiskSet, WakeCause};

use super::Core;
use super::fetch::{How, Want};
use super::home::Homecoming;
use super::images::Stored;
use super::journal::Item;
use super::parity::{Change, Reason};
use super::pending::Pending;
use super::runs::Runs;
use crate::Result;
use crate::format::{Entry, GearState, LABEL_BYTES, Stream};
use crate::layout::Band;

const BATCH_BLOCKS: usize = 1024;
/// For each disk. It bounds the memory that a long time in the top gear takes.
const MOST_STALE_REPLICA_RUNS: usize = 1 << 16;

pub(super) struct Gears {
    stale_homes: Vec<Runs>,
    stale_replicas: Vec<Runs>,
    /// Counts the times that replicas have moved.
    pub rotations: u64,
    /// Some replicas count as stale that the journal takes for current.
    is_coarser_than_journal: bool,
}

impl Gears {
    pub fn new(disks: usize) -> Self {
        Self {
            stale_homes: vec![Runs::default(); disks],
            stale_replicas: vec![Runs::default(); disks],
            rotations: 0,
            is_coarser_than_journal: false,
        }
    }

    pub fn stale_homes(&self, disk: DiskId) -> &Runs {
        &self.stale_homes[disk.index()]
    }

    pub fn stale_replicas(&self, disk: DiskId) -> &Runs {
        &self.stale_replicas[disk.index()]
    }

    pub fn offloaded(&mut self, block: BlockId) {
        self.stale_homes[block.disk().index()].insert(block.row()..block.row() + 1, ());
        self.refreshed(block.disk(), block.row()..block.row() + 1);
    }

    pub fn refreshed(&mut self, disk: DiskId, rows: Range<u64>) {
        self.stale_replicas[disk.index()].remove(rows);
    }

    /// The replica is no longer the only current copy, so it must be known to be current by itself.
    fn propagated(&mut self, disk: DiskId, rows: Range<u64>) {
        self.stale_homes[disk.index()].remove(rows.clone());
        self.refreshed(disk, rows);
    }
}

fn list(disks: &[Runs]) -> Vec<(BlockId, u64)> {
    let runs = disks
        .iter()
        .enumerate()
        .flat_map(|(disk, runs)| runs.within(0..Pending::END).map(move |run| (disk, run.0)));
    runs.map(|(disk, rows)| (BlockId::new(DiskId::new(disk), rows.start), rows.end - rows.start)).collect()
}

impl Core {
    /// Whether the home of `block` holds its base, unless an image says otherwise.
    pub(super) fn is_at_home(&self, block: BlockId) -> bool {
        self.is_usable(block) && !self.gears.borrow().stale_homes(block.disk()).contains(block.row())
    }

    pub(super) fn has_stale_homes(&self, disk: DiskId) -> bool {
        !self.gears.borrow().stale_homes(disk).is_empty()
    }

    pub(super) fn current_replica(&self, block: BlockId) -> Option<BlockId> {
        let (gears, disk, row) = (self.gears.borrow(), block.disk(), block.row());
        self.layout
            .replica(block)
            .filter(|_| gears.stale_homes(disk).contains(row) || !gears.stale_replicas(disk).contains(row))
    }

    /// Whether a data block is a replica that holds nothing of use.
    pub(super) fn is_stale_replica(&self, block: BlockId) -> bool {
        self.layout.is_replica(block)
            && self.layout.original(block).is_none_or(|original| self.current_replica(original).is_none())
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
    pub(super) fn gear_state(&self, most_runs: usize) -> GearState {
        let gears = self.gears.borrow();
        let mut stale = gears.stale_replicas.clone();
        let each = most_runs / stale.iter().filter(|runs| !runs.is_empty()).count().max(1);
        stale.iter_mut().for_each(|runs| runs.coarsen(each));
        let rotations = self.layout.groups.iter().map(|group| group.rotation.get()).collect();
        GearState { rotations, stale_homes: list(&gears.stale_homes), stale_replicas: list(&stale) }
    }

    /// The runs that fit a quarter of the smallest area that the journal may get.
    fn runs_in_journal(&self) -> usize {
        let shape = &self.layout.shape;
        let uses_nvram = self.setup.log == spindown_policies::LogPlace::Nvram && shape.nvram_bytes > 0;
        let slot_bytes = if uses_nvram { shape.nvram_slot_bytes } else { shape.slot_bytes };
        (slot_bytes - LABEL_BYTES) as usize / 4 / GearState::RUN_BYTES
    }

    pub(super) fn gear_state_for_journal(&self) -> GearState {
        self.gear_state((self.runs_in_journal() / 4).min(4096))
    }

    /// Propagates if the stale homes have outgrown a record. The caller holds the mutator lock.
    pub(super) async fn bound_stale_homes(&self, cause: WakeCause) -> Result<()> {
        let runs: usize = self.gears.borrow().stale_homes.iter().map(Runs::run_count).sum();
        if runs <= self.runs_in_journal() {
            return Ok(());
        }
        let cause = if cause == WakeCause::Destage { WakeCause::LogFull } else { cause };
        self.propagate_all(self.info.data_disks(), cause).await
    }

    pub(super) fn set_gear_state(&self, state: &GearState) {
        for (group, rotation) in self.layout.groups.iter().zip(&state.rotations) {
            group.rotation.set(rotation % group.shape.disks);
        }
        let rotations = self.gears.borrow().rotations + 1;
        let mut gears = Gears { rotations, ..Gears::new(self.layout.member_count()) };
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
    pub(super) fn without_replicas(&self, mut state: GearState, disks: DiskSet) -> GearState {
        state.stale_replicas.retain(|run| !disks.contains(run.0.disk()));
        state
            .stale_replicas
            .extend(disks.iter().map(|disk| (BlockId::new(disk, 0), self.layout.places(disk).rows)));
        state
    }

    pub(super) fn can_offload(&self, disk: DiskId) -> bool {
        self.images.borrow().settled_within(disk, 0..self.layout.replicated_rows(disk)).next().is_some()
    }

    /// Does one batch of each kind of gear work that is ordered. Says whether damage stood in its way.
    pub(super) async fn shift_batch(&self, cause: WakeCause) -> Result<bool> {
        let (offload, propagate, refresh) =
            self.orders(|orders| (orders.offload, orders.propagate, orders.refresh));
        let share = |disks: DiskSet| BATCH_BLOCKS.div_ceil(disks.len().max(1));
        let mut blocks = Vec::new();
        for disk in offload {
            let images = self.images.borrow();
            let rows = images.settled_within(disk, 0..self.layout.replicated_rows(disk)).take(share(offload));
            blocks.extend(rows.map(|(row, _)| BlockId::new(disk, row)));
        }
        // What cannot go to its replica goes home.
        let stuck_offloads = self.copy_to_replicas(blocks, Reason::Offload, cause).await?;
        self.orders(|orders| orders.offload = orders.offload - stuck_offloads);
        self.order_write_back(stuck_offloads);

        propagate
            .iter()
            .filter(|&disk| self.has_stale_homes(disk))
            .for_each(|disk| self.ask_to_wake(disk, cause));
        for disk in propagate {
            if !self.propagate_batch(disk, cause).await? {
                self.orders(|orders| orders.propagate.remove(disk));
            }
        }

        let blocks: Vec<_> =
            refresh.iter().flat_map(|disk| self.next_to_refresh(disk, share(refresh))).collect();
        let left: DiskSet = blocks.iter().map(|block| block.disk()).collect();
        let stuck_refreshes = self.copy_to_replicas(blocks, Reason::Refresh, cause).await?;
        self.orders(|orders| orders.refresh = orders.refresh - (refresh - left) - stuck_refreshes);

        if let Some(group) = self.orders(|orders| orders.rotate.pop()) {
            self.rotate(group, cause).await?;
        }
        Ok(!(stuck_offloads | stuck_refreshes).is_empty())
    }

    /// Gives the disks of those `blocks` that could not be copied.
    async fn copy_to_replicas(
        &self,
        blocks: Vec<BlockId>,
        reason: Reason,
        cause: WakeCause,
    ) -> Result<DiskSet> {
        if blocks.is_empty() {
            return Ok(DiskSet::EMPTY);
        }
        self.fence(blocks.iter().copied(), cause).await?;
        if self.gears.borrow().is_coarser_than_journal {
            // A stale replica may be cleared, and recovery must not trust it then.
            self.bound_stale_homes(cause).await?;
            let state = Entry::Gears(self.gear_state_for_journal().into());
            self.journal(&[Item::Entry(state), Item::End], cause).await?;
        }
        let change = |block: BlockId| {
            let origin = self.images.borrow().get(block).and_then(|image| match image.stored {
                Stored::Log(Stream::Data, lsn) => Some((lsn, image.digest)),
                _ => None,
            });
            Some(Change { target: self.layout.replica(block)?, source: Want::base(block), origin, reason })
        };
        let mut changes: Vec<_> = blocks.into_iter().filter_map(change).collect();
        // A replica's own replica must be made from what the replica holds after this batch.
        let targeted = changes.iter().filter_map(|change| self.layout.stripe(change.target));
        let targeted: rustc_hash::FxHashSet<_> =
            targeted.flat_map(|stripe| (0..stripe.width).map(move |shard| stripe.block(shard))).collect();
        changes.retain(|change| !targeted.contains(&change.source.block));
        changes.sort_by_key(|change| {
            (self.layout.set_of(change.target.disk()).disks.first(), change.target.row())
        });
        let targets = changes.iter().filter_map(|change| self.layout.stripe(change.target));
        let targets = targets.fold(DiskSet::EMPTY, |disks, stripe| disks | stripe.disks());
        let onward: DiskSet =
            (targets & self.spared()).iter().filter(|&disk| self.layout.replicated_rows(disk) > 0).collect();
        self.orders(|orders| orders.offload |= onward);
        self.order_write_back(targets - onward);
        Ok(self.change_bases(&changes, cause).await?.into_iter().map(BlockId::disk).collect())
    }

    /// Up to `count` blocks whose replicas are stale. Space that was never written is skipped.
    fn next_to_refresh(&self, disk: DiskId, count: usize) -> Vec<BlockId> {
        let (zone_rows, group) = (self.layout.places(disk).zone_rows, self.layout.group_of(disk).disks());
        let (mut blocks, mut from) = (Vec::new(), 0);
        while blocks.len() < count
            && let Some((run, ())) =
                { self.gears.borrow().stale_replicas(disk).within(from..Pending::END).next() }
        {
            let rows = run.start..run.end.min((run.start + 1).next_multiple_of(zone_rows));
            from = rows.end;
            let replica = |row| self.layout.replica(BlockId::new(disk, row)).map_or(0, BlockId::row);
            let zones = replica(rows.start) / zone_rows..=replica(rows.end - 1) / zone_rows;
            let mut replicas =
                zones.map(|zone| Band { disks: group, rows: zone * zone_rows..(zone + 1) * zone_rows });
            if self.is_blank(&Band { disks: group, rows: rows.clone() })
                && replicas.all(|band| self.is_blank(&band))
            {
                self.gears.borrow_mut().refreshed(disk, rows);
                continue;
            }
            for row in rows.take(count - blocks.len()) {
                let gears = &mut *self.gears.borrow_mut();
                from = row + 1;
                if gears.stale_homes(disk).contains(row) {
                    gears.refreshed(disk, row..row + 1);
                } else {
                    blocks.push(BlockId::new(disk, row));
                }
            }
        }
        blocks
    }

    /// Writes the current bases of these stale homes. Nobody reads them, so they need no journal.
    pub(super) async fn propagate_rows(
        &self,
        disk: DiskId,
        mut rows: Vec<u64>,
        cause: WakeCause,
    ) -> Result<()> {
        let all = rows.clone();
        rows.retain(|&row| self.is_usable(BlockId::new(disk, row)));
        let wants: Vec<_> = rows.iter().map(|&row| Want::base(BlockId::new(disk, row))).collect();
        let fetched = self.fetch(&wants, How::maintenance(cause)).await;
        let blocks: Vec<_> = rows
            .into_iter()
            .zip(fetched.blocks)
            .map(|(row, bytes)| Homecoming::new(row, bytes.ok()))
            .collect();
        self.write_home(disk, &blocks, cause).await;
        self.membership_settled().await?;
        all.into_iter().for_each(|row| self.gears.borrow_mut().propagated(disk, row..row + 1));
        Ok(())
    }

    /// Says whether there was anything to propagate.
    async fn propagate_batch(&self, disk: DiskId, cause: WakeCause) -> Result<bool> {
        let rows: Vec<_> = self
            .gears
            .borrow()
            .stale_homes(disk)
            .within(0..Pending::END)
            .flat_map(|run| run.0)
            .take(BATCH_BLOCKS)
            .collect();
        if rows.is_empty() {
            return Ok(false);
        }
        self.propagate_rows(disk, rows, cause).await.map(|()| true)
    }

    /// The caller holds the mutator lock.
    pub(super) async fn propagate_all(&self, disks: DiskSet, cause: WakeCause) -> Result<()> {
        disks
            .iter()
            .filter(|&disk| self.has_stale_homes(disk))
            .for_each(|disk| self.ask_to_wake(disk, cause));
        for disk in disks {
            while self.propagate_batch(disk, cause).await? {}
        }
        Ok(())
    }

    pub(super) fn propagate_on_demand(&self, block: BlockId) {
        if self.setup.propagate_on_demand
            && (self.devices.awake.get() - self.spared()).contains(block.disk())
            && self.gears.borrow().stale_homes(block.disk()).contains(block.row())
        {
            self.queue_repair(block);
        }
    }

    async fn rotate(&self, number: usize, cause: WakeCause) -> Result<()> {
        let Some(group) = self.layout.groups.get(number).filter(|group| !group.shape.gears.is_empty()) else {
            return Ok(());
        };
        self.wake_all(group.disks(), cause).await;
        self.propagate_all(group.disks(), cause).await?;
        self.bound_stale_homes(cause).await?;
        let mut state = self.without_replicas(self.gear_state_for_journal(), group.disks());
        state.rotations[number] = (state.rotations[number] + 1) % group.shape.disks;
        self.journal(&[Item::Entry(Entry::Gears(state.into())), Item::End], cause).await
    }
}
