//! Power-aware storage cache management (Zhu and Zhou).
//!
//! Each of its policies is a replacement algorithm, a write policy and a kind of DPM:
//!
//! | Policy | Replacement | Writes | DPM |
//! |---|---|---|---|
//! | `lru` | LRU or ARC | through | Practical |
//! | `pa-lru` | LRU or ARC, in two classes | through | Practical |
//! | `pb-lru` | LRU, in partitions | through | Practical |
//! | `wb`, `wbeu`, `wtdu` | LRU or ARC | as named | Practical |
//! | `belady`, `opg` | as named | through | Practical |
//! | `oracle` | any | through | Oracle |

mod bloom;
mod offline;
mod pa;
mod pb;
mod stack;
mod writes;

use std::time::Duration;

use crate::baseline::conventional;
use crate::dpm::Dpm;
use crate::params::Reader;
use crate::replacement::{Adaptive, Ranking, Recency};
use crate::write_through::WriteThrough;
use crate::{
    Access, ArrayInfo, BlockId, Context, DiskId, Event, FutureAccess, Order, Policy, PolicyError, Purpose,
    Setup, Step, Way,
};
use offline::{Schedule, Script};
use writes::Writes;

/// What a use of a block does to the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    Hit,
    /// The block takes a place, which is this victim's if the cache is full.
    Miss(Option<BlockId>),
    /// There is no cache.
    Bypass,
}

impl Outcome {
    fn order(self, cx: &mut Context<'_>, block: BlockId) {
        if let Self::Miss(victim) = self {
            victim.into_iter().for_each(|victim| cx.order(Order::Evict(victim)));
            cx.order(Order::Keep(block));
        }
    }
}

/// An online replacement algorithm.
trait Replacement: Send {
    fn access(&mut self, now: Duration, access: Access) -> Outcome;

    fn counters(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }
}

type Base = fn(usize) -> Box<dyn Ranking>;

fn base(params: &Reader<'_>) -> Result<Base, PolicyError> {
    let lru: Base = |_| Box::new(Recency::default());
    params.choice("base", &[("lru", lru), ("arc", |capacity| Box::new(Adaptive::new(capacity)))])
}

/// A base algorithm that knows nothing of power.
struct Plain {
    capacity: usize,
    blocks: Box<dyn Ranking>,
}

impl Replacement for Plain {
    fn access(&mut self, _: Duration, Access { block, .. }: Access) -> Outcome {
        let outcome = match self.capacity {
            0 => return Outcome::Bypass,
            _ if self.blocks.contains(block) => Outcome::Hit,
            capacity if self.blocks.len() < capacity => Outcome::Miss(None),
            _ => Outcome::Miss(self.blocks.evict()),
        };
        self.blocks.touch(block);
        outcome
    }
}

type Built = Result<Box<dyn Replacement>, PolicyError>;

fn plain(array: &ArrayInfo, params: &Reader<'_>) -> Built {
    Ok(Box::new(Plain { capacity: array.cache_blocks, blocks: base(params)?(array.cache_blocks) }))
}

enum Cache {
    Online(Box<dyn Replacement>),
    Offline(Script),
}

pub(crate) struct PowerAware {
    name: &'static str,
    cache: Cache,
    writes: Writes,
    gather: WriteThrough,
    /// The thresholds of Practical DPM, unless there is a schedule.
    ladders: Vec<(DiskId, Vec<Step>)>,
    schedule: Option<Schedule>,
}

type Made = Result<PowerAware, PolicyError>;

impl PowerAware {
    pub fn lru(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        Ok(Self::new("lru", array, Cache::Online(plain(array, params)?)))
    }

    pub fn pa_lru(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        Ok(Self::new("pa-lru", array, Cache::Online(pa::build(array, params)?)))
    }

    pub fn pb_lru(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        Ok(Self::new("pb-lru", array, Cache::Online(pb::build(array, params)?)))
    }

    pub fn wb(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        Ok(Self { name: "wb", writes: Writes::back(array, params)?, ..Self::lru(array, params)? })
    }

    pub fn wbeu(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        Ok(Self { name: "wbeu", writes: Writes::eager(array, params)?, ..Self::lru(array, params)? })
    }

    pub fn wtdu(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        Ok(Self { name: "wtdu", writes: Writes::deferred(array, params)?, ..Self::lru(array, params)? })
    }

    pub fn belady(array: &ArrayInfo, future: &[FutureAccess]) -> Self {
        Self::new("belady", array, Cache::Offline(Script::belady(array, future)))
    }

    pub fn opg(array: &ArrayInfo, params: &Reader<'_>, future: &[FutureAccess]) -> Made {
        Ok(Self::new("opg", array, Cache::Offline(Script::opg(array, params, future, Dpm::practical)?)))
    }

    pub fn oracle(array: &ArrayInfo, params: &Reader<'_>, future: &[FutureAccess]) -> Made {
        let script = Script::chosen(array, params, future)?;
        let schedule = Some(Schedule::new(array, script.disk_accesses()));
        Ok(Self { schedule, ladders: Vec::new(), ..Self::new("oracle", array, Cache::Offline(script)) })
    }

    fn new(name: &'static str, array: &ArrayInfo, cache: Cache) -> Self {
        let ladders =
            array.data_disks().iter().map(|disk| (disk, Dpm::new(array.model(disk)).ladder())).collect();
        Self {
            name,
            cache,
            writes: Writes::through(array),
            gather: WriteThrough::default(),
            ladders,
            schedule: None,
        }
    }
}

impl Policy for PowerAware {
    fn name(&self) -> &str {
        self.name
    }

    fn setup(&self) -> Setup {
        self.writes.setup()
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        if *event == Event::Started {
            self.ladders.drain(..).for_each(|(disk, ladder)| cx.order(Order::Rest(disk, ladder)));
        }
        self.writes.observe(cx, event, &mut self.gather);
        let next = self.schedule.as_mut().and_then(|schedule| schedule.observe(cx, event));
        self.gather.set_timer(cx, next);
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        match &mut self.cache {
            Cache::Online(replacement) => {
                let outcome = replacement.access(cx.now(), access);
                outcome.order(cx, access.block);
                self.writes.access(cx, access, outcome);
            }
            Cache::Offline(script) => script.play(cx, access),
        }
    }

    fn choose(&mut self, _: &mut Context<'_>, _: Purpose, ways: &[Way]) -> usize {
        conventional(ways)
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        let mut counters = match &self.cache {
            Cache::Online(replacement) => replacement.counters(),
            Cache::Offline(script) => script.counters(),
        };
        counters.extend(self.writes.counters());
        counters.extend(self.schedule.as_ref().map(Schedule::counter));
        counters
    }
}
