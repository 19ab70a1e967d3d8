//! Changing the bases of data blocks, and their stripes' parity with them.

use smallvec::SmallVec;
use spindown_policies::{Access, AccessKind, BlockId, DiskSet, Purpose, WakeCause, WayKind};

use super::in_place::InPlace;
use super::run::LEAST_RUN_ROWS;
use super::terms::{Batch, New, Parities, Terms};
use super::{Bytes, Item, MOST_PARITIES_IN_PLACE, Mutator};
use crate::Result;
use crate::core::base::{Block, Notice};
use crate::core::read::{How, Lost, Want};
use crate::format::{BLOCK, Entry};
use crate::layout::Stripe;

/// What a change stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    /// The target takes in what is pending for it.
    Commit,
    /// As a commit, where all that is pending is a discard.
    Discard,
    /// The target is the replica of a block whose image goes no further.
    Offload,
    /// The target is the replica of a block whose base stays where it is.
    Refresh,
}

/// A data block that is to get new bytes.
pub(super) struct Change {
    pub target: BlockId,
    pub source: Want,
    /// Where those bytes may lie whole in the data lane, and their digest there.
    pub origin: Option<(u64, u32)>,
    pub reason: Reason,
}

/// The changes of one stripe, and how its parity is to follow.
struct Update<'a> {
    stripe: Stripe<'a>,
    changes: &'a [Change],
    /// Update the old parity, and do not compute it afresh.
    direct: bool,
    /// The stale replicas in the stripe. Its old parity may not cover them, so they become zeros.
    cleared: DiskSet,
    /// It is one of a long run of stripes, which may be written in place.
    is_in_place: bool,
}

impl Update<'_> {
    fn shard(&self, change: &Change) -> usize {
        self.stripe.shard(change.target.disk())
    }
}

/// Whether `changes` are mostly a long run of rows on one disk, as a large file on a `span` is.
fn is_one_run(changes: &[Change]) -> bool {
    let follows = |pair: &&[Change]| pair[0].target.bits() + 1 == pair[1].target.bits();
    changes.len() as u64 >= LEAST_RUN_ROWS
        && 8 * changes.windows(2).filter(follows).count() >= 7 * changes.len()
}

impl Mutator<'_> {
    /// The parities of `stripe` that are kept current.
    fn parities(&self, stripe: &Stripe<'_>) -> impl Iterator<Item = BlockId> {
        let shards = if stripe.is_mirror() { 0..0 } else { stripe.data..stripe.width };
        shards.map(|shard| stripe.block(shard)).filter(|&block| self.members.is_usable(block))
    }

    fn has_parities(&self, stripe: &Stripe<'_>) -> bool {
        self.parities(stripe).next().is_some()
    }

    /// The bases that an update reads, besides what its sources need.
    fn inputs(&self, Update { stripe, changes, direct, cleared, .. }: &Update<'_>) -> SmallVec<[BlockId; 8]> {
        let targets = changes.iter().map(|change| change.target);
        if !self.has_parities(stripe) {
            SmallVec::new()
        } else if *direct {
            targets.chain(self.parities(stripe)).collect()
        } else {
            let passed = *cleared | targets.map(BlockId::disk).collect();
            stripe.blocks().take(stripe.data).filter(|block| !passed.contains(block.disk())).collect()
        }
    }

    /// Asks the policy whether to update the parity directly.
    fn prefers_direct(&self, stripe: Stripe<'_>, changes: &[Change], is_in_run: bool) -> bool {
        // The parity of replicas is always made afresh: after a rotation, the old one means nothing.
        if changes.len() == stripe.data
            || !self.has_parities(&stripe)
            || self.layout.is_replica(changes[0].target)
        {
            return false;
        }
        let is_partial = |change: &&Change| {
            change.origin.is_none() && !self.store.pending().covers(change.target, &(0..BLOCK))
        };
        let mut ways = SmallVec::<[_; 2]>::new();
        for (kind, direct) in [(WayKind::DirectUpdate, true), (WayKind::ComplementaryUpdate, false)] {
            let mut inputs =
                self.inputs(&Update { stripe, changes, direct, cleared: DiskSet::EMPTY, is_in_place: false });
            if !direct {
                inputs.extend(changes.iter().filter(is_partial).map(|change| change.target));
            }
            if let Some(mut way) = self.reads.quote(kind, inputs.iter().copied()) {
                way.contends = direct && is_in_run && way.reads > 0;
                ways.push(way);
            }
        }
        self.base.ask(Purpose::Parity, &ways).is_some_and(|chosen| ways[chosen].kind == WayKind::DirectUpdate)
    }

    async fn plan_update<'a>(&'a self, changes: &'a [Change], is_in_run: bool) -> Update<'a> {
        let stripe = self.layout.stripe(changes[0].target).expect("a data block has a stripe");
        let cleared = self.stale_replicas_beside(&stripe, changes);
        for block in self.parities(&stripe) {
            self.base.notice(Notice::Accessed(Access::new(block, AccessKind::Parity)));
        }
        self.base.deliver().await;
        Update {
            stripe,
            changes,
            direct: self.prefers_direct(stripe, changes, is_in_run),
            cleared,
            is_in_place: false,
        }
    }

    /// Marks those of `updates` that are to be written in place.
    fn choose_in_place(&self, updates: &mut [Update<'_>]) {
        let is_fit = |Update { stripe, changes, .. }: &Update<'_>| {
            let targets = || changes.iter().map(|change| change.target);
            let written = stripe.blocks().skip(stripe.data).chain(targets()).map(BlockId::disk).collect();
            !stripe.is_mirror()
                && (1..=MOST_PARITIES_IN_PLACE).contains(&(stripe.width - stripe.data))
                && self.may_write_in_place(stripe.disks(), written)
                && !targets().any(|block| self.caches.is_kept(block))
                && changes.iter().all(|change| {
                    change.origin.is_some() || change.reason == Reason::Discard && self.store.may_wipe()
                })
                && stripe.blocks().all(|block| self.store.images().get(block).is_none())
        };
        let follows = |a: &Update<'_>, b: &Update<'_>| {
            a.stripe.row + 1 == b.stripe.row
                && a.stripe.disks() == b.stripe.disks()
                && a.is_in_place == b.is_in_place
        };
        let least = self.least_run_rows() as usize;
        if updates.len() >= least && self.store.may_bypass_journal() {
            updates.iter_mut().for_each(|update| update.is_in_place = is_fit(update));
            for run in updates.chunk_by_mut(follows).filter(|run| run.len() < least) {
                run.iter_mut().for_each(|update| update.is_in_place = false);
            }
        }
    }

    /// Journals `changes`, in which those of one stripe are adjacent, with the parity that they need.
    /// Gives the sources of those that damage stood in the way of.
    pub(super) async fn change_bases(&self, changes: &[Change], cause: WakeCause) -> Result<Vec<BlockId>> {
        self.members.check_writable()?;
        // An origin may die while this waits, and must stay in the log until its image holds it.
        let origins = changes.iter().filter_map(|change| change.origin).map(|(lsn, _)| lsn);
        let pin = self.log.pin(origins.min().unwrap_or(u64::MAX));
        let same_stripe = |a: &Change, b: &Change| {
            a.target.row() == b.target.row()
                && self.layout.set_of(a.target.disk()).disks.contains(b.target.disk())
        };
        let is_run = is_one_run(changes);
        let mut updates = Vec::with_capacity(changes.len());
        for changes in changes.chunk_by(same_stripe) {
            updates.push(self.plan_update(changes, is_run).await);
        }
        self.choose_in_place(&mut updates);
        let (mut items, mut stuck) = (Vec::with_capacity(4 * changes.len()), Vec::new());
        let mut in_place = InPlace::new(&self.layout);
        for is_last_try in [false, true] {
            let batch = self.gather(&updates, pin.lsns().start, cause).await;
            let (news, sums) = self.base.computations.compute(move || batch.work_out()).await;
            let (mut again, mut rest) = (Vec::new(), &news[..]);
            for (update, parities) in updates.into_iter().zip(sums) {
                let news;
                (news, rest) = rest.split_at(update.changes.len());
                if parities.is_none() && !is_last_try && !self.layout.is_replica(update.changes[0].target) {
                    again.push(Update { direct: !update.direct, ..update });
                } else {
                    let start = items.len();
                    self.add_items(&update, news, parities, pin.lsns().end, &mut items, &mut stuck);
                    if update.is_in_place {
                        in_place.take_over(&update.stripe, &mut items, start);
                    }
                }
            }
            updates = again;
            if updates.is_empty() {
                break;
            }
        }
        self.log.sync(cause).await?;
        self.journal(&items, cause).await?;
        self.change_in_place(in_place, cause).await?;
        Ok(stuck)
    }

    /// Reads all that `updates` need. The data lane holds nothing before the LSN `tail`.
    async fn gather(&self, updates: &[Update<'_>], tail: u64, cause: WakeCause) -> Batch {
        let count = updates.iter().map(|update| update.changes.len()).sum::<usize>();
        let mut wants = Vec::with_capacity((2 + self.layout.redundancy()) * count);
        let mut ends = Vec::with_capacity(updates.len());
        for update in updates {
            wants.extend(update.changes.iter().map(|change| change.source.clone()));
            wants.extend(self.inputs(update).iter().copied().map(Want::base));
            ends.push(wants.len());
        }
        let blocks = self.reads.fetch(&wants, How::maintenance(cause)).await.blocks;
        let mut batch = Batch { news: Vec::with_capacity(count), stripes: Vec::with_capacity(updates.len()) };
        let mut start = 0;
        for (update, end) in updates.iter().zip(ends) {
            let inputs = start + update.changes.len()..end;
            let news = &blocks[start..inputs.start];
            batch.stripes.push(self.terms(update, news, &wants[inputs.clone()], &blocks[inputs]));
            for (change, bytes) in update.changes.iter().zip(news) {
                let origin = change.origin.filter(|origin| origin.0 >= tail);
                batch.news.push(bytes.clone().map(|bytes| New { bytes, origin }));
            }
            start = end;
        }
        batch
    }

    /// What the parities of the stripe are the sum of, or `None` if some of that is lost.
    fn terms(
        &self,
        update: &Update<'_>,
        news: &[Result<Block, Lost>],
        inputs: &[Want],
        olds: &[Result<Block, Lost>],
    ) -> Option<Terms> {
        let stripe = &update.stripe;
        let mut terms =
            Terms { code: stripe.code.clone(), data: stripe.data, parities: 0, blocks: SmallVec::new() };
        if !self.has_parities(stripe) {
            return Some(terms);
        }
        terms.parities = stripe.width - stripe.data;
        let mut unchanged = DiskSet::EMPTY;
        for (change, new) in update.changes.iter().zip(news) {
            match new {
                Ok(Block::Zero) => {}
                Ok(new) => terms.blocks.push((update.shard(change), new.clone())),
                Err(Lost::Base) if update.direct => unchanged.insert(change.target.disk()),
                Err(_) => return None,
            }
        }
        for (Want { block, .. }, old) in inputs.iter().zip(olds) {
            if !unchanged.contains(block.disk())
                && let old @ (Block::Owned(_) | Block::Within(..)) = old.as_ref().ok()?
            {
                terms.blocks.push((stripe.shard(block.disk()), old.clone()));
            }
        }
        Some(terms)
    }

    fn add_items(
        &self,
        update: &Update<'_>,
        news: &[Result<New, Lost>],
        parities: Option<Parities>,
        below: u64,
        items: &mut Vec<Item>,
        stuck: &mut Vec<BlockId>,
    ) {
        let (stripe, start) = (&update.stripe, items.len());
        for (change, new) in update.changes.iter().zip(news) {
            // Without parity, only its own disk would hold it. So what stands in the way of that is given up first.
            let is_safe = parities.is_some()
                || matches!(change.reason, Reason::Commit | Reason::Discard)
                    && self.members.is_usable(change.target);
            let bytes = match new {
                Ok(new) if is_safe && new.bytes.is_zero() && change.reason == Reason::Discard => {
                    Bytes::Discarded
                }
                Ok(new) if is_safe => Bytes::New(new.bytes.clone(), new.origin),
                Err(Lost::Piece) => {
                    self.store.lose(change.target);
                    Bytes::Lost
                }
                _ => {
                    stuck.push(change.source.block);
                    continue;
                }
            };
            items.push(Item::Image(change.target, bytes));
            if stripe.is_mirror() {
                items.extend(stripe.blocks().skip(1).map(|mirror| Item::Image(mirror, Bytes::Same)));
            }
            items.push(match change.reason {
                Reason::Commit | Reason::Discard => Item::Absorbed(change.target, below),
                Reason::Offload => Item::Entry(Entry::Offloaded(change.source.block)),
                Reason::Refresh => Item::Refreshed(change.source.block),
            });
        }
        if items.len() > start && !stripe.is_mirror() {
            for disk in update.cleared {
                items.push(Item::Image(BlockId::new(disk, stripe.row), Bytes::Discarded));
            }
            let all_discarded = update.changes.iter().all(|change| change.reason == Reason::Discard);
            for (index, block) in (stripe.data..stripe.width).map(|shard| stripe.block(shard)).enumerate() {
                let bytes = match parities.as_ref().and_then(|parities| parities.get(index)) {
                    // Its old bytes were not read, so a direct update has made nonsense of it.
                    _ if !self.members.is_usable(block) => Bytes::Lost,
                    Some(Block::Zero) if all_discarded => Bytes::Discarded,
                    Some(bytes) => Bytes::New(bytes.clone(), None),
                    None => {
                        self.base.notice(Notice::Rewrite(block));
                        Bytes::Lost
                    }
                };
                items.push(Item::Image(block, bytes));
            }
        }
        items.push(Item::End);
    }
}
