//! Each disk's gate: it flushes the disk, sends it to sleep, and wakes it before any I/O gets through.
//!
//! A disk sleeps only if the wake that must follow fits its budget, so no budget is ever overrun.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{DiskId, DiskSet, Event, Joules, ModeId, Power, Step, WakeCause};

use super::Core;
use super::exec::{Executor, Signal};
use super::op::Action;
use super::wear::Wear;
use crate::EventKind;

const POLL_INTERVAL: Duration = Duration::from_secs(60);
const WAKE_ATTEMPTS: usize = 3;
/// After this many failed power commands in a row, a disk is left spinning.
const MOST_FAILURES: u32 = 3;
pub(super) const STALL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Gate {
    pub wear: Wear,
    pub wakes: BTreeMap<WakeCause, u64>,
    ladder: Vec<Step>,
    /// Go to the last rung without waiting.
    hurried: bool,
    failures: u32,
}

impl Gate {
    /// Another device has taken the disk's place.
    pub fn renew(&mut self) {
        (self.wear, self.failures) = Default::default();
    }
}

pub(super) struct Gates {
    pub each: RefCell<Vec<Gate>>,
    stirred: Vec<Signal>,
    /// Some gate has finished a step.
    moved: Signal,
    waking: Cell<usize>,
    /// Disks that are waking, or are still working off what their wake held up or set off.
    disturbed: Cell<DiskSet>,
    calm_since: Cell<Duration>,
}

impl Gates {
    pub fn new(exec: &Rc<Executor>, count: usize) -> Self {
        Self {
            each: RefCell::new((0..count).map(|_| Gate::default()).collect()),
            stirred: (0..count).map(|_| Signal::new(exec)).collect(),
            moved: Signal::new(exec),
            waking: Cell::new(0),
            disturbed: Cell::default(),
            calm_since: Cell::default(),
        }
    }
}

impl Core {
    pub(super) fn gate<T>(&self, disk: DiskId, with: impl FnOnce(&mut Gate) -> T) -> T {
        with(&mut self.gates.each.borrow_mut()[disk.index()])
    }

    pub(super) fn wall_time(&self) -> Duration {
        self.settings.started + self.now()
    }

    /// The longest that I/O for `disk` may have to wait for its wake.
    pub(super) fn wake_delay(&self, disk: DiskId) -> Duration {
        let modes = &self.info.model(disk).modes;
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

    /// The work that a wake set off has ended.
    pub(super) fn stir_disturbed(&self) {
        self.gates.disturbed.get().iter().for_each(|disk| self.stir_gate(disk));
    }

    pub(super) fn set_ladder(&self, disk: DiskId, mut ladder: Vec<Step>) {
        ladder.retain(|step| step.mode.0 < self.info.model(disk).modes.len());
        if self.gate(disk, |gate| std::mem::replace(&mut gate.ladder, ladder) != gate.ladder) {
            self.stir_gate(disk);
        }
    }

    pub(super) fn ask_to_wake(&self, disk: DiskId, cause: WakeCause) {
        let asked = self.device(disk, |device| {
            let asks =
                matches!(device.power, Power::Entering(_) | Power::Asleep(_)) && device.wanted.is_none();
            device.wanted = if asks { Some(cause) } else { device.wanted };
            asks
        });
        if asked {
            self.stir_gate(disk);
        }
    }

    /// Holds the I/O of a disk that should be awake until a wake has made sure of it.
    pub(super) fn doubt_awake(&self, disk: DiskId, cause: WakeCause) {
        if !self.info.model(disk).modes.is_empty() {
            self.device(disk, |device| device.wanted = device.wanted.or(Some(cause)));
            self.stir_gate(disk);
        }
    }

    pub(super) async fn wake_all(&self, disks: DiskSet, cause: WakeCause) {
        for disk in disks - self.failed() {
            self.ask_to_wake(disk, cause);
        }
        let is_coming = |disk| self.device(disk, |device| device.wanted.is_some());
        self.gates.moved.until(|| !disks.iter().any(is_coming)).await;
    }

    /// Takes every disk as far down its ladder as it may go, as soon as it is idle.
    pub(super) async fn sleep_all(&self) {
        for disk in self.layout.all().iter().filter(|&disk| !self.info.model(disk).modes.is_empty()) {
            self.gate(disk, |gate| gate.hurried = true);
            self.stir_gate(disk);
        }
        self.gates.moved.until(|| self.gates.each.borrow().iter().all(|gate| !gate.hurried)).await;
    }

    /// Whether a request that arrived at `arrived`, and is answered now, was stalled by a wake.
    pub(super) fn was_stalled(&self, arrived: Duration) -> bool {
        let disturbed = !self.gates.disturbed.get().is_empty() || self.gates.calm_since.get() > arrived;
        disturbed && self.now() - arrived >= STALL
    }

    pub(super) async fn run_gate(self: Rc<Self>, disk: DiskId) {
        let mut polled = Duration::ZERO;
        loop {
            let (power, wanted) = self.device(disk, |device| (device.power, device.wanted));
            let mode = if let Power::Asleep(mode) = power { Some(mode) } else { None };
            let mut deadline = None;
            if let Some(cause) = wanted {
                self.wake(disk, mode, cause).await;
                continue;
            } else if self.is_busy(disk) {
                // The disk is looked at again when it falls idle.
            } else if let Some((due, to)) = self.next_rung(disk, mode) {
                if due <= self.now() {
                    self.rest(disk, mode, to).await;
                    polled = self.now();
                    continue;
                }
                deadline = Some(due);
            }
            if self.gate(disk, |gate| std::mem::take(&mut gate.hurried)) {
                self.gates.moved.notify();
            }
            if let Some(mode) = mode.filter(|_| self.settings.polled.contains(disk) && !self.has_failed(disk))
            {
                if polled + POLL_INTERVAL <= self.now() {
                    self.poll(disk, mode).await;
                    polled = self.now();
                    continue;
                }
                deadline = Some(deadline.unwrap_or(Duration::MAX).min(polled + POLL_INTERVAL));
            }
            self.exec.until(deadline, self.gates.stirred[disk.index()].next()).await;
        }
    }

    fn is_busy(&self, disk: DiskId) -> bool {
        let disturbed = self.gates.disturbed.get();
        let matters = disturbed.contains(disk) || self.gate(disk, |gate| !gate.ladder.is_empty());
        let busy = self.device(disk, |device| {
            device.watched |= matters && device.queue() > 0;
            device.queue() > 0
        });
        if !busy && disturbed.contains(disk) && !self.is_destaging() && !self.is_prefetching() {
            self.gates.disturbed.set(disturbed - DiskSet::only(disk));
            self.gates.calm_since.set(self.now());
        }
        busy || self.needs_awake(disk)
    }

    /// The deepest rung below `mode` that is due, or else the one that is due first, with its time.
    fn next_rung(&self, disk: DiskId, mode: Option<ModeId>) -> Option<(Duration, ModeId)> {
        let (model, limits) = (self.info.model(disk), self.info.limits);
        let idle_since = self.device(disk, |device| device.idle_since);
        if self.has_failed(disk) || self.is_closing() {
            return None;
        }
        self.gate(disk, |gate| {
            let rung = |step: &Step| {
                let target = &model.modes[step.mode.0];
                let mut allowed = Duration::ZERO;
                if target.unloads_heads() {
                    allowed = gate.wear.unloads.free_from(limits.unloads_per_day)?;
                }
                if target.stops_spindle() {
                    allowed = allowed.max(gate.wear.spin_ups.free_from(limits.spin_ups_per_day)?);
                }
                let due = if gate.hurried { idle_since } else { idle_since.checked_add(step.idle)? };
                Some((due.max(allowed.saturating_sub(self.settings.started)).max(self.now()), step.mode))
            };
            let deeper =
                gate.ladder.iter().filter(|step| Some(step.mode) > mode && gate.failures < MOST_FAILURES);
            deeper.filter_map(rung).min_by_key(|&(due, mode)| (due, std::cmp::Reverse(mode)))
        })
    }

    fn set_power(&self, disk: DiskId, power: Power, cost: Joules) {
        self.device(disk, |device| {
            device.power = power;
            device.energy.charge(cost);
        });
        let (others, this) = (self.devices.awake.get() - DiskSet::only(disk), DiskSet::only(disk));
        self.devices.awake.set(if power == Power::Awake { others | this } else { others });
        self.pump(disk);
    }

    async fn rest(&self, disk: DiskId, from: Option<ModeId>, to: ModeId) {
        let (dirty, idle_since) = self.device(disk, |device| (device.is_dirty(), device.idle_since));
        if dirty {
            let served = |core: &Self| core.device(disk, |device| device.reads + device.writes);
            let before = served(self);
            if !self.flush(DiskSet::only(disk), WakeCause::Policy.into()).await {
                self.gate(disk, |gate| gate.failures = MOST_FAILURES);
            } else if served(self) == before {
                self.device(disk, |device| device.idle_since = idle_since);
            }
            return;
        }
        let modes = &self.info.model(disk).modes;
        let paid = from.map_or(Joules(0.0), |from| modes[from.0].enter_joules);
        self.set_power(disk, Power::Entering(to), modes[to.0].enter_joules - paid);
        let entered = self.command(disk, Action::Enter { from, to }).await.is_some();
        self.set_power(disk, Power::Asleep(to), Joules(0.0));
        if entered {
            self.emit(disk, EventKind::Slept(self.power_name(disk)));
            self.post(Event::Slept(disk, to));
        } else {
            // Its state is unknown now, and only a wake makes it known again.
            self.note_power_failure(disk);
            self.ask_to_wake(disk, WakeCause::Repair);
        }
    }

    fn note_power_failure(&self, disk: DiskId) {
        self.gate(disk, |gate| gate.failures += 1);
        if self.gate(disk, |gate| gate.failures) == MOST_FAILURES {
            tracing::warn!(disk = self.name(disk), "its power commands keep failing, so it is left spinning");
        }
    }

    fn begin_wake(&self, disk: DiskId, from: ModeId, cause: WakeCause) {
        let (mode, now) = (&self.info.model(disk).modes[from.0], self.wall_time());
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
        self.emit(disk, EventKind::Waking(cause));
        self.post(Event::Waking(disk, cause));
    }

    fn end_wake(&self, disk: DiskId, was_asleep: bool) {
        self.device(disk, |device| (device.wanted, device.idle_since) = (None, self.now()));
        self.set_power(disk, Power::Awake, Joules(0.0));
        self.gates.moved.notify();
        self.destage.progress.notify();
        if was_asleep {
            self.emit(disk, EventKind::Woke);
            self.post(Event::Woke(disk));
            self.spawn(|core| async move { core.stamp(disk).await });
        }
    }

    async fn wake(&self, disk: DiskId, from: Option<ModeId>, cause: WakeCause) {
        let gates = &self.gates;
        gates.disturbed.set(gates.disturbed.get() | DiskSet::only(disk));
        gates.moved.until(|| gates.waking.get() < self.info.limits.parallel_wakes.max(1)).await;
        gates.waking.set(gates.waking.get() + 1);
        from.into_iter().for_each(|from| self.begin_wake(disk, from, cause));
        let mut attempts = 0;
        while attempts < WAKE_ATTEMPTS
            && !self.has_failed(disk)
            && self.command(disk, Action::Wake { from }).await.is_none()
        {
            attempts += 1;
            self.note_power_failure(disk);
        }
        if attempts == 0 && from.is_some() && cause != WakeCause::Repair {
            self.gate(disk, |gate| gate.failures = 0);
        }
        gates.waking.set(gates.waking.get() - 1);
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
