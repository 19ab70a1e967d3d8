//! Logging again, at the head of the data stream, what is still pending near its tail.
//!
//! The caller holds the mutator lock, so nothing is committed meanwhile. Writes go on, and whatever one
//! of them has touched since it was fetched is left where it is.

use std::ops::Range;

use spindown_policies::{BlockId, DiskId, DiskSet, WakeCause};

use super::Core;
use super::device::Why;
use super::fetch::{How, Want};
use super::log::Claim;
use super::pending::{Pending, Piece};
use super::write::{LEAST_ROOM, add_piece};
use crate::Result;
use crate::format::{BLOCK, Entry, Header, PIECE_ALIGN, RecordBuilder, Stream};
use crate::layout::Band;

const BATCH: usize = 256;
/// A discard, and a whole block over it.
const MOST_MOVE_BYTES: usize = Entry::BAND_ENTRY_BYTES + Entry::BLOCK_ENTRY_BYTES + BLOCK;

/// Discarded rows with no piece over them, or one discarded row with its pieces.
#[derive(PartialEq)]
struct Discard {
    rows: Range<u64>,
    pieces: Vec<Piece>,
}

impl Pending {
    /// The first discard in `rows` that was logged before `below`.
    fn old_discard(&self, disk: DiskId, rows: Range<u64>, below: u64) -> Option<Discard> {
        let (rows, _) = self.zeros(disk).within(rows).find(|run| run.1 < below)?;
        let end = self.within(disk, rows.clone()).next().map_or(rows.end, |(row, _)| row.max(rows.start + 1));
        Some(Discard { rows: rows.start..end, pieces: self.pieces(BlockId::new(disk, rows.start)).collect() })
    }
}

impl Core {
    /// Moves the pieces that lie before `below`, as far as there is room.
    pub(super) async fn relocate(&self, below: u64, cause: WakeCause) -> Result<()> {
        for disk in self.info.data_disks() {
            let mut from = 0;
            while self.log.tail().data < below {
                let old: Vec<_> = {
                    let pending = self.pending.borrow();
                    let pieces = pending.within(disk, from..Pending::END);
                    pieces.filter(|(_, piece)| piece.lsn < below).take(BATCH).collect()
                };
                let Some(&(last, _)) = old.last() else { break };
                from = if old[0].0 < last { last } else { last + 1 };
                let want = |&(row, piece): &(u64, Piece)| Want {
                    block: BlockId::new(disk, row),
                    bytes: Some(piece.live()),
                };
                let fetched =
                    self.fetch(&Vec::from_iter(old.iter().map(want)), How::maintenance(cause)).await;
                let moves = old.iter().zip(&fetched.blocks).filter_map(|(&(row, piece), bytes)| {
                    let size = Entry::BLOCK_ENTRY_BYTES + piece.live().len().next_multiple_of(PIECE_ALIGN);
                    Some((size, (BlockId::new(disk, row), piece, bytes.as_ref().ok()?)))
                });
                let had_room = self.log_again(moves, cause, |record, (block, piece, bytes)| {
                    if self.pending.borrow().pieces(block).any(|current| current == piece) {
                        add_piece(record, block, piece.live(), &bytes[piece.live()]);
                    }
                });
                if !had_room.await? {
                    return Ok(());
                }
            }
        }
        self.sync_log(cause).await?;
        self.free_dead_extents();
        Ok(())
    }

    /// Moves the discards that lie before `below`, as far as there is room. A discard voids the pieces
    /// logged before it, so those that lie over it go along.
    pub(super) async fn relocate_discards(&self, below: u64, cause: WakeCause) -> Result<()> {
        for disk in self.info.data_disks() {
            let find = |rows: Range<u64>| self.pending.borrow().old_discard(disk, rows, below);
            let mut from = 0;
            while let Some(first) = find(from..Pending::END) {
                let next = |last: &Discard| find(last.rows.end..Pending::END);
                let old: Vec<_> = std::iter::successors(Some(first), next).take(BATCH).collect();
                from = old[old.len() - 1].rows.end;
                let wants =
                    Vec::from_iter(old.iter().map(|old| Want::current(BlockId::new(disk, old.rows.start))));
                let fetched = self.fetch(&wants, How::maintenance(cause)).await;
                let moves = old.iter().zip(&fetched.blocks).filter_map(|(old, bytes)| {
                    let size = if old.pieces.is_empty() { Entry::BAND_ENTRY_BYTES } else { MOST_MOVE_BYTES };
                    Some((size, (old, bytes.as_ref().ok()?)))
                });
                let had_room = self.log_again(moves, cause, |record, (old, bytes)| {
                    if find(old.rows.clone()).as_ref() == Some(old) {
                        record
                            .entry(Entry::Zero(Band { disks: DiskSet::only(disk), rows: old.rows.clone() }));
                        if !old.pieces.is_empty() {
                            add_piece(record, BlockId::new(disk, old.rows.start), 0..BLOCK, bytes);
                        }
                    }
                });
                if !had_room.await? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Has `add` put each of `moves`, which come with their sizes, into durable records. Says whether
    /// there was room for them all.
    async fn log_again<'a, T>(
        &self,
        moves: impl Iterator<Item = (usize, T)>,
        cause: WakeCause,
        add: impl Fn(&mut RecordBuilder<'a>, T),
    ) -> Result<bool> {
        let mut moves = moves.peekable();
        while let Some(&(first, _)) = moves.peek() {
            let _lock = self.log.data_lock.lock().await;
            let need = LEAST_ROOM.max(Header::BYTES + first);
            let Some(room) = self.data_room(need, Claim::Upkeep, DiskSet::EMPTY, cause).await? else {
                return Ok(false);
            };
            let (mut record, mut used) = (RecordBuilder::default(), Header::BYTES);
            while let Some((size, each)) = moves.next_if(|next| used + next.0 <= room) {
                used += size;
                add(&mut record, each);
            }
            if !record.is_empty() {
                self.apply_data(&self.append(Stream::Data, record, true, Why::urgent(cause)).await?);
            }
        }
        Ok(true)
    }
}
