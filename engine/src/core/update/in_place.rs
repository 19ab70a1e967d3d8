//! The part of a commit that is written in place. The new data is in the log, so its parity need not be.
//!
//! Until the parity is durable, the old data stays at home: a missing neighbour could not be computed without it.

use spindown_policies::{BlockId, WakeCause};

use super::run::incoming_parity;
use super::{Bytes, Item, Mutator, Overwrite};
use crate::Result;
use crate::core::base::Block;
use crate::format::{Incoming, Origin, ZERO_DIGEST};
use crate::layout::{Band, Layout, Stripe};

pub(super) struct InPlace {
    /// It has all but the parity.
    overwrite: Overwrite,
    parities: Vec<(BlockId, Block)>,
    /// What is no longer pending afterwards.
    absorbed: Vec<Item>,
    most_items: usize,
}

impl InPlace {
    pub fn new(layout: &Layout) -> Self {
        let most_items = Overwrite::most_items(layout);
        Self { overwrite: Overwrite::default(), parities: Vec::new(), absorbed: Vec::new(), most_items }
    }

    /// Takes the `items` of `stripe`, which begin at `start`, unless something in them needs the journal after all.
    pub fn take_over(&mut self, stripe: &Stripe<'_>, items: &mut Vec<Item>, start: usize) {
        let is_parity = |block: BlockId| stripe.shard(block.disk()) >= stripe.data;
        let is_fit = |item: &Item| match item {
            Item::Image(block, Bytes::New(_, origin)) => origin.is_some() || is_parity(*block),
            Item::Image(block, Bytes::Discarded) => !is_parity(*block),
            Item::Image(..) => false,
            _ => true,
        };
        let has_room = self.overwrite.items() + self.parities.len() + 1 + stripe.width <= self.most_items;
        if !has_room || items.len() == start + 1 || !items[start..].iter().all(is_fit) {
            return;
        }
        self.overwrite.add_stripes(Band { disks: stripe.disks(), rows: stripe.row..stripe.row + 1 });
        let is_whole =
            items[start..].iter().filter(|item| matches!(item, Item::Image(..))).count() == stripe.width;
        for item in items.drain(start..) {
            match item {
                Item::Image(block, Bytes::New(bytes, None)) => self.parities.push((block, bytes)),
                Item::Image(block, Bytes::New(bytes, Some((lsn, digest)))) => {
                    self.overwrite.add_block(Incoming { block, digest, origin: Origin::Data(lsn) });
                    let add = if is_whole { Overwrite::add_write } else { Overwrite::add_later_write };
                    add(&mut self.overwrite, block, bytes.part());
                }
                Item::Image(block, _) => {
                    self.overwrite.add_block(Incoming { block, digest: ZERO_DIGEST, origin: Origin::Home });
                }
                Item::Absorbed(..) => self.absorbed.push(item),
                _ => {}
            }
        }
    }
}

impl Mutator<'_> {
    /// The data lane must be durable.
    pub(super) async fn change_in_place(&self, in_place: InPlace, cause: WakeCause) -> Result<()> {
        self.write_in_place(in_place.overwrite, in_place.parities, in_place.absorbed, cause).await
    }

    /// Adds `parities` to `overwrite`, and carries that out. The record that ends it has `items` too.
    pub(super) async fn write_in_place(
        &self,
        mut overwrite: Overwrite,
        parities: Vec<(BlockId, Block)>,
        mut items: Vec<Item>,
        cause: WakeCause,
    ) -> Result<()> {
        if parities.is_empty() {
            return Ok(());
        }
        let work = move || {
            for (block, bytes) in parities {
                overwrite.add_block(incoming_parity(block, &bytes));
                overwrite.add_write(block, bytes.part());
            }
            overwrite
        };
        let mut overwrite = self.base.computations.compute(work).await;
        self.power.wake_all(overwrite.disks(), cause).await;
        items.extend(overwrite.bases_at_home());
        let next = self.next_in_place.lock().await;
        let _journal = self.hold_journal().await;
        self.journal(&overwrite.take_intent(), cause).await?;
        drop(next);
        self.overwrite(overwrite, cause).await;
        self.journal(&items, cause).await
    }
}
