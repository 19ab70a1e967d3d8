//! An SSD as a RAID's energy cache: reads are copied to the SSD, writes go to the SSD and to one awake
//! disk, and the disks sleep on an idle timer.
//!
//! The paper's conclusion asks for two more things, and both are here. A miss prefetches the extent
//! around it, and a far larger one if it had to wake a disk. Once a wake has brought up a whole set,
//! its logged writes go home. `design = "measured"` leaves both out, as the paper's prototype did.

use std::ops::Range;

use crate::array::extent_at;
use crate::dpm::Dpm;
use crate::params::Reader;
use crate::replacement::Lru;
use crate::{
    Access, ArrayInfo, Context, DiskId, DiskSet, Event, ExtentInfo, LogPlace, Order, Policy, PolicyError,
    Purpose, Role, Setup, Step, Way, units,
};

/// A disk with more than this many operations waiting has no time to prefetch.
const BUSY_QUEUE: usize = 2;
/// One prefetch takes at most this part of the flash cache.
const MOST_OF_FLASH: u64 = 16;

pub(crate) struct SsdCache {
    array: ArrayInfo,
    extents: Vec<ExtentInfo>,
    rests: Vec<(DiskId, Step)>,
    cache: Lru,
    prefetch_bytes: u64,
    wake_prefetch_bytes: u64,
    piggybacks_destage: bool,
    full_mark: f64,
    /// The extent that was last asked for.
    prefetched: Range<u64>,
    prefetches: u64,
    piggybacks: u64,
    full_destages: u64,
}

impl SsdCache {
    pub fn new(array: &ArrayInfo, params: &Reader<'_>) -> Result<Self, PolicyError> {
        params.require(!array.with_role(Role::Flash).is_empty(), "a [flash] device")?;
        let timeout = params.get("timeout", None, |text| units::parse_duration(text).map(Some))?;
        let rest = |disk| {
            let step = Dpm::new(array.model(disk)).break_even()?;
            Some((disk, Step::new(timeout.unwrap_or(step.idle), step.mode)))
        };
        let most = array.flash_cache_bytes / MOST_OF_FLASH;
        let is_proposed = params.choice("design", &[("proposed", true), ("measured", false)])?;
        let if_proposed = |bytes| if is_proposed { bytes } else { 0 };
        Ok(Self {
            array: array.clone(),
            extents: array.extents.clone(),
            rests: array.data_disks().iter().filter_map(rest).collect(),
            cache: Lru::new(array.cache_blocks),
            prefetch_bytes: params.bytes("prefetch", if_proposed(4 << 20))?.min(most),
            wake_prefetch_bytes: params.bytes("wake_prefetch", if_proposed(256 << 20))?.min(most),
            piggybacks_destage: params.flag("piggyback", is_proposed)?,
            full_mark: params.share("full_mark", 0.75)?,
            prefetched: 0..0,
            prefetches: 0,
            piggybacks: 0,
            full_destages: 0,
        })
    }

    /// Spares all but the disks that the log needs beside the flash, so that its copies stay on those.
    fn spare(&self, cx: &mut Context<'_>) {
        let flash = (self.array.with_role(Role::Flash) - cx.unhealthy()).len();
        let set = self.array.sets.iter().rev().max_by_key(|set| set.redundancy);
        let log_disks = set.into_iter().flat_map(|set| {
            (set.disks - cx.unhealthy()).iter().take((set.redundancy + 1).saturating_sub(flash))
        });
        let log_disks = log_disks.collect();
        cx.order(Order::Spare(self.array.data_disks() - log_disks));
    }

    fn prefetch(&mut self, cx: &mut Context<'_>, missed: &Range<u64>, disks: DiskSet) {
        let Some(ExtentInfo { volume, .. }) = extent_at(&self.extents, missed.start) else { return };
        let wakes = !(disks - cx.awake()).is_empty();
        let is_busy = disks.iter().any(|disk| cx.disk(disk).queue > BUSY_QUEUE);
        let (extent, backlog) = match wakes {
            true => (self.wake_prefetch_bytes, 4 * self.wake_prefetch_bytes),
            false if is_busy => return,
            false => (self.prefetch_bytes, 0),
        };
        if extent == 0 || cx.prefetch_backlog_bytes() > backlog {
            return;
        }
        let start = missed.start - (missed.start - volume.start) % extent;
        let range = start..(start + extent).min(volume.end);
        let is_coming = self.prefetched.start <= range.start && range.end <= self.prefetched.end;
        if !is_coming || cx.prefetch_backlog_bytes() == 0 {
            self.prefetches += 1;
            self.prefetched = range.clone();
            cx.order(Order::Prefetch(range));
        }
    }

    fn piggyback(&mut self, cx: &mut Context<'_>, woken: DiskId) {
        let Some(set) = self.array.set_of(woken).map(|set| set.disks) else { return };
        let has_writes = set.iter().any(|disk| cx.disk(disk).pending + cx.disk(disk).committed > 0);
        if has_writes && (set - cx.awake() - cx.unhealthy()).is_empty() {
            self.piggybacks += u64::from(!cx.destaging());
            cx.destage(set);
        }
    }
}

impl Policy for SsdCache {
    fn name(&self) -> &str {
        "ssd-cache"
    }

    fn setup(&self) -> Setup {
        Setup { log: LogPlace::Flash, flash_cache: true, ..Setup::default() }
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        match event {
            Event::Started => {
                self.rests.iter().for_each(|&(disk, step)| cx.order(Order::Rest(disk, vec![step])));
                self.spare(cx);
            }
            Event::HealthChanged => self.spare(cx),
            Event::Missed(range, disks) => self.prefetch(cx, range, *disks),
            Event::Woke(disk) if self.piggybacks_destage => self.piggyback(cx, *disk),
            Event::Logged if !cx.destaging() && cx.log().fill >= self.full_mark => {
                self.full_destages += 1;
                cx.destage(self.array.data_disks());
            }
            Event::SleepRequested => cx.order(Order::CancelPrefetch),
            _ => {}
        }
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        self.cache.access(cx, access.block);
    }

    /// Sparing only steers the log here: a spared disk that is awake is as good as any.
    fn choose(&mut self, _: &mut Context<'_>, _: Purpose, ways: &[Way]) -> usize {
        (0..ways.len())
            .min_by_key(|&index| (ways[index].asleep.len(), ways[index].reads, ways[index].queue))
            .unwrap_or(0)
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![
            ("prefetches", self.prefetches),
            ("piggybacked_destages", self.piggybacks),
            ("destages_when_full", self.full_destages),
        ]
    }
}
