//! What the flash cache holds, and which line goes next.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use rustc_hash::FxHashMap;
use spindown_policies::{BlockId, BlockMap};

use super::admission::Admission;
use super::clock::{Clock, Hand};
use super::digests::Digests;
use super::lines::{Class, Line, Lines, bit, within};
use crate::core::base::Block;

/// Unread lines go first, oldest first, while they are more than this part of the cache. That much is left for
/// what has only just been read ahead.
const UNREAD_PART: usize = 4;
/// Unread lines that find the list of runs this long are left to the clock.
const MOST_UNREAD_RUNS: usize = 1 << 20;
/// The most of the cache that metadata may take, and that may be pinned.
const METADATA_PART: usize = 4;
pub(super) const PINNED_PART: usize = 2;

/// A line that reads in flight are going to fill.
#[derive(Default)]
pub(super) struct Filling {
    pub reads: u32,
    /// A bit for each block that has changed since one of them began.
    pub changed: u16,
}

pub(super) struct Index {
    lines: Lines,
    pub digests: Digests,
    /// By line.
    pub filling: FxHashMap<usize, Filling>,
    clock: Clock,
    pub admission: Admission,
    /// How many lines each class has.
    counts: [usize; Class::ALL.len()],
    /// The lines in the order in which they were taken. Some have been read since.
    unread: VecDeque<Range<u32>>,
    /// How many lines one saved page has, and the pages that are out of date.
    pub lines_per_page: usize,
    pub unsaved: BTreeSet<usize>,
    /// The page that was put there last, since changes come in runs.
    pub last_unsaved: Option<usize>,
    pub queued: BlockMap<Block>,
    pub being_written: BlockMap<Block>,
}

impl Index {
    pub fn new(lines_per_page: usize, digest_bytes: u64) -> Self {
        Self {
            lines: Lines::new(),
            digests: Digests::new(lines_per_page, digest_bytes),
            filling: FxHashMap::default(),
            clock: Clock::default(),
            admission: Admission::default(),
            counts: [0; _],
            unread: VecDeque::new(),
            lines_per_page,
            unsaved: BTreeSet::new(),
            last_unsaved: None,
            queued: BlockMap::default(),
            being_written: BlockMap::default(),
        }
    }

    pub fn lines(&self) -> &[Line] {
        self.lines.all()
    }

    pub fn line_mut(&mut self, number: usize) -> &mut Line {
        self.lines.get_mut(number)
    }

    /// The numbers of the lines that a page of the saved index has.
    pub fn on_page(&self, page: usize) -> Range<usize> {
        page * self.lines_per_page..self.lines().len().min((page + 1) * self.lines_per_page)
    }

    /// The blocks of a line whose digests are only on flash.
    pub fn unknown_in(&self, number: usize) -> u16 {
        let known = self.digests.of_page(number / self.lines_per_page).get(number % self.lines_per_page);
        self.lines()[number].valid & !known.map_or(0, |known| known.bits)
    }

    /// Adds the next line of a saved index: its first block, its valid blocks and its class. One that is `None`,
    /// or is there already, is free.
    pub fn restore(&mut self, saved: Option<(BlockId, u16, Class)>, capacity: usize) {
        self.lines.reserve(capacity);
        self.lines.push_free();
        self.clock.push(capacity);
        if let Some((first, valid, class)) = saved.filter(|saved| self.find(saved.0).is_none()) {
            let number = self.take(first, class, capacity);
            self.line_mut(number).valid = valid;
        }
    }

    pub fn find(&self, block: BlockId) -> Option<usize> {
        self.lines.find(block)
    }

    /// The line in which `block` is valid.
    pub fn find_valid(&self, block: BlockId) -> Option<usize> {
        self.find(block).filter(|&number| self.lines()[number].valid & bit(block) != 0)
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
        self.counts[self.lines()[number].class() as usize] -= 1;
        self.counts[class as usize] += 1;
        self.line_mut(number).set_class(class);
        self.clock.set_class(number, class);
        self.touch(number);
    }

    pub fn mark_used(&mut self, number: usize) {
        self.clock.mark_used(number);
    }

    /// Gives a line at least this class. Metadata that is past its share makes room among its own.
    pub fn promote(&mut self, number: usize, class: Class, capacity: usize) {
        self.mark_used(number);
        if self.lines()[number].class() >= class {
            return;
        }
        if class == Class::Metadata
            && self.count(class) >= capacity.div_ceil(METADATA_PART)
            && let Some(stalest) = self.turn_clock(Hand::Metadata)
        {
            self.set_class(stalest, Class::Read);
        }
        self.set_class(number, class);
    }

    /// Whether a block that has no line would get one only in the place of another.
    pub fn is_full(&self, capacity: usize) -> bool {
        self.lines().len() >= capacity && !self.lines.has_free()
    }

    pub fn find_or_take(&mut self, block: BlockId, capacity: usize) -> Option<usize> {
        if let Some(number) = self.find(block) {
            return Some(number);
        }
        if self.lines().len() < capacity {
            self.restore(None, capacity);
        } else if self.is_full(capacity) {
            let number = self.next_unread(capacity).or_else(|| self.turn_clock(Hand::Data))?;
            self.counts[self.lines()[number].class() as usize] -= 1;
            self.lines.free(number);
        }
        let number = self.take(block, Class::Unread, capacity);
        self.touch(number);
        Some(number)
    }

    fn take(&mut self, block: BlockId, class: Class, capacity: usize) -> usize {
        let number = self.lines.take(block);
        self.clock.mark_unused(number);
        self.line_mut(number).set_class(class);
        self.clock.set_class(number, class);
        self.counts[class as usize] += 1;
        if class == Class::Unread {
            self.list_as_unread(number as u32, capacity);
        }
        number
    }

    fn list_as_unread(&mut self, number: u32, capacity: usize) {
        let is_full = self.unread.len() >= MOST_UNREAD_RUNS.min(2 * capacity);
        let are_few = self.count(Class::Unread) <= capacity / UNREAD_PART;
        match self.unread.back_mut() {
            Some(run) if run.end == number => return run.end += 1,
            _ if !is_full => {}
            // A list that is full of lines which have since been read is of no use.
            _ if are_few => drop(self.unread.pop_front()),
            _ => return,
        }
        self.unread.push_back(number..number + 1);
    }

    fn next_unread(&mut self, capacity: usize) -> Option<usize> {
        while self.count(Class::Unread) > capacity / UNREAD_PART {
            match self.unread.front_mut()?.next().map(|number| number as usize) {
                None => drop(self.unread.pop_front()),
                Some(number) if self.lines()[number].class() != Class::Unread => {}
                Some(number) if self.filling.contains_key(&number) => {}
                number => return number,
            }
        }
        None
    }

    fn turn_clock(&mut self, hand: Hand) -> Option<usize> {
        self.clock.turn(hand, |number| self.filling.contains_key(&number))
    }

    pub fn store(&mut self, number: usize, block: BlockId, bytes: &Block) {
        let bytes = bytes.detached();
        self.line_mut(number).valid |= bit(block);
        self.digests.set(number, within(block), bytes.digest());
        self.queued.insert(block, bytes);
        self.touch(number);
    }
}

#[cfg(test)]
mod tests {
    use spindown_policies::DiskId;

    use super::*;
    use crate::format::FLASH_LINE_BLOCKS;

    fn line(number: u64) -> BlockId {
        BlockId::new(DiskId::new(0), number * FLASH_LINE_BLOCKS)
    }

    /// A cache of 8 lines that has taken these in turn. Gives the positions of those that are left.
    fn left_of(classes: &[Class]) -> Vec<u64> {
        let mut index = Index::new(51, 0);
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
        let mut index = Index::new(51, 0);
        for number in 0..3 {
            assert_eq!(index.find_or_take(line(number), 3), Some(number as usize));
            index.set_class(number as usize, Class::Read);
        }
        index.filling.insert(0, Filling::default());
        index.mark_used(1);
        assert_eq!(index.find_or_take(line(3), 3), Some(2));
        index.set_class(2, Class::Read);
        assert_eq!(index.find_or_take(line(4), 3), Some(1));
        assert_eq!([0, 1, 2].map(|number| index.find(line(number))), [Some(0), None, None]);
    }
}
