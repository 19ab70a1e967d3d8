//! Long reads that go from the blocks' homes straight into the caller's buffer.
//!
//! That takes no plan, since it is done only where a plan would say "the home" for every block, and no cache wants a
//! copy. If anything is not as it should be, the read is done again in the usual way.

use std::ops::Range;

use smallvec::SmallVec;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskSet, WakeCause};

use super::Reads;
use super::load::MOST_RUN_BYTES;
use crate::buffer::Divided;
use crate::core::base::Buffers;
use crate::format::{BLOCK, ROWS_PER_PAGE};
use crate::layout::Band;

/// A shorter read costs less to copy than to divide.
const LEAST_BYTES: u64 = 64 << 10;

/// Blocks that lie next to each other, under one checksum page.
#[derive(Clone, Copy)]
pub(super) struct Chunk {
    first: BlockId,
    rows: u64,
}

impl Chunk {
    fn end(&self) -> u64 {
        self.first.row() + self.rows
    }

    fn blocks(self) -> impl Iterator<Item = BlockId> {
        (self.first.row()..self.end()).map(move |row| BlockId::new(self.first.disk(), row))
    }
}

pub(super) fn disks_of(chunks: &[Chunk]) -> DiskSet {
    chunks.iter().map(|chunk| chunk.first.disk()).collect()
}

impl Reads {
    fn is_only_at_home(&self, chunk: Chunk) -> bool {
        let disk = chunk.first.disk();
        let band = Band { disks: DiskSet::only(disk), rows: chunk.first.row()..chunk.end() };
        self.members.healthy().contains(disk)
            && self.is_handy(disk)
            && self.store.first_obstacle(&band).is_none()
            && !chunk
                .blocks()
                .any(|block| self.caches.ram().has_place(block) || self.homes.is_known_zero(block))
    }

    /// The chunks of `range` in its order, if it can be read straight.
    pub(super) fn straight_chunks(&self, range: &Range<u64>) -> Option<Vec<Chunk>> {
        let is_aligned = (range.start | range.end).is_multiple_of(BLOCK_BYTES);
        if range.end - range.start < LEAST_BYTES || !is_aligned || self.caches.uses_flash() {
            return None;
        }
        let (mut chunks, mut at) = (Vec::new(), range.start);
        while at < range.end {
            let (first, run) = self.layout.locate(at);
            let rows = run.min(ROWS_PER_PAGE - first.row() % ROWS_PER_PAGE);
            let chunk = Chunk { first, rows: rows.min((range.end - at).min(MOST_RUN_BYTES) / BLOCK_BYTES) };
            if !self.is_only_at_home(chunk) {
                return None;
            }
            at += chunk.rows * BLOCK_BYTES;
            chunks.push(chunk);
        }
        Some(chunks)
    }

    /// Reads `chunks`, which have been found since the caller last waited. Says whether every block is sound.
    pub(super) async fn read_straight(&self, chunks: &[Chunk], out: &mut Divided) -> bool {
        let why = WakeCause::Read.into();
        let mut parts =
            Vec::from_iter(chunks.iter().map(|&chunk| (chunk, out.lend(chunk.rows as usize * BLOCK))));
        parts.sort_unstable_by_key(|(chunk, _)| chunk.first);
        let (mut parts, mut runs) = (parts.into_iter().peekable(), SmallVec::<[_; 8]>::new());
        while let Some((mut run, part)) = parts.next() {
            let (mut buffers, disk) = (Buffers::from_buf([part]), run.first.disk());
            let joins = |run: Chunk, next: Chunk| {
                next.first == BlockId::new(disk, run.end())
                    && !run.end().is_multiple_of(ROWS_PER_PAGE)
                    && (run.rows + next.rows) * BLOCK_BYTES <= MOST_RUN_BYTES
            };
            while let Some((next, part)) = parts.next_if(|(next, _)| joins(run, *next)) {
                run.rows += next.rows;
                buffers.push(part);
            }
            let (page, reader) = (self.homes.page(run.first, why), self.homes.begin_reading(disk));
            let offset = self.layout.places(disk).row_offset(run.first.row());
            runs.push((run, page, reader, self.io.read_and_digest(disk, offset, buffers, why)));
        }
        let mut is_sound = true;
        for (run, page, _reader, read) in runs {
            let found = read.await.and_then(|op| op.digests);
            page.loaded().await;
            is_sound &= found.is_some_and(|found| {
                run.blocks().map(|block| page.digest(block)).eq(found.into_iter().map(Some))
            });
        }
        is_sound
    }
}
