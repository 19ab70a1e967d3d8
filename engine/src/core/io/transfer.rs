//! The operations that other parts start.

use smallvec::{SmallVec, smallvec};
use spindown_policies::{DiskId, DiskSet, WakeCause};

use super::{Io, Ticket, Why, all};
use crate::Buffer;
use crate::core::base::{Action, Block, Buffers, Op, Slice, Slices};
use crate::format::BLOCK;

const MOST_JOINED_BYTES: usize = 1 << 20;

impl Io {
    /// With `digests`, the finished operation has those of its blocks.
    pub(super) fn start(
        &self,
        disk: DiskId,
        action: Action,
        digests: Option<SmallVec<[u32; 4]>>,
        why: Why,
    ) -> Ticket<'_> {
        let (ticket, number) = self.tickets.book(why);
        let mut op = Op { digests, ..Op::new(disk, action, number) };
        if let Action::Read { offset, .. } | Action::Write { offset, .. } = &mut op.action {
            let Some(on_device) = offset.checked_sub(self.layout.places(disk).annex_bytes) else {
                self.start_in_annex(op, why);
                return ticket;
            };
            *offset = on_device;
        }
        self.enqueue(op, why);
        ticket
    }

    /// Gives `op` to the device in `bay`, past the queues.
    pub(super) fn bypass(&self, op: Op, bay: usize, cause: WakeCause) -> Ticket<'_> {
        let (ticket, number) = self.tickets.book(cause.into());
        if self.is_hung(bay) {
            self.tickets.resolve(number, None);
        } else {
            self.launch(Op { ticket: number, ..op }, bay);
        }
        ticket
    }

    pub fn read_at(&self, disk: DiskId, offset: u64, len: usize, why: Why) -> Ticket<'_> {
        self.start(disk, Action::read(offset, len), None, why)
    }

    /// Reads whole blocks, for [`Ticket::blocks`].
    pub fn read_blocks(&self, disk: DiskId, offset: u64, bytes: u64, why: Why) -> Ticket<'_> {
        self.start(disk, Action::read(offset, bytes as usize), Some(SmallVec::new()), why)
    }

    /// Fills `parts`, which are whole blocks. The finished operation has their digests.
    pub fn read_and_digest(&self, disk: DiskId, offset: u64, parts: Buffers, why: Why) -> Ticket<'_> {
        self.start(disk, Action::Read { offset, parts }, Some(SmallVec::new()), why)
    }

    /// Reads what can be read, `step` bytes at a time if need be. The rest is filled with ones, which no
    /// checksum accepts.
    pub async fn salvage(&self, disk: DiskId, offset: u64, len: usize, step: usize) -> Buffer {
        let why = WakeCause::Repair.into();
        if let Some(bytes) = self.read_at(disk, offset, len, why).bytes().await {
            return bytes;
        }
        let mut bytes = Buffer::scratch(len);
        for (at, part) in (offset..).step_by(step).zip(bytes.chunks_mut(step)) {
            match self.read_at(disk, at, part.len(), why).bytes().await {
                Some(read) => part.copy_from_slice(&read),
                None => part.fill(u8::MAX),
            }
        }
        bytes
    }

    pub fn write_at(&self, disk: DiskId, offset: u64, bytes: Slice, fua: bool, why: Why) -> Ticket<'_> {
        self.start(disk, Action::Write { offset, parts: smallvec![bytes], fua }, None, why)
    }

    /// Writes `blocks` one after another.
    pub fn write_blocks<'b>(
        &self,
        disk: DiskId,
        offset: u64,
        blocks: impl Iterator<Item = &'b Block>,
        why: Why,
    ) -> Ticket<'_> {
        let parts = blocks.map(Block::part).collect();
        self.start(disk, Action::Write { offset, parts, fua: false }, None, why)
    }

    /// Writes `parts`, which are whole blocks, each at its offset. Those that follow each other share an operation,
    /// which comes with its number of blocks. `with_digests`, a finished one has theirs.
    pub fn write_parts(
        &self,
        disk: DiskId,
        parts: impl IntoIterator<Item = (u64, Slice)>,
        with_digests: bool,
        why: Why,
    ) -> Vec<(usize, Ticket<'_>)> {
        let (mut parts, mut writes) = (parts.into_iter().peekable(), Vec::new());
        while let Some((offset, first)) = parts.next() {
            let (mut len, mut run): (_, Slices) = (first.range.len(), smallvec![first]);
            while let Some((_, next)) =
                parts.next_if(|next| next.0 == offset + len as u64 && len < MOST_JOINED_BYTES)
            {
                len += next.range.len();
                run.push(next);
            }
            let action = Action::Write { offset, parts: run, fua: false };
            writes.push((len / BLOCK, self.start(disk, action, with_digests.then(SmallVec::new), why)));
        }
        writes
    }

    /// Makes the finished writes of `disks` durable. A disk that has none is left alone.
    pub async fn flush(&self, disks: DiskSet, why: Why) -> bool {
        let dirty = disks.iter().filter(|&disk| self.device(disk, |device| device.is_dirty()));
        all(dirty.map(|disk| self.start(disk, Action::Flush, None, why))).await
    }
}
