//! What a policy can see of the engine, and what it can tell it to do.

use std::ops::{Deref, Range};
use std::time::Duration;

use crate::{BlockId, DiskId, DiskSet, Joules, ModeId};

/// Where a disk is in its power cycle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Power {
    /// It serves I/O.
    #[default]
    Awake,
    /// It is on its way into a mode.
    Entering(ModeId),
    /// It rests in a mode.
    Asleep(ModeId),
    /// It is on its way out of a mode.
    Waking(ModeId),
}

/// One member at this moment.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct DiskView {
    /// Its power state.
    pub power: Power,
    /// Operations in flight or waiting for it.
    pub queue: usize,
    /// The time it has spent serving operations.
    pub busy: Duration,
    /// The operations it has served.
    pub operations: u64,
    /// When it last finished an operation or a wake.
    pub idle_since: Duration,
    /// Logged ranges of its data that parity does not cover yet. A range lies within one block.
    pub pending: u64,
    /// Its blocks, data or parity, that are committed in the log and stale at home.
    pub committed: u64,
    /// Its blocks that are current only in a gear's replica.
    pub stale_home: u64,
    /// Its blocks whose replica is out of date.
    pub stale_replica: u64,
    /// The spin-ups that its budget still allows. At 0 it will not enter standby.
    pub spin_ups_left: u32,
    /// The head unloads that its budget still allows. At 0 it will not rest at all.
    pub unloads_left: u32,
    /// Its spin-ups since it joined the array, across restarts.
    pub spin_ups: u64,
}

/// The log at this moment.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LogView {
    /// The share of its room that is taken, from 0 to 1. From [`LogView::FORCED_FILL`] on, the
    /// engine makes room by itself and wakes the disks that takes.
    pub fill: f64,
    /// The bytes in it that have yet to go home.
    pub live_bytes: u64,
    /// The bytes that it can hold.
    pub capacity_bytes: u64,
    /// The log also lists the blocks that are current only in a gear's replica. This is the share of
    /// that list which is taken. Past 1 the engine wakes their disks and writes them home.
    pub stale_fill: f64,
}

impl LogView {
    /// The fill at which the engine stops waiting for the policy.
    pub const FORCED_FILL: f64 = 0.85;
}

/// The engine's state. The engine implements it; methods may be added in any release.
pub trait View {
    /// The time since the array was opened.
    fn now(&self) -> Duration;
    /// The local time since 1970. A simulated array is created at midnight.
    fn local_time(&self) -> Duration;
    /// One member.
    fn disk(&self, disk: DiskId) -> DiskView;
    /// The members that serve I/O without a wake.
    fn awake(&self) -> DiskSet;
    /// The members that have failed or are being rebuilt.
    fn unhealthy(&self) -> DiskSet;
    /// The log.
    fn log(&self) -> LogView;
    /// Whether an order to commit, write back, offload, propagate, refresh or rotate is unfinished.
    fn destaging(&self) -> bool;
    /// The bytes that [`Order::Prefetch`] has yet to look at.
    fn prefetch_backlog_bytes(&self) -> u64;
    /// Whether the flash cache holds, or is fetching, the block at this offset of the volume.
    fn in_flash(&self, offset: u64) -> bool;
    /// The disks of a group that are awake in `gear`, counted from 0 for the lowest.
    fn gear_disks(&self, group: usize, gear: usize) -> DiskSet;
    /// The energy that a member has used since the array was opened, by its model.
    fn joules(&self, disk: DiskId) -> Joules;
}

/// One rung of an [`Order::Rest`] ladder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// How long the disk must have been idle.
    pub idle: Duration,
    /// The mode that it then enters.
    pub mode: ModeId,
}

impl Step {
    /// Enter `mode` once idle for `idle`.
    pub fn new(idle: Duration, mode: ModeId) -> Self {
        Self { idle, mode }
    }
}

/// Something for the engine to do. An order that makes no sense for the array is ignored.
///
/// A write goes through three states. It is *pending* once logged: parity still covers the old
/// contents. It is *committed* once its new parity is logged too. Then each of its blocks is
/// *written back* to its home.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Order {
    /// Give the block a place in the RAM cache. It is filled when the engine next has its bytes.
    /// The order is ignored while the cache is full, so evict first.
    Keep(BlockId),
    /// Take the block out of the RAM cache.
    Evict(BlockId),
    /// From now on, whenever the disk is idle, take it to the deepest rung that is due and that its
    /// budget allows. An empty ladder leaves it as it is, and awake after its next wake.
    Rest(DiskId, Vec<Step>),
    /// Wake these disks now. In answer to [`Event::Missed`](crate::Event::Missed) the wakes are
    /// recorded as the read's, and otherwise as the policy's.
    Wake(DiskSet),
    /// From now on, exactly these disks are meant to sleep. The log, streams and the default choice
    /// of ways avoid them even while they are awake.
    Spare(DiskSet),
    /// Commit the writes now pending for these disks. It wakes what the chosen ways read.
    Commit(DiskSet),
    /// Write these disks' committed blocks home, until they have none and no commit is under way.
    /// It wakes those that have any, and ends an earlier [`Order::Offload`] for them.
    WriteBack(DiskSet),
    /// Commit one block's pending writes, and write back the disks of its stripe.
    Destage(BlockId),
    /// Move these disks' committed blocks to their gear replicas, until they have none and no
    /// commit is under way. Their homes become stale.
    Offload(DiskSet),
    /// Commit these disks' stale blocks from the replicas, and write them back.
    Propagate(DiskSet),
    /// Bring the replicas of these disks up to date, as a downshift needs.
    Refresh(DiskSet),
    /// Cancel the unfinished orders to commit, write back, offload, propagate and refresh these disks.
    Hold(DiskSet),
    /// Move each disk of this group one gear position on. It wakes the group and leaves every
    /// replica stale.
    RotateGears(usize),
    /// Copy these bytes of the volume into the flash cache, after those asked for before.
    Prefetch(Range<u64>),
    /// Forget what is still to be prefetched.
    CancelPrefetch,
    /// Send [`Event::Timer`](crate::Event::Timer) at this time. It replaces the timer set before.
    Timer(Duration),
}

/// A policy's hold on the engine during one call. Orders take effect, in turn, after the call.
pub struct Context<'a> {
    view: &'a dyn View,
    orders: &'a mut Vec<Order>,
}

impl<'a> Context<'a> {
    /// A context that reads `view` and appends to `orders`.
    pub fn new(view: &'a dyn View, orders: &'a mut Vec<Order>) -> Self {
        Self { view, orders }
    }

    /// Gives an order.
    pub fn order(&mut self, order: Order) {
        self.orders.push(order);
    }

    /// Commits and writes back everything now logged for `disks`.
    pub fn destage(&mut self, disks: DiskSet) {
        self.order(Order::Commit(disks));
        self.order(Order::WriteBack(disks));
    }
}

impl<'a> Deref for Context<'a> {
    type Target = dyn View + 'a;

    fn deref(&self) -> &Self::Target {
        self.view
    }
}
