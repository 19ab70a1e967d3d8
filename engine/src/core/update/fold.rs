//! Folding: making what a plain disk already holds the base of its blocks, so that parity covers it.
//!
//! Until then a digest of zeros hides it, just as it hides a stream at its blank home. So no data is written.

use std::collections::BTreeMap;

use smallvec::SmallVec;
use spindown_policies::{BlockId, WakeCause};

use super::terms::Terms;
use super::{Bytes, Item, MOST_PARITIES_IN_PLACE, Mutator, Overwrite};
use crate::Result;
use crate::core::base::{Block, Notice};
use crate::core::read::{How, Want};
use crate::format::{BLOCK, Incoming, Origin};
use crate::layout::{Band, Stripe};

/// A block with what it is to have as its base.
struct Newcomer {
    block: BlockId,
    bytes: Block,
    /// Otherwise it could not be read, and the bytes are a filler.
    is_at_home: bool,
}

impl Mutator<'_> {
    /// Those of `blocks` whose disks hold more than zeros, and whose bases are zeros. What a disk that is away holds is
    /// given up only if `gives_up`.
    async fn newcomers(&self, blocks: &[BlockId], gives_up: bool, how: How) -> Result<Vec<Newcomer>> {
        let hidden = blocks.iter().copied().filter(|&block| self.store.hides_unfolded(block));
        let bases = Vec::from_iter(hidden.map(Want::base));
        let found = self.reads.fetch(&bases, how).await.blocks;
        let zeros =
            bases.iter().zip(found).filter(|(_, base)| base.as_ref().is_ok_and(|base| base.is_zero()));
        let wants = Vec::from_iter(zeros.map(|(want, _)| Want { is_for_client: true, ..want.clone() }));
        let mut newcomers = Vec::with_capacity(wants.len());
        for (Want { block, .. }, read) in wants.iter().zip(self.reads.fetch(&wants, how).await.blocks) {
            let (block, is_at_home) = (*block, read.is_ok());
            let bytes = match read {
                Ok(bytes) if bytes.is_zero() => continue,
                Err(_) if !gives_up && !self.members.is_usable(block) => continue,
                read => read.unwrap_or_else(|_| self.filler(block)),
            };
            newcomers.push(Newcomer { block, bytes, is_at_home });
        }
        self.members.check_writable()?;
        if newcomers.iter().any(|it| !it.is_at_home) {
            self.announce_fillers().await?;
        }
        Ok(newcomers)
    }

    /// Folds in `blocks`, which are in order.
    pub async fn fold(&self, blocks: &[BlockId], gives_up: bool, cause: WakeCause) -> Result<()> {
        let how = How::maintenance(cause);
        let mut rows = BTreeMap::<u64, SmallVec<[Newcomer; 4]>>::new();
        for newcomer in self.newcomers(blocks, gives_up, how).await? {
            rows.entry(newcomer.block.row()).or_default().push(newcomer);
        }
        let stripe =
            |newcomers: &[Newcomer]| self.layout.stripe(newcomers[0].block).expect("data has a stripe");
        let stripes = Vec::from_iter(rows.values().map(|newcomers| stripe(newcomers)));
        let parities = stripes.iter().flat_map(|stripe| stripe.blocks().skip(stripe.data));
        let mut olds =
            self.reads.fetch(&Vec::from_iter(parities.map(Want::base)), how).await.blocks.into_iter();
        let terms = |(stripe, newcomers): (&Stripe<'_>, &SmallVec<[Newcomer; 4]>)| {
            let olds: SmallVec<[_; 3]> = (stripe.data..stripe.width).zip(olds.by_ref()).collect();
            let news = newcomers.iter().map(|it| Some((stripe.shard(it.block.disk()), it.bytes.clone())));
            let blocks = olds.into_iter().map(|(shard, old)| Some((shard, old.ok()?))).chain(news);
            let (code, data) = (stripe.code.clone(), stripe.data);
            Some(Terms { code, data, parities: stripe.width - data, blocks: blocks.collect::<Option<_>>()? })
        };
        let terms = Vec::from_iter(stripes.iter().zip(rows.values()).map(terms));
        let work = move || {
            let digests = |newcomers: &SmallVec<[Newcomer; 4]>| {
                SmallVec::<[_; 4]>::from_iter(newcomers.iter().map(|it| it.bytes.digest()))
            };
            let sums = terms.into_iter().map(|terms| terms.map(Terms::sum));
            Vec::from_iter(rows.into_values().zip(sums).map(|(each, sums)| (digests(&each), each, sums)))
        };
        let (mut overwrite, mut parities, mut items) = (Overwrite::default(), Vec::new(), Vec::new());
        let mut lost = Vec::new();
        let is_run = stripes.len() as u64 >= self.least_run_rows();
        for (stripe, (digests, newcomers, sums)) in
            stripes.iter().zip(self.base.computations.compute(work).await)
        {
            let band = Band { disks: stripe.disks(), rows: stripe.row..stripe.row + 1 };
            let is_in_place = is_run
                && stripe.width - stripe.data <= MOST_PARITIES_IN_PLACE
                && (band.disks - self.members.healthy()).is_empty()
                && newcomers.iter().all(|it| it.is_at_home)
                && self.store.is_all_at_home(&band);
            let places = stripe.blocks().skip(stripe.data);
            match sums {
                Some(sums) if is_in_place => {
                    overwrite.add_stripes(band);
                    for (Newcomer { block, .. }, digest) in newcomers.iter().zip(digests) {
                        overwrite.add_block(Incoming { block: *block, digest, origin: Origin::Home });
                    }
                    parities.extend(places.zip(sums));
                }
                sums => {
                    for (Newcomer { block, bytes, is_at_home }, digest) in newcomers.iter().zip(digests) {
                        let bytes =
                            if *is_at_home { Bytes::Home(digest) } else { Bytes::New(bytes.clone(), None) };
                        items.push(Item::Image(*block, bytes));
                    }
                    let mut sums = sums.into_iter().flatten();
                    for block in places {
                        let bytes = sums.next().map(|bytes| Bytes::New(bytes, None));
                        bytes.is_none().then(|| self.base.notice(Notice::Rewrite(block)));
                        items.push(Item::Image(block, bytes.unwrap_or(Bytes::Lost)));
                    }
                    items.push(Item::End);
                }
            }
            for Newcomer { block, bytes, .. } in &newcomers {
                lost.extend(self.store.has_filler(*block, bytes, &(0..BLOCK)).then_some(*block));
            }
        }
        self.journal(&items, cause).await?;
        self.write_in_place(overwrite, parities, Vec::new(), cause).await?;
        lost.retain(|&block| !self.store.pending().covers(block, &(0..BLOCK)));
        lost.into_iter().for_each(|block| self.store.lose(block));
        Ok(())
    }
}
