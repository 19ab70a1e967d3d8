//! Dealing a stream's bytes out to its disks, with their parity.

use std::sync::Arc;

use smallvec::SmallVec;
use spindown_policies::{BlockId, DiskSet};

use crate::Buffer;
use crate::coding::Code;
use crate::core::base::Slice;
use crate::format::BLOCK;
use crate::layout::Layout;

/// One disk's parts, each with its first row.
pub(super) type Hand = Vec<(u64, Slice)>;

/// Stripes that follow each other in one chunk and one zone.
struct Run {
    /// The first stripe's, with the data first.
    blocks: SmallVec<[BlockId; 8]>,
    data: usize,
    /// `None` for mirrors.
    code: Option<Code>,
    shard_bytes: usize,
}

/// It holds nothing of the core, so it can be carried out aside.
pub(super) struct Deal {
    bytes: Slice,
    disks: DiskSet,
    runs: SmallVec<[Run; 4]>,
}

impl Deal {
    /// `bytes` are whole stripes of `disks`, at `offset`.
    pub fn plan(layout: &Layout, offset: u64, bytes: Slice, disks: DiskSet) -> Self {
        let (mut runs, mut at) = (SmallVec::new(), 0);
        while at < bytes.range.len() {
            let (block, rows) = layout.locate(offset + at as u64);
            let stripe = layout.stripe(block).expect("a block of the volume has a stripe");
            let zone_rows =
                stripe.disks().iter().map(|disk| layout.places(disk).zone_rows).fold(u64::MAX, u64::min);
            let shard_bytes =
                (rows.min(zone_rows - block.row() % zone_rows) as usize * BLOCK).min(bytes.range.len() - at);
            let code = (!stripe.is_mirror()).then(|| stripe.code.clone());
            runs.push(Run { blocks: stripe.blocks().collect(), data: stripe.data, code, shard_bytes });
            at += stripe.data * shard_bytes;
        }
        Self { bytes, disks, runs }
    }

    /// Gives a hand for each disk, in their order.
    pub fn carry_out(self) -> Vec<Hand> {
        let Self { mut bytes, disks, runs } = self;
        if !bytes.bytes().as_ptr().addr().is_multiple_of(BLOCK) {
            bytes = Slice { range: 0..bytes.range.len(), buffer: Arc::new(bytes.bytes().into()) };
        }
        let (mut hands, mut start) = (vec![Hand::new(); disks.len()], bytes.range.start);
        for Run { blocks, data, code, shard_bytes } in runs {
            let mut shards = SmallVec::<[_; 8]>::new();
            for _ in 0..data {
                shards.push(Slice { buffer: bytes.buffer.clone(), range: start..start + shard_bytes });
                start += shard_bytes;
            }
            match code {
                Some(code) => shards.extend(parities(&code, &shards, blocks.len() - data)),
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

fn parities(code: &Code, data: &[Slice], count: usize) -> SmallVec<[Slice; 3]> {
    let inputs: SmallVec<[_; 8]> = data.iter().map(Slice::bytes).collect();
    let mut outs: SmallVec<[_; 3]> = (0..count).map(|_| Buffer::scratch(inputs[0].len())).collect();
    code.encode(&inputs, &mut outs.iter_mut().map(|out| &mut out[..]).collect::<SmallVec<[_; 3]>>());
    outs.into_iter().map(Slice::from).collect()
}
