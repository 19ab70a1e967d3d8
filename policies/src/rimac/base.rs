//! BASE, which RIMAC is measured against (section 6): the same caches and NVRAM, used conventionally.
//!
//! Data and parity share one LRU cache. Every disk goes to standby after a fixed idle time, and a request
//! for it wakes it.

use std::time::Duration;

use super::{DIRTY_MARK, parity_blocks};
use crate::baseline::conventional;
use crate::params::Reader;
use crate::replacement::Lru;
use crate::{
    Access, ArrayInfo, Context, DiskId, DiskSet, Event, LogPlace, Order, Policy, PolicyError, Purpose, Setup,
    Step, Way,
};

pub(crate) struct Base {
    disks: DiskSet,
    rests: Vec<(DiskId, Step)>,
    cache: Lru,
    parity_blocks: usize,
    dirty_mark: f64,
}

impl Base {
    pub fn new(array: &ArrayInfo, params: &Reader<'_>) -> Result<Self, PolicyError> {
        let (disks, parity_blocks) = (array.data_disks(), parity_blocks(array, params)?);
        let timeout = params.duration("timeout", Duration::from_secs(2))?;
        let rest = |disk| Some((disk, Step::new(timeout, array.model(disk).deepest()?)));
        Ok(Self {
            disks,
            rests: disks.iter().filter_map(rest).collect(),
            cache: Lru::new(array.cache_blocks.saturating_add(parity_blocks)),
            parity_blocks,
            dirty_mark: params.share("dirty_mark", DIRTY_MARK)?,
        })
    }
}

impl Policy for Base {
    fn name(&self) -> &str {
        "rimac-base"
    }

    fn setup(&self) -> Setup {
        Setup {
            log: LogPlace::Nvram,
            extra_cache_blocks: self.parity_blocks,
            compact_log: true,
            ..Setup::default()
        }
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        match event {
            Event::Started => {
                self.rests.iter().for_each(|&(disk, step)| cx.order(Order::Rest(disk, vec![step])));
                cx.destage(self.disks);
            }
            Event::Logged => {
                cx.order(Order::Commit(self.disks));
                let log = cx.log();
                if log.live_bytes as f64 >= self.dirty_mark * log.capacity_bytes as f64 {
                    cx.order(Order::WriteBack(self.disks));
                }
            }
            _ => {}
        }
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        self.cache.access(cx, access.block);
    }

    fn choose(&mut self, _: &mut Context<'_>, _: Purpose, ways: &[Way]) -> usize {
        conventional(ways)
    }
}
