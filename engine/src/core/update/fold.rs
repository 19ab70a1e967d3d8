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
use crate::format::{BLOCK, Incoming, Origin, ZERO_DIGEST};
use crate::layout::{Band, Stripe};

/// A data block, with the bytes that are to be added to its parity.
struct Share {
    block: BlockId,
    bytes: Block,
    /// Otherwise it could not be read, and the bytes are a filler.
    is_at_home: bool,
}

impl Mutator<'_> {
    /// Those of `blocks` whose disks hold more than zeros, and whose bases are zeros. What a disk that is away holds is
    /// given up only if `gives_up`.
    async fn hidden_shares(&self, blocks: &[BlockId], gives_up: bool, how: How) -> Result<Vec<Share>> {
        let hidden = blocks.iter().copied().filter(|&block| self.store.hides_unfolded(block));
        let bases = Vec::from_iter(hidden.map(Want::base));
        let found = self.reads.fetch(&bases, how).await.blocks;
        let zeros =
            bases.iter().zip(found).filter(|(_, base)| base.as_ref().is_ok_and(|base| base.holds_zeros()));
        let wants = Vec::from_iter(zeros.map(|(want, _)| Want { is_for_client: true, ..want.clone() }));
        let mut shares = Vec::with_capacity(wants.len());
        for (Want { block, .. }, read) in wants.iter().zip(self.reads.fetch(&wants, how).await.blocks) {
            let (block, is_at_home) = (*block, read.is_ok());
            let bytes = match read {
                Ok(bytes) if bytes.holds_zeros() => continue,
                Err(_) if !gives_up && !self.members.is_usable(block) => continue,
                read => read.unwrap_or_else(|_| self.filler(block)),
            };
            shares.push(Share { block, bytes, is_at_home });
        }
        self.members.check_writable()?;
        if shares.iter().any(|it| !it.is_at_home) {
            self.announce_fillers().await?;
        }
        Ok(shares)
    }

    /// Folds in `blocks`, which are in order.
    pub async fn fold(&self, blocks: &[BlockId], gives_up: bool, cause: WakeCause) -> Result<()> {
        let shares = self.hidden_shares(blocks, gives_up, How::maintenance(cause)).await?;
        let is_lost = |it: &&Share| {
            self.store.has_filler(it.block, &it.bytes, &(0..BLOCK))
                && !self.store.pending().covers(it.block, &(0..BLOCK))
        };
        let lost = Vec::from_iter(shares.iter().filter(is_lost).map(|it| it.block));
        self.add_to_parity(shares, false, cause).await?;
        lost.into_iter().for_each(|block| self.store.lose(block));
        Ok(())
    }

    /// Hides `blocks`, which are in order and at home, behind digests of zeros, and takes them out of their parity.
    pub async fn fold_out(&self, blocks: &[BlockId], cause: WakeCause) -> Result<()> {
        let wants = Vec::from_iter(blocks.iter().copied().map(Want::base));
        let bases = self.reads.fetch(&wants, How::maintenance(cause)).await.blocks;
        self.members.check_writable()?;
        let mut leaving = Vec::new();
        for (&block, base) in blocks.iter().zip(bases) {
            let Ok(bytes) = base else {
                // Its share of the parity is unknown, so that is made again from the other data.
                let stripe = self.layout.stripe(block).expect("data has a stripe");
                let parities = Vec::from_iter(stripe.blocks().skip(stripe.data));
                let lost = parities.iter().map(|&parity| Item::Image(parity, Bytes::Lost));
                let items = lost.chain([Item::Image(block, Bytes::Home(ZERO_DIGEST)), Item::End]);
                self.journal(&Vec::from_iter(items), cause).await?;
                parities.into_iter().for_each(|parity| self.base.notice(Notice::Rewrite(parity)));
                continue;
            };
            leaving.extend((!bytes.holds_zeros()).then_some(Share { block, bytes, is_at_home: true }));
        }
        self.add_to_parity(leaving, true, cause).await
    }

    /// Adding is its own inverse, so that also serves for those that `are_leaving`.
    async fn add_to_parity(&self, shares: Vec<Share>, are_leaving: bool, cause: WakeCause) -> Result<()> {
        let how = How::maintenance(cause);
        let mut rows = BTreeMap::<u64, SmallVec<[Share; 4]>>::new();
        for share in shares {
            rows.entry(share.block.row()).or_default().push(share);
        }
        let stripe = |shares: &[Share]| self.layout.stripe(shares[0].block).expect("data has a stripe");
        let stripes = Vec::from_iter(rows.values().map(|shares| stripe(shares)));
        let parities = stripes.iter().flat_map(|stripe| stripe.blocks().skip(stripe.data));
        let mut olds =
            self.reads.fetch(&Vec::from_iter(parities.map(Want::base)), how).await.blocks.into_iter();
        let terms = |(stripe, shares): (&Stripe<'_>, &SmallVec<[Share; 4]>)| {
            let olds: SmallVec<[_; 3]> = (stripe.data..stripe.width).zip(olds.by_ref()).collect();
            let news = shares.iter().map(|it| Some((stripe.shard(it.block.disk()), it.bytes.clone())));
            let blocks = olds.into_iter().map(|(shard, old)| Some((shard, old.ok()?))).chain(news);
            let (code, data) = (stripe.code.clone(), stripe.data);
            Some(Terms { code, data, parities: stripe.width - data, blocks: blocks.collect::<Option<_>>()? })
        };
        let terms = Vec::from_iter(stripes.iter().zip(rows.values()).map(terms));
        let work = move || {
            let digests = |shares: &SmallVec<[Share; 4]>| {
                SmallVec::<[_; 4]>::from_iter(
                    shares.iter().map(|it| if are_leaving { ZERO_DIGEST } else { it.bytes.digest() }),
                )
            };
            let sums = terms.into_iter().map(|terms| terms.map(Terms::sum));
            Vec::from_iter(rows.into_values().zip(sums).map(|(each, sums)| (digests(&each), each, sums)))
        };
        let (mut overwrite, mut parities, mut items) = (Overwrite::default(), Vec::new(), Vec::new());
        let is_run = stripes.len() as u64 >= self.least_run_rows();
        for (stripe, (digests, shares, sums)) in
            stripes.iter().zip(self.base.computations.compute(work).await)
        {
            let band = Band { disks: stripe.disks(), rows: stripe.row..stripe.row + 1 };
            let is_in_place = is_run
                && stripe.width - stripe.data <= MOST_PARITIES_IN_PLACE
                && (band.disks - self.members.healthy()).is_empty()
                && shares.iter().all(|it| it.is_at_home)
                && self.store.is_all_at_home(&band);
            let places = stripe.blocks().skip(stripe.data);
            match sums {
                Some(sums) if is_in_place => {
                    overwrite.add_stripes(band);
                    for (Share { block, .. }, digest) in shares.iter().zip(digests) {
                        overwrite.add_block(Incoming { block: *block, digest, origin: Origin::Home });
                    }
                    parities.extend(places.zip(sums));
                }
                sums => {
                    for (Share { block, bytes, is_at_home }, digest) in shares.iter().zip(digests) {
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
        }
        self.journal(&items, cause).await?;
        self.write_in_place(overwrite, parities, Vec::new(), cause).await
    }
}
