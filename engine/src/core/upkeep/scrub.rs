//! Scrub: reading everything that was ever written, repairing what is damaged, and checking parity.

use spindown_policies::{BlockId, DiskId, Role, WakeCause};

use super::Upkeep;
use crate::core::base::{Block, END_ROW};
use crate::core::update::{Bytes, Item, Mutator};
use crate::format::ZERO_DIGEST;
use crate::layout::{Band, Stripe};
use crate::{EventKind, JobKind, Result, ScrubProgress, ScrubReport};

const BATCH_ROWS: u64 = 512;

impl Upkeep {
    /// Scrubs what lies after `progress`.
    pub async fn scrub(&self, mut progress: ScrubProgress) -> Result<ScrubReport> {
        let mut job = self.jobs.begin(JobKind::Scrub, None, self.layout.all());
        job.set_scrub(progress);
        let pass = (progress == ScrubProgress::default()).then(|| self.damage.begin_pass());
        let repaired = (self.base.counters().repaired_blocks, progress.found.repaired_blocks);
        let repaired_so_far = || repaired.1.saturating_add(self.base.counters().repaired_blocks - repaired.0);
        self.scrub_all_but_stripes().await?;

        let rows_from = |first_set: usize, row: u64| -> u64 {
            let sets = self.layout.sets.iter().skip(first_set);
            (0..)
                .zip(sets)
                .map(|(nth, set)| self.store.written_rows(set.disks, if nth == 0 { row } else { 0 }))
                .sum()
        };
        // A batch lies under one checksum page, whatever the caller has kept.
        progress.row = progress.row.min(END_ROW) / BATCH_ROWS * BATCH_ROWS;
        let mut left = rows_from(progress.set, progress.row);
        job.start(rows_from(0, 0) - left, left);
        while let Some(set) = self.layout.sets.get(progress.set) {
            let Some(band) = self.store.next_written(set.disks, progress.row, BATCH_ROWS) else {
                pass.iter().for_each(|pass| pass.advance(set.disks, END_ROW));
                (progress.set, progress.row) = (progress.set + 1, 0);
                continue;
            };
            job.set_needs(band.disks);
            self.scrub_band(&band, &mut progress.found).await?;
            pass.iter().for_each(|pass| pass.advance(band.disks, band.rows.end));
            (progress.row, progress.found.repaired_blocks) = (band.rows.end, repaired_so_far());
            job.set_scrub(progress);
            left = left.saturating_sub(band.rows.end - band.rows.start);
            job.end_batch(band.rows.end - band.rows.start, left).await?;
        }
        progress.found.repaired_blocks = repaired_so_far();
        if let Some(pass) = pass {
            self.end_pass(&pass);
            self.store.set_lost_log(false);
        }
        self.base.emit(DiskId::new(0), EventKind::Scrubbed(progress.found));
        Ok(progress.found)
    }

    async fn scrub_all_but_stripes(&self) -> Result<()> {
        self.power.wake_all(self.layout.all(), WakeCause::Repair).await;
        self.scrub_headers().await?;
        self.scrub_log().await?;
        if self.log.is_weak() || self.writes.is_renewing() {
            self.writes.renew_log().await?;
        }
        // Otherwise a lost block that has since been overwritten would still count as lost.
        self.writes.drain_all(WakeCause::Repair).await
    }

    /// The rows of `band`, which lies under one checksum page, in which some block may not be zeros.
    pub(super) async fn occupied_rows(&self, _: &Mutator<'_>, band: &Band) -> Vec<u64> {
        let page = |disk| self.homes.page(BlockId::new(disk, band.rows.start), WakeCause::Repair.into());
        let pages: Vec<_> = (band.disks - self.members.failed()).iter().map(page).collect();
        for page in &pages {
            page.loaded().await;
        }
        let mut rows = Vec::new();
        for page in &pages {
            let disk = page.first().disk();
            let is_occupied = |row: &u64| {
                self.homes.stores_zeros()
                    || self.layout.is_plain()
                    || page.digest(BlockId::new(disk, *row)) != Some(ZERO_DIGEST)
            };
            rows.extend(band.rows.clone().filter(is_occupied));
            rows.extend(self.store.images().within(disk, band.rows.clone()).map(|(row, _)| row));
            rows.extend(self.store.stale_homes(disk, band.rows.clone()).into_iter().flatten());
        }
        rows.sort_unstable();
        rows.dedup();
        rows
    }

    async fn scrub_headers(&self) -> Result<()> {
        self.members.settled().await?;
        for disk in self.members.present() {
            self.io.scrub_superblocks(disk).await?;
            if self.layout.role(disk) == Role::Data && self.members.present().contains(disk) {
                self.homes.scrub(disk).await;
            }
        }
        self.members.settled().await
    }

    async fn scrub_band(&self, band: &Band, report: &mut ScrubReport) -> Result<()> {
        let mutator = self.updates.lock_band(band).await;
        let rows = self.occupied_rows(&mutator, band).await;
        let blocks: Vec<_> =
            band.disks.iter().flat_map(|disk| rows.iter().map(move |&row| BlockId::new(disk, row))).collect();
        let is_read =
            |block: &&BlockId| self.members.is_usable(**block) && !self.homes.is_known_zero(**block);
        report.checked_blocks += blocks.iter().filter(is_read).count() as u64;
        let fetched = self.verify_and_repair(&mutator, &blocks).await?;
        let bytes_of = |block: BlockId| fetched.blocks[blocks.binary_search(&block).ok()?].as_ref().ok();
        let mut items = Vec::new();
        // Replicas are copies, whose stripes need not agree while they are stale.
        for &block in blocks.iter().filter(|&&block| !self.layout.is_replica(block)) {
            let Some(stripe) = self.layout.stripe(block) else { continue };
            let shard = stripe.shard(block.disk());
            report.lost_blocks +=
                u64::from(self.store.is_lost(block) && self.layout.offset_of(block).is_some());
            if shard == 0
                && let Some(shards) = stripe.blocks().map(bytes_of).collect::<Option<Vec<_>>>()
                && let Some((corrections, is_sure)) = corrections(&stripe, &shards)
            {
                report.mismatched_stripes += 1;
                let is_held = corrections.iter().all(|&(shard, _)| self.layout.holds(stripe.block(shard)));
                // The parity may be all that is left of a write that its disk has dropped.
                // But where the journal has gone, parity that was on its way home has gone with it.
                let trusts_data = self.base.settings.trusts_data || self.store.has_lost_log();
                let may_rewrite = is_held && (is_sure || trusts_data);
                for (shard, bytes) in corrections.into_iter().filter(|_| may_rewrite) {
                    self.members.note_repaired(stripe.block(shard).disk(), 1);
                    items.push(Item::Image(stripe.block(shard), Bytes::New(bytes, None)));
                }
                items.push(Item::End);
            }
        }
        if !items.is_empty() {
            mutator.journal(&items, WakeCause::Repair).await?;
            self.orders.write_back(band.disks);
        }
        Ok(())
    }
}

/// If the shards disagree, the new bytes for those that are wrong. With two parities or more, one wrong
/// shard shows itself, and the answer is sure. Otherwise it is the parities that would suit the data.
fn corrections(stripe: &Stripe<'_>, shards: &[&Block]) -> Option<(Vec<(usize, Block)>, bool)> {
    if shards.iter().all(|shard| shard.is_zero()) {
        return None;
    }
    let differing_without = |suspect: usize| -> Vec<_> {
        let others = shards.iter().enumerate().filter(|(shard, _)| *shard != suspect);
        let basis: Vec<_> = others.map(|(shard, bytes)| (shard, &bytes[..])).take(stripe.data).collect();
        let derived = (0..stripe.width).filter(|shard| basis.iter().all(|known| known.0 != *shard));
        let derived =
            derived.map(|shard| (shard, Block::build(|out| stripe.code.reconstruct(&basis, shard, out))));
        derived.filter(|(shard, bytes)| **bytes != **shards[*shard]).collect()
    };
    let parities = Some(differing_without(stripe.width)).filter(|wrong| !wrong.is_empty())?;
    if parities.len() == 1 {
        return Some((parities, stripe.width - stripe.data > 1));
    }
    let culprit = (0..stripe.data).map(differing_without).find(|wrong| wrong.len() == 1);
    Some(culprit.map_or((parities, false), |wrong| (wrong, true)))
}
