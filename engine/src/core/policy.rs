//! The engine's side of the policy: what it shows, what it tells, and how it carries out orders.
//!
//! Carrying out an order never calls the policy again: what follows from it is posted for later.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{
    Access, BlockId, Context, DiskId, DiskSet, DiskView, Event, LogView, Order, Policy, Purpose, Role, View,
    WakeCause, Way,
};

use super::Core;
use super::exec::{Executor, Signal};
use super::members::Phase;

/// A timer that is set for the past fires no sooner than this after the last one, so that time passes.
const TIMER_GAP: Duration = Duration::from_millis(1);

pub(super) struct Host {
    pub policy: RefCell<Box<dyn Policy>>,
    orders: Cell<Vec<Order>>,
    posted: RefCell<VecDeque<Event>>,
    timer: Cell<Option<Duration>>,
    changed: Signal,
}

impl Host {
    pub fn new(exec: &Rc<Executor>, policy: Box<dyn Policy>) -> Self {
        Self {
            policy: RefCell::new(policy),
            orders: Cell::default(),
            posted: RefCell::default(),
            timer: Cell::new(None),
            changed: Signal::new(exec),
        }
    }
}

impl View for Core {
    fn now(&self) -> Duration {
        self.exec.now()
    }

    fn disk(&self, disk: DiskId) -> DiskView {
        let mut view = DiskView::default();
        if !self.layout.all().contains(disk) {
            return view;
        }
        self.device(disk, |device| {
            (view.power, view.queue, view.idle_since) = (device.power, device.queue(), device.idle_since);
            (view.busy, view.operations) =
                (device.energy.busy(self.exec.now()), device.reads + device.writes);
        });
        let (limits, now) = (self.info.limits, self.wall_time());
        self.gate(disk, |gate| {
            view.spin_ups_left = gate.wear.spin_ups.left(now, limits.spin_ups_per_day);
            view.unloads_left = gate.wear.unloads.left(now, limits.unloads_per_day);
        });
        if self.layout.role(disk) == Role::Data {
            let (pending, gears) = (self.pending.borrow(), self.gears.borrow());
            view.pending = self.own_disks(BlockId::new(disk, 0)).iter().map(|disk| pending.count(disk)).sum();
            view.committed = self.images.borrow().count(disk);
            (view.stale_home, view.stale_replica) =
                (gears.stale_homes(disk).rows(), gears.stale_replicas(disk).rows());
        }
        view
    }

    fn awake(&self) -> DiskSet {
        self.devices.awake.get() - self.failed()
    }

    fn unhealthy(&self) -> DiskSet {
        self.layout.all() - self.healthy()
    }

    fn log(&self) -> LogView {
        self.log_view()
    }

    fn destaging(&self) -> bool {
        self.is_destaging()
    }

    fn prefetch_backlog_bytes(&self) -> u64 {
        self.prefetch.backlog_bytes.get()
    }

    fn in_flash(&self, offset: u64) -> bool {
        offset < self.layout.capacity() && self.flash_state(self.layout.locate(offset).0) != (false, false)
    }

    fn gear_disks(&self, group: usize, gear: usize) -> DiskSet {
        self.layout.groups.get(group).map_or(DiskSet::EMPTY, |group| group.gear_disks(gear))
    }
}

impl Core {
    /// The policy is called only while the array is open. Wakes that it orders are put down to `cause`.
    fn call<T>(
        &self,
        cause: WakeCause,
        call: impl FnOnce(&mut dyn Policy, &mut Context<'_>) -> T,
    ) -> Option<T> {
        if self.members.phase.get() != Phase::Open {
            return None;
        }
        let mut orders = self.policy.orders.take();
        let answer = call(&mut **self.policy.policy.borrow_mut(), &mut Context::new(self, &mut orders));
        orders.drain(..).for_each(|order| self.carry_out(order, cause));
        self.policy.orders.set(orders);
        Some(answer)
    }

    pub(super) fn tell(&self, event: &Event) {
        let cause = if matches!(event, Event::Missed(..)) { WakeCause::Read } else { WakeCause::Policy };
        self.call(cause, |policy, cx| policy.observe(cx, event));
    }

    /// Tells the policy, once whatever is running now has stopped.
    pub(super) fn post(&self, event: Event) {
        self.policy.posted.borrow_mut().push_back(event);
        self.policy.changed.notify();
    }

    pub(super) fn report_access(&self, access: Access) {
        self.call(WakeCause::Policy, |policy, cx| policy.access(cx, access));
    }

    /// The position of the way that the policy takes, if there is any way.
    pub(super) fn ask(&self, purpose: Purpose, ways: &[Way]) -> Option<usize> {
        let last = ways.len().checked_sub(1)?;
        Some(
            self.call(WakeCause::Policy, |policy, cx| policy.choose(cx, purpose, ways))
                .unwrap_or_else(|| Way::cheapest(ways))
                .min(last),
        )
    }

    fn carry_out(&self, order: Order, cause: WakeCause) {
        let data = || self.layout.with_role(Role::Data);
        let geared =
            |disks: DiskSet| (disks & data()).iter().filter(|&disk| self.layout.replicated_rows(disk) > 0);
        match order {
            Order::Keep(block) => self.cache.borrow_mut().keep(block),
            Order::Evict(block) => self.cache.borrow_mut().evict(block),
            Order::Rest(disk, ladder) if self.layout.all().contains(disk) => self.set_ladder(disk, ladder),
            Order::Wake(disks) => {
                (disks & (self.layout.all() - self.failed()))
                    .iter()
                    .for_each(|disk| self.ask_to_wake(disk, cause));
            }
            Order::Spare(disks) => self.destage.spared.set(disks & self.layout.all()),
            Order::Commit(disks) => self.order_commit(disks & data()),
            Order::WriteBack(disks) => {
                // An earlier order to offload would stand for as long as commits never pause.
                self.orders(|orders| orders.offload = orders.offload - disks);
                self.order_write_back(disks & data());
            }
            Order::Destage(block) if self.layout.holds(block) => self.order_destage(block),
            Order::Offload(disks) => {
                self.orders(|orders| orders.offload |= geared(disks).collect());
                self.dispatch();
            }
            Order::Propagate(disks) => {
                let disks = geared(disks).filter(|&disk| self.has_stale_homes(disk)).collect();
                self.orders(|orders| orders.propagate |= disks);
                self.dispatch();
            }
            Order::Refresh(disks) => {
                let disks = geared(disks)
                    .filter(|&disk| !self.gears.borrow().stale_replicas(disk).is_empty())
                    .collect();
                self.orders(|orders| orders.refresh |= disks);
                self.dispatch();
            }
            Order::Hold(disks) => self.hold(disks),
            Order::RotateGears(group)
                if self.layout.groups.get(group).is_some_and(|group| !group.shape.gears.is_empty()) =>
            {
                self.orders(|orders| (!orders.rotate.contains(&group)).then(|| orders.rotate.push(group)));
                self.dispatch();
            }
            Order::Prefetch(range) => self.order_prefetch(range),
            Order::CancelPrefetch => self.cancel_prefetch(),
            Order::Timer(at) if self.policy.timer.get() != Some(at) => {
                self.policy.timer.set(Some(at));
                self.policy.changed.notify();
            }
            _ => {}
        }
    }

    pub(super) async fn run_policy(self: Rc<Self>) {
        let (host, mut earliest) = (&self.policy, Duration::ZERO);
        while !self.is_closing() {
            while let Some(event) = { host.posted.borrow_mut().pop_front() } {
                self.tell(&event);
            }
            let due = host.timer.get().map(|at| at.max(earliest));
            if due.is_some_and(|due| due <= self.exec.now()) {
                host.timer.set(None);
                earliest = self.exec.now() + TIMER_GAP;
                self.tell(&Event::Timer);
            } else {
                self.exec.until(due, host.changed.next()).await;
            }
        }
    }
}
