//! The flash cache: copies of bases, in lines of 16 rows, replaced by a clock.
//!
//! It is never the only copy of anything. Each block is checked against a digest kept in RAM, so a line
//! that was damaged or given away just misses. The index is saved only by a clean close.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, Purpose, Role, WakeCause};

use super::Core;
use super::block::Block;
use super::device::all;
use super::exec::{Executor, Signal};
use super::load::Source;
use super::plan::Node;
use crate::Buffer;
use crate::format::{BLOCK, FLASH_LINE_BLOCKS, FLASH_LINES_PER_PAGE, Reader, Writer};
use crate::layout::Layout;

const LINE: usize = FLASH_LINE_BLOCKS as usize;
/// The blocks that may wait in RAM to be written.
const MOST_QUEUED: usize = 2048;

#[derive(Clone, Default)]
struct Line {
    first: BlockId,
    digests: [u32; LINE],
    /// A bit for each block.
    valid: u16,
    /// Blocks that have changed since a read that is still in flight began.
    changed: u16,
    reads_in_flight: u16,
    used: bool,
}

#[derive(Default)]
struct Index {
    lines: Vec<Line>,
    by_first: FxHashMap<BlockId, u32>,
    hand: usize,
    queued: FxHashMap<BlockId, Block>,
    being_written: FxHashMap<BlockId, Block>,
}

pub(super) struct Flash {
    disks: Vec<DiskId>,
    capacity: usize,
    index: RefCell<Index>,
    changed: Signal,
}

fn split(block: BlockId) -> (BlockId, usize) {
    let within = block.row() % FLASH_LINE_BLOCKS;
    (BlockId::new(block.disk(), block.row() - within), within as usize)
}

impl Index {
    fn find(&self, block: BlockId) -> Option<usize> {
        self.by_first.get(&split(block).0).map(|&number| number as usize)
    }

    fn find_or_take(&mut self, block: BlockId, capacity: usize) -> Option<usize> {
        if let Some(number) = self.find(block) {
            return Some(number);
        }
        let number = if self.lines.len() < capacity {
            self.lines.push(Line::default());
            self.lines.len() - 1
        } else {
            let mut turns = (0..2 * capacity).map(|step| (self.hand + step) % capacity);
            let lines = &mut self.lines;
            let number = turns.find(|&number| {
                !std::mem::take(&mut lines[number].used) && lines[number].reads_in_flight == 0
            })?;
            if self.by_first.get(&self.lines[number].first) == Some(&(number as u32)) {
                self.by_first.remove(&self.lines[number].first);
            }
            self.hand = number + 1;
            number
        };
        self.lines[number] = Line { first: split(block).0, ..Line::default() };
        self.by_first.insert(split(block).0, number as u32);
        Some(number)
    }

    fn store(&mut self, number: usize, block: BlockId, bytes: &Block) {
        let (line, within) = (&mut self.lines[number], split(block).1);
        (line.valid, line.digests[within]) = (line.valid | 1 << within, bytes.digest());
        self.queued.insert(block, bytes.detached());
    }
}

impl Flash {
    pub fn new(exec: &Rc<Executor>, layout: &Layout, is_used: bool) -> Self {
        let disks: Vec<_> = layout.with_role(Role::Flash).iter().filter(|_| is_used).collect();
        let lines: u64 = disks.iter().map(|&disk| layout.places(disk).lines).sum();
        Self {
            disks,
            capacity: lines.min(u32::MAX.into()) as usize,
            index: RefCell::default(),
            changed: Signal::new(exec),
        }
    }

    pub fn is_used(&self) -> bool {
        self.capacity > 0
    }

    /// Lines, and pages of the index, are dealt to the devices in turn.
    fn deal(&self, number: usize) -> (DiskId, u64) {
        (self.disks[number % self.disks.len()], (number / self.disks.len()) as u64)
    }
}

impl Core {
    fn flash_place(&self, number: usize, within: usize) -> (DiskId, u64) {
        let (disk, line) = self.flash.deal(number);
        (disk, self.layout.places(disk).line_offset(line) + within as u64 * BLOCK_BYTES)
    }

    pub(super) fn flash_node(&self, block: BlockId) -> Option<Node> {
        let index = &mut *self.flash.index.borrow_mut();
        let (number, within) = (index.find(block)?, split(block).1);
        let line = Some(&mut index.lines[number]).filter(|line| line.valid >> within & 1 == 1)?;
        line.used = true;
        if let Some(bytes) = index.queued.get(&block).or_else(|| index.being_written.get(&block)) {
            return Some(Node::Ready(bytes.clone()));
        }
        let (disk, offset) = self.flash_place(number, within);
        self.healthy().contains(disk).then_some(Node::Load(Source::Flash {
            disk,
            offset,
            digest: line.digests[within],
        }))
    }

    /// Whether the cache has `block`, and whether some of its line is being fetched.
    pub(super) fn flash_state(&self, block: BlockId) -> (bool, bool) {
        let index = self.flash.index.borrow();
        let Some(number) = index.find(block) else { return (false, false) };
        let (line, works) = (&index.lines[number], self.healthy().contains(self.flash.deal(number).0));
        (works && line.valid >> split(block).1 & 1 == 1, line.reads_in_flight > 0)
    }

    /// Keeps a place for a base that is about to be read. [`Core::deliver_to_flash`] must follow.
    pub(super) fn expect_in_flash(&self, block: BlockId) -> bool {
        if !self.flash.is_used() {
            return false;
        }
        let index = &mut *self.flash.index.borrow_mut();
        let line = index.find_or_take(block, self.flash.capacity).map(|number| &mut index.lines[number]);
        line.filter(|line| line.reads_in_flight < u16::MAX).map(|line| line.reads_in_flight += 1).is_some()
    }

    pub(super) fn deliver_to_flash(&self, block: BlockId, bytes: Option<&Block>, purpose: Purpose) {
        let index = &mut *self.flash.index.borrow_mut();
        let Some(number) = index.find(block) else { return };
        let line = &mut index.lines[number];
        let is_wanted = (line.changed | line.valid) >> split(block).1 & 1 == 0;
        line.reads_in_flight -= 1;
        line.changed = if line.reads_in_flight == 0 { 0 } else { line.changed };
        let has_room = purpose == Purpose::Prefetch || index.queued.len() < 2 * MOST_QUEUED;
        if let Some(bytes) = bytes.filter(|_| is_wanted && has_room) {
            index.store(number, block, bytes);
            self.flash.changed.notify();
        }
    }

    pub(super) fn change_in_flash(&self, block: BlockId, bytes: Option<&Block>) {
        if !self.flash.is_used() {
            return;
        }
        let index = &mut *self.flash.index.borrow_mut();
        let is_data =
            || self.layout.stripe(block).is_some_and(|stripe| stripe.shard(block.disk()) < stripe.data);
        let bytes = bytes
            .filter(|_| index.queued.len() < 2 * MOST_QUEUED && is_data() && !self.layout.is_replica(block));
        let found =
            if bytes.is_some() { index.find_or_take(block, self.flash.capacity) } else { index.find(block) };
        let Some(number) = found else { return };
        let (line, bit) = (&mut index.lines[number], 1 << split(block).1);
        line.valid &= !bit;
        line.changed |= if line.reads_in_flight > 0 { bit } else { 0 };
        if let Some(bytes) = bytes {
            index.store(number, block, bytes);
            self.flash.changed.notify();
        }
    }

    /// What was read at this place did not have this digest.
    pub(super) fn distrust_flash(&self, disk: DiskId, offset: u64, digest: u32) {
        let Some(turn) = self.flash.disks.iter().position(|&other| other == disk) else { return };
        let block = ((offset - self.layout.places(disk).line_offset(0)) / BLOCK_BYTES) as usize;
        let line = &mut self.flash.index.borrow_mut().lines[block / LINE * self.flash.disks.len() + turn];
        if line.digests[block % LINE] == digest {
            line.valid &= !(1 << (block % LINE));
        }
    }

    pub(super) async fn wait_for_flash(&self) {
        self.flash.changed.until(|| self.flash.index.borrow().queued.len() < MOST_QUEUED).await;
    }

    pub(super) async fn run_flash_writer(self: Rc<Self>) {
        loop {
            self.flash.changed.until(|| !self.flash.index.borrow().queued.is_empty()).await;
            let mut blocks: Vec<_> = {
                let index = &mut *self.flash.index.borrow_mut();
                std::mem::swap(&mut index.queued, &mut index.being_written);
                let place = |block| Some(self.flash_place(index.find(block)?, split(block).1));
                index
                    .being_written
                    .iter()
                    .filter_map(|(&block, bytes)| Some((place(block)?, bytes.clone())))
                    .collect()
            };
            self.flash.changed.notify();
            blocks.sort_unstable_by_key(|block| block.0);
            let runs = blocks
                .chunk_by(|(a, _), (b, _)| *b == (a.0, a.1 + BLOCK_BYTES))
                .flat_map(|run| run.chunks(4 * LINE));
            let write = |run: &[((DiskId, u64), Block)]| {
                let (disk, offset) = run[0].0;
                self.write_blocks(disk, offset, run.iter().map(|block| &block.1), WakeCause::Prefetch.into())
            };
            all(runs.filter(|run| self.healthy().contains(run[0].0.0)).map(write)).await;
            self.flash.index.borrow_mut().being_written.clear();
            self.flash.changed.notify();
        }
    }

    fn index_place(&self, page: usize) -> (DiskId, u64) {
        let (disk, page) = self.flash.deal(page);
        (disk, self.layout.places(disk).index_offset(page))
    }

    /// Writes the index, marked with `token`, and gives the number of its lines.
    pub(super) async fn save_flash_index(&self, token: u64) -> u64 {
        let is_written = || {
            let index = self.flash.index.borrow();
            index.queued.is_empty() && index.being_written.is_empty()
        };
        self.flash.changed.until(is_written).await;
        let (count, per_page) = (self.flash.index.borrow().lines.len(), FLASH_LINES_PER_PAGE as usize);
        let write = |page: usize| {
            let mut fields = Writer::default();
            fields.u64(token).u32(page as u32);
            for line in self.flash.index.borrow().lines.iter().skip(page * per_page).take(per_page) {
                line.digests
                    .iter()
                    .fold(fields.block(line.first).u16(line.valid), |fields, &digest| fields.u32(digest));
            }
            let (mut bytes, (disk, offset)) = (Buffer::scratch(BLOCK), self.index_place(page));
            fields.fill(&mut bytes);
            self.array.seal(&mut bytes);
            self.write_at(disk, offset, bytes.into(), false, WakeCause::Operator.into())
        };
        for first in (0..count.div_ceil(per_page)).step_by(MOST_QUEUED) {
            all((first..count.div_ceil(per_page).min(first + MOST_QUEUED)).map(write)).await;
        }
        count as u64
    }

    /// Takes in the index that a clean close saved. A page that cannot be read only leaves lines empty.
    pub(super) async fn load_flash_index(&self, (token, count): (u64, u64)) {
        let (count, per_page) = ((count as usize).min(self.flash.capacity), FLASH_LINES_PER_PAGE as usize);
        let mut index = Index { lines: vec![Line::default(); count], ..Index::default() };
        let read = |page| {
            let (disk, offset) = self.index_place(page);
            (page, self.read_at(disk, offset, BLOCK, WakeCause::Operator.into()))
        };
        for first in (0..count.div_ceil(per_page)).step_by(MOST_QUEUED) {
            for (page, read) in
                (first..count.div_ceil(per_page).min(first + MOST_QUEUED)).map(read).collect::<Vec<_>>()
            {
                let Some(bytes) = read.bytes().await else { continue };
                let mut fields = Reader(self.array.unseal(&bytes).unwrap_or_default());
                if (fields.u64(), fields.u32()) != (Some(token), Some(page as u32)) {
                    continue;
                }
                for (number, line) in index.lines.iter_mut().enumerate().skip(page * per_page).take(per_page)
                {
                    let (Some(first), Some(valid)) = (fields.block(), fields.u16()) else { break };
                    *line = Line {
                        first,
                        valid,
                        digests: [(); LINE].map(|()| fields.u32().unwrap_or(0)),
                        ..Line::default()
                    };
                    if valid != 0 {
                        index.by_first.insert(first, number as u32);
                    }
                }
            }
        }
        self.flash.index.replace(index);
    }
}
