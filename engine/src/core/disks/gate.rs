//! Each disk's gate: it flushes the disk, sends it to sleep, and wakes it before any I/O gets through.
//!
//! A disk sleeps only if the wake that must follow fits its budget, so no budget is ever overrun.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{DiskId, DiskSet, Event, Joules, ModeId, Power, Step, WakeCause};

use super::Disks;
use super::wear::Wear;
use crate::core::base::{Action, Base, Notice, Remark, STALL, Signal};
use crate::{Culprit, EventKind};

const POLL_INTERVAL: Duration = Duration::from_secs(60);
const WAKE_ATTEMPTS: usize = 3;
/// After this many failed power commands in a row, a disk is left spinning.
const MOST_FAILURES: u32 = 3;

/// What a gate must know of the work that has no I/O in its queue just now.
pub trait Demand {
    /// Whether some is going to come for `disk`. When that may have changed, call [`Disks::stir_held`].
    fn needs_awake(&self, disk: DiskId) -> bool;
    /// Whether work that a wake may have set off goes on. When it ends, call [`Disks::stir_disturbed`].
    fn is_working(&self) -> bool;
}

#[derive(Default)]
pub(super) struct Gate {
    pub wear: Wear,
    pub wakes: BTreeMap<WakeCause, u64>,
    /// The request behind the wake that has been asked for.
    culprit: Option<Culprit>,
    ladder: Vec<Step>,
    /// Go to the last rung without waiting.
    hurried: bool,
    failures: u32,
}

impl Gate {
    /// Another device has taken the disk's place.
    pub fn renew(&mut self) {
        self.wear = Wear::default();
        self.failures = 0;
    }
}

pub(super) struct Gates {
    each: RefCell<Vec<Gate>>,
    stirred: Vec<Signal>,
    /// Some gate has finished a step.
    moved: Signal,
    waking: Cell<usize>,
    spared: Cell<DiskSet>,
    /// Disks that [`Demand::needs_awake`] is keeping up.
    held: Cell<DiskSet>,
    /// Disks that are waking, or are still working off what their wake held up or set off.
    disturbed: Cell<DiskSet>,
    calm_since: Cell<Duration>,
    last_woke: Cell<Duration>,
}

impl Gates {
    pub fn new(base: &Base) -> Self {
        let disks = base.layout.all();
        Self {
            each: RefCell::new(disks.iter().map(|_| Gate::default()).collect()),
            stirred: disks.iter().map(|_| base.signal()).collect(),
            moved: base.signal(),
            waking: Cell::new(0),
            spared: Cell::default(),
            held: Cell::default(),
            disturbed: Cell::default(),
            calm_since: Cell::default(),
            last_woke: Cell::default(),
        }
    }
}

impl Disks {
    pub(super) fn gate<T>(&self, disk: DiskId, with: impl FnOnce(&mut Gate) -> T) -> T {
        with(&mut self.gates.each.borrow_mut()[disk.index()])
    }

    /// The disks that the policy means to sleep, whether or not they do.
    pub fn spared(&self) -> DiskSet {
        self.gates.spared.get()
    }

    pub fn set_spared(&self, disks: DiskSet) {
        self.gates.spared.set(disks & self.layout.all());
    }

    /// The disks that are awake and meant to be.
    pub fn handy(&self) -> DiskSet {
        self.awake() - self.spared()
    }

    /// Whether a wake of `disk` has been asked for, and has not ended.
    pub fn is_coming(&self, disk: DiskId) -> bool {
        self.device(disk, |device| device.wanted.is_some())
    }

    /// The longest that I/O for `disk` may have to wait for its wake.
    pub fn wake_delay(&self, disk: DiskId) -> Duration {
        let modes = &self.base.info.model(disk).modes;
        match self.device(disk, |device| device.power) {
            Power::Entering(mode) => modes[mode.0].enter + modes[mode.0].wake,
            Power::Asleep(mode) | Power::Waking(mode) => modes[mode.0].wake,
            _ => Duration::ZERO,
        }
    }

    /// Has the gate look again at whether its disk should sleep.
    pub(super) fn stir_gate(&self, disk: DiskId) {
        self.gates.stirred[disk.index()].notify();
    }

    pub fn stir_held(&self) {
        for disk in self.gates.held.take() {
            self.stir_gate(disk);
        }
    }

    pub fn stir_disturbed(&self) {
        for disk in self.gates.disturbed.get() {
            self.stir_gate(disk);
        }
    }

    pub fn set_ladder(&self, disk: DiskId, mut ladder: Vec<Step>) {
        ladder.retain(|step| step.mode.0 < self.base.info.model(disk).modes.len());
        if self.gate(disk, |gate| gate.ladder != ladder) {
            self.gate(disk, |gate| gate.ladder = ladder);
            self.stir_gate(disk);
        }
    }

    pub fn ask_to_wake(&self, disk: DiskId, cause: WakeCause) {
        let is_down =
            self.device(disk, |device| matches!(device.power, Power::Entering(_) | Power::Asleep(_)));
        if is_down && !self.is_coming(disk) {
            self.device(disk, |device| device.wanted = Some(cause));
            self.gate(disk, |gate| gate.culprit = self.base.culprit(cause));
            self.stir_gate(disk);
        }
    }

    /// Holds the I/O of a disk that should be awake until a wake has made sure of it.
    pub(super) fn doubt_awake(&self, disk: DiskId, cause: WakeCause) {
        if !self.base.info.model(disk).modes.is_empty() {
            self.device(disk, |device| device.wanted = device.wanted.or(Some(cause)));
            self.stir_gate(disk);
        }
    }

    pub async fn wake_all(&self, disks: DiskSet, cause: WakeCause) {
        for disk in disks - self.failed() {
            self.ask_to_wake(disk, cause);
        }
        self.gates.moved.until(|| !disks.iter().any(|disk| self.is_coming(disk))).await;
    }

    /// Takes every disk as far down its ladder as it may go, as soon as it is idle.
    pub async fn sleep_all(&self) {
        for disk in self.layout.all().iter().filter(|&disk| !self.base.info.model(disk).modes.is_empty()) {
            self.gate(disk, |gate| gate.hurried = true);
            self.stir_gate(disk);
        }
        self.gates.moved.until(|| self.gates.each.borrow().iter().all(|gate| !gate.hurried)).await;
    }

    /// Whether a request that arrived at `arrived`, and is answered now, was stalled by a wake. A stream keeps its own
    /// disks busy from their wake to its end, so only the wake itself counts for one.
    pub fn was_stalled(&self, arrived: Duration, is_stream: bool) -> bool {
        let disturbed = !self.gates.disturbed.get().is_empty() || self.gates.calm_since.get() > arrived;
        disturbed
            && (!is_stream || self.gates.last_woke.get() > arrived)
            && self.base.now() - arrived >= STALL
    }

    pub async fn run_gate(self: Rc<Self>, disk: DiskId, demand: Rc<dyn Demand>) {
        let mut polled = Duration::ZERO;
        loop {
            let (power, wanted) = self.device(disk, |device| (device.power, device.wanted));
            let mode = if let Power::Asleep(mode) = power { Some(mode) } else { None };
            if let Some(cause) = wanted {
                self.wake(disk, mode, cause).await;
                continue;
            }
            let mut deadline = None;
            if self.note_whether_free(disk, &*demand)
                && let Some((due, to)) = self.next_rung(disk, mode)
            {
                if due <= self.base.now() {
                    self.rest(disk, mode, to).await;
                    polled = self.base.now();
                    continue;
                }
                deadline = Some(due);
            }
            if self.gate(disk, |gate| std::mem::take(&mut gate.hurried)) {
                self.gates.moved.notify();
            }
            if let Some(mode) = mode
                && self.base.settings.polled.contains(disk)
                && !self.has_failed(disk)
            {
                if polled + POLL_INTERVAL <= self.base.now() {
                    self.poll(disk, mode).await;
                    polled = self.base.now();
                    continue;
                }
                deadline = Some(deadline.unwrap_or(Duration::MAX).min(polled + POLL_INTERVAL));
            }
            self.base.exec.until(deadline, self.gates.stirred[disk.index()].next()).await;
        }
    }

    /// Why `disk` is spinning, if it is and need not be. `work` is what [`Demand::needs_awake`] keeps it up for.
    pub fn why_up(&self, disk: DiskId, work: Option<&str>) -> Option<String> {
        let (modes, limits, now) =
            (&self.base.info.model(disk).modes, self.base.limits(), self.base.wall_time());
        let (power, idle_since) = self.device(disk, |device| (device.power, device.idle_since));
        let is_down =
            matches!(power, Power::Entering(mode) | Power::Asleep(mode) if modes[mode.0].stops_spindle());
        if is_down || self.has_failed(disk) || !modes.iter().any(|mode| mode.stops_spindle()) {
            return None;
        }
        let is_busy = self.queue(disk) > 0;
        Some(self.gate(disk, |gate| {
            let spin_down = gate
                .ladder
                .iter()
                .filter(|step| modes[step.mode.0].stops_spindle())
                .map(|step| step.idle)
                .min();
            match (work, spin_down) {
                _ if gate.failures >= MOST_FAILURES => "its power commands keep failing".to_owned(),
                _ if gate.wear.spin_ups.left(now, limits.spin_ups_per_day) == 0 => {
                    format!("it has had its {} spin-ups of the day", limits.spin_ups_per_day)
                }
                _ if gate.wear.unloads.left(now, limits.unloads_per_day) == 0 => {
                    format!("it has had its {} head unloads of the day", limits.unloads_per_day)
                }
                (Some(work), _) => work.to_owned(),
                (None, None) => "the policy wants it ready".to_owned(),
                (None, Some(_)) if is_busy => "it is serving requests".to_owned(),
                (None, Some(idle)) => {
                    let so_far = (self.base.now() - idle_since).as_secs();
                    format!("it has been idle for {so_far} s, and the policy waits for {} s", idle.as_secs())
                }
            }
        }))
    }

    /// Says whether `disk` is free to sleep. If not, sees to it that the gate is stirred when it may be.
    fn note_whether_free(&self, disk: DiskId, demand: &dyn Demand) -> bool {
        let (gates, is_disturbed) = (&self.gates, self.gates.disturbed.get().contains(disk));
        if self.queue(disk) > 0 {
            if is_disturbed || self.gate(disk, |gate| !gate.ladder.is_empty()) {
                self.device(disk, |device| device.watched = true);
            }
            return false;
        }
        if is_disturbed && !demand.is_working() {
            gates.disturbed.update(|disturbed| disturbed - DiskSet::only(disk));
            gates.calm_since.set(self.base.now());
        }
        if demand.needs_awake(disk) {
            gates.held.update(|held| held | DiskSet::only(disk));
            return false;
        }
        true
    }

    /// The deepest rung below `mode` that is due, or else the one that is due first, with its time.
    fn next_rung(&self, disk: DiskId, mode: Option<ModeId>) -> Option<(Duration, ModeId)> {
        let (base, idle_since) = (&self.base, self.device(disk, |device| device.idle_since));
        if self.has_failed(disk)
            || base.is_closing()
            || self.gate(disk, |gate| gate.failures >= MOST_FAILURES)
        {
            return None;
        }
        self.gate(disk, |gate| {
            let rung = |step: &Step| {
                let target = &base.info.model(disk).modes[step.mode.0];
                let mut allowed = Duration::ZERO;
                if target.unloads_heads() {
                    allowed = gate.wear.unloads.free_from(base.limits().unloads_per_day)?;
                }
                if target.stops_spindle() {
                    allowed = allowed.max(gate.wear.spin_ups.free_from(base.limits().spin_ups_per_day)?);
                }
                let due = if gate.hurried { idle_since } else { idle_since.checked_add(step.idle)? };
                Some((due.max(allowed.saturating_sub(base.settings.started)).max(base.now()), step.mode))
            };
            let deeper = gate.ladder.iter().filter(|step| Some(step.mode) > mode);
            deeper.filter_map(rung).min_by_key(|&(due, mode)| (due, std::cmp::Reverse(mode)))
        })
    }

    async fn rest(&self, disk: DiskId, from: Option<ModeId>, to: ModeId) {
        if self.device(disk, |device| device.is_dirty()) {
            return self.flush_for_rest(disk).await;
        }
        let modes = &self.base.info.model(disk).modes;
        let paid = from.map_or(Joules(0.0), |from| modes[from.0].enter_joules);
        self.set_power(disk, Power::Entering(to), modes[to.0].enter_joules - paid);
        let entered = self.command(disk, Action::Enter { from, to }).await.is_some();
        self.set_power(disk, Power::Asleep(to), Joules(0.0));
        if entered {
            self.base.emit(disk, EventKind::Slept(self.power_name(disk)));
            self.base.post(Event::Slept(disk, to));
        } else {
            // Its state is unknown now, and only a wake makes it known again.
            self.note_power_failure(disk);
            self.ask_to_wake(disk, WakeCause::Repair);
        }
    }

    /// The gate's own flush does not end the disk's idle time.
    async fn flush_for_rest(&self, disk: DiskId) {
        let served = || self.device(disk, |device| device.reads + device.writes);
        let (before, idle_since) = (served(), self.device(disk, |device| device.idle_since));
        if !self.flush(DiskSet::only(disk), WakeCause::Policy.into()).await {
            self.gate(disk, |gate| gate.failures = MOST_FAILURES);
        } else if served() == before {
            self.device(disk, |device| device.idle_since = idle_since);
        }
    }

    fn note_power_failure(&self, disk: DiskId) {
        self.gate(disk, |gate| gate.failures += 1);
        if self.gate(disk, |gate| gate.failures) == MOST_FAILURES {
            self.base.remark(Remark::LeftSpinning { disk: self.name(disk) });
        }
    }

    fn begin_wake(&self, disk: DiskId, from: ModeId, cause: WakeCause) {
        let (mode, now) = (&self.base.info.model(disk).modes[from.0], self.base.wall_time());
        self.gate(disk, |gate| {
            *gate.wakes.entry(cause).or_default() += 1;
            if mode.unloads_heads() {
                gate.wear.unloads.spend(now);
            }
            if mode.stops_spindle() {
                gate.wear.spin_ups.spend(now);
            }
        });
        self.set_power(disk, Power::Waking(from), mode.wake_joules);
        self.base.emit_blaming(disk, EventKind::Waking(cause), self.gate(disk, |gate| gate.culprit.take()));
        self.base.post(Event::Waking(disk, cause));
    }

    fn end_wake(&self, disk: DiskId, was_asleep: bool) {
        self.device(disk, |device| {
            device.wanted = None;
            device.idle_since = self.base.now();
        });
        self.set_power(disk, Power::Awake, Joules(0.0));
        self.gates.moved.notify();
        self.base.notice(Notice::Awake);
        if was_asleep {
            self.base.emit(disk, EventKind::Woke);
            self.base.post(Event::Woke(disk));
            self.base.notice(Notice::StampWanted(disk));
        }
    }

    async fn wake(&self, disk: DiskId, from: Option<ModeId>, cause: WakeCause) {
        let gates = &self.gates;
        gates.disturbed.update(|disturbed| disturbed | DiskSet::only(disk));
        gates.moved.until(|| gates.waking.get() < self.base.limits().parallel_wakes.max(1)).await;
        gates.waking.update(|count| count + 1);
        if let Some(from) = from {
            self.begin_wake(disk, from, cause);
        }
        let mut attempts = 0;
        while attempts < WAKE_ATTEMPTS && !self.has_failed(disk) {
            if self.command(disk, Action::Wake { from }).await.is_some() {
                break;
            }
            attempts += 1;
            self.note_power_failure(disk);
        }
        if attempts == 0 && from.is_some() && cause != WakeCause::Repair {
            self.gate(disk, |gate| gate.failures = 0);
        }
        gates.waking.update(|count| count - 1);
        gates.last_woke.set(self.base.now());
        // Even after failed wakes its I/O goes through: that shows whether the disk is dead.
        self.end_wake(disk, from.is_some());
    }

    async fn poll(&self, disk: DiskId, mode: ModeId) {
        let answer = self.command(disk, Action::Poll { mode, spinning: false }).await;
        if answer.is_some_and(|op| matches!(op.action, Action::Poll { spinning: true, .. })) {
            self.begin_wake(disk, mode, WakeCause::Foreign);
            self.end_wake(disk, true);
        }
    }
}
