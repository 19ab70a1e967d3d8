//! Freeing the log: moving its tails, and making room when the policy has left it too late.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{DiskSet, LogView, WakeCause};

use super::Core;
use super::exec::{Executor, Signal};
use super::log::Claim;
use crate::format::Streams;
use crate::{Error, ErrorKind, Result};

/// After this many rounds that free nothing for a waiting write, the log is taken to be jammed.
const MOST_FRUITLESS_ROUNDS: u32 = 600;
/// This many rounds of compaction go all the way round the log, so more would only copy the copies.
const MOST_COMPACTIONS: u32 = 20;

pub(super) struct Reclaim {
    /// Counts the records that have taken in writes.
    pub admitted: Cell<u64>,
    /// That count at the last compaction, and how many compactions there have been since it changed.
    compactions: Cell<(u64, u32)>,
    nudged: Signal,
    /// A write is waiting for room.
    starved: Cell<bool>,
    /// The heads after the last round. Until they move, another would do no better.
    tried_at: Cell<Option<Streams<u64>>>,
}

impl Reclaim {
    pub fn new(exec: &Rc<Executor>) -> Self {
        Self {
            admitted: Cell::new(0),
            compactions: Cell::default(),
            nudged: Signal::new(exec),
            starved: Cell::new(false),
            tried_at: Cell::new(None),
        }
    }
}

impl Core {
    /// An extent goes once nothing needs it and whatever replaced its contents is durable.
    pub(super) fn free_dead_extents(&self) {
        if self.check_writable().is_err() {
            return;
        }
        let Streams { data, journal } = &mut *self.log.queues.borrow_mut();
        while data.dead_front().is_some_and(|dead_at| dead_at <= data.durable) {
            data.extents.pop_front();
        }
        data.forget_if_dead();
        let keeps_state = |later: u64, head: u64| later == head && self.journal_has_state();
        while journal.dead_front().is_some() && !keeps_state(journal.extents[0].lsns.end, journal.head) {
            journal.extents.pop_front();
        }
    }

    pub(super) fn nudge_reclaim(&self) {
        self.free_dead_extents();
        if self.has_to_reclaim() {
            self.reclaim.nudged.notify();
        }
    }

    pub(super) fn admits_writes(&self) -> bool {
        let view = self.log_view();
        let is_behind = |limit: u64| view.live_bytes > limit.saturating_add(self.destage.stuck_bytes.get());
        view.fill < 1.0 && !self.setup.write_behind_bytes.is_some_and(is_behind)
    }

    /// Waits for anything that may have freed room in the log, and sees to it that something will.
    pub(super) async fn wait_for_room(&self) {
        if !self.is_migrating()
            || !self.admits_writes()
            || self.lasting_placement(Claim::Write, DiskSet::EMPTY).is_none()
        {
            self.reclaim.starved.set(true);
            self.reclaim.nudged.notify();
        }
        if self.check_writable().is_ok() {
            self.log.space.next().await;
        }
    }

    fn awaits_sync(&self) -> bool {
        self.log.queues.borrow().data.dead_front().is_some()
    }

    fn is_pressed(&self) -> bool {
        let is_untried = self.reclaim.tried_at.get() != Some(self.log.head());
        self.reclaim.starved.get() || is_untried && self.log_view().fill >= LogView::FORCED_FILL
    }

    fn has_to_reclaim(&self) -> bool {
        !self.is_closed() && (self.log.weak.get() || self.awaits_sync() || self.is_pressed())
    }

    pub(super) async fn run_reclaim(self: Rc<Self>) {
        // Copying records forward moves the head and the tail, and yet gets nowhere.
        let progress = || (self.reclaim.admitted.get(), self.log_view().live_bytes);
        let (mut fruitless, mut reached) = (0, progress());
        while self.check_writable().is_ok() {
            self.reclaim.nudged.until(|| self.has_to_reclaim()).await;
            let was_starved = self.reclaim.starved.take();
            let outcome = if self.log.weak.get() {
                self.renew_log().await
            } else if self.awaits_sync() {
                self.sync_log(WakeCause::Destage).await
            } else {
                self.make_room().await
            };
            self.free_dead_extents();
            let is_fruitless = std::mem::replace(&mut reached, progress()) == reached && outcome.is_ok();
            fruitless = if is_fruitless { fruitless + u32::from(was_starved) } else { 0 };
            if fruitless > MOST_FRUITLESS_ROUNDS {
                let cause = "the log is full of writes to blocks that are damaged beyond repair";
                self.halt(Error::refused(ErrorKind::LogJammed, cause));
            } else if was_starved && fruitless > 2 * MOST_COMPACTIONS {
                self.exec.sleep(Duration::from_millis(100)).await;
            }
            self.reclaim.starved.set(false);
            self.log.space.notify();
            self.exec.pass().await;
        }
    }

    async fn make_room(&self) -> Result<()> {
        let (admitted, (since, rounds)) = (self.reclaim.admitted.get(), self.reclaim.compactions.get());
        let rounds = if since == admitted { rounds } else { 0 };
        let may_compact = self.setup.compact_log && self.setup.write_behind_bytes.is_none();
        if may_compact && rounds < MOST_COMPACTIONS && self.compact().await? {
            self.reclaim.compactions.set((admitted, rounds + 1));
            return Ok(());
        }
        self.drain(WakeCause::LogFull).await?;
        self.reclaim.tried_at.set(Some(self.log.head()));
        Ok(())
    }

    /// Takes home all that is now in the log. What cannot go is copied to the head.
    pub(super) async fn drain(&self, cause: WakeCause) -> Result<()> {
        let work = async {
            let closed_end = self.log.queues.borrow().data.closed_end();
            self.commit_all().await?;
            let _lock = self.mutator.lock().await;
            self.close_windows(cause).await?;
            self.write_all_back(cause).await?;
            self.relocate_discards(closed_end, cause).await?;
            self.relocate(closed_end, cause).await
        };
        self.forced(cause, work).await
    }

    /// Also takes home what waits in gear replicas.
    pub(super) async fn drain_all(&self, cause: WakeCause) -> Result<()> {
        let work = async {
            let stale: DiskSet =
                self.info.data_disks().iter().filter(|&disk| self.has_stale_homes(disk)).collect();
            stale.iter().for_each(|disk| self.ask_to_wake(disk, cause));
            self.drain(cause).await?;
            let _lock = self.mutator.lock().await;
            self.write_all_back(cause).await?;
            self.propagate_all(self.info.data_disks(), cause).await
        };
        self.forced(cause, work).await
    }
}
