//! Repair: rewriting the homes that a read found damaged, from the rest of their stripes.
//!
//! The base does not change, so nothing is journalled: a repair that is cut short leaves the block as
//! damaged as it was.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use spindown_policies::{BlockId, WakeCause};

use super::Upkeep;
use crate::Result;
use crate::core::base::{Base, Block, Signal};
use crate::core::home::Homecoming;
use crate::core::read::Fetched;
use crate::core::update::Mutator;

const BATCH_BLOCKS: usize = 1024;
/// What is not queued is found again by the next read or scrub.
const MOST_QUEUED: usize = 1 << 16;

pub(super) struct Repairs {
    blocks: RefCell<BTreeSet<BlockId>>,
    log: Cell<bool>,
    queued: Signal,
}

impl Repairs {
    pub fn new(base: &Base) -> Self {
        Self { blocks: RefCell::default(), log: Cell::new(false), queued: base.signal() }
    }
}

impl Upkeep {
    pub fn queue_repair(&self, block: BlockId) {
        if !self.members.has_failed(block.disk()) {
            self.suspect(block);
        }
    }

    /// Has `block` verified, also if its disk is away.
    pub(super) fn suspect(&self, block: BlockId) {
        let mut blocks = self.repairs.blocks.borrow_mut();
        if blocks.len() < MOST_QUEUED {
            blocks.insert(block);
            self.repairs.queued.notify();
        }
    }

    /// A shard of the log was not what it should be.
    pub fn suspect_log(&self) {
        self.repairs.log.set(true);
        self.repairs.queued.notify();
    }

    pub async fn run_repairs(self: Rc<Self>) {
        let repairs = &self.repairs;
        loop {
            repairs.queued.until(|| repairs.log.get() || !repairs.blocks.borrow().is_empty()).await;
            if self.repair_batch().await.is_err() {
                return;
            }
        }
    }

    async fn repair_batch(self: &Rc<Self>) -> Result<()> {
        let mut blocks = Vec::new();
        while blocks.len() < BATCH_BLOCKS
            && let Some(block) = self.repairs.blocks.borrow_mut().pop_first()
        {
            blocks.push(block);
        }
        if self.repairs.log.take() {
            self.scrub_log().await?;
        }
        let mutator = self.updates.lock_blocks(&blocks).await;
        let (stale, suspects): (Vec<_>, Vec<_>) =
            blocks.into_iter().partition(|&block| self.store.is_stale_home(block));
        for blocks in stale.chunk_by(|a, b| a.disk() == b.disk()) {
            let rows: Vec<_> = blocks.iter().map(|block| block.row()).collect();
            mutator.propagate_rows(blocks[0].disk(), &rows, WakeCause::Destage).await?;
        }
        self.io.drop_wiped(suspects.iter().map(|block| block.disk()).collect()).await;
        let fetched = self.verify_and_repair(&mutator, &suspects).await?;
        for (block, _) in suspects
            .iter()
            .zip(&fetched.blocks)
            .filter(|(block, bytes)| fetched.was_damaged(**block) && bytes.is_ok())
        {
            self.note_damage(*block);
        }
        drop(mutator);
        let unrepaired = suspects.iter().zip(&fetched.blocks).filter(|(_, bytes)| bytes.is_err());
        self.salvage_parities(unrepaired.map(|it| *it.0).collect()).await
    }

    /// What cannot be mended in place has the log renewed.
    pub(super) async fn scrub_log(&self) -> Result<()> {
        self.log.scrub().await?;
        self.writes.nudge_reclaim();
        Ok(())
    }

    /// Reads `blocks`, which are in order, from their own places and rewrites those that are damaged.
    pub(super) async fn verify_and_repair(&self, _: &Mutator<'_>, blocks: &[BlockId]) -> Result<Fetched> {
        let cause = WakeCause::Repair;
        self.members.check_writable()?;
        let fetched = self.verify(blocks).await;
        let mut mended = Vec::new();
        for (&block, bytes) in
            blocks.iter().zip(&fetched.blocks).filter(|(block, _)| fetched.was_damaged(**block))
        {
            // A row that no gear uses holds nothing.
            let unused = self.layout.stripe(block).is_none().then_some(Block::Zero);
            mended.extend(bytes.clone().ok().or(unused).map(|bytes| (block, bytes)));
        }
        for blocks in mended.chunk_by(|a, b| a.0.disk() == b.0.disk()) {
            let disk = blocks[0].0.disk();
            if !self.may_repair(blocks).await {
                continue;
            }
            let blocks: Vec<_> = blocks
                .iter()
                .map(|(block, bytes)| Homecoming::new(block.row(), Some(bytes.clone())))
                .collect();
            if self.homes.write(disk, &blocks, cause).await {
                self.members.note_repaired(disk, blocks.len() as u64);
            }
        }
        self.members.check_writable().map(|()| fetched)
    }
}
