//! The four write policies of section 7.
//!
//! The paper's write-back keeps dirty blocks in volatile memory. Ours are in the log, so all four are
//! equally durable. Its disks stand alone; ours flush by redundancy set, since a write needs its parity.

use rustc_hash::FxHashSet;

use super::Outcome;
use super::offline::Line;
use crate::params::Reader;
use crate::write_through::{BACKLOG_BYTES, WriteThrough};
use crate::{
    Access, AccessKind, ArrayInfo, BLOCK_BYTES, BlockId, Context, DiskId, DiskSet, Event, FutureAccess,
    LogPlace, Mechanics, Order, PolicyError, Role, Setup,
};

/// The part of the log that WTDU divides into regions. The rest is for record headers and destage.
const REGIONS_SHARE: f64 = 0.6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// WT: every write goes home promptly.
    Through,
    /// WB: a dirty block goes home when it is evicted.
    Back,
    /// WBEU: and all of a disk's dirty blocks go home whenever it becomes active.
    Eager,
    /// WTDU: write through to an active disk, and to the log until an inactive one becomes active.
    Deferred,
}

impl Kind {
    /// WTDU if the array has a log device that does not spin, so that writes wake no disk. Otherwise WT.
    pub fn quietest(array: &ArrayInfo) -> Self {
        let is_solid = |disk| matches!(array.model(disk).mechanics, Mechanics::Solid { .. });
        let has_log = array.nvram_bytes > 0 || array.with_role(Role::Flash).iter().any(is_solid);
        if has_log { Self::Deferred } else { Self::Through }
    }
}

pub(super) struct Writes {
    kind: Kind,
    log: LogPlace,
    disks: DiskSet,
    /// The redundancy set of each disk.
    sets: Vec<DiskSet>,
    /// Each disk's blocks that were written in the cache and have not been sent home.
    dirty: Vec<FxHashSet<BlockId>>,
    /// The share of the log at which one disk's writes wake it.
    threshold: f64,
    /// Write-back has nowhere to keep a dirty block, and so writes through.
    is_uncached: bool,
    evictions: u64,
    flushes_on_wake: u64,
    forced_flushes: u64,
}

impl Writes {
    /// The write policy that the parameter `writes` names.
    pub fn chosen(array: &ArrayInfo, params: &Reader<'_>, default: Kind) -> Result<Self, PolicyError> {
        let kinds = [
            ("default", default),
            ("wt", Kind::Through),
            ("wb", Kind::Back),
            ("wbeu", Kind::Eager),
            ("wtdu", Kind::Deferred),
        ];
        Self::new(array, params, params.choice("writes", &kinds)?)
    }

    pub fn new(array: &ArrayInfo, params: &Reader<'_>, kind: Kind) -> Result<Self, PolicyError> {
        let threshold = match kind {
            Kind::Through => return Ok(Self::through(array)),
            Kind::Back => f64::INFINITY,
            Kind::Eager => params.share("threshold", 0.25)?,
            Kind::Deferred => params.share("region", REGIONS_SHARE / array.data_disks().len() as f64)?,
        };
        Ok(Self { kind, threshold, log: Self::log_place(array, params)?, ..Self::through(array) })
    }

    fn through(array: &ArrayInfo) -> Self {
        let disks = array.data_disks();
        let set = |disk| array.set_of(disk).map_or(DiskSet::only(disk), |set| set.disks);
        Self {
            kind: Kind::Through,
            log: LogPlace::Disks,
            disks,
            sets: disks.iter().map(set).collect(),
            dirty: vec![FxHashSet::default(); disks.len()],
            threshold: f64::INFINITY,
            is_uncached: array.cache_blocks == 0,
            evictions: 0,
            flushes_on_wake: 0,
            forced_flushes: 0,
        }
    }

    fn log_place(array: &ArrayInfo, params: &Reader<'_>) -> Result<LogPlace, PolicyError> {
        let has = |role| !array.with_role(role).is_empty();
        let best = if has(Role::Nvram) { LogPlace::Nvram } else { LogPlace::Flash };
        let places = [
            ("best", best),
            ("nvram", LogPlace::Nvram),
            ("flash", LogPlace::Flash),
            ("disks", LogPlace::Disks),
        ];
        let log = params.choice("log", &places)?;
        params.require(log != LogPlace::Nvram || has(Role::Nvram), "an [nvram] for its log")?;
        let need = "an [nvram] or a [flash] device for its log, or else `log = \"disks\"`";
        params.require(log != LogPlace::Flash || has(Role::Flash), need)?;
        Ok(log)
    }

    /// The accesses that will need a disk, if the cache does as `lines` say. A flush that a full log
    /// forces is not foreseen.
    pub fn foresee(&self, lines: &[Line]) -> Vec<FutureAccess> {
        let (mut needs, mut dirty) = (Vec::new(), self.dirty.clone());
        for &(next, outcome) in lines {
            let Access { block, kind } = next.access;
            if let Outcome::Miss(Some(victim)) = outcome
                && dirty[victim.disk().index()].remove(&victim)
            {
                for disk in self.sets[victim.disk().index()] {
                    needs.push(FutureAccess::new(
                        next.time,
                        Access::new(BlockId::new(disk, 0), AccessKind::Read),
                    ));
                    if self.kind == Kind::Eager {
                        dirty[disk.index()].clear();
                    }
                }
            }
            if kind == AccessKind::Read && outcome != Outcome::Hit {
                needs.push(next);
                if self.kind == Kind::Eager && self.sets[block.disk().index()].len() == 1 {
                    dirty[block.disk().index()].clear();
                }
            } else if kind != AccessKind::Read && self.writes_through() {
                needs.push(next);
            } else if kind == AccessKind::Write && self.kind != Kind::Deferred && outcome != Outcome::Bypass {
                dirty[block.disk().index()].insert(block);
            }
        }
        needs
    }

    pub fn writes_through(&self) -> bool {
        self.kind == Kind::Through || self.kind == Kind::Back && self.is_uncached
    }

    /// Whether a write goes straight home if its disk is awake, and only then.
    pub fn defers(&self) -> bool {
        self.kind == Kind::Deferred
    }

    pub fn setup(&self) -> Setup {
        let is_through = self.kind == Kind::Through;
        let write_behind_bytes = is_through.then_some(BACKLOG_BYTES);
        Setup { log: self.log, write_behind_bytes, compact_log: !is_through, ..Setup::default() }
    }

    pub fn observe(&mut self, cx: &mut Context<'_>, event: &Event, gather: &mut WriteThrough) {
        let writes_through = self.writes_through();
        let is_due = (writes_through || self.kind == Kind::Deferred) && gather.is_due(cx, event);
        match (self.kind, event) {
            // The cache knows nothing of what an earlier opening left in the log.
            (_, Event::Started) => cx.destage(self.disks),
            _ if is_due && writes_through => cx.destage(self.disks),
            _ if is_due => {
                let active = self.disks.iter().filter(|&disk| self.is_active(cx, disk)).collect();
                cx.destage(active);
            }
            (Kind::Eager | Kind::Deferred, &Event::Woke(disk)) if self.disks.contains(disk) => {
                let has_writes = self.sets[disk.index()].iter().any(|disk| cx.disk(disk).pending > 0);
                if has_writes && self.is_active(cx, disk) {
                    self.flushes_on_wake += 1;
                    self.flush(cx, disk);
                }
            }
            _ => {}
        }
    }

    pub fn access(&mut self, cx: &mut Context<'_>, Access { block, kind }: Access, outcome: Outcome) {
        if self.kind == Kind::Through {
            return;
        }
        if let Outcome::Miss(Some(victim)) = outcome
            && self.dirty[victim.disk().index()].remove(&victim)
        {
            self.evictions += 1;
            match self.kind {
                Kind::Eager => self.flush(cx, victim.disk()),
                _ => cx.order(Order::Destage(victim)),
            }
        }
        if kind != AccessKind::Write {
            return;
        }
        let disk = block.disk();
        if self.kind != Kind::Deferred && outcome != Outcome::Bypass {
            self.dirty[disk.index()].insert(block);
        }
        let logged_bytes = (cx.disk(disk).pending * BLOCK_BYTES) as f64;
        if logged_bytes > self.threshold * cx.log().capacity_bytes as f64 {
            self.forced_flushes += u64::from(!cx.destaging());
            self.flush(cx, disk);
        }
    }

    fn is_active(&self, cx: &Context<'_>, disk: DiskId) -> bool {
        (self.sets[disk.index()] - cx.unhealthy() - cx.awake()).is_empty()
    }

    /// Sends home all that is logged for the set of `disk`.
    fn flush(&mut self, cx: &mut Context<'_>, disk: DiskId) {
        let set = self.sets[disk.index()];
        set.iter().for_each(|disk| self.dirty[disk.index()].clear());

        cx.destage(set);
    }

    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        let evictions = ("dirty_evictions", self.evictions);
        let flushes = [("flushes_on_wake", self.flushes_on_wake), ("forced_flushes", self.forced_flushes)];
        match self.kind {
            Kind::Through => Vec::new(),
            Kind::Back => vec![evictions],
            Kind::Eager => [evictions].into_iter().chain(flushes).collect(),
            Kind::Deferred => flushes.to_vec(),
        }
    }
}
