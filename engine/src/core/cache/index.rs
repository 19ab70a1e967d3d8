//! What the flash cache holds: lines of 16 rows, and which of them goes next.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::FxHashMap;
use spindown_policies::BlockId;

use crate::core::base::Block;
use crate::format::FLASH_LINE_BLOCKS;

pub(super) const LINE: usize = FLASH_LINE_BLOCKS as usize;
/// Unread lines go first, oldest first, while they are more than this part of the cache. That much is left for
/// what has only just been read ahead.
const UNREAD_PART: usize = 4;
/// The most of the cache that metadata may take, and that may be pinned.
const METADATA_PART: usize = 4;
pub(super) const PINNED_PART: usize = 2;

/// Why a line is there, from the weakest claim to the strongest. These are their codes in the saved index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// It was read ahead or written, and no request has read it.
    #[default]
    Unread,
    Read,
    Metadata,
    Pinned,
}

impl Class {
    pub(super) const ALL: [Self; 4] = [Self::Unread, Self::Read, Self::Metadata, Self::Pinned];
}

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
    class: Class,
}

impl Line {
    pub fn class(&self) -> Class {
        self.class
    }
}

#[derive(Default)]
pub(super) struct Index {
    pub lines: Vec<Line>,
    by_first: FxHashMap<BlockId, u32>,
    /// The clock's hands: over data, and over metadata.
    hands: [usize; 2],
    /// How many lines each class has.
    counts: [usize; Class::ALL.len()],
    /// The lines in the order in which they were taken. Some have been read since.
    unread: VecDeque<u32>,
    /// How many lines one saved page has, and the pages that are out of date.
    pub lines_per_page: usize,
    pub unsaved: BTreeSet<usize>,
    /// The page that was put there last, since changes come in runs.
    pub last_unsaved: Option<usize>,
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
    pub fn new(lines_per_page: usize) -> Self {
        Self { lines_per_page, ..Self::default() }
    }

    /// Adds the next line of a saved index. One that is `None`, or is there already, is free.
    pub fn restore(&mut self, saved: Option<(Line, Class)>) {
        let number = self.lines.len() as u32;
        let saved = saved.filter(|(line, _)| !self.by_first.contains_key(&line.first));
        self.by_first.extend(saved.iter().map(|(line, _)| (line.first, number)));
        match saved.as_ref().map(|saved| saved.1) {
            None => self.unread.push_front(number),
            Some(Class::Unread) => self.unread.push_back(number),
            Some(_) => {}
        }
        let (line, class) = saved.unwrap_or_default();
        self.counts[class as usize] += 1;
        self.lines.push(Line { class, ..line });
    }

    pub fn find(&self, block: BlockId) -> Option<usize> {
        self.by_first.get(&first_of_line(block)).map(|&number| number as usize)
    }

    pub fn count(&self, class: Class) -> usize {
        self.counts[class as usize]
    }

    /// The saved page of this line is out of date.
    pub fn touch(&mut self, number: usize) {
        let page = number / self.lines_per_page;
        if self.last_unsaved.replace(page) != Some(page) {
            self.unsaved.insert(page);
        }
    }

    pub fn set_class(&mut self, number: usize, class: Class) {
        let old = std::mem::replace(&mut self.lines[number].class, class);
        self.counts[old as usize] -= 1;
        self.counts[class as usize] += 1;
        self.touch(number);
    }

    /// Gives a line at least this class. Metadata that is past its share makes room among its own.
    pub fn promote(&mut self, number: usize, class: Class, capacity: usize) {
        self.lines[number].used = true;
        if self.lines[number].class >= class {
            return;
        }
        if class == Class::Metadata
            && self.count(class) >= capacity.div_ceil(METADATA_PART)
            && let Some(stalest) = self.turn_clock(true)
        {
            self.set_class(stalest, Class::Read);
        }
        self.set_class(number, class);
    }

    pub fn find_or_take(&mut self, block: BlockId, capacity: usize) -> Option<usize> {
        if let Some(number) = self.find(block) {
            return Some(number);
        }
        if self.lines.len() < capacity {
            self.restore(None);
        }
        let number =
            self.next_free().or_else(|| self.next_unread(capacity)).or_else(|| self.turn_clock(false))?;
        if self.find(self.lines[number].first) == Some(number) {
            self.by_first.remove(&self.lines[number].first);
        }
        self.set_class(number, Class::Unread);
        self.lines[number] = Line { first: first_of_line(block), ..Line::default() };
        self.by_first.insert(first_of_line(block), number as u32);
        self.unread.push_back(number as u32);
        self.unread.drain(..self.unread.len().saturating_sub(2 * capacity));
        Some(number)
    }

    fn next_free(&mut self) -> Option<usize> {
        let number = *self.unread.front()? as usize;
        let is_free = self.find(self.lines[number].first) != Some(number);
        self.unread.pop_front_if(|_| is_free).map(|_| number)
    }

    fn next_unread(&mut self, capacity: usize) -> Option<usize> {
        while self.count(Class::Unread) > capacity / UNREAD_PART {
            let number = self.unread.pop_front()? as usize;
            if self.lines[number].class == Class::Unread && self.lines[number].reads_in_flight == 0 {
                return Some(number);
            }
        }
        None
    }

    /// The next line of data, or of metadata, that has not been used since the hand last passed, and that no read is filling.
    fn turn_clock(&mut self, is_metadata: bool) -> Option<usize> {
        let (hand, count) = (&mut self.hands[usize::from(is_metadata)], self.lines.len());
        for _ in 0..2 * count {
            let number = *hand % count;
            let line = &mut self.lines[number];
            *hand = number + 1;
            let is_eligible =
                if is_metadata { line.class == Class::Metadata } else { line.class < Class::Metadata };
            if is_eligible && !std::mem::take(&mut line.used) && line.reads_in_flight == 0 {
                return Some(number);
            }
        }
        None
    }

    pub fn store(&mut self, number: usize, block: BlockId, bytes: &Block) {
        let (line, bytes) = (&mut self.lines[number], bytes.detached());
        line.valid |= bit(block);
        line.digests[within(block)] = bytes.digest();
        self.queued.insert(block, bytes);
        self.touch(number);
    }
}

#[cfg(test)]
mod tests {
    use spindown_policies::DiskId;

    use super::*;

    fn line(number: u64) -> BlockId {
        BlockId::new(DiskId::new(0), number * FLASH_LINE_BLOCKS)
    }

    /// A cache of 8 lines that has taken these in turn. Gives the positions of those that are left.
    fn left_of(classes: &[Class]) -> Vec<u64> {
        let mut index = Index::new(51);
        for (nth, &class) in (0..).zip(classes) {
            let number = index.find_or_take(line(nth), 8).unwrap();
            index.promote(number, class, 8);
        }
        (0..classes.len() as u64).filter(|&nth| index.find(line(nth)).is_some()).collect()
    }

    #[test]
    fn what_was_never_read_goes_first() {
        let classes = [[Class::Read; 4].as_slice(), &[Class::Unread; 100]].concat();
        assert_eq!(left_of(&classes), [0, 1, 2, 3, 100, 101, 102, 103]);
    }

    #[test]
    fn pins_and_a_share_of_metadata_outlast_any_data() {
        let classes = [[Class::Pinned].as_slice(), &[Class::Metadata; 3], &[Class::Read; 100]].concat();
        assert_eq!(left_of(&classes)[..4], [0, 2, 3, 99]);
    }

    #[test]
    fn the_clock_passes_over_lines_that_were_used_or_are_being_filled() {
        let mut index = Index::new(51);
        for number in 0..3 {
            assert_eq!(index.find_or_take(line(number), 3), Some(number as usize));
            index.set_class(number as usize, Class::Read);
        }
        index.lines[0].reads_in_flight = 1;
        index.lines[1].used = true;
        assert_eq!(index.find_or_take(line(3), 3), Some(2));
        index.set_class(2, Class::Read);
        assert_eq!(index.find_or_take(line(4), 3), Some(1));
        assert_eq!([0, 1, 2].map(|number| index.find(line(number))), [Some(0), None, None]);
    }
}
