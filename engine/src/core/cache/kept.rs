//! What the flash cache keeps on purpose: metadata, and what the user has warmed or pinned.

use spindown_policies::{BLOCK_BYTES, BlockId};

use super::Caches;
use super::index::PINNED_PART;
use super::lines::{Class, LINE, within};
use crate::layout::Band;

const LINE_BYTES: u64 = LINE as u64 * BLOCK_BYTES;

/// The first of `blocks`, and each later one that begins a line or does not follow the one before.
fn one_of_each_line(blocks: impl Iterator<Item = BlockId>) -> impl Iterator<Item = BlockId> {
    let mut last = None;
    blocks.filter(move |&block| {
        last.replace(block).is_none_or(|last| last.disk() != block.disk() || last.row() + 1 != block.row())
            || within(block) == 0
    })
}

impl Caches {
    /// The most that may be pinned, or warmed at once.
    pub fn most_pinned_bytes(&self) -> u64 {
        (self.flash.capacity() / PINNED_PART) as u64 * LINE_BYTES
    }

    pub fn bytes_of(&self, class: Class) -> u64 {
        self.flash.index.borrow().count(class) as u64 * LINE_BYTES
    }

    fn class_of(&self, block: BlockId) -> Option<Class> {
        let index = self.flash.index.borrow();
        index.find(block).map(|number| index.lines()[number].class())
    }

    /// The bytes that pinning `blocks` would add.
    pub fn unpinned_bytes(&self, blocks: impl Iterator<Item = BlockId>) -> u64 {
        one_of_each_line(blocks).filter(|&block| self.class_of(block) != Some(Class::Pinned)).count() as u64
            * LINE_BYTES
    }

    /// Gives the lines of `blocks` a place, and at least this class. Says whether there was room.
    pub fn claim(&self, blocks: impl Iterator<Item = BlockId>, class: Class) -> bool {
        let (index, capacity) = (&mut *self.flash.index.borrow_mut(), self.flash.capacity());
        self.flash.changed.notify();
        for block in one_of_each_line(blocks) {
            match index.find_or_take(block, capacity) {
                Some(number)
                    if class < Class::Pinned
                        || index.lines()[number].class() == class
                        || index.count(class) < capacity / PINNED_PART =>
                {
                    index.promote(number, class, capacity);
                }
                _ => return false,
            }
        }
        true
    }

    pub fn keep_metadata(&self, blocks: impl Iterator<Item = BlockId>) {
        self.claim(blocks, Class::Metadata);
    }

    /// A request reads `blocks`.
    pub fn note_read(&self, blocks: impl Iterator<Item = BlockId>) {
        let index = &mut *self.flash.index.borrow_mut();
        for block in one_of_each_line(blocks) {
            if let Some(number) = index.find(block) {
                index.promote(number, Class::Read, self.flash.capacity());
                if index.find_valid(block).is_some() {
                    index.admission.note_hit();
                }
            }
        }
    }

    /// Lets go of the pinned lines that have a row in `bands`.
    pub fn unpin(&self, bands: &[Band]) {
        let index = &mut *self.flash.index.borrow_mut();
        for number in 0..index.lines().len() {
            let (first, class) =
                (index.lines()[number].first().unwrap_or_default(), index.lines()[number].class());
            let line = || Band { rows: first.row()..first.row() + LINE as u64, ..Band::only(first) };
            if class == Class::Pinned && bands.iter().any(|band| band.overlaps(&line())) {
                index.set_class(number, Class::Read);
            }
        }
    }

    /// Whether the volume's byte at `offset` lies in a line of metadata.
    pub fn has_metadata_at(&self, offset: u64) -> bool {
        self.bytes_of(Class::Metadata) > 0
            && offset < self.layout.capacity()
            && self.class_of(self.layout.locate(offset).0) == Some(Class::Metadata)
    }

    /// Whether the line of `block` is metadata or pinned.
    pub fn is_kept(&self, block: BlockId) -> bool {
        self.bytes_of(Class::Metadata) + self.bytes_of(Class::Pinned) > 0
            && self.class_of(block) >= Some(Class::Metadata)
    }

    pub fn has_pins(&self, band: &Band) -> bool {
        self.bytes_of(Class::Pinned) > 0
            && one_of_each_line(band.blocks()).any(|block| self.class_of(block) == Some(Class::Pinned))
    }

    /// The blocks that line `number` is to keep and lacks. `None` past the last line.
    pub fn lacking(&self, number: usize) -> Option<impl Iterator<Item = BlockId> + use<>> {
        let index = self.flash.index.borrow();
        let line = index.lines().get(number)?;
        let (first, lacking) =
            (line.first().unwrap_or_default(), if line.class() >= Class::Metadata { !line.valid } else { 0 });
        Some(
            (0..LINE as u64)
                .filter(move |nth| lacking >> nth & 1 == 1)
                .map(move |nth| BlockId::new(first.disk(), first.row() + nth)),
        )
    }
}
