//! Getting blocks: plan, load, compute, and plan again around whatever was bad.

use std::cell::Cell;
use std::ops::Range;

use rustc_hash::FxHashSet;
use smallvec::SmallVec;
use spindown_policies::{BlockId, Purpose, WakeCause};

use super::Reads;
use super::load::Source;
use super::plan::{Node, Planner};
use crate::core::base::{Block, Frame, Notice};
use crate::core::io::Why;
use crate::core::store::Piece;
use crate::format::BLOCK;

#[derive(Clone, Debug)]
pub struct Want {
    pub block: BlockId,
    /// With these, what is pending is laid over the base, and only these bytes of the result count.
    pub bytes: Option<Range<usize>>,
    /// Then it gets what a plain disk holds, even where parity does not cover that yet.
    pub is_for_client: bool,
}

impl Want {
    pub fn base(block: BlockId) -> Self {
        Self { block, bytes: None, is_for_client: false }
    }

    pub fn current(block: BlockId) -> Self {
        Self { block, bytes: Some(0..BLOCK), is_for_client: false }
    }
}

/// What could not be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lost {
    Base,
    Piece,
}

#[derive(Clone, Copy)]
pub struct How {
    pub purpose: Purpose,
    pub why: Why,
    /// Pass over the caches and read each block from its own place.
    pub verify: bool,
    /// The caller sees to the damage that is met, so none is queued for repair.
    pub repairs: bool,
}

impl How {
    pub fn new(purpose: Purpose, cause: WakeCause) -> Self {
        Self { purpose, why: cause.into(), verify: false, repairs: false }
    }

    pub fn maintenance(cause: WakeCause) -> Self {
        Self::new(Purpose::Maintenance, cause)
    }
}

pub struct Fetched {
    pub blocks: SmallVec<[Result<Block, Lost>; 1]>,
    bad: FxHashSet<Source>,
    damaged: FxHashSet<BlockId>,
}

impl Fetched {
    /// Whether the home of `block` failed its checksum, or could not be read.
    pub fn was_damaged(&self, block: BlockId) -> bool {
        self.damaged.contains(&block)
    }
}

struct Plan {
    /// The position of its want.
    index: usize,
    /// `None` if what is pending hides it.
    base: Option<Node>,
    /// Its part of the round's pieces.
    pieces: Range<usize>,
    /// The flash cache expects the base.
    to_flash: bool,
    /// A base of zeros would only mean that the block has never been folded in.
    needs_data: bool,
}

type Pieces = SmallVec<[(Piece, Node); 1]>;

struct Loaded<'a> {
    sources: &'a [Source],
    blocks: &'a [Option<Block>],
    /// The position after the last that was asked for, which is usually the next.
    next: Cell<usize>,
}

impl Loaded<'_> {
    fn get(&self, source: &Source) -> Option<Block> {
        let mut position = self.next.get();
        if self.sources.get(position) != Some(source) {
            position = self.sources.binary_search(source).ok()?;
        }
        self.next.set(position + 1);
        self.blocks[position].clone()
    }
}

impl Reads {
    /// Adds the pieces that `want` needs to `pieces`.
    fn plan(
        &self,
        planner: &Planner<'_>,
        (index, want): (usize, &Want),
        pieces: &mut Pieces,
        purpose: Purpose,
    ) -> Result<Plan, Lost> {
        let (first, mut hidden) = (pieces.len(), false);
        if let Some(bytes) = &want.bytes
            && let pending = self.store.pending()
            && pending.count(want.block.disk()) > 0
        {
            let mut reached = bytes.start;
            for piece in pending.pieces(want.block) {
                if piece.live().start < bytes.end && bytes.start < piece.live().end {
                    let node = planner.piece(want.block, &piece);
                    pieces.push((piece, node.ok_or(Lost::Piece)?));
                    reached = piece.extend(reached);
                }
            }
            hidden = reached >= bytes.end || pending.zeros(want.block.disk()).contains(want.block.row());
        }
        let is_unfolded = want.is_for_client && !hidden && self.store.hides_unfolded(want.block);
        if let Some(node) = is_unfolded.then(|| planner.unfolded(want.block)).flatten() {
            return Ok(Plan {
                index,
                base: Some(node),
                pieces: first..pieces.len(),
                to_flash: false,
                needs_data: false,
            });
        }
        let base = if hidden { None } else { Some(planner.choose(want.block, purpose).ok_or(Lost::Base)?) };
        let from_disks = matches!(base, Some(Node::Load(Source::Home { .. }) | Node::Decode(..)));
        let is_worth_a_copy = match purpose {
            Purpose::Read => from_disks || !hidden && self.caches.is_kept(want.block),
            _ => purpose == Purpose::Prefetch,
        };
        let to_flash = is_worth_a_copy && self.caches.expect_in_flash(want.block, purpose);
        Ok(Plan { index, base, pieces: first..pieces.len(), to_flash, needs_data: is_unfolded })
    }

    fn evaluate(&self, node: &Node, loaded: &Loaded<'_>) -> Option<Block> {
        match node {
            Node::Ready(bytes) => Some(bytes.clone()),
            Node::Load(source) => loaded.get(source),
            Node::Decode(block, inputs) => {
                let input = |(shard, node): &(usize, Node)| Some((*shard, self.evaluate(node, loaded)?));
                let inputs = inputs.iter().map(input).collect::<Option<SmallVec<[_; 8]>>>()?;
                self.base.count(|counters| counters.reconstructed_blocks += 1);
                if inputs.iter().all(|input| input.1.is_zero()) {
                    return Some(Block::Zero);
                }
                let have: SmallVec<[_; 8]> =
                    inputs.iter().map(|(shard, bytes)| (*shard, &bytes[..])).collect();
                let stripe = self.layout.stripe(*block)?;
                Some(Block::build(|out| stripe.code.reconstruct(&have, stripe.shard(block.disk()), out)))
            }
        }
    }

    fn overlay(
        &self,
        block: BlockId,
        base: Block,
        pieces: &[(Piece, Node)],
        loaded: &Loaded<'_>,
    ) -> Option<Block> {
        if let [(piece, node)] = pieces
            && piece.live().len() == BLOCK
        {
            return self.evaluate(node, loaded);
        }
        let mut changed = None;
        for (piece, node) in pieces {
            let bytes = self.evaluate(node, loaded)?;
            if changed.is_some() || !base.is_zero() || !bytes.is_zero() {
                changed.get_or_insert_with(|| Frame::copy_of(&base)).bytes_mut()[piece.live()]
                    .copy_from_slice(&bytes.head(piece.logged().len())[piece.live_within_logged()]);
            }
        }
        if let Some(frame) = &mut changed {
            // A part of a lost sector makes no sector.
            for sector in self.store.fillers_in(block, &base) {
                if pieces.iter().fold(sector.start, |reached, (piece, _)| piece.extend(reached)) < sector.end
                {
                    frame.bytes_mut()[sector.clone()].copy_from_slice(&base[sector]);
                }
            }
        }
        Some(changed.map_or(base, Block::Owned))
    }

    /// Gets each of `wants` as it is at some moment during the call.
    pub async fn fetch(&self, wants: &[Want], how: How) -> Fetched {
        let mut fetched = Fetched {
            blocks: SmallVec::from_elem(Err(Lost::Base), wants.len()),
            bad: FxHashSet::default(),
            damaged: FxHashSet::default(),
        };
        // The first round is for all wants, and each later one for those that the last could not get.
        let (mut all, mut left) = (0..wants.len(), Vec::new());
        while let count @ 1.. = all.len() + left.len() {
            self.store.wait_for_overwrites(wants.iter().map(|want| want.block)).await;
            let planner = Planner { part: self, bad: &fetched.bad, verify: how.verify };
            let (mut plans, mut pieces) = (SmallVec::<[Plan; 1]>::with_capacity(count), Pieces::new());
            let mut sources = SmallVec::<[Source; 4]>::new();
            for index in all.by_ref().chain(left.drain(..)) {
                let first = pieces.len();
                if first == pieces.capacity() {
                    pieces.reserve(count - plans.len());
                }
                match self.plan(&planner, (index, &wants[index]), &mut pieces, how.purpose) {
                    Ok(plan) => plans.push(plan),
                    Err(lost) => {
                        fetched.blocks[index] = Err(lost);
                        pieces.truncate(first);
                    }
                }
            }
            for node in plans.iter().flat_map(|plan| &plan.base).chain(pieces.iter().map(|piece| &piece.1)) {
                node.visit_sources(&mut |source| {
                    if sources.len() == sources.capacity() {
                        sources.reserve(count);
                    }
                    sources.push(*source);
                });
            }
            sources.sort_unstable();
            sources.dedup();
            let tick = self.caches.ram().tick();
            let version = self.layout.version();
            let blocks =
                if sources.is_empty() { SmallVec::new() } else { self.load(&sources, how.why).await };

            for (source, bytes) in sources.iter().zip(&blocks) {
                match (*source, bytes) {
                    (Source::Home { block, .. }, Some(bytes)) => self.caches.fill(block, bytes, tick),
                    (_, Some(_)) => {}
                    (source, None) => {
                        fetched.bad.insert(source);
                        if let Source::Home { block, .. } = source {
                            fetched.damaged.insert(block);
                        }
                        self.note_bad(source, how.repairs);
                    }
                }
            }
            // A replica's stripe has other members once the gears have been rotated.
            let is_current = version == self.layout.version();
            let loaded = Loaded { sources: &sources, blocks: &blocks, next: Cell::new(0) };
            for plan in &plans {
                let block = wants[plan.index].block;
                let base = plan.base.as_ref().map_or(Some(Block::Zero), |node| self.evaluate(node, &loaded));
                let base = base.filter(|_| is_current);
                if plan.to_flash {
                    self.caches.deliver_to_flash(block, base.as_ref(), how.purpose);
                }
                match (&plan.base, &base) {
                    (_, Some(base)) if plan.needs_data && base.holds_zeros() => continue,
                    (Some(Node::Load(Source::Unfolded { .. })), _) => {}
                    // It was offered to the cache above.
                    (Some(Node::Load(Source::Home { block: own, .. })), _) if *own == block => {}
                    (Some(_), Some(base)) => self.caches.fill(block, base, tick),
                    _ => {}
                }
                match base.and_then(|base| self.overlay(block, base, &pieces[plan.pieces.clone()], &loaded)) {
                    Some(bytes) => fetched.blocks[plan.index] = Ok(bytes),
                    None => left.push(plan.index),
                }
            }
        }
        fetched
    }

    fn note_bad(&self, source: Source, repairs: bool) {
        match source {
            Source::Home { block, .. } if !repairs => self.base.notice(Notice::Rewrite(block)),
            Source::Flash { disk, offset, digest } => self.caches.distrust_flash(disk, offset, digest),
            _ => {}
        }
    }
}
