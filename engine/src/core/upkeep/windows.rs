//! After a crash of a release with format 1 or 2: making whole again the stripes that its streams may have left half
//! written. Those overwrote live stripes in place, and the journal has only their *windows*.
//!
//! A block that still has its old checksum is old. If parity covers all the others, the stripe goes
//! back to its old version, and so damage is not mistaken for a write. Otherwise the stripe was being
//! written, each sector is old or new, and new parity is made for what is there.

use spindown_policies::{BlockId, DiskSet, WakeCause};

use super::Upkeep;
use crate::Result;
use crate::core::base::Block;
use crate::core::store::Stored;
use crate::core::update::{Bytes, Item};
use crate::format::{Entry, LOST_DIGEST, ZERO_DIGEST};
use crate::layout::{Band, Stripe};

const BATCH_ROWS: u64 = 256;

enum Found {
    Old(Block),
    Changed(Block),
    Unknown,
}

impl Upkeep {
    pub async fn recover_windows(&self) -> Result<()> {
        let mutator = self.updates.lock().await;
        loop {
            let mut windows = self.store.windows();
            let Some(Band { disks, rows }) = windows.first().cloned() else { return Ok(()) };
            let band =
                Band { disks, rows: rows.start..rows.end.min((rows.start + 1).next_multiple_of(BATCH_ROWS)) };
            let mut items = Vec::new();
            for set in self.layout.sets.iter().filter(|set| !(set.disks & disks).is_empty()) {
                self.recover_rows(&Band { disks: set.disks & disks, rows: band.rows.clone() }, &mut items)
                    .await;
            }
            windows[0].rows.start = band.rows.end;
            windows.retain(|window| !window.rows.is_empty());
            if items.is_empty() && !windows.is_empty() {
                self.store.set_windows(windows);
                continue;
            }
            items.extend([Item::Entry(Entry::Windows(windows)), Item::End]);
            self.io.flush(disks - self.members.failed(), WakeCause::Repair.into()).await;
            mutator.journal(&items, WakeCause::Repair).await?;
            self.orders.write_back(disks);
        }
    }

    async fn recover_rows(&self, band: &Band, items: &mut Vec<Item>) {
        let why = WakeCause::Repair.into();
        // Images go home meanwhile, so they are noted before their pages are looked at.
        let images: Vec<Vec<_>> = band
            .disks
            .iter()
            .map(|disk| {
                band.rows.clone().map(|row| self.store.images().get(BlockId::new(disk, row))).collect()
            })
            .collect();
        let mut columns = Vec::new();
        for (disk, images) in band.disks.iter().zip(&images) {
            let page = self.homes.page(BlockId::new(disk, band.rows.start), why);
            let reads =
                self.read_raw(disk, self.layout.places(disk).row_offset(band.rows.start), band.len()).await;
            page.loaded().await;
            let mut column = Vec::new();
            for ((index, row), read) in band.rows.clone().enumerate().zip(reads) {
                let block = BlockId::new(disk, row);
                let expected = images[index].map(|image| image.digest).or_else(|| page.digest(block));
                column.push(match (expected.filter(|_| self.members.is_usable(block)), read) {
                    (Some(ZERO_DIGEST), _) => Found::Old(Block::Zero),
                    (None | Some(LOST_DIGEST), _) | (_, None) => Found::Unknown,
                    (Some(expected), Some((bytes, digest))) if digest == expected => Found::Old(bytes),
                    (_, Some((bytes, _))) => Found::Changed(bytes),
                });
            }
            columns.push(column);
        }
        let first = band.disks.first().unwrap_or_default();
        for (index, row) in band.rows.clone().enumerate() {
            // An earlier recovery that was cut short has dealt with a stripe that has bytes in the log.
            let is_done =
                images.iter().any(|column| column[index].is_some_and(|image| image.stored != Stored::Home));
            let Some(stripe) = self.layout.stripe(BlockId::new(first, row)).filter(|_| !is_done) else {
                continue;
            };
            let column = |block: BlockId| band.disks.iter().position(|disk| disk == block.disk());
            let found =
                stripe.blocks().map(|block| column(block).map_or(&Found::Unknown, |at| &columns[at][index]));
            let found = Vec::from_iter(found);
            if found.iter().any(|found| matches!(found, Found::Changed(_))) {
                make_whole(&stripe, &found, self.members.failed(), items);
            }
        }
    }
}

fn make_whole(stripe: &Stripe<'_>, found: &[&Found], failed: DiskSet, items: &mut Vec<Item>) {
    let shards = |with_changed: bool| -> Vec<(usize, &[u8])> {
        let usable = found.iter().enumerate().filter_map(|(shard, found)| match found {
            Found::Old(bytes) => Some((shard, &bytes[..])),
            Found::Changed(bytes) if with_changed => Some((shard, &bytes[..])),
            _ => None,
        });
        usable.take(stripe.data).collect()
    };
    let mut basis = shards(false);
    if basis.len() < stripe.data {
        basis = shards(true);
        // Parity that may be of either version says nothing about data that is missing.
        basis.retain(|shard| shard.0 < stripe.data || stripe.is_mirror());
    }
    for (shard, block) in stripe.blocks().enumerate() {
        let known = basis
            .iter()
            .find(|known| known.0 == shard)
            .map(|known| Block::build(|out| out.copy_from_slice(known.1)));
        let computed = || {
            (basis.len() == stripe.data)
                .then(|| Block::build(|out| stripe.code.reconstruct(&basis, shard, out)))
        };
        let bytes = match (known.or_else(computed), found[shard]) {
            _ if failed.contains(block.disk()) => Bytes::Lost,
            (None, _) => Bytes::Lost,
            (Some(right), Found::Old(there)) if *right == **there => continue,
            (Some(right), Found::Changed(there)) if *right == **there => Bytes::Home(right.digest()),
            (Some(right), _) => Bytes::New(right, None),
        };
        items.push(Item::Image(block, bytes));
    }
    items.push(Item::End);
}
