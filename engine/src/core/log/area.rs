//! An area: one slot on each of several devices, which together hold some of one lane.
//!
//! The lane's bytes are dealt to the data shards a block at a time. One block of every shard is a
//! *row*. With one data shard, the others are plain copies.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;
use spindown_policies::{DiskId, DiskSet, Role};

use crate::Buffer;
use crate::coding::Code;
use crate::core::base::{Signal, Slice};
use crate::format::{BLOCK, LABEL_BYTES, Label, SECTOR};
use crate::layout::Layout;

/// The free slots of each device.
pub(super) struct Slots {
    free: RefCell<Vec<BTreeSet<u16>>>,
    totals: RefCell<Vec<usize>>,
    /// NVRAM that only gathers records for the disks. It is meant to fill up.
    pub buffer: Option<DiskId>,
    fullest: Cell<f64>,
    freed: Rc<Signal>,
}

impl Slots {
    pub fn new(totals: Vec<usize>, buffer: Option<DiskId>, freed: Rc<Signal>) -> Self {
        let free = RefCell::new(totals.iter().map(|&total| (0..total as u16).collect()).collect());
        Self { free, totals: totals.into(), buffer, fullest: Cell::new(0.0), freed }
    }

    pub fn total(&self, disk: DiskId) -> usize {
        self.totals.borrow()[disk.index()]
    }

    /// Leaves `disk` with its first `count` slots, if the others are free. Says whether they were.
    pub fn shrink(&self, disk: DiskId, count: usize) -> bool {
        let are_free =
            self.free.borrow()[disk.index()].range(count as u16..).count() + count == self.total(disk);
        if are_free {
            self.free.borrow_mut()[disk.index()].retain(|&slot| usize::from(slot) < count);
            self.totals.borrow_mut()[disk.index()] = count;
            self.recount();
        }
        are_free
    }

    pub fn free(&self, disk: DiskId) -> usize {
        self.free.borrow()[disk.index()].len()
    }

    /// The slots of `disk` that new writes may not take, so that destage always has room.
    pub fn reserve(&self, disk: DiskId) -> usize {
        (self.total(disk) / 9).max(6)
    }

    pub fn usable(&self, disk: DiskId) -> usize {
        self.total(disk).saturating_sub(self.reserve(disk))
    }

    /// The greatest share of its usable slots that any device has given out.
    pub fn fullest(&self) -> f64 {
        self.fullest.get()
    }

    /// Low slots are used first, which keeps a sparse file small.
    pub fn lowest(&self, disk: DiskId) -> Option<u16> {
        self.free.borrow()[disk.index()].first().copied()
    }

    /// Takes up to `count` of the slots before `end`, and gives them in order. Areas begin at the other end.
    pub fn take_highest(&self, disk: DiskId, end: u16, count: usize) -> Vec<u16> {
        let mut taken =
            Vec::from_iter(self.free.borrow()[disk.index()].range(..end).rev().take(count).copied());
        taken.reverse();
        self.free.borrow_mut()[disk.index()].retain(|slot| taken.binary_search(slot).is_err());
        self.recount();
        taken
    }

    pub fn give_back(&self, slots: impl Iterator<Item = (DiskId, u16)>) {
        for (disk, slot) in slots {
            self.free.borrow_mut()[disk.index()].insert(slot);
        }
        self.recount();
        self.freed.notify();
    }

    fn recount(&self) {
        let share = |disk: DiskId| (self.total(disk) - self.free(disk)) as f64 / self.usable(disk) as f64;
        let disks =
            (0..self.totals.borrow().len()).map(DiskId::new).filter(|&disk| Some(disk) != self.buffer);
        self.fullest.set(disks.map(share).fold(0.0, f64::max));
    }
}

/// Its slots are free again once nothing refers to it.
pub(super) struct Area {
    pub label: Label,
    /// The device and the offset of each shard's first row, where the slot is this area's.
    pub shards: SmallVec<[Option<(DiskId, u64)>; 4]>,
    pub disks: DiskSet,
    /// The bytes of the lane that it can hold.
    pub capacity: u64,
    /// The bytes of one shard in one row.
    pub granule: usize,
    pub code: Code,
    owner: Option<Rc<Slots>>,
}

impl Area {
    /// The area of `label`, with those of its slots that `is_ours` accepts. It does not own them yet.
    pub fn new(layout: &Layout, label: Label, is_ours: impl Fn(DiskId, u16) -> bool) -> Self {
        let shard = |&(disk, slot): &(DiskId, u16)| {
            is_ours(disk, slot).then(|| (disk, layout.places(disk).slot_offset(slot.into()) + LABEL_BYTES))
        };
        let shards: SmallVec<_> = label.shards.iter().map(shard).collect();
        let first = label.shards[0].0;
        Self {
            disks: shards.iter().flatten().map(|shard: &(DiskId, u64)| shard.0).collect(),
            capacity: (layout.places(first).slot_bytes - LABEL_BYTES) * label.data as u64,
            granule: if layout.role(first) == Role::Nvram { SECTOR } else { BLOCK },
            code: Code::new(label.data, label.shards.len() - label.data),
            owner: None,
            shards,
            label,
        }
    }

    /// A copy that holds the slots for as long as it lives.
    pub(super) fn claim(&self, slots: &Rc<Slots>) -> Rc<Self> {
        let mut shards = self.shards.clone();
        for (shard, &(disk, slot)) in shards.iter_mut().zip(&self.label.shards) {
            let is_taken = shard.is_some() && slots.free.borrow_mut()[disk.index()].remove(&slot);
            if !is_taken {
                *shard = None;
            }
        }
        slots.recount();
        let (label, code, owner) = (self.label.clone(), self.code.clone(), Some(slots.clone()));
        let disks = shards.iter().flatten().map(|shard| shard.0).collect();
        Rc::new(Self { label, shards, disks, capacity: self.capacity, granule: self.granule, code, owner })
    }

    pub fn is_in_nvram(&self) -> bool {
        self.granule == SECTOR
    }

    /// The bytes of the lane in one row. Appends are whole rows, so that none rewrites another.
    pub fn row_bytes(&self) -> usize {
        self.granule * self.label.data
    }

    pub fn end(&self) -> u64 {
        self.label.base + self.capacity
    }

    /// The rows that hold `lsns`.
    pub fn rows(&self, lsns: &Range<u64>) -> Range<u64> {
        let row_bytes = self.row_bytes() as u64;
        (lsns.start - self.label.base) / row_bytes..(lsns.end - self.label.base).div_ceil(row_bytes)
    }

    pub fn row_lsn(&self, row: u64) -> u64 {
        self.label.base + row * self.row_bytes() as u64
    }

    /// The device of `shard`, and the offset of `row` on it.
    pub fn place(&self, shard: usize, row: u64) -> Option<(DiskId, u64)> {
        self.shards[shard].map(|(disk, start)| (disk, start + row * self.granule as u64))
    }

    /// The shards of whole rows of the lane.
    pub fn encode(&self, bytes: &Slice) -> SmallVec<[Slice; 4]> {
        let data = self.label.data;
        if data == 1 {
            return self.shards.iter().map(|_| bytes.clone()).collect();
        }
        let mut shards: Vec<_> =
            self.shards.iter().map(|_| Buffer::scratch(bytes.range.len() / data)).collect();
        for (number, block) in bytes.bytes().chunks_exact(BLOCK).enumerate() {
            shards[number % data][number / data * BLOCK..][..BLOCK].copy_from_slice(block);
        }
        let (inputs, outputs) = shards.split_at_mut(data);
        let inputs: Vec<_> = inputs.iter().map(|shard| &shard[..]).collect();
        self.code.encode(&inputs, &mut outputs.iter_mut().map(|shard| &mut shard[..]).collect::<Vec<_>>());
        shards.into_iter().map(Slice::from).collect()
    }

    /// The lane's bytes at `lsns`, from shards that were read from `first_row` on. A data shard that
    /// is not among `have` is computed, which takes as many shards as there are data shards.
    pub fn decode(&self, first_row: u64, have: &[(usize, Slice)], lsns: &Range<u64>) -> Slice {
        let base = self.row_lsn(first_row);
        let wanted = (lsns.start - base) as usize..(lsns.end - base) as usize;
        let data = self.label.data;
        if data == 1 {
            let Slice { buffer, range } = &have[0].1;
            return Slice {
                buffer: buffer.clone(),
                range: range.start + wanted.start..range.start + wanted.end,
            };
        }
        let blocks = wanted.start / BLOCK..wanted.end.div_ceil(BLOCK);
        let mut out = Buffer::scratch(blocks.len() * BLOCK);
        for (number, block) in blocks.zip(out.chunks_exact_mut(BLOCK)) {
            let inputs: SmallVec<[_; 8]> = have
                .iter()
                .map(|(shard, bytes)| (*shard, &bytes.bytes()[number / data * BLOCK..][..BLOCK]))
                .collect();
            match inputs.iter().find(|input| input.0 == number % data) {
                Some(input) => block.copy_from_slice(input.1),
                None => self.code.reconstruct(&inputs, number % data, block),
            }
        }
        let skipped = wanted.start % BLOCK;
        Slice { range: skipped..skipped + wanted.len(), ..out.into() }
    }
}

impl Drop for Area {
    fn drop(&mut self) {
        let Some(slots) = &self.owner else { return };
        slots.give_back(
            self.shards.iter().zip(&self.label.shards).filter_map(|(shard, &slot)| shard.and(Some(slot))),
        );
    }
}

/// Every way to choose `count` of `items`, the earliest ones first.
pub(super) fn choices<T: Clone>(items: &[T], count: usize) -> impl Iterator<Item = SmallVec<[T; 4]>> {
    let first = (count <= items.len()).then(|| (0..count).collect::<SmallVec<[usize; 8]>>());
    let next = move |chosen: &SmallVec<[usize; 8]>| {
        let moves = (0..count).rfind(|&at| chosen[at] + count - at < items.len())?;
        Some(
            (0..count)
                .map(|at| if at < moves { chosen[at] } else { chosen[moves] + 1 + at - moves })
                .collect(),
        )
    };
    std::iter::successors(first, next)
        .map(|chosen| chosen.iter().map(|&index| items[index].clone()).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_choice_comes_once() {
        let all: Vec<_> = super::choices(&[1, 2, 3, 4], 2).map(|choice| choice.to_vec()).collect();
        assert_eq!(all, [[1, 2], [1, 3], [1, 4], [2, 3], [2, 4], [3, 4]]);
        assert_eq!(super::choices(&[1], 2).count(), 0);
    }
}
