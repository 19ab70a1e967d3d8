//! The only ways from a part to those that are built on it, and to the policy.

use std::ops::Range;

use spindown_policies::{Access, BlockId, DiskId, Event, Order, Purpose, Way};

use crate::format::Memory;

/// News that a part has for later ones. It is queued, and the top passes it on before another task runs.
#[derive(Debug)]
pub enum Notice {
    /// The array takes no more writes.
    Halted,
    /// The array goes on without this member.
    Dropped(DiskId),
    /// A wake has ended.
    Awake,
    /// This disk is awake, and should be given a stamp.
    StampWanted(DiskId),
    /// The home of this block is damaged or stale, and should be written afresh.
    Rewrite(BlockId),
    /// A shard of the log was not what it should be.
    LogSuspect,
    /// This disk has images that are ordered home, and no task to take them there.
    WriteBack(DiskId),
    /// Ordered work has moved on, so some of the log may be free.
    Progress,
    /// For the policy, at once.
    Told(Event),
    /// For the policy: a block has been used.
    Accessed(Access),
    /// The same for each block in this range of the volume.
    Written(Range<u64>),
    /// The policy has given this order while it was being asked something.
    Ordered(Order),
}

/// What holds the parts together.
pub trait Top {
    fn pass_on_notices(&self);
    /// What the policy has learned, unless that is nothing.
    fn policy_memory(&self) -> Option<Memory>;
    /// Asks the policy, which only looks at the core. There is at least one way. The answer may be any number.
    fn choose(&self, purpose: Purpose, ways: &[Way]) -> usize;
}
