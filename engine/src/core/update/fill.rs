//! Putting fillers in the place of lost blocks, so that parity can cover their stripes again.

use std::collections::BTreeMap;

use spindown_policies::{BlockId, DiskId, WakeCause};

use super::{Bytes, Item, Mutator};
use crate::Result;
use crate::core::base::{Block, together};
use crate::core::home::Homecoming;
use crate::core::read::{How, Want};
use crate::format::{BLOCK, SECTOR, filler};
use crate::layout::Stripe;

/// The new bases of one stripe: of its lost data, and of its parities.
pub struct Filling {
    data: Vec<(BlockId, Block)>,
    parities: Vec<(BlockId, Block)>,
    /// The parity is given up instead, so that a disk which is away keeps its block.
    spares_absent: bool,
}

impl Mutator<'_> {
    /// What stands for the data block `block` once it is lost.
    pub fn filler(&self, block: BlockId) -> Block {
        let offset = self.layout.offset_of(block).unwrap_or_default();
        Block::build(|out| {
            for (offset, sector) in (offset..).step_by(SECTOR).zip(out.chunks_mut(SECTOR)) {
                sector.copy_from_slice(&filler(self.base.array, offset));
            }
        })
    }

    /// What `stripe` needs, if its data is `found` as far as that can be read.
    pub fn filling(&self, stripe: &Stripe<'_>, found: impl Iterator<Item = Option<Block>>) -> Filling {
        let (mut shards, mut data) = (Vec::new(), Vec::new());
        for (block, found) in stripe.blocks().take(stripe.data).zip(found) {
            shards.push(found.unwrap_or_else(|| {
                let bytes = self.filler(block);
                if !self.store.pending().covers(block, &(0..BLOCK)) {
                    self.store.lose(block);
                }
                data.push((block, bytes.clone()));
                bytes
            }));
        }
        let basis = Vec::from_iter(shards.iter().map(|bytes| &bytes[..]).enumerate());
        let parity =
            |shard| (stripe.block(shard), Block::build(|out| stripe.code.reconstruct(&basis, shard, out)));
        Filling { data, parities: (stripe.data..stripe.width).map(parity).collect(), spares_absent: false }
    }

    /// No filler is written before the superblocks have reads look out for them.
    pub async fn announce_fillers(&self) -> Result<()> {
        if self.store.note_fillers() {
            self.members.record_change();
        }
        self.members.settled().await
    }

    /// Gives up what is lost in the stripes of `blocks`, since writes wait for that.
    pub(super) async fn give_up(&self, blocks: &[BlockId], cause: WakeCause) -> Result<()> {
        let mut stripes = Vec::from_iter(blocks.iter().filter_map(|&block| self.layout.stripe(block)));
        stripes.dedup_by_key(|stripe| stripe.block(0));
        let data = stripes.iter().flat_map(|stripe| stripe.blocks().take(stripe.data));
        let fetched = self.reads.fetch(&Vec::from_iter(data.map(Want::base)), How::maintenance(cause)).await;
        self.members.check_writable()?;
        let mut found = fetched.blocks.into_iter().map(Result::ok);
        let is_away = |block: BlockId| !self.members.is_usable(block);
        let fillings = stripes.iter().map(|stripe| {
            let filling = self.filling(stripe, found.by_ref().take(stripe.data));
            let needs_parity = stripe.blocks().any(|block| is_away(block) && blocks.contains(&block));
            Filling { spares_absent: !needs_parity && filling.data.iter().any(|it| is_away(it.0)), ..filling }
        });
        self.fill(fillings.collect(), cause).await
    }

    pub async fn fill(&self, fillings: Vec<Filling>, cause: WakeCause) -> Result<()> {
        self.announce_fillers().await?;
        let mut items = Vec::new();
        for Filling { data, parities, spares_absent } in fillings {
            let data = data.into_iter().filter(|it| !spares_absent || self.members.is_usable(it.0));
            items.extend(data.map(|(block, bytes)| Item::Image(block, Bytes::New(bytes, None))));
            let parity = |bytes| if spares_absent { Bytes::Lost } else { Bytes::New(bytes, None) };
            items.extend(parities.into_iter().map(|(block, bytes)| Item::Image(block, parity(bytes))));
            items.push(Item::End);
        }
        self.journal(&items, cause).await
    }

    /// The same without the journal, for stripes in order that have no image and no replica. Their parity is first
    /// marked as lost, so a crash leaves none that is out of step.
    pub async fn fill_in_place(&self, fillings: &[Filling], cause: WakeCause) -> Result<()> {
        self.announce_fillers().await?;
        let parities = || fillings.iter().flat_map(|it| &it.parities);
        self.write_home(parities().map(|(block, _)| (*block, None)), cause).await?;
        let with_bytes = |(block, bytes): &(BlockId, Block)| (*block, Some(bytes.clone()));
        self.write_home(fillings.iter().flat_map(|it| &it.data).map(with_bytes), cause).await?;
        self.write_home(parities().map(with_bytes), cause).await
    }

    async fn write_home(
        &self,
        blocks: impl Iterator<Item = (BlockId, Option<Block>)>,
        cause: WakeCause,
    ) -> Result<()> {
        let mut by_disk = BTreeMap::<DiskId, Vec<_>>::new();
        for (block, bytes) in blocks {
            by_disk.entry(block.disk()).or_default().push(Homecoming::new(block.row(), bytes));
        }
        let write = |(disk, blocks): (DiskId, Vec<Homecoming>)| async move {
            let forget = || blocks.iter().for_each(|it| self.caches.bases_changed(disk, it.row..it.row + 1));
            forget();
            // No record says what a disk that fails now has missed.
            if !self.homes.write(disk, &blocks, cause).await {
                self.store.miss_everything(disk);
                self.members.record_change();
            }
            forget();
        };
        together(by_disk.into_iter().map(write)).await;
        self.members.settled().await
    }
}
