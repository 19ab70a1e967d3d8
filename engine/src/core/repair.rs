//! Repair: rewriting the homes that a read found damaged, from the rest of their stripes.
//!
//! The base does not change, so nothing is journalled: a repair that is cut short leaves the block as
//! damaged as it was.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, WakeCause};

use super::Core;
use super::exec::{Executor, Signal};
use super::fetch::{Fetched, How, Want};
use super::home::Homecoming;
use crate::{EventKind, Result};

const BATCH_BLOCKS: usize = 1024;
/// What is not queued is found again by the next read or scrub.
const MOST_QUEUED: usize = 1 << 16;

pub(super) struct Repairs {
    blocks: RefCell<BTreeSet<BlockId>>,
    log: Cell<bool>,
    queued: Signal,
}

impl Repairs {
    pub fn new(exec: &Rc<Executor>) -> Self {
        Self { blocks: RefCell::default(), log: Cell::new(false), queued: Signal::new(exec) }
    }
}

impl Core {
    pub(super) fn queue_repair(&self, block: BlockId) {
        let mut blocks = self.repairs.blocks.borrow_mut();
        if blocks.len() < MOST_QUEUED && !self.has_failed(block.disk()) {
            blocks.insert(block);
            self.repairs.queued.notify();
        }
    }

    /// A shard of the log was not what it should be.
    pub(super) fn suspect_log(&self) {
        self.repairs.log.set(true);
        self.repairs.queued.notify();
    }

    pub(super) fn note_repaired(&self, disk: DiskId, count: u64) {
        if count > 0 {
            tracing::warn!(disk = self.name(disk), count, "damaged blocks were rewritten");
            self.count(|counters| counters.repaired_blocks += count);
            self.emit(disk, EventKind::Repaired(count));
        }
    }

    pub(super) async fn run_repairs(self: Rc<Self>) {
        let repairs = &self.repairs;
        loop {
            repairs.queued.until(|| repairs.log.get() || !repairs.blocks.borrow().is_empty()).await;
            let blocks: Vec<_> =
                std::iter::from_fn(|| repairs.blocks.borrow_mut().pop_first()).take(BATCH_BLOCKS).collect();
            if repairs.log.take() && self.scrub_log().await.is_err() || self.repair(blocks).await.is_err() {
                return;
            }
        }
    }

    async fn repair(&self, blocks: Vec<BlockId>) -> Result<()> {
        let _lock = self.mutator.lock().await;
        let is_stale = |block: &BlockId| self.gears.borrow().stale_homes(block.disk()).contains(block.row());
        let (stale, suspects): (Vec<_>, Vec<_>) = blocks.into_iter().partition(is_stale);
        for blocks in stale.chunk_by(|a, b| a.disk() == b.disk()) {
            self.propagate_rows(
                blocks[0].disk(),
                blocks.iter().map(|block| block.row()).collect(),
                WakeCause::Destage,
            )
            .await?;
        }
        self.verify_and_repair(&suspects).await.map(drop)
    }

    /// Reads `blocks`, which are in order, from their own places and rewrites those that are damaged.
    /// The caller holds the mutator lock.
    pub(super) async fn verify_and_repair(&self, blocks: &[BlockId]) -> Result<Fetched> {
        let cause = WakeCause::Repair;
        self.fence(blocks.iter().copied(), cause).await?;
        let wants: Vec<_> = blocks.iter().copied().map(Want::base).collect();
        let fetched = self.fetch(&wants, How { verify: true, ..How::maintenance(cause) }).await;
        let mut mended = Vec::new();
        for (&block, bytes) in
            blocks.iter().zip(&fetched.blocks).filter(|(block, _)| fetched.was_damaged(**block))
        {
            // A row that no gear uses holds nothing.
            let unused = self.layout.stripe(block).is_none().then_some(super::block::Block::Zero);
            mended.extend(bytes.clone().ok().or(unused).map(|bytes| (block, bytes)));
        }
        for blocks in mended.chunk_by(|a, b| a.0.disk() == b.0.disk()) {
            let disk = blocks[0].0.disk();
            let blocks: Vec<_> = blocks
                .iter()
                .map(|(block, bytes)| Homecoming::new(block.row(), Some(bytes.clone())))
                .collect();
            if self.write_home(disk, &blocks, cause).await {
                self.note_repaired(disk, blocks.len() as u64);
            }
        }
        self.check_writable().map(|()| fetched)
    }
}
