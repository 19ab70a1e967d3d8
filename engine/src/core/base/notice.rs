//! The only way from a part to those that are built on it, and to the policy.

use std::ops::Range;

use spindown_policies::{Access, AccessKind, BlockId, DiskId, Event, Purpose, Way};

use crate::format::Memory;

/// News that a part has for later ones. It does not know who acts on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
}

/// What holds the parts together. [`Base`](super::Base) says what each call means.
pub trait Top {
    fn notice(&self, notice: Notice);
    fn tell(&self, event: &Event);
    fn post(&self, event: Event);
    fn policy_memory(&self) -> Option<Memory>;
    fn report_access(&self, access: Access);
    fn report_accesses(&self, range: Range<u64>, kind: AccessKind);
    /// There is at least one way. The answer may be any number.
    fn choose(&self, purpose: Purpose, ways: &[Way]) -> usize;
}
