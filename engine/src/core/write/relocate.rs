//! Logging again, at the head of the data lane, what is still pending near its tail.
//!
//! It takes a [`Mutator`], so that nothing is committed meanwhile. Writes go on, and whatever one of
//! them has touched since it was fetched is left where it is.

use std::ops::Range;

use spindown_policies::{BlockId, DiskId, DiskSet, WakeCause};

use super::Writes;
use super::queue::{add_piece, piece_bytes};
use crate::Result;
use crate::core::base::END_ROW;
use crate::core::io::Why;
use crate::core::log::{Claim, LEAST_ROOM};
use crate::core::read::{How, Want};
use crate::core::store::{Pending, Piece};
use crate::core::update::Mutator;
use crate::format::{BLOCK, Entry, Header, Lane, RecordBuilder};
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

impl Discard {
    /// The first in `rows` that was logged before `below`.
    fn find(pending: &Pending, disk: DiskId, rows: Range<u64>, below: u64) -> Option<Self> {
        let (rows, _) = pending.zeros(disk).within(rows).find(|run| run.1 < below)?;
        let end =
            pending.within(disk, rows.clone()).next().map_or(rows.end, |(row, _)| row.max(rows.start + 1));
        Some(Self { rows: rows.start..end, pieces: pending.pieces(BlockId::new(disk, rows.start)).collect() })
    }
}

impl Writes {
    /// Moves the pieces that lie before `below`, as far as there is room.
    pub(super) async fn relocate(&self, _: &Mutator<'_>, below: u64, cause: WakeCause) -> Result<()> {
        for disk in self.base.info.data_disks() {
            let mut from = 0;
            while self.log.tail().data < below {
                let old: Vec<_> = {
                    let pending = self.store.pending();
                    let pieces = pending.within(disk, from..END_ROW);
                    pieces.filter(|(_, piece)| piece.lsn < below).take(BATCH).collect()
                };
                let Some(&(last, _)) = old.last() else { break };
                from = if old[0].0 < last { last } else { last + 1 };
                let want = |&(row, piece): &(u64, Piece)| Want {
                    is_for_client: false,
                    block: BlockId::new(disk, row),
                    bytes: Some(piece.live()),
                };
                let fetched =
                    self.reads.fetch(&Vec::from_iter(old.iter().map(want)), How::maintenance(cause)).await;
                let moves = old.iter().zip(&fetched.blocks).filter_map(|(&(row, piece), bytes)| {
                    let size = piece_bytes(piece.live().len());
                    Some((size, (BlockId::new(disk, row), piece, bytes.as_ref().ok()?)))
                });
                let had_room = self.log_again(moves, cause, |record, (block, piece, bytes)| {
                    if self.store.pending().pieces(block).any(|current| current == piece) {
                        add_piece(record, block, piece.live(), &bytes[piece.live()]);
                    }
                });
                if !had_room.await? {
                    return Ok(());
                }
            }
        }
        self.log.sync(cause).await?;
        self.log.free_dead_segments();
        Ok(())
    }

    /// Moves the discards that lie before `below`, as far as there is room. A discard voids the pieces
    /// logged before it, so those that lie over it go along.
    pub(super) async fn relocate_discards(
        &self,
        _: &Mutator<'_>,
        below: u64,
        cause: WakeCause,
    ) -> Result<()> {
        for disk in self.base.info.data_disks() {
            let find = |rows: Range<u64>| Discard::find(&self.store.pending(), disk, rows, below);
            let mut from = 0;
            while let Some(first) = find(from..END_ROW) {
                let next = |last: &Discard| find(last.rows.end..END_ROW);
                let old: Vec<_> = std::iter::successors(Some(first), next).take(BATCH).collect();
                from = old[old.len() - 1].rows.end;
                let wants =
                    Vec::from_iter(old.iter().map(|old| Want::current(BlockId::new(disk, old.rows.start))));
                let fetched = self.reads.fetch(&wants, How::maintenance(cause)).await;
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
            let appender = self.log.lock(Lane::Data).await;
            let need = LEAST_ROOM.max(Header::BYTES + first);
            let Some(room) = appender.room(need, Claim::Upkeep, DiskSet::EMPTY, cause).await? else {
                return Ok(false);
            };
            let (mut record, mut used) = (RecordBuilder::default(), Header::BYTES);
            while let Some((size, each)) = moves.next_if(|next| used + next.0 <= room) {
                used += size;
                add(&mut record, each);
            }
            if !record.is_empty() {
                self.store.apply_data(&appender.append(record, true, Why::urgent(cause)).await?);
            }
        }
        Ok(true)
    }
}
