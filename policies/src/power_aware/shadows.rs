//! Caches of several sizes that hold no data, and show at which of them a block would have been found.
//!
//! LRU's sizes can all be read from one stack. ARC, MQ and LIRS adapt to their size, so a larger cache
//! does not always hold what a smaller one does, and each size must be tried.

use std::time::Duration;

use super::{Base, Outcome, Plain, Replacement};
use crate::{Access, AccessKind, BlockId};

/// In ascending size.
pub(super) struct Shadows(Vec<Plain>);

impl Shadows {
    /// Each is about half as large again as the one before, from one unit to all of them.
    pub fn new(base: Base, units: usize, unit_blocks: usize) -> Self {
        let next = |&size: &usize| (size < units).then(|| (size + size.div_ceil(2)).min(units));
        let shadow = |size| Plain { capacity: size * unit_blocks, blocks: base.empty() };
        Self(std::iter::successors(Some(1), next).map(shadow).collect())
    }

    /// Uses `block` in each. Returns how many other blocks the smallest one that held it has room for.
    pub fn touch(&mut self, block: BlockId) -> Option<usize> {
        let mut depth = None;
        for shadow in self.0.iter_mut().rev() {
            if shadow.access(Duration::ZERO, Access::new(block, AccessKind::Read)) == Outcome::Hit {
                depth = Some(shadow.capacity - 1);
            }
        }
        depth
    }
}
