//! The task that works through the orders, a batch at a time.

use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{BLOCK_BYTES, DiskSet, WakeCause};

use super::Updates;
use super::commit::{Sweep, paced_batch_blocks};
use crate::Result;
use crate::core::base::END_ROW;
use crate::layout::Band;

/// Images beyond one for each block of the log. Discards make images that take no room in it.
const EXTRA_IMAGES: u64 = 1 << 18;
/// After a batch that damage held up, so that a policy which orders the same again does not spin.
const PAUSE: Duration = Duration::from_millis(100);

impl Updates {
    fn has_batch(&self, has_sweep: bool) -> bool {
        let book = self.orders.book();
        let has_work = has_sweep
            || book.has_batch()
            || book.shifts().offload.iter().any(|disk| self.store.can_offload(disk));
        has_work && !self.must_leave_room(book.write_back(), book.writing()) && !self.is_ahead_of_write_back()
    }

    pub(super) fn is_ahead_of_write_back(&self) -> bool {
        !self.orders.book().writing().is_empty() && self.store.images().is_crowded()
    }

    /// Whether a destage must pause, since parity that cannot go home yet would take the room that paced
    /// writes are counting on. It is to write back the `ordered` disks, and has begun with those `writing`.
    fn must_leave_room(&self, ordered: DiskSet, writing: DiskSet) -> bool {
        let is_waking = |disk| writing.contains(disk) || self.io.is_coming(disk);
        let awaits_wake = || ((ordered | writing) - self.io.awake()).iter().any(is_waking);
        let is_ahead =
            || self.store.images().total() as usize > 2 * paced_batch_blocks(&self.base, &self.log);
        self.base.setup().pace_writes && (awaits_wake() || !writing.is_empty() && is_ahead())
    }

    pub async fn run_destage(self: Rc<Self>) {
        let mut sweep = None;
        loop {
            self.orders.wait_until(|_| self.has_batch(sweep.is_some())).await;
            self.orders.amend(|book| book.begin_batch());
            let outcome = self.destage_batch(&mut sweep).await;
            if matches!(outcome, Ok(true)) {
                self.base.exec.sleep(PAUSE).await;
            }
            self.orders.amend(|book| book.end_batch());
            self.orders.dispatch();
            if outcome.is_err() {
                return;
            }
        }
    }

    /// Does some of each kind of work that is ordered. Says whether damage kept any from being done.
    async fn destage_batch(&self, sweep: &mut Option<Sweep>) -> Result<bool> {
        let orders = &self.orders;
        let cause = orders.book().cause();
        let everything = Band { disks: self.base.info.data_disks(), rows: 0..END_ROW };
        if orders.amend(|book| book.take_tidy()) {
            self.drop_blank_discards(&everything);
        }
        if self.store.images().total() > self.base.layout.shape.log_bytes / BLOCK_BYTES + EXTRA_IMAGES {
            self.lock_journal().await.write_all_back(WakeCause::LogFull).await?;
        }
        let awaited = orders.book().discards().to_vec();
        for band in awaited {
            self.commit_discards(&band, cause).await?;
            orders.amend(|book| book.end_discards(&band));
            orders.stir();
        }
        let blocks = orders.amend(|book| book.take_blocks());
        if !blocks.is_empty() {
            self.commit(blocks, cause).await?;
        }
        if sweep.is_none()
            && let Some(disks) = orders.amend(|book| book.begin_sweep())
        {
            self.drop_blank_discards(&everything);
            *sweep = Some(self.begin_sweep(disks));
        }
        if let Some(current) = sweep {
            let disks = orders.book().sweeping();
            if !self.continue_sweep(current, disks, cause).await? {
                self.log.unload_clusters();
                orders.amend(|book| book.end_sweep());
                *sweep = None;
            }
        }
        Ok(self.base.layout.has_gears() && self.lock().await.shift_batch(cause).await?)
    }
}
