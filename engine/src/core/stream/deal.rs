//! Dealing a stream's bytes out to its disks, with their parity.

use smallvec::SmallVec;
use spindown_policies::{BlockId, DiskSet};

use crate::Buffer;
use crate::coding::Code;
use crate::core::base::Slice;
use crate::format::BLOCK;
use crate::layout::Layout;

/// One disk's parts, each with its first row.
pub(super) type Hand = Vec<(u64, Slice)>;

/// Stripes that follow each other in one chunk.
struct Run {
    /// Where the first stripe's shards go, with the data first.
    blocks: SmallVec<[BlockId; 8]>,
    /// The data shards that are dealt. The others count as zeros.
    data: std::ops::Range<usize>,
    /// `None` where every parity is a copy.
    code: Option<Code>,
    shard_bytes: usize,
}

/// It holds nothing of the core, so the driver can carry it out outside the lock.
pub(super) struct Deal {
    bytes: Slice,
    disks: DiskSet,
    runs: SmallVec<[Run; 4]>,
}

impl Deal {
    /// `bytes` are whole rows of the data disks among `disks`, at `offset`. Parities are dealt if they are among them.
    pub fn plan(layout: &Layout, offset: u64, bytes: Slice, disks: DiskSet) -> Self {
        let (mut runs, mut at) = (SmallVec::new(), 0);
        while at < bytes.range.len() {
            let (block, rows) = layout.locate(offset + at as u64);
            let stripe = layout.stripe(block).expect("a block of the volume has a stripe");
            let blocks: SmallVec<[BlockId; 8]> =
                stripe.blocks().filter(|block| disks.contains(block.disk())).collect();
            let (first, count) = (stripe.shard(block.disk()), blocks.len());
            let data =
                first..first + blocks.iter().filter(|it| stripe.shard(it.disk()) < stripe.data).count();
            let shard_bytes = (rows as usize).saturating_mul(BLOCK).min(bytes.range.len() - at);
            // The first parity is a plain XOR.
            let is_copied = stripe.is_mirror() || count == data.len() || data.len() == 1 && count == 2;
            at += data.len() * shard_bytes;
            runs.push(Run { blocks, data, code: (!is_copied).then(|| stripe.code.clone()), shard_bytes });
        }
        Self { bytes, disks, runs }
    }

    /// Gives a hand for each disk, in their order. If they are `kept`, they share nothing with the caller's buffer.
    pub fn carry_out(self, kept: bool) -> Vec<Hand> {
        let Self { mut bytes, disks, runs } = self;
        if kept || !bytes.bytes().as_ptr().addr().is_multiple_of(BLOCK) {
            bytes = Buffer::from(bytes.bytes()).into();
        }
        let (mut hands, mut start) = (vec![Hand::new(); disks.len()], 0);
        for Run { blocks, data, code, shard_bytes } in runs {
            let mut shards = SmallVec::<[_; 8]>::new();
            for _ in data.clone() {
                shards.push(bytes.part(start..start + shard_bytes));
                start += shard_bytes;
            }
            match code {
                Some(code) => shards.extend(parities(&code, data.start, &shards, blocks.len() - data.len())),
                None => shards.resize(blocks.len(), shards[0].clone()),
            }
            for (block, shard) in blocks.into_iter().zip(shards) {
                let rank = disks.iter().take_while(|&other| other < block.disk()).count();
                hands[rank].push((block.row(), shard));
            }
        }
        hands
    }
}

/// `data` is all the data shards, or only the one numbered `first`.
fn parities(code: &Code, first: usize, data: &[Slice], count: usize) -> SmallVec<[Slice; 3]> {
    let inputs: SmallVec<[_; 8]> = data.iter().map(Slice::bytes).collect();
    let new = if inputs.len() == 1 { Buffer::new } else { Buffer::scratch };
    let mut parities: SmallVec<[_; 3]> = (0..count).map(|_| new(inputs[0].len())).collect();
    let mut outs: SmallVec<[_; 3]> = parities.iter_mut().map(|out| &mut out[..]).collect();
    match inputs[..] {
        [alone] => code.update(first, alone, &mut outs),
        _ => code.encode(&inputs, &mut outs),
    }
    drop(outs);
    parities.into_iter().map(Slice::from).collect()
}
