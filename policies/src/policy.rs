//! The trait that a policy implements, and what the engine tells it.

use std::ops::Range;
use std::time::Duration;

use crate::{BlockId, Context, DiskId, DiskSet, ModeId};

/// The most that is kept of [`Policy::memory`].
pub const MEMORY_BYTES: usize = 3552;

/// A set of decisions about an array. It is built for one [`ArrayInfo`](crate::ArrayInfo) and lives
/// until the array is closed.
pub trait Policy: Send {
    /// Its name in reports.
    fn name(&self) -> &str;

    /// What it needs of the engine. Asked once, before any other call.
    fn setup(&self) -> Setup {
        Setup::default()
    }

    /// Something happened.
    fn observe(&mut self, cx: &mut Context<'_>, event: &Event);

    /// A block is used. This is where a policy orders blocks into and out of the RAM cache; one that
    /// never does has no cache. Reads and writes are reported on arrival, in order.
    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        let _ = (cx, access);
    }

    /// Picks one of `ways` by its position. There is at least one, and all are correct. The engine
    /// may ask again about the same work, such as after a wake or a failed read.
    ///
    /// Unless [`Setup::weigh_every_read`] is set, it is not asked about a block whose own disk is
    /// awake, is not spared and has no mirror.
    fn choose(&mut self, cx: &mut Context<'_>, purpose: Purpose, ways: &[Way]) -> usize {
        let _ = (cx, purpose);
        Way::cheapest(ways)
    }

    /// What it has learned, in at most [`MEMORY_BYTES`]. The engine keeps that on disks that are awake anyway.
    fn memory(&self) -> Vec<u8> {
        Vec::new()
    }

    /// Takes the last [`Policy::memory`] that was kept for a policy of this name, before [`Event::Started`].
    /// The array may have grown since.
    fn recall(&mut self, memory: &[u8]) {
        let _ = memory;
    }

    /// Its own counters, for reports.
    fn counters(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }

    /// Its counters at the time `now`. Implement this instead if some of them count time.
    fn counters_at(&self, now: Duration) -> Vec<(&'static str, u64)> {
        let _ = now;
        self.counters()
    }
}

/// Where the log lives. Whatever is asked, the engine keeps enough copies, and falls back to
/// [`LogPlace::Disks`] when the devices for it are gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogPlace {
    /// Mirrored on a group's own disks, awake ones first.
    #[default]
    Disks,
    /// In NVRAM.
    Nvram,
    /// Mirrored on flash. Where there are too few flash devices, awake disks hold the other copies.
    Flash,
    /// Reed-Solomon coded across these disks. If the array has NVRAM, records gather there in
    /// clusters first.
    Coded(DiskSet),
    /// One copy, on an awake disk, so that the loss of that disk loses writes. It is there to be
    /// compared with: only a simulated array accepts it.
    Unprotected,
}

/// The order in which pending writes are committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DestageOrder {
    /// By address, in sweeps across the disks.
    #[default]
    Address,
    /// Minimum correlation: next comes the stripe that needs the fewest clusters of the log that
    /// are not yet in memory.
    FewestClusters {
        /// The most bytes of clusters to hold.
        memory_bytes: u64,
    },
}

/// What a policy needs of the engine for as long as it runs.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Setup {
    /// Where the log lives.
    pub log: LogPlace,
    /// Copy to flash what is read from disks, prefetched or committed, and serve reads from there.
    pub flash_cache: bool,
    /// Blocks that the RAM cache holds beyond [`ArrayInfo::cache_blocks`](crate::ArrayInfo::cache_blocks).
    pub extra_cache_blocks: usize,
    /// Hold new writes, and destage, while more than this many bytes have yet to go home.
    pub write_behind_bytes: Option<u64>,
    /// While the log waits for a wake or a long destage, slow writes so that its room lasts. None is
    /// held for more than half a second, or 0.8 s if the log is on flash or NVRAM alone.
    pub pace_writes: bool,
    /// When the log fills with mostly dead records, copy the live ones forward and wake no disk.
    pub compact_log: bool,
    /// When the log fills, move the blocks of spared disks to their gear replicas, and wake none of them.
    pub offload_when_full: bool,
    /// Offer every way for every block that is not in memory.
    pub weigh_every_read: bool,
    /// Ask about [`Purpose::Stream`]. Otherwise a stream goes straight home if its disks are awake and not spared.
    pub weigh_streams: bool,
    /// When a stale block is read while its own disk is awake and not spared, write it home.
    pub propagate_on_demand: bool,
    /// The order of destage.
    pub destage_order: DestageOrder,
    /// The size of the log's clusters: what gathers in NVRAM before it is coded onto disks, up to a
    /// quarter of the NVRAM, and what [`DestageOrder::FewestClusters`] reads at once.
    pub cluster_bytes: Option<u64>,
}

/// Why a block is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AccessKind {
    /// A request reads it.
    Read,
    /// A request writes it. A write that skips the log is not reported.
    Write,
    /// It is parity that a commit updates or a reconstruction reads.
    Parity,
}

/// One use of a block.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Access {
    /// The block.
    pub block: BlockId,
    /// Why it is used.
    pub kind: AccessKind,
}

impl Access {
    /// A use of `block`.
    pub fn new(block: BlockId, kind: AccessKind) -> Self {
        Self { block, kind }
    }
}

/// What the engine wants blocks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// A request waits for the block.
    Read,
    /// The block is read for a commit, a gear shift or a repair.
    Maintenance,
    /// The block is read for [`Order::Prefetch`](crate::Order::Prefetch).
    Prefetch,
    /// A stripe's parity is to be updated.
    Parity,
    /// A large write could go straight home, or wait in the log.
    Stream,
}

/// The kinds of [`Way`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WayKind {
    /// Read the block from its own disk, or write a stream with no need to read anything.
    #[default]
    Home,
    /// Read a mirror of it.
    Mirror,
    /// Read its replica in a lower gear.
    Replica,
    /// Compute it from the rest of its stripe.
    Reconstruct,
    /// Update parity from the old parity and the old contents of the written blocks.
    DirectUpdate,
    /// Compute parity afresh from the written blocks and the others.
    ComplementaryUpdate,
    /// Leave a stream to wait in the log, like any other write.
    Log,
}

/// One correct way to get a block, to update parity or to write a stream.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Way {
    /// What it does.
    pub kind: WayKind,
    /// The group disks that it reads, and for a stream those that it writes too.
    pub disks: DiskSet,
    /// Those of them that are not awake.
    pub asleep: DiskSet,
    /// Those of them that are spared.
    pub spared: DiskSet,
    /// The longest that a wake of one of them may take, by the model of its mode.
    pub wait: Duration,
    /// The blocks that it reads from them. At 0, memory and the log hold all it needs. [`WayKind::Log`] has the
    /// greatest number, since it only puts the work off.
    pub reads: u32,
    /// The operations queued on the busiest of them.
    pub queue: u32,
    /// It would take turns, on the same disks, with a stream that another way leaves them free for.
    pub contends: bool,
}

impl Way {
    /// The position of the way that disturbs the fewest sleeping disks, then reads the least, then
    /// waits the least.
    pub fn cheapest(ways: &[Way]) -> usize {
        let cost = |way: &Way| (way.asleep.len(), way.spared.len(), way.contends, way.reads, way.queue);
        (0..ways.len()).min_by_key(|&index| cost(&ways[index])).unwrap_or(0)
    }
}

/// Why a disk was woken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum WakeCause {
    /// A read needed it, or the policy woke it for a read that missed.
    Read,
    /// A write needed it, for the log or for a stream.
    Write,
    /// The policy ordered a destage.
    Destage,
    /// The log was nearly full.
    LogFull,
    /// The policy ordered a prefetch.
    Prefetch,
    /// The policy ordered the wake itself.
    Policy,
    /// A rebuild, a scrub or a repair needed it.
    Repair,
    /// The superblocks had to change.
    Membership,
    /// The user asked for it, or for a drain.
    Operator,
    /// Something outside the engine woke it.
    Foreign,
}

impl WakeCause {
    /// Every cause.
    pub const ALL: &[Self] = &[
        Self::Read,
        Self::Write,
        Self::Destage,
        Self::LogFull,
        Self::Prefetch,
        Self::Policy,
        Self::Repair,
        Self::Membership,
        Self::Operator,
        Self::Foreign,
    ];

    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Destage => "destage",
            Self::LogFull => "log_full",
            Self::Prefetch => "prefetch",
            Self::Policy => "policy",
            Self::Repair => "repair",
            Self::Membership => "membership",
            Self::Operator => "operator",
            Self::Foreign => "foreign",
        }
    }
}

/// Something that happened in the engine.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// The array is open and its disks spin. The log may hold writes from before.
    Started,
    /// A read of these bytes of the volume arrived.
    Read(Range<u64>),
    /// The read that arrives next is of a filesystem's metadata, which the flash cache keeps.
    Metadata,
    /// A write of these bytes of the volume arrived.
    Write(Range<u64>),
    /// A read of these bytes is in neither RAM, the log nor flash. The set holds their own disks.
    Missed(Range<u64>, DiskSet),
    /// The log took something that has yet to go home.
    Logged,
    /// A read or a write was answered, this long after it arrived.
    Answered(Duration),
    /// The request that is answered next was stalled by a wake.
    Stalled,
    /// That request began a new wait: none was stalled when it arrived.
    Waited,
    /// The user has asked for these bytes of the volume to be copied to flash.
    Warming(Range<u64>),
    /// A disk began to wake.
    Waking(DiskId, WakeCause),
    /// A disk finished waking.
    Woke(DiskId),
    /// A disk reached a mode.
    Slept(DiskId, ModeId),
    /// [`View::destaging`](crate::View::destaging) became false.
    Destaged,
    /// Nothing is left to prefetch.
    Prefetched,
    /// [`View::unhealthy`](crate::View::unhealthy) changed.
    HealthChanged,
    /// The user asks for the deepest state that the policy allows. After this call the engine takes
    /// every disk to the last rung of its ladder without waiting.
    SleepRequested,
    /// The time of [`Order::Timer`](crate::Order::Timer) has come.
    Timer,
}
