//! Calling the policy, carrying out its orders, and putting another in its place.
//!
//! Carrying out an order never calls the policy again: what follows from it is posted for later.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{
    Access, AccessKind, Context, DiskId, DiskSet, DiskView, Event, Limits, Order, Params, Policy, Purpose,
    WakeCause, Way,
};

use super::Core;
use crate::core::base::{Base, Notice, Phase, Remark};
use crate::format::{Lane, Memory};
use crate::{EventKind, Result};

/// A timer that is set for the past fires no sooner than this after the last one, so that time passes.
const TIMER_GAP: Duration = Duration::from_millis(1);

/// A policy that is to take over, with the limits and the cache that it was built for.
pub struct Tuning {
    pub policy: Box<dyn Policy>,
    pub limits: Limits,
    pub cache_blocks: usize,
}

pub(super) struct Host {
    /// When the policy took over, and each disk as it was then. A policy's clock and counts start from zero.
    origin: Cell<Duration>,
    disks_at_origin: RefCell<Vec<DiskView>>,
    policy: RefCell<Box<dyn Policy>>,
    orders: Cell<Vec<Order>>,
    timer: Cell<Option<Duration>>,
}

impl Host {
    pub fn new(base: &Base, policy: Box<dyn Policy>) -> Self {
        Self {
            origin: Cell::new(base.now()),
            disks_at_origin: RefCell::default(),
            policy: RefCell::new(policy),
            orders: Cell::default(),
            timer: Cell::new(None),
        }
    }

    /// `time` on the policy's clock.
    pub fn since_origin(&self, time: Duration) -> Duration {
        time.saturating_sub(self.origin.get())
    }

    /// Leaves out of `view` what came before the policy.
    pub fn rebase(&self, disk: DiskId, view: &mut DiskView) {
        if let Some(before) = self.disks_at_origin.borrow().get(disk.index()) {
            view.idle_since = self.since_origin(view.idle_since);
            view.busy -= before.busy;
            view.operations -= before.operations;
        }
    }
}

impl Core {
    /// Gives `None` if the policy panics. Another has then taken its place.
    pub(super) fn with_policy<T>(&self, with: impl FnOnce(&mut dyn Policy) -> T) -> Option<T> {
        // A policy can only look at the core, so its panic leaves nothing there half done.
        match catch_unwind(AssertUnwindSafe(|| with(&mut **self.host.policy.borrow_mut()))) {
            Ok(answer) => Some(answer),
            Err(panic) => {
                self.fall_back(&*panic);
                None
            }
        }
    }

    /// What the policy has learned, unless that is nothing. Before the array is open, it may not have been told its past.
    pub(super) fn memory(&self) -> Option<Memory> {
        if self.base.phase() == Phase::Opening {
            return None;
        }
        let (policy, bytes) =
            self.with_policy(|policy| (crc32fast::hash(policy.name().as_bytes()), policy.memory()))?;
        Some(Memory { millis: self.base.wall_time().as_millis() as u64, policy, bytes })
            .filter(|it| !it.bytes.is_empty())
    }

    pub(super) fn ask(&self, purpose: Purpose, ways: &[Way]) -> usize {
        let later = |order| self.base.notice(Notice::Ordered(order));
        self.call(|policy, cx| policy.choose(cx, purpose, ways), later).unwrap_or_else(|| Way::cheapest(ways))
    }

    /// Gives the policy the newest of `memories` that is its own.
    pub(super) fn remind(&self, memories: &[Memory]) {
        self.with_policy(|policy| {
            let own =
                memories.iter().filter(|memory| memory.policy == crc32fast::hash(policy.name().as_bytes()));
            if let Some(newest) = own.max_by_key(|memory| memory.millis) {
                policy.recall(&newest.bytes);
            }
        });
    }

    /// The policy is called only while the array is open. Its orders go to `obey`.
    fn call<T>(
        &self,
        call: impl FnOnce(&mut dyn Policy, &mut Context<'_>) -> T,
        obey: impl FnMut(Order),
    ) -> Option<T> {
        if self.base.phase() != Phase::Open {
            return None;
        }
        let mut orders = self.host.orders.take();
        let answer = self.with_policy(|policy| call(policy, &mut Context::new(self, &mut orders)))?;
        orders.drain(..).for_each(obey);
        self.host.orders.set(orders);
        Some(answer)
    }

    pub(super) fn tell(&self, event: &Event) {
        let cause = if matches!(event, Event::Missed(..)) { WakeCause::Read } else { WakeCause::Policy };
        self.call(|policy, cx| policy.observe(cx, event), |order| self.carry_out(order, cause));
    }

    pub(super) fn report_access(&self, access: Access) {
        self.call(|policy, cx| policy.access(cx, access), |order| self.carry_out(order, WakeCause::Policy));
    }

    /// Tells the policy of each block in `range` of the volume.
    pub(super) fn report_accesses(&self, range: Range<u64>, kind: AccessKind) {
        for portion in self.layout.portions(range) {
            self.report_access(Access::new(portion.block, kind));
        }
    }

    /// Puts `always-on` in the place of a policy that has panicked. The log and the flash cache stay
    /// where that one put them.
    #[cold]
    fn fall_back(&self, panic: &(dyn Any + Send)) {
        let message =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        let reason = format!("it panicked: {}", message.unwrap_or("no message was given"));
        let always_on = spindown_policies::build("always-on", &self.base.info, &Params::default(), None);
        let failed = self.host.policy.replace(always_on.expect("always-on runs on any array"));
        // Its state may be too broken even to be dropped.
        catch_unwind(AssertUnwindSafe(|| drop(failed))).ok();
        self.base.count(|counters| counters.policy_failures += 1);
        self.base.remark(Remark::PolicyFailed { reason: reason.clone() });
        self.base.emit(DiskId::new(0), EventKind::PolicyFailed(reason));
        self.base.post(Event::Started);
        self.base.exec.spawn(self.me().undo_policy());
    }

    /// A task of its own, since the panic may have come while a read was looking at the caches.
    async fn undo_policy(self: Rc<Self>) {
        self.caches.evict_all();
        self.undo_orders();
    }

    /// Puts a new policy in charge of an array that is awake and on its way to an empty log.
    pub(super) async fn retune(&self, Tuning { policy, limits, cache_blocks }: Tuning) -> Result<()> {
        self.power.wake_all(self.layout.all(), WakeCause::Operator).await;
        // No area is opened between the change of the log's place and its being recorded.
        let locks = (self.updates.lock().await, self.log.lock(Lane::Data).await);
        self.members.check_writable()?;
        let place = self.base.setup().log;
        self.base.retune(policy.setup(), limits);
        let memory = self.memory();
        self.host.policy.replace(policy);
        self.remind(memory.as_slice());
        self.host.origin.set(self.base.now());
        self.host
            .disks_at_origin
            .replace(self.layout.all().iter().map(|disk| self.power.view(disk)).collect());
        while self.base.take_posted().is_some() {}
        self.caches.retune(cache_blocks);
        self.undo_orders();
        self.tell(&Event::Started);
        if self.base.setup().log == place {
            return Ok(());
        }
        self.members.record_change();
        drop(locks);
        self.writes.renew_log().await
    }

    /// Takes back what the last policy has ordered, and has done what it left undone.
    fn undo_orders(&self) {
        let all = self.layout.all();
        self.set_timer(None);
        self.reads.cancel_prefetch();
        self.power.set_spared(DiskSet::EMPTY);
        for disk in all {
            self.power.set_ladder(disk, Vec::new());
        }
        self.orders.shift(|shifts| shifts.cancel_downshifts());
        for order in [Order::Wake(all), Order::Commit(all), Order::WriteBack(all), Order::Propagate(all)] {
            self.carry_out(order, WakeCause::Policy);
        }
    }

    fn set_timer(&self, at: Option<Duration>) {
        if self.host.timer.replace(at) != at {
            self.base.for_policy().notify();
        }
    }

    /// Wakes are put down to `cause`.
    pub(super) fn carry_out(&self, order: Order, cause: WakeCause) {
        match order {
            Order::Keep(block) => self.caches.keep(block),
            Order::Evict(block) => self.caches.evict(block),
            Order::Rest(disk, ladder) if self.layout.all().contains(disk) => {
                self.power.set_ladder(disk, ladder)
            }
            Order::Wake(disks) => {
                for disk in disks & (self.layout.all() - self.members.failed()) {
                    self.io.ask_to_wake(disk, cause);
                }
            }
            Order::Spare(disks) => self.power.set_spared(disks),
            Order::Commit(disks) => self.orders.commit(disks),
            Order::WriteBack(disks) => {
                // An earlier order to offload would stand for as long as commits never pause.
                self.orders.shift(|shifts| shifts.end_offloads(disks));
                self.orders.write_back(disks);
            }
            Order::Destage(block) => self.orders.destage(block),
            Order::Offload(disks) => self.orders.offload(disks),
            Order::Propagate(disks) => self.orders.propagate(disks),
            Order::Refresh(disks) => self.orders.refresh(disks),
            Order::Hold(disks) => self.orders.hold(disks),
            Order::RotateGears(group) => self.orders.rotate(group),
            Order::Prefetch(range) => self.reads.order_prefetch(range),
            Order::CancelPrefetch => self.reads.cancel_prefetch(),
            Order::Timer(at) => self.set_timer(Some(at.saturating_add(self.host.origin.get()))),
            _ => {}
        }
    }

    pub(super) async fn run_policy(self: Rc<Self>) {
        let (host, mut earliest) = (&self.host, Duration::ZERO);
        while !self.base.is_closing() {
            while let Some(event) = self.base.take_posted() {
                self.tell(&event);
            }
            let due = host.timer.get().map(|at| at.max(earliest));
            if due.is_some_and(|due| due <= self.base.now()) {
                host.timer.set(None);
                earliest = self.base.now() + TIMER_GAP;
                self.tell(&Event::Timer);
            } else {
                self.base.exec.until(due, self.base.for_policy().next()).await;
            }
        }
    }
}
