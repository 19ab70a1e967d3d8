//! The work of shifting gears: offloading to replicas, propagating from them, refreshing and rotating.
//!
//! After a rotation, the parity of a replica stripe covers nothing. So whoever writes to such a stripe
//! clears the stale replicas in it, and a stripe with a current replica is always in step.

use rustc_hash::FxHashSet;
use spindown_policies::{BlockId, DiskId, DiskSet, WakeCause};

use super::parity::{Change, Reason};
use super::{Item, Journal, Mutator, Updates};
use crate::Result;
use crate::core::base::END_ROW;
use crate::core::home::Homecoming;
use crate::core::read::{How, Want};
use crate::core::store::Stored;
use crate::format::{Entry, GearState, Lane};
use crate::layout::{Band, Stripe};

const BATCH_BLOCKS: usize = 1024;

/// Each disk's part of a batch.
fn share(disks: DiskSet) -> usize {
    BATCH_BLOCKS.div_ceil(disks.len().max(1))
}

impl Updates {
    /// Whether there may be several mutators at once. Gears tie stripes to others far away, and whoever has the journal
    /// may have to propagate.
    pub fn allows_several(&self) -> bool {
        !self.layout.has_gears()
    }

    /// Does one batch of each kind of gear work that is ordered. Says whether damage stood in its way.
    pub async fn shift_gears(&self, cause: WakeCause) -> Result<bool> {
        Ok(self.layout.has_gears() && self.lock().await.shift_batch(cause).await?)
    }

    /// The disks with stale replicas in `stripe`, besides the targets of `changes`.
    pub(super) fn stale_replicas_beside(&self, stripe: &Stripe<'_>, changes: &[Change]) -> DiskSet {
        if !self.layout.is_replica(changes[0].target) {
            return DiskSet::EMPTY;
        }
        let is_stale = |block: &BlockId| {
            self.store.is_stale_replica(*block) && changes.iter().all(|change| change.target != *block)
        };
        stripe.blocks().take(stripe.data).filter(is_stale).map(BlockId::disk).collect()
    }
}

impl Mutator<'_> {
    async fn shift_batch(&self, cause: WakeCause) -> Result<bool> {
        let shifts = self.orders.book().shifts().clone();
        let stuck_offloads = self.offload_batch(shifts.offload(), cause).await?;
        self.wake_to_propagate(shifts.propagate(), cause);
        for disk in shifts.propagate() {
            if !self.propagate_batch(disk, cause).await? {
                self.orders.shift(|shifts| shifts.end_propagation(disk));
            }
        }
        let stuck_refreshes = self.refresh_batch(shifts.refresh(), cause).await?;
        if let Some(group) = self.orders.shift(|shifts| shifts.take_rotation()) {
            self.rotate(group, cause).await?;
        }
        Ok(!(stuck_offloads | stuck_refreshes).is_empty())
    }

    /// Moves the committed blocks of the spared disks to their replicas, as far as damage allows.
    pub async fn offload_spared(&self, cause: WakeCause) -> Result<()> {
        let mut stuck = DiskSet::EMPTY;
        loop {
            let spared = (self.power.spared() & self.base.info.data_disks()) - stuck;
            let disks: DiskSet = spared.iter().filter(|&disk| self.store.can_offload(disk)).collect();
            if disks.is_empty() || self.members.healthy() != self.layout.all() {
                return Ok(());
            }
            stuck |= self.offload_batch(disks, cause).await?;
        }
    }

    /// Gives the disks that are stuck. What cannot go to their replicas goes home.
    async fn offload_batch(&self, disks: DiskSet, cause: WakeCause) -> Result<DiskSet> {
        let mut blocks = Vec::new();
        for disk in disks {
            let images = self.store.images();
            let rows = images.within(disk, 0..self.layout.replicated_rows(disk)).take(share(disks));
            blocks.extend(rows.map(|(row, _)| BlockId::new(disk, row)));
        }
        let stuck = self.copy_to_replicas(blocks, Reason::Offload, cause).await?;
        self.orders.shift(|shifts| shifts.end_offloads(stuck));
        self.orders.write_back(stuck);
        Ok(stuck)
    }

    /// Gives the disks that are stuck.
    async fn refresh_batch(&self, disks: DiskSet, cause: WakeCause) -> Result<DiskSet> {
        let mut blocks = Vec::new();
        for disk in disks {
            blocks.extend(self.next_to_refresh(disk, share(disks)));
        }
        let done = disks - blocks.iter().map(|block| block.disk()).collect();
        let stuck = self.copy_to_replicas(blocks, Reason::Refresh, cause).await?;
        self.orders.shift(|shifts| shifts.end_refreshes(done | stuck));
        Ok(stuck)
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
        self.members.check_writable()?;
        if self.store.gears().is_coarser_than_journal() {
            // A stale replica may be cleared, and recovery must not trust it then.
            self.bound_stale_homes(cause).await?;
            self.journal_gears(self.store.gear_state_for_journal(), cause).await?;
        }
        let change = |block: BlockId| {
            let origin = self.store.images().get(block).and_then(|image| match image.stored {
                Stored::Log(Lane::Data, lsn) => Some((lsn, image.digest)),
                _ => None,
            });
            Some(Change { target: self.layout.replica(block)?, source: Want::base(block), origin, reason })
        };
        let mut changes: Vec<_> = blocks.into_iter().filter_map(change).collect();
        // A replica's own replica must be made from what the replica holds after this batch.
        let targeted = changes.iter().filter_map(|change| self.layout.stripe(change.target));
        let targeted: FxHashSet<_> =
            targeted.flat_map(|stripe| (0..stripe.width).map(move |shard| stripe.block(shard))).collect();
        changes.retain(|change| !targeted.contains(&change.source.block));
        changes.sort_by_key(|change| {
            (self.layout.set_of(change.target.disk()).disks.first(), change.target.row())
        });
        let targets = changes.iter().filter_map(|change| self.layout.stripe(change.target));
        let targets = targets.fold(DiskSet::EMPTY, |disks, stripe| disks | stripe.disks());
        let onward: DiskSet = (targets & self.power.spared())
            .iter()
            .filter(|&disk| self.layout.replicated_rows(disk) > 0)
            .collect();
        self.orders.shift(|shifts| shifts.add_offloads(onward));
        self.orders.write_back(targets - onward);
        Ok(self.change_bases(&changes, cause).await?.into_iter().map(BlockId::disk).collect())
    }

    async fn journal_gears(&self, state: GearState, cause: WakeCause) -> Result<()> {
        self.journal(&[Item::Entry(Entry::Gears(state.into())), Item::End], cause).await
    }

    /// Up to `count` blocks whose replicas are stale. Space that was never written is skipped.
    fn next_to_refresh(&self, disk: DiskId, count: usize) -> Vec<BlockId> {
        let (zone_rows, group) = (self.layout.places(disk).zone_rows, self.layout.group_of(disk).disks());
        let first_stale = |from| self.store.gears().stale_replicas(disk).within(from..END_ROW).next();
        let (mut blocks, mut from) = (Vec::new(), 0);
        while blocks.len() < count
            && let Some((run, ())) = first_stale(from)
        {
            let rows = run.start..run.end.min((run.start + 1).next_multiple_of(zone_rows));
            from = rows.end;
            let replica = |row| self.layout.replica(BlockId::new(disk, row)).map_or(0, BlockId::row);
            let zones = replica(rows.start) / zone_rows..=replica(rows.end - 1) / zone_rows;
            let mut replicas =
                zones.map(|zone| Band { disks: group, rows: zone * zone_rows..(zone + 1) * zone_rows });
            if self.store.is_blank(&Band { disks: group, rows: rows.clone() })
                && replicas.all(|band| self.store.is_blank(&band))
            {
                self.store.refreshed(disk, rows);
                continue;
            }
            for row in rows.take(count - blocks.len()) {
                from = row + 1;
                if self.store.gears().is_stale_home(BlockId::new(disk, row)) {
                    self.store.refreshed(disk, row..row + 1);
                } else {
                    blocks.push(BlockId::new(disk, row));
                }
            }
        }
        blocks
    }

    async fn rotate(&self, number: usize, cause: WakeCause) -> Result<()> {
        let group = &self.layout.groups[number];
        self.power.wake_all(group.disks(), cause).await;
        self.propagate_all(group.disks(), cause).await?;
        self.bound_stale_homes(cause).await?;
        let mut state = self.store.without_replicas(self.store.gear_state_for_journal(), group.disks());
        state.rotations[number] = (state.rotations[number] + 1) % group.shape.disks;
        self.journal_gears(state, cause).await
    }
}

impl Journal<'_> {
    /// Propagates if the stale homes have outgrown a record.
    pub(super) async fn bound_stale_homes(&self, cause: WakeCause) -> Result<()> {
        if self.store.stale_homes_fill() <= 1.0 {
            return Ok(());
        }
        let cause = if cause == WakeCause::Destage { WakeCause::LogFull } else { cause };
        self.propagate_all(self.base.info.data_disks(), cause).await
    }

    /// Writes the current bases of these stale homes. Nobody reads them, so they need no journal.
    pub async fn propagate_rows(&self, disk: DiskId, rows: &[u64], cause: WakeCause) -> Result<()> {
        let usable =
            rows.iter().map(|&row| BlockId::new(disk, row)).filter(|&block| self.members.is_usable(block));
        let wants: Vec<_> = usable.map(Want::base).collect();
        let fetched = self.reads.fetch(&wants, How::maintenance(cause)).await;
        let blocks = wants
            .iter()
            .zip(fetched.blocks)
            .map(|(want, bytes)| Homecoming::new(want.block.row(), bytes.ok()));
        self.homes.write(disk, &Vec::from_iter(blocks), cause).await;
        self.members.settled().await?;
        for &row in rows {
            self.store.propagated(disk, row);
        }
        Ok(())
    }

    /// Says whether there was anything to propagate.
    async fn propagate_batch(&self, disk: DiskId, cause: WakeCause) -> Result<bool> {
        let rows: Vec<_> = self
            .store
            .gears()
            .stale_homes(disk)
            .within(0..END_ROW)
            .flat_map(|run| run.0)
            .take(BATCH_BLOCKS)
            .collect();
        if !rows.is_empty() {
            self.propagate_rows(disk, &rows, cause).await?;
        }
        Ok(!rows.is_empty())
    }

    /// So that the disks spin up together, and not each in its turn.
    fn wake_to_propagate(&self, disks: DiskSet, cause: WakeCause) {
        for disk in self.store.with_stale_homes(disks) {
            self.io.ask_to_wake(disk, cause);
        }
    }

    pub async fn propagate_all(&self, disks: DiskSet, cause: WakeCause) -> Result<()> {
        self.wake_to_propagate(disks, cause);
        for disk in disks {
            while self.propagate_batch(disk, cause).await? {}
        }
        Ok(())
    }
}
