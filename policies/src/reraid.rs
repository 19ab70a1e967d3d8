//! RERAID (Wan and others), and GRAID and ERAID, which it is compared with: of X replicas only the
//! *primary* is awake, and new writes wait in a log until it is nearly full.
//!
//! RERAID's log is the *code cache*: clusters gather in NVRAM and are Reed-Solomon coded across the
//! primaries (ECW), and a destage takes the stripes in order of minimum correlation (MCFD). GRAID's log
//! is a dedicated disk, and ERAID keeps one copy of new writes. The engine does all three; this module
//! decides who sleeps and when to destage.
//!
//! Departures from the papers:
//! - GRAID's and ERAID's first copy of a write goes to a primary's log space, not straight to its home.
//! - While a member is lost, all replicas are awake and writes go through.

use std::time::Duration;

use crate::params::Reader;
use crate::replacement::Lru;
use crate::standby::Standby;
use crate::write_through::WriteThrough;
use crate::{
    Access, ArrayInfo, BLOCK_BYTES, Context, DestageOrder, DiskSet, Event, LogPlace, Order, Policy,
    PolicyError, Purpose, Role, SetInfo, Setup, Way, units,
};

/// The paper has about four clusters in 4 MB of NVRAM.
const CLUSTER_BYTES: u64 = 1 << 20;

/// The load is judged over this long.
const WINDOW: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Period {
    Logging,
    /// The replicas wake before any write is committed, so that nothing waits for them.
    Waking,
    Destaging,
}

pub(crate) struct Reraid {
    name: &'static str,
    setup: Setup,
    disks: DiskSet,
    /// The replicas other than the primary.
    mirrors: DiskSet,
    standby: Standby,
    cache: Lru,
    degraded_writes: WriteThrough,
    period: Period,
    full_mark: f64,
    /// Below this many requests a second, a log that is past `light_mark` is destaged.
    light_load: f64,
    light_mark: f64,
    /// When the load will next be judged, and the requests until then.
    window: Option<(Duration, u64)>,
    full_destages: u64,
    light_destages: u64,
    /// When the last destage began, and how long those that have ended took.
    began: Duration,
    destage_time: Duration,
}

impl Reraid {
    pub fn new(array: &ArrayInfo, params: &Reader<'_>) -> Result<Self, PolicyError> {
        let mut policy = Self::mirrored("reraid", array, params)?;
        let primaries: DiskSet = mirror_sets(array).filter_map(|set| set.disks.first()).collect();
        let losses = array.sets.iter().map(|set| set.redundancy).max().unwrap_or(0);
        let need = format!("at least {} sets of mirrors, to code its log across their primaries", losses + 1);
        params.require(primaries.len() > losses, &need)?;
        policy.setup.log = LogPlace::Coded(primaries);
        let memory_bytes = params.bytes("memory", 64 << 20)?;
        if params.flag("mcfd", true)? {
            policy.setup.destage_order = DestageOrder::FewestClusters { memory_bytes };
        }
        policy.setup.cluster_bytes = Some(params.get("cluster", CLUSTER_BYTES, cluster_size)?);
        Ok(policy)
    }

    pub fn eraid(array: &ArrayInfo, params: &Reader<'_>) -> Result<Self, PolicyError> {
        let mut policy = Self::mirrored("eraid", array, params)?;
        policy.setup.log = LogPlace::Unprotected;
        Ok(policy)
    }

    pub fn graid(array: &ArrayInfo, params: &Reader<'_>) -> Result<Self, PolicyError> {
        let mut policy = Self::mirrored("graid", array, params)?;
        params.require(!array.with_role(Role::Flash).is_empty(), "a log disk, given as [flash]")?;
        policy.setup.log = LogPlace::Flash;
        Ok(policy)
    }

    fn mirrored(name: &'static str, array: &ArrayInfo, params: &Reader<'_>) -> Result<Self, PolicyError> {
        let mirrors: DiskSet = mirror_sets(array).flat_map(|set| set.disks.iter().skip(1)).collect();
        params.require(!mirrors.is_empty(), "a group of mirrors: raid1 or raid10")?;
        Ok(Self {
            name,
            setup: Setup { pace_writes: params.flag("pace_writes", false)?, ..Setup::default() },
            disks: array.data_disks(),
            mirrors,
            standby: Standby::new(array),
            cache: Lru::new(array.cache_blocks),
            degraded_writes: WriteThrough::default(),
            period: Period::Logging,
            full_mark: params.share("full_mark", 0.75)?,
            light_load: params.number("light_load", 0.0)?,
            light_mark: params.share("light_mark", 0.1)?,
            window: None,
            full_destages: 0,
            light_destages: 0,
            began: Duration::ZERO,
            destage_time: Duration::ZERO,
        })
    }

    fn follow_health(&mut self, cx: &mut Context<'_>) {
        let sleepers = if cx.unhealthy().is_empty() { self.mirrors } else { DiskSet::EMPTY };
        cx.order(Order::Spare(sleepers));
        self.standby.choose(cx, sleepers);
        if sleepers.is_empty() {
            self.begin_destage(cx);
        }
    }

    fn begin_destage(&mut self, cx: &mut Context<'_>) {
        if self.period == Period::Logging {
            self.began = cx.now();
        }
        (self.period, self.window) = (Period::Waking, None);
        cx.order(Order::Wake(self.mirrors));
        self.destage_if_awake(cx);
    }

    fn destage_if_awake(&mut self, cx: &mut Context<'_>) {
        if self.period == Period::Waking && (self.mirrors - cx.awake() - cx.unhealthy()).is_empty() {
            self.period = Period::Destaging;
            cx.destage(self.disks);
        }
    }

    fn review_log(&mut self, cx: &mut Context<'_>) {
        if self.period == Period::Destaging && !cx.destaging() {
            self.period = Period::Logging;
            self.destage_time += cx.now() - self.began;
        }
        let log = cx.log();
        if self.period != Period::Logging || log.live_bytes == 0 {
        } else if log.fill >= self.full_mark {
            self.full_destages += 1;
            self.begin_destage(cx);
        } else if self.light_load > 0.0 && log.fill >= self.light_mark {
            self.window.get_or_insert((cx.now() + WINDOW, 0));
        }
    }

    fn judge_load(&mut self, cx: &mut Context<'_>) {
        let Some((_, requests)) = self.window.take_if(|&mut (end, _)| end <= cx.now()) else { return };
        if (requests as f64) < self.light_load * WINDOW.as_secs_f64() {
            self.light_destages += 1;
            self.begin_destage(cx);
        } else {
            self.review_log(cx);
        }
    }
}

fn cluster_size(text: &str) -> Result<u64, String> {
    let bytes = units::parse_bytes(text)?;
    let is_sound = (BLOCK_BYTES..=16 << 20).contains(&bytes) && bytes.is_multiple_of(BLOCK_BYTES);
    if is_sound { Ok(bytes) } else { Err("give a multiple of 4KiB, up to 16MiB".to_owned()) }
}

fn mirror_sets(array: &ArrayInfo) -> impl Iterator<Item = &SetInfo> {
    array.sets.iter().filter(|set| array.groups[set.group].layout.is_mirrored())
}

impl Policy for Reraid {
    fn name(&self) -> &str {
        self.name
    }

    fn setup(&self) -> Setup {
        self.setup
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        match event {
            Event::Started | Event::HealthChanged => self.follow_health(cx),
            Event::Read(_) | Event::Write(_) => {
                self.window.iter_mut().for_each(|(_, requests)| *requests += 1)
            }
            Event::Logged | Event::Destaged => self.review_log(cx),
            Event::Woke(_) => self.destage_if_awake(cx),
            Event::Timer => self.judge_load(cx),
            _ => {}
        }
        let is_degraded = self.standby.chosen().is_empty();
        if (is_degraded || *event == Event::Timer) && self.degraded_writes.is_due(cx, event) {
            cx.destage(self.disks);
        }
        self.degraded_writes.set_timer(cx, self.window.map(|(end, _)| end));
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        self.cache.access(cx, access.block);
    }

    /// Reads go to the primaries, except in a destage, when all replicas share them (section 3.4.3).
    fn choose(&mut self, cx: &mut Context<'_>, _: Purpose, ways: &[Way]) -> usize {
        if self.period == Period::Destaging && cx.destaging() {
            crate::baseline::conventional(ways)
        } else {
            Way::cheapest(ways)
        }
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![
            ("destages_when_full", self.full_destages),
            ("destages_when_light", self.light_destages),
            ("destage_ms", self.destage_time.as_millis() as u64),
        ]
    }
}
