//! After a crash: finishing or undoing what the journal's last intent had begun.
//!
//! Each stripe is written in place once more, in its new version or else its old one. That leaves every sector in one of
//! the two, so a crash meanwhile is just another crash. Then one record has all their bases, and ends the intent.

use std::collections::BTreeMap;
use std::ops::Range;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, WakeCause};

use super::Upkeep;
use super::torn::{Remains, Shard, Torn, Version};
use crate::Result;
use crate::core::base::{Block, pieces};
use crate::core::update::{Bytes, Item, Overwrite};
use crate::format::{BLOCK, Incoming, Intent, LOST_DIGEST, Lane, Origin, ZERO_DIGEST};
use crate::layout::Band;

const BATCH_ROWS: u64 = 256;
const CAUSE: WakeCause = WakeCause::Repair;

/// What has been found of one block.
#[derive(Default)]
struct Found {
    shard: Shard,
    incoming: Option<Incoming>,
    /// What its home holds, whatever that is.
    at_home: Option<Block>,
    /// That has the old digest, or need not.
    is_old: bool,
}

impl Upkeep {
    pub async fn finish_intent(&self) -> Result<()> {
        let Some(intent) = self.store.intent() else { return Ok(()) };
        let (mutator, is_read_only) = (self.updates.lock().await, self.base.settings.read_only);
        if intent.blocks.is_empty() && is_read_only {
            return Ok(());
        } else if intent.blocks.is_empty() {
            return mutator.wipe(&intent.stripes, CAUSE).await;
        }
        let mut items = Vec::new();
        for band in &intent.stripes {
            for set in self.layout.sets.iter().filter(|set| !(set.disks & band.disks).is_empty()) {
                for rows in pieces(band.rows.clone(), BATCH_ROWS) {
                    let (band, mut overwrite) =
                        (Band { disks: set.disks & band.disks, rows }, Overwrite::default());
                    self.make_whole(&intent, &band, &mut overwrite, &mut items).await;
                    if !is_read_only {
                        mutator.overwrite(overwrite, CAUSE).await;
                    }
                }
            }
        }
        if is_read_only {
            return Ok(());
        }
        items.extend(Overwrite::ending());
        mutator.journal(&items, CAUSE).await?;
        self.orders.write_back(self.base.info.data_disks());
        Ok(())
    }

    /// The `count` blocks at `offset`, each with its digest, as far as they can be read.
    pub(super) async fn read_raw(&self, disk: DiskId, offset: u64, count: u64) -> Vec<Option<(Block, u32)>> {
        let read = |first: u64, count: u64| {
            self.io
                .read_blocks(disk, offset + first * BLOCK_BYTES, count * BLOCK_BYTES, CAUSE.into())
                .blocks()
        };
        if let Some(run) = read(0, count).await {
            return (0..count as usize).map(|index| Some(run.get(index))).collect();
        }
        let mut blocks = Vec::new();
        for index in 0..count {
            blocks.push(read(index, 1).await.map(|alone| alone.get(0)));
        }
        blocks
    }

    /// The next version of each of `blocks`, which are of one disk, where its origin has it.
    async fn read_origins(&self, blocks: &[Incoming]) -> Vec<Option<Block>> {
        let follows = |a: &Incoming, b: &Incoming| match (a.origin, b.origin) {
            (Origin::Spare(a), Origin::Spare(b)) => a + BLOCK_BYTES == b,
            _ => false,
        };
        let mut found = Vec::new();
        for run in blocks.chunk_by(follows) {
            match run[0].origin {
                Origin::Spare(offset) => {
                    let reads = self.read_raw(run[0].block.disk(), offset, run.len() as u64).await;
                    found.extend(run.iter().zip(reads).map(|(each, read)| sound(read, each.digest)));
                }
                Origin::Data(lsn)
                    if (self.log.tail().data..self.log.head().data).contains(&lsn)
                        && lsn + BLOCK_BYTES <= self.log.segment_end(Lane::Data, lsn) =>
                {
                    let mut excerpt = self.log.read(Lane::Data, lsn..lsn + BLOCK_BYTES, CAUSE.into());
                    let bytes = excerpt.verified(lsn, BLOCK, run[0].digest).await;
                    found.push(bytes.map(|bytes| Block::verified(&bytes, run[0].digest)));
                }
                _ => found.push(None),
            }
        }
        found
    }

    /// What `disk` has in `rows`, which lie under one checksum page.
    async fn find(&self, intent: &Intent, disk: DiskId, rows: Range<u64>) -> Vec<Found> {
        let (places, first) = (self.layout.places(disk), BlockId::new(disk, rows.start));
        let held = rows.end.min(places.rows).saturating_sub(rows.start);
        let (page, mut reads) = (self.homes.page(first, CAUSE.into()), Vec::new());
        if held > 0 {
            reads = self.read_raw(disk, places.row_offset(rows.start), held).await;
        }
        let incoming =
            Vec::from_iter(rows.clone().filter_map(|row| intent.get(BlockId::new(disk, row)).copied()));
        let (mut origins, mut reads) = (self.read_origins(&incoming).await.into_iter(), reads.into_iter());
        page.loaded().await;
        let found = |block: BlockId| {
            let (read, incoming) = (reads.next().flatten(), intent.get(block).copied());
            let old_digest = match page.digest(block) {
                _ if !self.layout.holds(block) => ZERO_DIGEST,
                Some(digest) if self.members.is_usable(block) => digest,
                _ => LOST_DIGEST,
            };
            let (at_home, old) = (read.clone().map(|read| read.0), sound(read.clone(), old_digest));
            let (is_old, origin) = (old.is_some(), incoming.and_then(|_| origins.next().flatten()));
            let shard = match incoming {
                None => Shard { known: [old.clone(), old], ..Shard::default() },
                Some(Incoming { digest, origin: Origin::Parity(prints), .. }) => {
                    let torn = |found: Block| {
                        let under = if old_digest == ZERO_DIGEST { Block::Zero } else { found.clone() };
                        Torn { found, under, prints, digests: [digest, old_digest] }
                    };
                    Shard { changes: true, torn: at_home.clone().map(torn), ..Shard::default() }
                }
                // An earlier recovery may have given the spare slots back.
                Some(Incoming { digest, .. }) => {
                    Shard { known: [origin.or_else(|| sound(read, digest)), old], changes: true, torn: None }
                }
            };
            Found { shard, incoming, at_home, is_old }
        };
        rows.map(|row| BlockId::new(disk, row)).map(found).collect()
    }

    /// Adds to `overwrite` what `band`, which is of one set, needs written, and its bases to `items`.
    async fn make_whole(
        &self,
        intent: &Intent,
        band: &Band,
        overwrite: &mut Overwrite,
        items: &mut Vec<Item>,
    ) {
        let mut columns = BTreeMap::new();
        for disk in band.disks {
            columns.insert(disk, self.find(intent, disk, band.rows.clone()).await.into_iter());
        }
        for row in band.rows.clone() {
            let Some(stripe) =
                band.disks.first().and_then(|disk| self.layout.stripe(BlockId::new(disk, row)))
            else {
                continue;
            };
            let next =
                |block: BlockId| columns.get_mut(&block.disk()).and_then(Iterator::next).unwrap_or_default();
            let found = Vec::from_iter(stripe.blocks().map(next));
            let shards = found.iter().map(|found| found.shard.clone()).collect();
            let whole = Remains { code: stripe.code, data: stripe.data, shards }.make_whole();
            if whole.is_none() {
                stripe.blocks().take(stripe.data).for_each(|block| self.suspect(block));
            }
            // In a stripe that cannot be made whole, each block that is being overwritten fends for itself.
            let is_alone = |found: &Found| {
                matches!(found.incoming, Some(Incoming { origin: Origin::Spare(_), .. })) && !found.is_old
            };
            let keeps_parity = !found.iter().any(is_alone);
            for (number, found) in found.into_iter().enumerate() {
                let Some(Incoming { block, digest, origin }) = found.incoming else { continue };
                let new = match &whole {
                    Some((version, shards)) => Some((*version, &shards[number])),
                    None => found.shard.known[0]
                        .as_ref()
                        .filter(|_| is_alone(&found))
                        .map(|it| (Version::New, it)),
                };
                if let Some((_, bytes)) = new.filter(|_| self.base.settings.read_only) {
                    self.store.keep_made_whole(block, Some(bytes.clone()));
                } else if self.base.settings.read_only && number >= stripe.data && !keeps_parity {
                    self.store.keep_made_whole(block, None);
                }
                let bytes = match (new, origin) {
                    // The old data stays at home until the journal has the new parity.
                    (Some((Version::New, bytes)), Origin::Data(lsn)) if lsn < self.log.head().data => {
                        Bytes::New(bytes.clone(), Some((lsn, digest)))
                    }
                    (Some((Version::New, bytes)), Origin::Data(_)) => Bytes::New(bytes.clone(), None),
                    (_, Origin::Data(_)) | (None, Origin::Home) => continue,
                    (None, _) if found.is_old && (keeps_parity || number < stripe.data) => continue,
                    (None, _) => Bytes::Lost,
                    (Some((_, bytes)), _) => {
                        let digest = bytes.digest();
                        let is_zero_data = digest == ZERO_DIGEST && origin == Origin::Home;
                        if !is_zero_data && found.at_home.as_ref().is_none_or(|there| **there != **bytes) {
                            overwrite.add_write(block, bytes.part());
                        }
                        Bytes::Home(digest)
                    }
                };
                items.push(Item::Image(block, bytes));
            }
        }
    }
}

/// The block that has `digest`, if that is zeros or what was `read`.
fn sound(read: Option<(Block, u32)>, digest: u32) -> Option<Block> {
    if digest == ZERO_DIGEST {
        Some(Block::Zero)
    } else {
        read.filter(|read| read.1 == digest).map(|read| read.0)
    }
}
