//! Long runs, whose parity is written in place and not through the journal: what counts as one, and a stream's parity.

use std::ops::Range;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskSet, WakeCause};

use super::{MOST_PARITIES_IN_PLACE, Overwrite, Updates};
use crate::Buffer;
use crate::core::base::{Base, Block, Slice};
use crate::core::io::Why;
use crate::core::log::Log;
use crate::core::members::Members;
use crate::core::orders::Orders;
use crate::core::read::{How, Want};
use crate::format::{BLOCK, Incoming, Origin, digest, prints};
use crate::layout::Band;

/// A shorter run takes less time to transfer than to seek.
pub(super) const LEAST_RUN_ROWS: u64 = 256;
/// A run that takes this part of the log is long too.
const RUNS_IN_LOG: u64 = 16;

pub(super) fn least_run_rows(log: &Log) -> u64 {
    (log.capacity() / BLOCK_BYTES / RUNS_IN_LOG).clamp(1, LEAST_RUN_ROWS)
}

pub(super) fn most_run_blocks(base: &Base) -> usize {
    // A commit holds each block and each of its parities in two versions, and two commits may be at work.
    let copies_held = 4 * (1 + base.layout.redundancy() as u64);
    // With a power of two, batches meet the checksum pages between the zones at a steady beat.
    let fit_memory = 1 << (base.settings.stream_bytes / copies_held / BLOCK_BYTES).max(1).ilog2();

    usize::min(fit_memory, Overwrite::most_items(&base.layout) / (2 + base.layout.redundancy()))
}

/// Whether a destage may change the `written` disks of a `set` itself, and not leave that to write-back.
pub(super) fn may_write_in_place(members: &Members, orders: &Orders, set: DiskSet, written: DiskSet) -> bool {
    (set - members.healthy()).is_empty() && (written - orders.book().write_back()).is_empty()
}

/// What an intent says of parity that is to be `bytes`.
pub(super) fn incoming_parity(block: BlockId, bytes: &[u8]) -> Incoming {
    Incoming { block, digest: digest(bytes), origin: Origin::Parity(prints(bytes)) }
}

impl Updates {
    pub(super) fn least_run_rows(&self) -> u64 {
        least_run_rows(&self.log)
    }

    pub(super) fn may_write_in_place(&self, set: DiskSet, written: DiskSet) -> bool {
        may_write_in_place(&self.members, &self.orders, set, written)
    }

    /// Whether the front of `band` is a long run that is pending.
    pub(super) fn begins_with_run(&self, band: &Band) -> bool {
        let (pending, least) = (self.store.pending(), self.least_run_rows());
        let Some(first) =
            band.disks.iter().filter_map(|disk| pending.first_in(disk, band.rows.clone())).min()
        else {
            return false;
        };
        band.disks.iter().any(|disk| {
            let rows: Range<u64> = first..first + least;
            let discarded: u64 =
                pending.zeros(disk).within(rows.clone()).map(|(run, _)| run.end - run.start).sum();
            discarded == least
                || pending.within(disk, rows).filter(|piece| piece.1.live().len() == BLOCK).count() as u64
                    == least
        })
    }

    /// The parities that `stripes` of a `span` are to get for `bytes`, which lie hidden at the homes from `first` on.
    /// They are made from the old ones if `direct`, and otherwise from the other data. `None` if some of that is lost.
    pub async fn parities_beside(
        &self,
        stripes: &Band,
        first: BlockId,
        bytes: Slice,
        direct: bool,
    ) -> Option<Overwrite> {
        let stripe = self.base.layout.stripe(first)?;
        let (own, rows) = (stripe.shard(first.disk()), stripes.len() as usize);
        assert!(stripe.width - stripe.data <= MOST_PARITIES_IN_PLACE);
        let shards = Vec::from_iter(
            if direct { stripe.data..stripe.width } else { 0..stripe.data }.filter(|&it| it != own),
        );
        let inputs = Band {
            disks: shards.iter().map(|&shard| stripe.block(shard).disk()).collect(),
            ..stripes.clone()
        };
        let how =
            How { why: Why { cause: WakeCause::Write, urgent: false }, ..How::maintenance(WakeCause::Write) };
        let fetched = self.reads.fetch(&Vec::from_iter(inputs.blocks().map(Want::base)), how).await;
        let olds: Vec<Block> = fetched.blocks.into_iter().map(Result::ok).collect::<Option<_>>()?;
        let (code, data, firsts) =
            (stripe.code.clone(), stripe.data, Vec::from_iter(stripe.blocks().skip(stripe.data)));
        let work = move || {
            let mut parities = Vec::from_iter(firsts.iter().map(|_| Buffer::new(rows * BLOCK)));
            for (&shard, olds) in shards.iter().zip(olds.chunks(rows)) {
                for (at, old) in (0..).step_by(BLOCK).zip(olds).filter(|(_, old)| !old.is_zero()) {
                    let mut outs = parities.iter_mut().map(|parity| &mut parity[at..at + BLOCK]);
                    match shard.checked_sub(data) {
                        Some(parity) => outs.nth(parity).expect("it is a parity").copy_from_slice(old),
                        None => code.update(shard, old, &mut outs.collect::<smallvec::SmallVec<[_; 2]>>()),
                    }
                }
            }
            code.update(
                own,
                bytes.bytes(),
                &mut Vec::from_iter(parities.iter_mut().map(|parity| &mut parity[..])),
            );
            let mut overwrite = Overwrite::default();
            for (first, parity) in firsts.into_iter().zip(parities) {
                for (row, bytes) in (first.row()..).zip(parity.chunks(BLOCK)) {
                    overwrite.add_block(incoming_parity(BlockId::new(first.disk(), row), bytes));
                }
                overwrite.add_write(first, parity.into());
            }
            overwrite
        };
        Some(self.base.asides.compute(work).await)
    }
}
