//! Scrub: reading everything that was ever written, repairing what is damaged, and checking parity.

use std::ops::Range;

use spindown_policies::{BlockId, DiskSet, Role, WakeCause};

use super::Core;
use super::block::Block;
use super::journal::{Bytes, Item};
use crate::format::{BLOCK, Found, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS, ZERO_DIGEST};
use crate::layout::{Band, Stripe};
use crate::{Error, EventKind, Result, ScrubReport};

const BATCH_ROWS: u64 = 512;

impl Core {
    pub(super) async fn scrub(&self) -> Result<ScrubReport> {
        let (mut report, repaired) = (ScrubReport::default(), self.counters.borrow().repaired_blocks);
        self.wake_all(self.layout.all(), WakeCause::Repair).await;
        self.scrub_headers().await?;
        self.scrub_log().await?;
        if self.log.weak.get() || self.log.renewals.get() > 0 {
            self.renew_log().await?;
        }
        // Otherwise a lost block that has since been overwritten would still count as lost.
        self.drain_all(WakeCause::Repair).await?;
        for set in &self.layout.sets {
            let mut from = 0;
            while let Some(band) = self.next_written(set.disks, from, BATCH_ROWS) {
                let batch = self.begin_batch();
                from = band.rows.end;
                self.scrub_band(&band, &mut report).await?;
                self.throttle(batch).await;
                if self.is_closing() {
                    return Err(Error::Closed);
                }
            }
        }
        report.repaired_blocks = self.counters.borrow().repaired_blocks - repaired;
        Ok(report)
    }

    /// Up to `count` rows of a set, from `from` on, in the first zone that is not blank.
    pub(super) fn next_written(&self, disks: DiskSet, from: u64, count: u64) -> Option<Band> {
        let places = self.layout.places(disks.first()?);
        let zone = |start: u64| start..(start + 1).next_multiple_of(places.zone_rows).min(places.rows);
        let zones = std::iter::successors(Some(zone(from)), |rows: &Range<u64>| Some(zone(rows.end)));
        let mut bands = zones.take_while(|rows| !rows.is_empty()).map(|rows| Band { disks, rows });
        let rows = bands.find(|band| !self.is_blank(band))?.rows;
        Some(Band { disks, rows: rows.start..rows.end.min(rows.start + count) })
    }

    /// The rows of `band`, which lies under one checksum page, in which some block may not be zeros.
    /// The caller holds the mutator lock, and no stream starts there until it lets go.
    pub(super) async fn occupied_rows(&self, band: &Band) -> Result<Vec<u64>> {
        if self.is_in_window(band) {
            self.close_windows(WakeCause::Repair).await?;
        }
        let page = |disk| self.page(BlockId::new(disk, band.rows.start), WakeCause::Repair.into());
        let pages: Vec<_> = (band.disks - self.failed()).iter().map(page).collect();
        for page in &pages {
            page.bytes().await;
        }
        let mut rows = Vec::new();
        for page in &pages {
            let (disk, bytes) = (page.first.disk(), page.bytes().await.borrow());
            let is_occupied = |row: &u64| {
                self.settings.full || self.salt.get(&bytes, BlockId::new(disk, *row)) != ZERO_DIGEST
            };
            rows.extend(band.rows.clone().filter(is_occupied));
            rows.extend(self.images.borrow().within(disk, band.rows.clone()).map(|(row, _)| row));
            rows.extend(
                self.gears.borrow().stale_homes(disk).within(band.rows.clone()).flat_map(|run| run.0),
            );
        }
        rows.sort_unstable();
        rows.dedup();
        Ok(rows)
    }

    async fn scrub_headers(&self) -> Result<()> {
        self.membership_settled().await?;
        for disk in self.layout.all() - self.failed() {
            let mut copies = Vec::new();
            for offset in SUPERBLOCK_OFFSETS {
                copies.push(
                    self.read_at(disk, offset, SUPERBLOCK_BYTES, WakeCause::Repair.into()).bytes().await,
                );
            }
            let (sound, damaged) = match Found::from_copies([0, 1, 2].map(|copy| copies[copy].as_deref())) {
                Found::Member(_, sound, damaged) => (sound, damaged),
                _ => (0, copies.len()),
            };
            if damaged > 0 && !self.has_failed(disk) {
                self.membership_settled().await?;
                self.members.assembly.borrow_mut().members[disk.index()].sound_copy = sound;
                self.record_change();
                self.note_repaired(disk, damaged as u64);
            }
            if self.layout.role(disk) == Role::Data {
                let _lock = self.lock_home(disk).await;
                self.mend_zone_maps(disk, &self.read_zone_maps(disk).await).await;
                self.pages.borrow_mut().forget(disk);
            }
        }
        self.membership_settled().await
    }

    async fn scrub_band(&self, band: &Band, report: &mut ScrubReport) -> Result<()> {
        let _lock = self.mutator.lock().await;
        let rows = self.occupied_rows(band).await?;
        let blocks: Vec<_> =
            band.disks.iter().flat_map(|disk| rows.iter().map(move |&row| BlockId::new(disk, row))).collect();
        let is_read = |block: &&BlockId| self.is_usable(**block) && !self.is_known_zero(**block);
        report.checked_blocks += blocks.iter().filter(is_read).count() as u64;
        let fetched = self.verify_and_repair(&blocks).await?;
        let bytes_of = |block: BlockId| fetched.blocks[blocks.binary_search(&block).ok()?].as_ref().ok();
        let mut items = Vec::new();
        // Replicas are copies, whose stripes need not agree while they are stale.
        for &block in blocks.iter().filter(|&&block| !self.layout.is_replica(block)) {
            let Some(stripe) = self.layout.stripe(block) else { continue };
            let shard = stripe.shard(block.disk());
            let is_overwritten = || self.pending.borrow().covers(block, &(0..BLOCK));
            if bytes_of(block).is_none() && shard < stripe.data && !is_overwritten() {
                report.lost_blocks += 1;
                self.count(|counters| counters.lost_blocks += 1);
                self.emit(block.disk(), EventKind::Lost(1));
            }
            if shard == 0
                && let Some(shards) = stripe.blocks().map(bytes_of).collect::<Option<Vec<_>>>()
                && let Some(corrections) = corrections(&stripe, &shards)
            {
                report.mismatched_stripes += 1;
                for (shard, bytes) in corrections {
                    self.note_repaired(stripe.block(shard).disk(), 1);
                    items.push(Item::Image(stripe.block(shard), Bytes::New(bytes, None)));
                }
                items.push(Item::End);
            }
        }
        if !items.is_empty() {
            self.journal(&items, WakeCause::Repair).await?;
            self.order_write_back(band.disks);
        }
        Ok(())
    }
}

/// If the shards disagree, the new bytes for those that are wrong. With two parities or more, one wrong
/// shard shows itself. Otherwise the data is believed.
fn corrections(stripe: &Stripe<'_>, shards: &[&Block]) -> Option<Vec<(usize, Block)>> {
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
    let suspects = (0..stripe.data).filter(|_| parities.len() > 1);
    Some(suspects.map(differing_without).find(|wrong| wrong.len() == 1).unwrap_or(parities))
}
