//! The arithmetic of a commit. It holds nothing of the core, so the driver can do it outside the lock.

use smallvec::SmallVec;

use crate::coding::Code;
use crate::core::base::{Block, Frame};
use crate::core::read::Lost;

pub(super) type Parities = SmallVec<[Block; 3]>;

pub(super) struct Batch {
    /// One for each change.
    pub news: Vec<Result<New, Lost>>,
    /// `None` if something that the parities depend on is lost.
    pub stripes: Vec<Option<Terms>>,
}

impl Batch {
    pub fn work_out(self) -> (Vec<Result<New, Lost>>, Vec<Option<Parities>>) {
        let sums = self.stripes.into_iter().map(|terms| terms.map(Terms::sum)).collect();
        (self.news.into_iter().map(|new| new.map(New::checked)).collect(), sums)
    }
}

/// The new bytes of a data block.
pub(super) struct New {
    pub bytes: Block,
    /// Where they may lie whole in the data lane, and their digest there.
    pub origin: Option<(u64, u32)>,
}

impl New {
    /// The same in memory of its own, and with its origin only if that has these bytes.
    fn checked(self) -> Self {
        let origin = self.origin.filter(|origin| origin.1 == self.bytes.digest());
        Self { bytes: self.bytes.detached(), origin }
    }
}

/// What the parities of one stripe are the sum of.
pub(super) struct Terms {
    pub code: Code,
    /// The shards that are data, and the parities that are wanted.
    pub data: usize,
    pub parities: usize,
    /// Each with its shard. For a direct update they include the old parities.
    pub blocks: SmallVec<[(usize, Block); 4]>,
}

impl Terms {
    pub fn sum(self) -> Parities {
        let Self { code, data, parities, blocks } = self;
        if blocks.is_empty() {
            return SmallVec::from_elem(Block::Zero, parities);
        }
        let old = |shard| blocks.iter().find(|term| term.0 == shard).map_or(&Block::Zero, |term| &term.1);
        let mut sums: SmallVec<[_; 3]> =
            (data..data + parities).map(|shard| Frame::copy_of(old(shard))).collect();
        let mut outs: SmallVec<[_; 3]> = sums.iter_mut().map(Frame::bytes_mut).collect();
        for (shard, bytes) in blocks.iter().filter(|term| term.0 < data) {
            code.update(*shard, bytes, &mut outs);
        }
        drop(outs);
        sums.into_iter().map(Block::Owned).collect()
    }
}
