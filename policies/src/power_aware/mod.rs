//! Power-aware storage cache management (Zhu and Zhou).
//!
//! Each of its policies is a replacement algorithm, a write policy and a kind of DPM:
//!
//! | Policy | Replacement | Writes | DPM |
//! |---|---|---|---|
//! | `lru` | a base: LRU, ARC, MQ or LIRS | any | Practical |
//! | `pa-lru` | a base, in two classes | any | Practical |
//! | `pb-lru` | a base, in partitions | any | Practical |
//! | `wb`, `wbeu`, `wtdu` | a base | as named | Practical |
//! | `belady`, `opg` | as named | any | Practical |
//! | `oracle` | any | any | Oracle |

mod bloom;
mod estimate;
mod offline;
mod pa;
mod pb;
mod shadows;
mod stack;
mod writes;

use std::time::Duration;

use crate::baseline::conventional;
use crate::dpm::Dpm;
use crate::params::Reader;
use crate::replacement::{Adaptive, Lirs, MultiQueue, Ranking, Recency};
use crate::write_through::WriteThrough;
use crate::{
    Access, ArrayInfo, BlockId, Context, DiskId, Event, FutureAccess, Order, Policy, PolicyError, Purpose,
    Setup, Step, View, Way,
};
use offline::{Schedule, Script};
use writes::{Kind, Writes};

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

    /// Follows each access on an array that runs, so that predictions can be held against the facts.
    fn audit(&mut self, _: &dyn View) {}

    fn counters(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }
}

/// An algorithm that knows nothing of power.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Base {
    Lru,
    Arc,
    Mq,
    Lirs,
}

impl Base {
    fn chosen(params: &Reader<'_>) -> Result<Self, PolicyError> {
        params
            .choice("base", &[("lru", Self::Lru), ("arc", Self::Arc), ("mq", Self::Mq), ("lirs", Self::Lirs)])
    }

    fn empty(self) -> Box<dyn Ranking> {
        match self {
            Self::Lru => Box::<Recency>::default(),
            Self::Arc => Box::<Adaptive>::default(),
            Self::Mq => Box::<MultiQueue>::default(),
            Self::Lirs => Box::<Lirs>::default(),
        }
    }
}

/// A base by itself.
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
    Ok(Box::new(Plain { capacity: array.cache_blocks, blocks: Base::chosen(params)?.empty() }))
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
        let writes = Writes::chosen(array, params, Kind::Through)?;
        Ok(Self::new("lru", array, Cache::Online(plain(array, params)?), writes))
    }

    pub fn pa_lru(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        let writes = Writes::chosen(array, params, Kind::quietest(array))?;
        Ok(Self::new("pa-lru", array, Cache::Online(pa::build(array, params)?), writes))
    }

    pub fn pb_lru(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        let writes = Writes::chosen(array, params, Kind::quietest(array))?;
        Ok(Self::new("pb-lru", array, Cache::Online(pb::build(array, params, &writes)?), writes))
    }

    pub fn wb(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        Ok(Self::new(
            "wb",
            array,
            Cache::Online(plain(array, params)?),
            Writes::new(array, params, Kind::Back)?,
        ))
    }

    pub fn wbeu(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        let writes = Writes::new(array, params, Kind::Eager)?;
        Ok(Self::new("wbeu", array, Cache::Online(plain(array, params)?), writes))
    }

    pub fn wtdu(array: &ArrayInfo, params: &Reader<'_>) -> Made {
        let writes = Writes::new(array, params, Kind::Deferred)?;
        Ok(Self::new("wtdu", array, Cache::Online(plain(array, params)?), writes))
    }

    pub fn belady(array: &ArrayInfo, params: &Reader<'_>, future: &[FutureAccess]) -> Made {
        let writes = Writes::chosen(array, params, Kind::Through)?;
        Ok(Self::new("belady", array, Cache::Offline(Script::belady(array, future)), writes))
    }

    pub fn opg(array: &ArrayInfo, params: &Reader<'_>, future: &[FutureAccess]) -> Made {
        let writes = Writes::chosen(array, params, Kind::Through)?;
        let script = Script::opg(array, params, future, Dpm::practical)?;
        Ok(Self::new("opg", array, Cache::Offline(script), writes))
    }

    pub fn oracle(array: &ArrayInfo, params: &Reader<'_>, future: &[FutureAccess]) -> Made {
        let writes = Writes::chosen(array, params, Kind::Through)?;
        let script = Script::chosen(array, params, future, &writes)?;
        let schedule = Some(Schedule::new(array, writes.foresee(script.lines()).into_iter()));
        Ok(Self {
            schedule,
            ladders: Vec::new(),
            ..Self::new("oracle", array, Cache::Offline(script), writes)
        })
    }

    fn new(name: &'static str, array: &ArrayInfo, cache: Cache, writes: Writes) -> Self {
        let ladders =
            array.data_disks().iter().map(|disk| (disk, Dpm::new(array.model(disk)).ladder())).collect();
        Self { name, cache, writes, gather: WriteThrough::default(), ladders, schedule: None }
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
                replacement.audit(&**cx);
                outcome.order(cx, access.block);
                self.writes.access(cx, access, outcome);
            }
            Cache::Offline(script) => {
                for &(FutureAccess { access, .. }, outcome) in script.play(cx.now(), access) {
                    outcome.order(cx, access.block);
                    self.writes.access(cx, access, outcome);
                }
            }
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
