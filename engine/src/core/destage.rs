//! The orders that move writes toward their homes, and the task that works through them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, DiskSet, Event, WakeCause};

use super::Core;
use super::commit::Sweep;
use super::exec::{Executor, Signal};
use super::op::Slice;
use crate::Result;

/// Images beyond one for each block of the log. Discards make images that take no room in it.
const EXTRA_IMAGES: u64 = 1 << 18;

#[derive(Default)]
pub(super) struct Orders {
    /// For the next sweep, and for the one under way.
    commit: DiskSet,
    sweeping: DiskSet,
    blocks: Vec<BlockId>,
    write_back: DiskSet,
    /// Disks that have a task writing them back.
    pub writing: DiskSet,
    pub offload: DiskSet,
    pub propagate: DiskSet,
    pub refresh: DiskSet,
    pub rotate: Vec<usize>,
    tidy: bool,
    in_batch: bool,
    /// Counts the sweeps that have begun, and those that have ended.
    begun: u64,
    ended: u64,
    /// Why the engine itself is destaging. While it is, the policy cannot hold it up.
    forced: Vec<WakeCause>,
    was_busy: bool,
    /// Counts the times that all ordered work has come to an end.
    lulls: u64,
    /// Disks that had only writes that damage holds up, after a sweep that began with this outlook.
    stuck: Option<(DiskSet, Outlook)>,
}

/// While this stays the same, a commit that damage has held up would be held up again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Outlook {
    admitted: u64,
    healthy: DiskSet,
}

impl Orders {
    fn is_committing(&self) -> bool {
        !(self.commit | self.sweeping).is_empty() || !self.blocks.is_empty() || self.in_batch
    }

    fn is_busy(&self) -> bool {
        let disks = self.write_back | self.writing | self.offload | self.propagate | self.refresh;
        self.is_committing() || !disks.is_empty() || !self.rotate.is_empty()
    }
}

pub(super) struct Destage {
    pub orders: RefCell<Orders>,
    pub spared: Cell<DiskSet>,
    pub stuck_bytes: Cell<u64>,
    /// Clusters of the data stream that are in memory for the sweep, by their first LSNs.
    pub clusters: RefCell<BTreeMap<u64, Slice>>,
    /// An order was given, or some work has finished.
    pub progress: Signal,
    /// Gates that are waiting for that.
    held_awake: Cell<DiskSet>,
}

impl Destage {
    pub fn new(exec: &Rc<Executor>) -> Self {
        Self {
            orders: RefCell::default(),
            spared: Cell::default(),
            stuck_bytes: Cell::new(0),
            clusters: RefCell::default(),
            progress: Signal::new(exec),
            held_awake: Cell::default(),
        }
    }
}

impl Core {
    pub(super) fn orders<T>(&self, with: impl FnOnce(&mut Orders) -> T) -> T {
        with(&mut self.destage.orders.borrow_mut())
    }

    pub(super) fn spared(&self) -> DiskSet {
        self.destage.spared.get()
    }

    pub(super) fn is_destaging(&self) -> bool {
        self.orders(|orders| orders.is_busy())
    }

    pub(super) fn write_back_orders(&self) -> DiskSet {
        self.orders(|orders| orders.write_back)
    }

    /// Whether an image of `disk` will soon be read again, to be written somewhere.
    pub(super) fn is_bound_for_home(&self, disk: DiskId) -> bool {
        self.orders(|orders| (orders.write_back | orders.offload).contains(disk))
    }

    pub(super) fn destage_cause(&self) -> WakeCause {
        self.orders(|orders| orders.forced.last().copied().unwrap_or(WakeCause::Destage))
    }

    /// Whether work that has no I/O on `disk` just now is going to have some.
    pub(super) fn needs_awake(&self, disk: DiskId) -> bool {
        let streamed = self.direct.windows.borrow().logged.iter().any(|window| window.disks.contains(disk));
        let is_ordered = |orders: &mut Orders| {
            (orders.write_back | orders.writing | orders.propagate | orders.refresh).contains(disk)
                || !orders.forced.is_empty()
        };
        let needed = streamed || self.orders(is_ordered) || self.is_rebuilding_with(disk);
        if needed {
            self.destage.held_awake.set(self.destage.held_awake.get() | DiskSet::only(disk));
        }
        needed
    }

    pub(super) fn outlook(&self) -> Outlook {
        Outlook { admitted: self.reclaim.admitted.get(), healthy: self.healthy() }
    }

    pub(super) fn order_commit(&self, disks: DiskSet) {
        let with_mirrors = disks.iter().fold(disks, |all, disk| all | self.own_disks(BlockId::new(disk, 0)));
        let disks: DiskSet =
            with_mirrors.iter().filter(|&disk| self.pending.borrow().count(disk) > 0).collect();
        let outlook = self.outlook();
        self.orders(|orders| {
            // Otherwise a policy that destages until the log is empty would never let the disks rest.
            let futile = orders.stuck.filter(|stuck| orders.forced.is_empty() && stuck.1 == outlook);
            orders.commit |= futile.map_or(disks, |(stuck, _)| disks - stuck);
        });
        self.dispatch();
    }

    pub(super) fn order_write_back(&self, disks: DiskSet) {
        self.orders(|orders| orders.write_back |= disks);
        self.dispatch();
    }

    pub(super) fn order_destage(&self, block: BlockId) {
        let Some(stripe) = self.layout.stripe(block) else { return };
        if self.pending.borrow().touches(block) {
            self.orders(|orders| orders.blocks.push(block));
        }
        self.order_write_back(stripe.disks());
    }

    pub(super) fn hold(&self, disks: DiskSet) {
        self.orders(|orders| {
            if orders.forced.is_empty() {
                let Orders { commit, sweeping, write_back, offload, propagate, refresh, .. } = orders;
                [commit, sweeping, write_back, offload, propagate, refresh]
                    .into_iter()
                    .for_each(|set| *set = *set - disks);
                orders.blocks.retain(|block| !disks.contains(block.disk()));
            }
        });
        self.dispatch();
    }

    pub(super) fn ask_to_tidy(&self) {
        self.orders(|orders| orders.tidy = true);
        self.destage.progress.notify();
    }

    /// Starts what can be started and retires what is done. Call it after anything that bears on an order.
    pub(super) fn dispatch(&self) {
        let mut orders = self.destage.orders.borrow_mut();
        if self.check_writable().is_err() {
            let (writing, forced) = (orders.writing, std::mem::take(&mut orders.forced));
            *orders = Orders { writing, forced, was_busy: orders.was_busy, ..Orders::default() };
        }
        let is_committing = orders.is_committing();
        for disk in orders.write_back - orders.writing {
            if self.images.borrow().count(disk) > 0 {
                orders.writing.insert(disk);
                self.spawn(|core| core.run_write_back(disk));
            } else if !is_committing {
                orders.write_back.remove(disk);
            }
        }
        if !is_committing {
            orders.offload = orders.offload.iter().filter(|&disk| self.can_offload(disk)).collect();
        }
        let is_busy = orders.is_busy();
        let has_ended = std::mem::replace(&mut orders.was_busy, is_busy) && !is_busy;
        orders.lulls += u64::from(has_ended);
        drop(orders);
        self.destage.held_awake.take().iter().for_each(|disk| self.stir_gate(disk));
        if has_ended {
            self.stir_disturbed();
            self.post(Event::Destaged);
        }
        self.destage.progress.notify();
        self.nudge_reclaim();
        self.log.space.notify();
    }

    /// Waits for the work that is ordered now. The policy may have ordered more by then.
    pub(super) async fn wait_for_destage(&self) {
        let lulls = self.orders(|orders| orders.lulls);
        self.destage
            .progress
            .until(|| self.orders(|orders| !orders.is_busy() || orders.lulls != lulls))
            .await;
    }

    /// Runs `work` as the engine's own, with `cause` for the wakes.
    pub(super) async fn forced<T>(&self, cause: WakeCause, work: impl Future<Output = T>) -> T {
        self.orders(|orders| orders.forced.push(cause));
        let outcome = work.await;
        self.orders(|orders| {
            orders.forced.iter().position(|&other| other == cause).map(|at| orders.forced.remove(at))
        });
        self.dispatch();
        outcome
    }

    /// Commits all that is now pending, and writes it back meanwhile.
    pub(super) async fn commit_all(&self) -> Result<()> {
        self.order_commit(self.info.data_disks());
        self.order_write_back(self.info.data_disks());
        let sweep = self.orders(|orders| orders.begun + u64::from(!orders.commit.is_empty()));
        self.destage
            .progress
            .until(|| self.orders(|orders| orders.ended >= sweep || !orders.is_committing()))
            .await;
        self.check_writable()
    }

    /// Takes every image home. The caller holds the mutator lock, so no more come.
    pub(super) async fn write_all_back(&self, cause: WakeCause) -> Result<()> {
        let work = async {
            self.order_write_back(self.info.data_disks());
            self.destage
                .progress
                .until(|| self.images.borrow().total() == 0 || self.check_writable().is_err())
                .await;
        };
        self.forced(cause, work).await;
        self.check_writable()
    }

    fn has_batch(&self, has_sweep: bool) -> bool {
        let orders = self.destage.orders.borrow();
        let has_work = has_sweep
            || orders.is_committing()
            || orders.tidy
            || orders.offload.iter().any(|disk| self.can_offload(disk))
            || !(orders.propagate | orders.refresh).is_empty()
            || !orders.rotate.is_empty();
        has_work
            && !self.must_leave_room(orders.write_back, orders.writing)
            && (orders.writing.is_empty() || !self.images.borrow().is_crowded())
    }

    pub(super) async fn run_destage(self: Rc<Self>) {
        let mut sweep = None;
        loop {
            self.destage.progress.until(|| self.has_batch(sweep.is_some())).await;
            let lock = self.mutator.lock().await;
            self.orders(|orders| orders.in_batch = true);
            let outcome = self.destage_batch(&mut sweep).await;
            drop(lock);
            if outcome.as_ref().is_ok_and(|&met_damage| met_damage) {
                // A policy that orders the same again must not spin.
                self.exec.sleep(Duration::from_millis(100)).await;
            }
            self.orders(|orders| orders.in_batch = false);
            self.dispatch();
            if outcome.is_err() {
                return;
            }
        }
    }

    /// Does some of each kind of work that is ordered. Says whether damage kept any from being done.
    async fn destage_batch(&self, sweep: &mut Option<Sweep>) -> Result<bool> {
        let cause = self.destage_cause();
        if self.orders(|orders| std::mem::take(&mut orders.tidy)) {
            self.drop_blank_discards();
        }
        if self.images.borrow().total() > self.layout.shape.log_bytes / BLOCK_BYTES + EXTRA_IMAGES {
            self.write_all_back(WakeCause::LogFull).await?;
        }
        let blocks = self.orders(|orders| std::mem::take(&mut orders.blocks));
        let mut met_damage = !blocks.is_empty() && self.commit(blocks, cause).await? > 0;
        if sweep.is_none() && self.orders(|orders| !orders.commit.is_empty()) {
            let disks = self.orders(|orders| {
                (orders.sweeping, orders.begun) = (std::mem::take(&mut orders.commit), orders.begun + 1);
                orders.sweeping
            });
            *sweep = Some(self.begin_sweep(disks));
        }
        if let Some(current) = sweep
            && !self.continue_sweep(current, self.orders(|orders| orders.sweeping), cause).await?
        {
            met_damage |= current.stuck_bytes > 0;
            self.destage.stuck_bytes.set(current.stuck_bytes);
            self.destage.clusters.borrow_mut().clear();
            self.orders(|orders| {
                let swept = std::mem::take(&mut orders.sweeping);
                orders.stuck = (current.stuck_bytes > 0).then_some((swept, current.began_with));
                orders.ended = orders.begun;
            });
            *sweep = None;
        }
        Ok(self.shift_batch(cause).await? || met_damage)
    }
}
