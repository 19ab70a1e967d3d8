//! Each disk's gate: it flushes the disk, sends it to sleep, and wakes it before any I/O gets through.
//!
//! A disk sleeps only if the wake that must follow fits its budget, so no budget is ever overrun.

use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{DiskId, DiskSet, Event, Joules, ModeId, Power, Step, WakeCause};

use super::{Gates, MOST_FAILURES};
use crate::EventKind;
use crate::core::base::{Action, Notice, Remark};
use crate::core::io::State;

const POLL_INTERVAL: Duration = Duration::from_secs(60);
const WAKE_ATTEMPTS: usize = 3;

/// What a gate must know of the work that has no I/O in its queue just now.
pub trait Demand {
    /// Whether some is going to come for `disk`. When that may have changed, call [`Gates::stir_held`].
    fn needs_awake(&self, disk: DiskId) -> bool;
    /// Whether work that a wake may have set off goes on. When it ends, call [`Gates::stir_disturbed`].
    fn is_working(&self) -> bool;
}

impl Gates {
    pub async fn run_gate(self: Rc<Self>, disk: DiskId, demand: Rc<dyn Demand>) {
        let mut polled = Duration::ZERO;
        loop {
            let State { power, wanted, .. } = self.io.state(disk);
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
                self.moved.notify();
            }
            if let Some(mode) = mode
                && self.base.settings.polled.contains(disk)
                && !self.members.has_failed(disk)
            {
                if polled + POLL_INTERVAL <= self.base.now() {
                    self.poll(disk, mode).await;
                    polled = self.base.now();
                    continue;
                }
                deadline = Some(deadline.unwrap_or(Duration::MAX).min(polled + POLL_INTERVAL));
            }
            self.base.exec.until(deadline, self.io.next_stir(disk)).await;
        }
    }

    /// Says whether `disk` is free to sleep. If not, sees to it that the gate is stirred when it may be.
    fn note_whether_free(&self, disk: DiskId, demand: &dyn Demand) -> bool {
        let is_disturbed = self.disturbed.get().contains(disk);
        if self.io.queue(disk) > 0 {
            if is_disturbed || self.gate(disk, |gate| !gate.ladder.is_empty()) {
                self.io.watch(disk);
            }
            return false;
        }
        if is_disturbed && !demand.is_working() {
            self.disturbed.update(|disturbed| disturbed - DiskSet::only(disk));
            self.calm_since.set(self.base.now());
        }
        if demand.needs_awake(disk) {
            self.held.update(|held| held | DiskSet::only(disk));
            return false;
        }
        true
    }

    /// The deepest rung below `mode` that is due, or else the one that is due first, with its time.
    fn next_rung(&self, disk: DiskId, mode: Option<ModeId>) -> Option<(Duration, ModeId)> {
        let (base, idle_since) = (&self.base, self.io.state(disk).idle_since);
        if self.members.has_failed(disk)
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
        if self.io.state(disk).is_dirty {
            if !self.io.flush_for_rest(disk).await {
                self.gate(disk, |gate| gate.failures = MOST_FAILURES);
            }
            return;
        }
        let modes = &self.base.info.model(disk).modes;
        let paid = from.map_or(Joules(0.0), |from| modes[from.0].enter_joules);
        self.io.set_power(disk, Power::Entering(to), modes[to.0].enter_joules - paid);
        let entered = self.io.command(disk, Action::Enter { from, to }).await.is_some();
        self.io.set_power(disk, Power::Asleep(to), Joules(0.0));
        if entered {
            self.base.emit(disk, EventKind::Slept(self.io.power_name(disk)));
            self.base.post(Event::Slept(disk, to));
        } else {
            // Its state is unknown now, and only a wake makes it known again.
            self.note_power_failure(disk);
            self.io.ask_to_wake(disk, WakeCause::Repair);
        }
    }

    fn note_power_failure(&self, disk: DiskId) {
        self.gate(disk, |gate| gate.failures += 1);
        if self.gate(disk, |gate| gate.failures) == MOST_FAILURES {
            self.base.remark(Remark::LeftSpinning { disk: self.members.name(disk) });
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
        self.io.set_power(disk, Power::Waking(from), mode.wake_joules);
        self.base.emit_blaming(disk, EventKind::Waking(cause), self.io.take_culprit(disk));
        self.base.post(Event::Waking(disk, cause));
    }

    fn end_wake(&self, disk: DiskId, was_asleep: bool) {
        self.io.set_power(disk, Power::Awake, Joules(0.0));
        self.moved.notify();
        self.base.notice(Notice::Awake);
        if was_asleep {
            self.base.emit(disk, EventKind::Woke);
            self.base.post(Event::Woke(disk));
            self.base.notice(Notice::StampWanted(disk));
        }
    }

    async fn wake(&self, disk: DiskId, from: Option<ModeId>, cause: WakeCause) {
        self.disturbed.update(|disturbed| disturbed | DiskSet::only(disk));
        self.moved.until(|| self.waking.get() < self.base.limits().parallel_wakes.max(1)).await;
        self.waking.update(|count| count + 1);
        if let Some(from) = from {
            self.begin_wake(disk, from, cause);
        }
        let mut attempts = 0;
        while attempts < WAKE_ATTEMPTS && !self.members.has_failed(disk) {
            if self.io.command(disk, Action::Wake { from }).await.is_some() {
                break;
            }
            attempts += 1;
            self.note_power_failure(disk);
        }
        if attempts == 0 && from.is_some() && cause != WakeCause::Repair {
            self.gate(disk, |gate| gate.failures = 0);
        }
        self.waking.update(|count| count - 1);
        self.last_woke.set(self.base.now());
        // Even after failed wakes its I/O goes through: that shows whether the disk is dead.
        self.end_wake(disk, from.is_some());
    }

    async fn poll(&self, disk: DiskId, mode: ModeId) {
        let answer = self.io.command(disk, Action::Poll { mode, spinning: false }).await;
        if answer.is_some_and(|op| matches!(op.action, Action::Poll { spinning: true, .. })) {
            self.begin_wake(disk, mode, WakeCause::Foreign);
            self.end_wake(disk, true);
        }
    }
}
