//! What a conventional array does: `always-on`, `idle-b` and `timer`.
//!
//! They write through, cache with LRU, keep the log on the groups' own disks and use neither flash
//! nor NVRAM. A read goes to the block's own disk, or to an awake mirror, and wakes it if need be.

use std::time::Duration;

use crate::params::Reader;
use crate::replacement::Lru;
use crate::write_through::{BACKLOG_BYTES, WriteThrough};
use crate::{
    Access, ArrayInfo, Context, DiskId, DiskModel, DiskSet, Event, ModeId, Order, Policy, PolicyError,
    Purpose, Setup, Step, Way, WayKind,
};

pub(crate) struct Baseline {
    name: &'static str,
    disks: DiskSet,
    rests: Vec<(DiskId, Step)>,
    cache: Lru,
    writes: WriteThrough,
}

impl Baseline {
    pub fn always_on(array: &ArrayInfo) -> Self {
        Self::new("always-on", array, Duration::ZERO, |_| None)
    }

    /// Heads park after two minutes, as drives ship. A drive with no such mode stays up.
    pub fn idle_b(array: &ArrayInfo, params: &Reader<'_>) -> Result<Self, PolicyError> {
        let timeout = params.duration("timeout", Duration::from_secs(120))?;
        Ok(Self::new("idle-b", array, timeout, |model| model.mode_named("idle_b")))
    }

    pub fn timer(array: &ArrayInfo, params: &Reader<'_>) -> Result<Self, PolicyError> {
        let timeout = params.duration("timeout", Duration::from_secs(600))?;
        Ok(Self::new("timer", array, timeout, DiskModel::deepest))
    }

    fn new(
        name: &'static str,
        array: &ArrayInfo,
        timeout: Duration,
        mode: fn(&DiskModel) -> Option<ModeId>,
    ) -> Self {
        let disks = array.data_disks();
        let rests = disks
            .iter()
            .filter_map(|disk| Some((disk, Step::new(timeout, mode(array.model(disk))?))))
            .collect();
        Self { name, disks, rests, cache: Lru::new(array.cache_blocks), writes: WriteThrough::default() }
    }
}

/// The choice of an array that knows nothing of power: the fewest reads, then the shortest wait.
pub(crate) fn conventional(ways: &[Way]) -> usize {
    let cost = |way: &Way| {
        let roundabout = matches!(way.kind, WayKind::Reconstruct | WayKind::Replica);
        (roundabout, way.reads, way.asleep.len(), way.queue)
    };
    (0..ways.len()).min_by_key(|&index| cost(&ways[index])).unwrap_or(0)
}

impl Policy for Baseline {
    fn name(&self) -> &str {
        self.name
    }

    fn setup(&self) -> Setup {
        Setup { write_behind_bytes: Some(BACKLOG_BYTES), ..Setup::default() }
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        if *event == Event::Started {
            for &(disk, step) in &self.rests {
                cx.order(Order::Rest(disk, vec![step]));
            }
        }
        self.writes.observe(cx, event, self.disks);
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        self.cache.access(cx, access.block);
    }

    fn choose(&mut self, _: &mut Context<'_>, _: Purpose, ways: &[Way]) -> usize {
        conventional(ways)
    }
}
