//! One bank's posture: which of its disks serve, which are left to sleep, and on what ladders.
//!
//! A disk has one of three parts. A *sleeper* is not needed, since reads get by without it. A *serving* disk
//! is needed by reads that miss the caches. A *log disk* is a serving one that also holds the log, so writes
//! need it too. Each part has its own gaps, and so its own ladder.

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use super::gaps::Gaps;
use super::ladder::{self, STALL, Terms};
use super::load::{Demand, Load};
use super::rate::Rate;
use super::shape::{Cover, LogPlan, Shape};
use super::stall_account::Credit;
use crate::{ArrayInfo, Context, DiskId, DiskModel, DiskSet, LogPlace, ModeId, Order, Power, View, rotation};

/// More disks are called in when those that serve would be busier than this.
const BUSY: f64 = 0.6;
/// They are let go once the others would have been less busy than this for [`CALM`].
const QUIET: f64 = 0.3;
const CALM: Duration = Duration::from_secs(20);
/// The operations that may wait for each disk of a bank that is not busy.
const SHORT_QUEUE: usize = 2;
/// Writes that would fill the log in this time are a flood, which the log cannot usefully defer.
const FLOOD_S: f64 = 120.0;

/// What overrides the load in the choice of a level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Override {
    None,
    /// A member has failed, or another bank of the same set is flooded, so saving stops.
    Serve,
    /// The user asks for sleep.
    Sleep,
}

pub(super) struct Bank {
    pub shape: Shape,
    pub sleepers: DiskSet,
    pub log_disks: DiskSet,
    pub demand: Demand,
    /// Whether writes come too fast to be deferred.
    pub flooded: bool,
    /// Whether some of the log may have all its copies on sleepers, as it may after a shift down a gear.
    pub unswept: bool,
    /// The stale replicas when a refresh was last ordered. If damage leaves as many, another is no use.
    refreshed_from: u64,
    /// From 0, with the most sleepers, to `top`, where nothing is saved.
    level: usize,
    top: usize,
    /// Since when a lower level would have done.
    calm_since: Option<Duration>,
    load: Load,
    misses: Rate,
    /// The shortest gap that the disks might sleep in at the risk of a stall.
    long_gap: Duration,
    sleeper_gaps: Gaps,
    pub serving_gaps: Gaps,
    log_gaps: Gaps,
}

impl Bank {
    /// A bank with every disk in service, as it is when the array opens.
    pub fn new(array: &ArrayInfo, shape: Shape) -> Self {
        let model = array.model(shape.disks.first().unwrap_or_default());
        let top = match shape.cover {
            Cover::None | Cover::Unread => 1,
            Cover::Mirrors | Cover::Parity(_) => 2,
            Cover::Gears => array.groups[shape.group].gears.len(),
        };
        Self {
            shape,
            sleepers: DiskSet::EMPTY,
            log_disks: DiskSet::EMPTY,
            demand: Demand::default(),
            flooded: false,
            unswept: false,
            refreshed_from: 0,
            level: top,
            top,
            calm_since: None,
            load: Load::new(model),
            misses: Rate::new(600.0),
            long_gap: ladder::shortest_stalling_gap(model),
            sleeper_gaps: Gaps::default(),
            serving_gaps: Gaps::default(),
            log_gaps: Gaps::default(),
        }
    }

    pub fn model<'a>(&self, array: &'a ArrayInfo) -> &'a DiskModel {
        array.model(self.shape.disks.first().unwrap_or_default())
    }

    /// Whether the bank has stopped saving.
    fn is_flat_out(&self) -> bool {
        self.level == self.top
    }

    /// Whether the bank will change its level if nothing more arrives.
    pub fn is_unsettled(&self) -> bool {
        self.level > 0
    }

    /// The disks that are not sleepers.
    pub fn serving(&self) -> DiskSet {
        self.shape.disks - self.sleepers
    }

    /// Whether requests leave the disks time for other work. Queues show a burst before the load does.
    pub fn has_time(&self, view: &dyn View) -> bool {
        let serving = self.serving();
        let queued: usize = serving.iter().map(|disk| view.disk(disk).queue).sum();
        let is_quiet = self.demand.busy_disks < QUIET * serving.len().max(1) as f64;
        is_quiet && !self.flooded && queued <= SHORT_QUEUE * serving.len()
    }

    /// The serving disks that are in a mode that stalls, and are not yet waking.
    pub fn sound_asleep(&self, view: &dyn View, array: &ArrayInfo) -> DiskSet {
        let is_sound = |&disk: &DiskId| {
            stalling_mode(view, array, disk).is_some() && !matches!(view.disk(disk).power, Power::Waking(_))
        };
        (self.serving() - view.awake()).iter().filter(is_sound).collect()
    }

    /// Whether a miss after a long gap tends to be followed by more.
    pub fn misses_come_in_bursts(&self) -> bool {
        self.serving_gaps.held_up_by(Duration::MAX) >= 2.0
    }

    /// Says whether the disks could have slept since the last one.
    pub fn miss(&mut self, now: Duration, bytes: &Range<u64>, disks: usize) -> bool {
        self.load.miss(bytes, disks);
        self.misses.add(1.0);
        self.need_log_disks(now);
        self.serving_gaps.need(now, self.long_gap)
    }

    pub fn write(&mut self, bytes: u64) {
        self.load.write(bytes);
    }

    /// The log disks are needed now.
    pub fn need_log_disks(&mut self, now: Duration) {
        if !self.log_disks.is_empty() {
            self.log_gaps.need(now, self.long_gap);
        }
    }

    /// Every disk is needed now, for a destage or for the load.
    pub fn need_all(&mut self, now: Duration) {
        self.sleeper_gaps.need(now, self.long_gap);
    }

    /// The energy that one more miss would cost: a seek, and a wake if it fell in a gap worth sleeping in.
    pub fn miss_joules(&mut self, now: Duration, array: &ArrayInfo) -> f64 {
        let model = self.model(array);
        let misses_per_s = self.misses.per_second_open(now);
        let wake = |mode| {
            ladder::transition_joules(mode) * (-misses_per_s * ladder::break_even_s(model, mode)).exp()
        };
        let seek_joules = (model.active_watts.0 - model.idle_watts.0) * model.access_time().as_secs_f64();
        seek_joules + model.modes.last().map_or(0.0, wake) * self.serving().len() as f64
    }

    /// How busy the serving disks would be at `level`.
    fn utilization(&self, array: &ArrayInfo, level: usize) -> f64 {
        let all = self.shape.disks.len();
        let (serving, reads_each) = match self.shape.cover {
            Cover::Gears => (array.groups[self.shape.group].gears[level], 1.0),
            Cover::Mirrors if level == 0 => (self.sets(array).count(), 1.0),
            Cover::Parity(sleepers) if level == 0 => {
                (all - sleepers, 1.0 + (sleepers * (all - sleepers - 1)) as f64 / all as f64)
            }
            _ => (all, 1.0),
        };
        self.demand.busy_disks * reads_each / serving as f64
    }

    fn sets<'a>(&self, array: &'a ArrayInfo) -> impl Iterator<Item = DiskSet> + use<'a> {
        let group = self.shape.group;
        array.sets.iter().filter(move |set| set.group == group).map(|set| set.disks)
    }

    /// Takes the level that the load calls for. Returns whether it changed.
    pub fn shift(
        &mut self,
        cx: &mut Context<'_>,
        array: &ArrayInfo,
        log: &LogPlan,
        forced: Override,
    ) -> bool {
        let now = cx.now();
        if forced == Override::Sleep {
            self.load = Load::new(self.model(array));
        }
        self.demand = self.load.demand(now);
        let floods = self.demand.write_bytes_per_s * FLOOD_S / cx.log().capacity_bytes.max(1) as f64;
        self.flooded = floods > if self.flooded { 0.5 } else { 1.0 };
        let lowest_under = |most: f64| {
            let fits = |&level: &usize| {
                forced != Override::Serve && !self.flooded && self.utilization(array, level) < most
            };
            (0..self.top).find(fits).unwrap_or(self.top)
        };
        let (needed, enough) = (lowest_under(BUSY), lowest_under(QUIET));
        self.calm_since = (enough < self.level).then(|| self.calm_since.unwrap_or(now));
        if self.level > 0 && enough > 0 {
            self.need_all(now);
        }
        let level = if forced == Override::Sleep {
            0
        } else if needed > self.level {
            needed
        } else if self.calm_since.is_some_and(|since| now >= since + CALM) {
            enough
        } else {
            return false;
        };
        let leaves_top_gear =
            self.shape.cover == Cover::Gears && self.sleepers.is_empty() && level + 1 < self.top;
        if leaves_top_gear
            && forced == Override::None
            && rotation::is_due(&**cx, self.shape.group, self.shape.disks, rotation::LEAD_SPIN_UPS)
        {
            if !cx.destaging() {
                cx.order(Order::RotateGears(self.shape.group));
            }
            return false;
        }
        let sleepers = self.sleepers_at(&**cx, array, log, level);
        if self.shape.cover == Cover::Gears && level < self.level {
            (self.unswept, self.refreshed_from) = (log.place == LogPlace::Disks, 0);
        }
        if level > self.level {
            cx.order(Order::Wake(self.shape.disks - sleepers));
        }
        (self.level, self.calm_since) = (level, None);
        self.cast(&**cx, log, sleepers);
        true
    }

    /// Lets other disks be the sleepers, if all are equally quick to serve and that evens out the wear.
    pub fn rotate(&mut self, view: &dyn View, array: &ArrayInfo, log: &LogPlan) {
        let mut states = self.shape.disks.iter().map(|disk| stalling_mode(view, array, disk));
        let first = states.next();
        if states.all(|state| Some(state) == first) {
            self.cast(view, log, self.sleepers_at(view, array, log, self.level));
        }
    }

    fn cast(&mut self, view: &dyn View, log: &LogPlan, sleepers: DiskSet) {
        self.sleepers = sleepers;
        // Banks of one disk each take the log disks' places in turn.
        let rank = (log.pool - self.shape.disks).iter().filter(|&disk| Some(disk) < self.shape.disks.first());
        let count = log.log_disks.saturating_sub(rank.count());
        let preference =
            |disk| (sleepers.contains(disk), !self.log_disks.contains(disk), !view.awake().contains(disk));
        self.log_disks = best(self.shape.disks & log.pool, count, preference);
        self.sleepers = sleepers - self.log_disks;
    }

    fn sleepers_at(&self, view: &dyn View, array: &ArrayInfo, log: &LogPlan, level: usize) -> DiskSet {
        // A disk that is sent to sleep will pay a spin-up, and one that is left asleep is saved one.
        let preference = |disk: DiskId| {
            let mode = stalling_mode(view, array, disk);
            let wear = i64::from(view.disk(disk).spin_ups_left) * if mode.is_some() { 1 } else { -1 };
            (Reverse(mode), wear, !self.sleepers.contains(disk), Reverse(disk))
        };
        let coded = if let LogPlace::Coded(disks) = log.place { disks } else { DiskSet::EMPTY };
        match self.shape.cover {
            Cover::Gears => self.shape.disks - view.gear_disks(self.shape.group, level),
            _ if level > 0 => DiskSet::EMPTY,
            Cover::None => DiskSet::EMPTY,
            Cover::Unread => self.shape.disks,
            Cover::Parity(sleepers) => best(self.shape.disks, sleepers, preference),
            Cover::Mirrors => {
                self.sets(array).flat_map(|set| best(set - coded, set.len() - 1, preference)).collect()
            }
        }
    }

    /// The sleepers of a low gear that are still awake. They stay so until reads can do without them.
    fn lingering(&self, view: &dyn View) -> DiskSet {
        if self.shape.cover == Cover::Gears { self.sleepers & view.awake() } else { DiskSet::EMPTY }
    }

    /// Brings the replicas of the lingering sleepers up to date.
    pub fn refresh(&mut self, cx: &mut Context<'_>) {
        let disks = self.lingering(&**cx);
        if !disks.is_empty() && !cx.destaging() {
            let stale = disks.iter().map(|disk| cx.disk(disk).stale_replica).sum();
            if std::mem::replace(&mut self.refreshed_from, stale) != stale && stale > 0 {
                cx.order(Order::Refresh(disks));
            }
        }
    }

    /// Gives each disk the ladder of its part. With no `sleeper_credit`, no request is taken to wait for a sleeper.
    pub fn rest(
        &self,
        cx: &mut Context<'_>,
        array: &ArrayInfo,
        credit: Credit,
        sleeper_credit: Option<Credit>,
    ) {
        let lingering = self.lingering(&**cx);
        let is_stale = lingering.iter().any(|disk| cx.disk(disk).stale_replica > 0);
        let is_needed = self.unswept || is_stale || cx.destaging();
        for disk in self.shape.disks {
            if self.is_flat_out() || is_needed && lingering.contains(disk) {
                cx.order(Order::Rest(disk, Vec::new()));
                continue;
            }
            let (gaps, credit) = if self.sleepers.contains(disk) {
                (&self.sleeper_gaps, sleeper_credit)
            } else if self.log_disks.contains(disk) {
                (&self.log_gaps, Some(credit))
            } else {
                (&self.serving_gaps, Some(credit))
            };
            let terms =
                Terms { model: array.model(disk), limits: array.limits, disk: cx.disk(disk), gaps, credit };
            cx.order(Order::Rest(disk, terms.ladder()));
        }
    }
}

/// The mode that `disk` is in, entering or leaving, if a request for it could stall.
fn stalling_mode(view: &dyn View, array: &ArrayInfo, disk: DiskId) -> Option<ModeId> {
    let (Power::Entering(mode) | Power::Asleep(mode) | Power::Waking(mode)) = view.disk(disk).power else {
        return None;
    };
    (ladder::delay(&array.model(disk).modes[mode.0]) >= STALL).then_some(mode)
}

/// The `count` of `disks` that have the least `key`.
fn best<K: Ord>(disks: DiskSet, count: usize, key: impl Fn(DiskId) -> K) -> DiskSet {
    let mut disks: Vec<_> = disks.iter().collect();
    disks.sort_by_key(|&disk| key(disk));
    disks.into_iter().take(count).collect()
}
