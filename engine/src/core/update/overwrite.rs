//! Overwriting blocks in place, with no copy of them in the journal.
//!
//! The rule is that new data is durable somewhere that spares the old before parity changes, and that the old data is
//! given up only after it has. So there are three steps, all under the journal's lock: an intent, the writes and their
//! flush, and one record with the new bases. After a crash, `upkeep` makes the intent's stripes whole.

use std::sync::Arc;

use spindown_policies::{BlockId, DiskSet, WakeCause};

use super::{Item, Journal, Mutator};
use crate::Result;
use crate::core::base::{Slice, together};
use crate::core::io::{Why, all};
use crate::format::{Entry, Incoming, Intent, LABEL_BYTES};
use crate::layout::{Band, Layout};

/// With more parities, a mix of old and new ones may not tell what the lost disks held.
pub const MOST_PARITIES_IN_PLACE: usize = 2;

/// What one intent is to say, and the writes that follow it.
#[derive(Default)]
pub struct Overwrite {
    intent: Intent,
    writes: Vec<(BlockId, Slice)>,
    /// Data that the old parity still counts on, until `writes` are durable.
    later: Vec<(BlockId, Slice)>,
}

impl Overwrite {
    /// The most bands and blocks that one may have. They fill half of the smallest area that the journal may get.
    pub fn most_items(layout: &Layout) -> usize {
        let shape = &layout.shape;
        let slot_bytes =
            shape.slot_bytes.min(if shape.nvram_bytes > 0 { shape.nvram_slot_bytes } else { u64::MAX });
        ((slot_bytes - LABEL_BYTES) / 2).min(1 << 30) as usize / Intent::ITEM_BYTES - 16
    }

    pub fn items(&self) -> usize {
        self.intent.stripes.len() + self.intent.blocks.len()
    }

    pub fn add_stripes(&mut self, band: Band) {
        match self.intent.stripes.last_mut() {
            Some(last) if (last.disks, last.rows.end) == (band.disks, band.rows.start) => {
                last.rows.end = band.rows.end
            }
            _ => self.intent.stripes.push(band),
        }
    }

    pub fn add_block(&mut self, incoming: Incoming) {
        self.intent.blocks.push(incoming);
    }

    /// `bytes` are to be written from `first` on.
    pub fn add_write(&mut self, first: BlockId, bytes: Slice) {
        self.writes.push((first, bytes));
    }

    /// The same, once the others are durable.
    pub fn add_later_write(&mut self, first: BlockId, bytes: Slice) {
        self.later.push((first, bytes));
    }

    pub fn append(&mut self, mut other: Self) {
        other.intent.stripes.into_iter().for_each(|band| self.add_stripes(band));
        self.intent.blocks.append(&mut other.intent.blocks);
        self.writes.append(&mut other.writes);
        self.later.append(&mut other.later);
    }

    /// The disks that it writes.
    pub fn disks(&self) -> DiskSet {
        self.writes.iter().chain(&self.later).map(|write| write.0.disk()).collect()
    }

    /// What must be in the journal before the writes.
    pub fn take_intent(&mut self) -> [Item; 2] {
        self.intent.blocks.sort_unstable_by_key(|incoming| incoming.block);
        [Item::Entry(Entry::Intent(Arc::new(std::mem::take(&mut self.intent)))), Item::End]
    }

    /// What the journal gets afterwards, if all its blocks are then at home.
    pub fn bases_at_home(&mut self) -> Vec<Item> {
        self.intent.blocks.sort_unstable_by_key(|incoming| incoming.block);
        let runs = self.intent.blocks.chunk_by(|a, b| a.block.bits() + 1 == b.block.bits());
        let homes =
            |run: &[Incoming]| Entry::Homes(run[0].block, run.iter().map(|each| each.digest).collect());
        runs.map(homes).map(Item::Entry).chain(Self::ending()).collect()
    }

    /// What ends the intent. All the new bases come just before it, and so share its record.
    pub fn ending() -> [Item; 2] {
        Self::default().take_intent()
    }
}

impl Journal<'_> {
    /// Makes the writes of `overwrite` durable. A disk on which they fail is dropped, or the array halts.
    pub async fn overwrite(&self, overwrite: Overwrite, cause: WakeCause) {
        assert!(self.store.intent().is_some(), "the journal knows where blocks are overwritten");
        for disk in overwrite.disks() {
            self.homes.wait_for_readers(disk).await;
        }
        self.write_durably(overwrite.writes, cause).await;
        self.write_durably(overwrite.later, cause).await;
    }

    async fn write_durably(&self, mut writes: Vec<(BlockId, Slice)>, cause: WakeCause) {
        let (mut disks, mut started) = (DiskSet::EMPTY, Vec::new());
        writes.sort_unstable_by_key(|write| write.0);
        for own in writes.chunk_by(|a, b| a.0.disk() == b.0.disk()) {
            let parts = Vec::from_iter(own.iter().map(|(first, bytes)| (first.row(), bytes.clone())));
            started.extend(self.homes.write_parts(
                own[0].0.disk(),
                &parts,
                false,
                Why { cause, urgent: false },
            ));
            disks.insert(own[0].0.disk());
        }
        drop(writes);
        self.io.await_flush(disks, true);
        all(started.into_iter().map(|write| write.1)).await;
        self.io.flush(disks - self.members.failed(), Why::urgent(cause)).await;
        self.io.await_flush(disks, false);
    }
}

impl Mutator<'_> {
    /// Carries out the journal's intent to make `stripes`, which are in order, zeros, and ends it.
    pub async fn wipe(&self, stripes: &[Band], cause: WakeCause) -> Result<()> {
        let rows_of =
            |disk| stripes.iter().filter(move |band| band.disks.contains(disk)).map(|band| band.rows.clone());
        let disks = stripes.iter().fold(DiskSet::EMPTY, |disks, band| disks | band.disks);
        // First, or a line of the flash cache could be saved with its page's new sum.
        for disk in disks {
            rows_of(disk).for_each(|rows| self.caches.bases_changed(disk, rows));
        }
        together(
            (disks - self.members.failed())
                .iter()
                .map(|disk| self.homes.wipe(disk, rows_of(disk), cause.into())),
        )
        .await;
        self.journal(&Overwrite::ending(), cause).await
    }
}
