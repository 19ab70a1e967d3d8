//! Long runs, whose parity is written in place and not through the journal: what counts as one, and a stream's parity.

use spindown_policies::{BLOCK_BYTES, BlockId, DiskSet, WakeCause};

use super::{MOST_PARITIES_IN_PLACE, Overwrite, Updates};
use crate::Buffer;
use crate::core::base::{Block, Slice};
use crate::core::io::Why;
use crate::core::read::{How, Want};
use crate::format::{BLOCK, Incoming, Origin, digest, prints};
use crate::layout::Band;

/// A shorter run takes less time to transfer than to seek.
pub(super) const LEAST_RUN_ROWS: u64 = 256;
/// A run that takes this part of the log is long too.
const RUNS_IN_LOG: u64 = 16;

/// What an intent says of parity that is to be `bytes`.
pub(super) fn incoming_parity(block: BlockId, bytes: &[u8]) -> Incoming {
    Incoming { block, digest: digest(bytes), origin: Origin::Parity(prints(bytes)) }
}

impl Updates {
    pub fn least_run_rows(&self) -> u64 {
        (self.log.capacity() / BLOCK_BYTES / RUNS_IN_LOG).clamp(1, LEAST_RUN_ROWS)
    }

    /// The most blocks of runs that one commit should take.
    pub fn most_run_blocks(&self) -> usize {
        let (layout, memory) = (&self.layout, self.base.settings.stream_bytes);
        // A commit holds each block and each of its parities in two versions, and two commits may be at work.
        let copies_held = 4 * (1 + layout.redundancy() as u64);
        // With a power of two, batches meet the checksum pages between the zones at a steady beat.
        let fit_memory = 1 << (memory / copies_held / BLOCK_BYTES).max(1).ilog2();
        usize::min(fit_memory, Overwrite::most_items(layout) / (2 + layout.redundancy()))
    }

    /// Whether a destage may change the `written` disks of a `set` itself, and not leave that to write-back.
    pub fn may_write_in_place(&self, set: DiskSet, written: DiskSet) -> bool {
        (set - self.members.healthy()).is_empty() && (written - self.orders.book().write_back()).is_empty()
    }

    /// Waits until the commits that are ready to write in place have begun to.
    pub async fn let_writes_in_place_begin(&self) {
        drop(self.next_in_place.lock().await);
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
        let stripe = self.layout.stripe(first)?;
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
        Some(self.base.computations.compute(work).await)
    }
}
