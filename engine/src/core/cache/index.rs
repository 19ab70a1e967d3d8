//! What the flash cache holds: lines of 16 rows, replaced by a clock.

use rustc_hash::FxHashMap;
use spindown_policies::BlockId;

use crate::core::base::Block;
use crate::format::FLASH_LINE_BLOCKS;

pub(super) const LINE: usize = FLASH_LINE_BLOCKS as usize;

#[derive(Clone, Default)]
pub(super) struct Line {
    pub first: BlockId,
    pub digests: [u32; LINE],
    /// A bit for each block.
    pub valid: u16,
    /// Blocks that have changed since a read that is still in flight began.
    pub changed: u16,
    pub reads_in_flight: u16,
    pub used: bool,
}

#[derive(Default)]
pub(super) struct Index {
    pub lines: Vec<Line>,
    by_first: FxHashMap<BlockId, u32>,
    hand: usize,
    pub queued: FxHashMap<BlockId, Block>,
    pub being_written: FxHashMap<BlockId, Block>,
}

/// The position of `block` in its line.
pub(super) fn within(block: BlockId) -> usize {
    (block.row() % FLASH_LINE_BLOCKS) as usize
}

pub(super) fn bit(block: BlockId) -> u16 {
    1 << within(block)
}

fn first_of_line(block: BlockId) -> BlockId {
    BlockId::new(block.disk(), block.row() - within(block) as u64)
}

impl Index {
    pub fn from_lines(lines: Vec<Line>) -> Self {
        let used = lines.iter().enumerate().filter(|(_, line)| line.valid != 0);
        let by_first = used.map(|(number, line)| (line.first, number as u32)).collect();
        Self { lines, by_first, ..Self::default() }
    }

    pub fn find(&self, block: BlockId) -> Option<usize> {
        self.by_first.get(&first_of_line(block)).map(|&number| number as usize)
    }

    pub fn find_or_take(&mut self, block: BlockId, capacity: usize) -> Option<usize> {
        if let Some(number) = self.find(block) {
            return Some(number);
        }
        let number = if self.lines.len() < capacity {
            self.lines.push(Line::default());
            self.lines.len() - 1
        } else {
            self.evict()?
        };
        self.lines[number] = Line { first: first_of_line(block), ..Line::default() };
        self.by_first.insert(first_of_line(block), number as u32);
        Some(number)
    }

    /// Frees the next line that has not been used since the hand last passed, and that no read is filling.
    fn evict(&mut self) -> Option<usize> {
        let (hand, count) = (self.hand, self.lines.len());
        for number in (0..2 * count).map(|step| (hand + step) % count) {
            let line = &mut self.lines[number];
            let was_used = std::mem::take(&mut line.used);
            if !was_used && line.reads_in_flight == 0 {
                if self.by_first.get(&line.first) == Some(&(number as u32)) {
                    self.by_first.remove(&line.first);
                }
                self.hand = number + 1;
                return Some(number);
            }
        }
        None
    }

    pub fn store(&mut self, number: usize, block: BlockId, bytes: &Block) {
        let line = &mut self.lines[number];
        line.valid |= bit(block);
        line.digests[within(block)] = bytes.digest();
        self.queued.insert(block, bytes.detached());
    }
}

#[cfg(test)]
mod tests {
    use spindown_policies::DiskId;

    use super::*;

    #[test]
    fn the_clock_passes_over_lines_that_were_used_or_are_being_filled() {
        let (mut index, line) =
            (Index::default(), |number| BlockId::new(DiskId::new(0), number * FLASH_LINE_BLOCKS));
        for number in 0..3 {
            assert_eq!(index.find_or_take(line(number), 3), Some(number as usize));
        }
        index.lines[0].reads_in_flight = 1;
        index.lines[1].used = true;
        assert_eq!(index.find_or_take(line(3), 3), Some(2));
        assert_eq!(index.find_or_take(line(4), 3), Some(1));
        assert_eq!([0, 1, 2].map(|number| index.find(line(number))), [Some(0), None, None]);
    }
}
