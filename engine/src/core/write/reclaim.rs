//! Freeing the log: moving its tails, and making room when the policy has left it too late.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{LogView, WakeCause};

use super::Writes;
use crate::core::base::{Base, Signal};
use crate::core::log::Migration;
use crate::format::Lanes;
use crate::{Error, ErrorKind, Result};

/// After this many rounds that free nothing for a waiting write, the log is taken to be jammed.
const MOST_FRUITLESS_ROUNDS: u32 = 600;
/// This many rounds of compaction go all the way round the log, so more would only copy the copies.
const MOST_COMPACTIONS: u32 = 20;

pub(super) struct Reclaim {
    /// How many records had taken in writes at the last compaction, and how many compactions there have
    /// been since that changed.
    compactions: Cell<(u64, u32)>,
    nudged: Signal,
    /// A write is waiting for room.
    starved: Cell<bool>,
    /// The heads after the last round. Until they move, another would do no better.
    tried_at: Cell<Option<Lanes<u64>>>,
}

impl Reclaim {
    pub fn new(base: &Base) -> Self {
        Self {
            compactions: Cell::default(),
            nudged: base.signal(),
            starved: Cell::new(false),
            tried_at: Cell::new(None),
        }
    }
}

impl Writes {
    /// Call it after anything that may have freed or filled some of the log.
    pub fn nudge_reclaim(&self) {
        self.log.free_dead_segments();
        if self.has_to_reclaim() {
            self.reclaim.nudged.notify();
        }
    }

    pub(super) fn admits_writes(&self) -> bool {
        let view = self.store.log_view();
        // Blocks on their way to replicas pass through the journal twice more, and a full journal wakes every disk.
        let most = if self.base.setup().offload_when_full { view.capacity_bytes / 8 } else { u64::MAX };
        let is_behind = |limit: u64| view.live_bytes > limit.min(most);
        view.fill < 1.0 && !self.base.setup().write_behind_bytes.is_some_and(is_behind)
    }

    /// Waits for anything that may have freed room in the log, and sees to it that something will.
    pub(super) async fn wait_for_room(&self) {
        if !self.log.is_migrating() || !self.admits_writes() || !self.log.has_lasting_room() {
            self.reclaim.starved.set(true);
            self.reclaim.nudged.notify();
        }
        if !self.members.is_halted() {
            self.log.wait_for_space().await;
        }
    }

    /// Codes the clusters that gather in NVRAM onto the disks.
    pub async fn run_migration(self: Rc<Self>) {
        let mut last = Migration::default();
        while !self.members.is_halted() {
            match self.log.migrate(&mut last).await {
                Ok(true) => {}
                Ok(false) => self.wait_for_room().await,
                Err(_) => return,
            }
        }
    }

    fn is_pressed(&self) -> bool {
        let is_untried = self.reclaim.tried_at.get() != Some(self.log.head());
        self.reclaim.starved.get() || is_untried && self.store.log_view().fill >= LogView::FORCED_FILL
    }

    fn has_to_reclaim(&self) -> bool {
        !self.base.is_closed() && (self.log.is_weak() || self.log.awaits_sync() || self.is_pressed())
    }

    pub async fn run_reclaim(self: Rc<Self>) {
        // Copying records forward moves the head and the tail, and yet gets nowhere.
        let progress = || (self.orders.admitted(), self.store.log_view().live_bytes);
        let (mut fruitless, mut reached) = (0, progress());
        while !self.members.is_halted() {
            self.reclaim.nudged.until(|| self.has_to_reclaim()).await;
            let was_starved = self.reclaim.starved.take();
            let outcome = if self.log.is_weak() {
                self.renew_log().await
            } else if self.log.awaits_sync() {
                self.log.sync(WakeCause::Destage).await
            } else {
                self.make_room().await
            };
            self.log.free_dead_segments();
            let is_fruitless = progress() == reached && outcome.is_ok();
            reached = progress();
            fruitless = if is_fruitless { fruitless + u32::from(was_starved) } else { 0 };
            if fruitless > MOST_FRUITLESS_ROUNDS {
                let cause = "the log is full, and nothing in it can go home";
                self.members.halt(Error::refused(ErrorKind::LogJammed, cause));
            } else if was_starved && fruitless > 2 * MOST_COMPACTIONS {
                self.base.exec.sleep(Duration::from_millis(100)).await;
            }
            self.reclaim.starved.set(false);
            self.log.announce_space();
            self.base.exec.pass().await;
        }
    }

    async fn make_room(&self) -> Result<()> {
        let (admitted, (since, rounds)) = (self.orders.admitted(), self.reclaim.compactions.get());
        let rounds = if since == admitted { rounds } else { 0 };
        let may_compact = self.base.setup().compact_log && self.base.setup().write_behind_bytes.is_none();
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
            let closed_end = self.log.closed_end();
            self.orders.commit_all().await;
            self.members.check_writable()?;
            let mutator = self.updates.lock().await;
            if cause == WakeCause::LogFull && self.base.setup().offload_when_full {
                mutator.offload_spared(cause).await?;
            }
            mutator.write_all_back(cause).await?;
            self.relocate_discards(&mutator, closed_end, cause).await?;
            self.relocate(&mutator, closed_end, cause).await
        };
        self.orders.forced(cause, work).await
    }

    /// Takes home all that is now in the log, and what waits in gear replicas.
    pub async fn drain_all(&self, cause: WakeCause) -> Result<()> {
        let disks = self.base.info.data_disks();
        let work = async {
            for disk in self.store.with_stale_homes(disks) {
                self.io.ask_to_wake(disk, cause);
            }
            self.settle_all().await?;
            self.end_streams();
            self.drain(cause).await?;
            let mutator = self.updates.lock().await;
            mutator.write_all_back(cause).await?;
            mutator.propagate_all(disks, cause).await
        };
        self.orders.forced(cause, work).await
    }
}
