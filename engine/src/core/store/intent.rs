//! The stripes that are being overwritten in place.
//!
//! An *intent* in the journal names them first, and the record that has their new bases ends it. In between, a stripe
//! is in no version, so readers wait.

use std::sync::Arc;

use spindown_policies::{BlockId, DiskId};

use super::Store;
use crate::core::base::Runs;
use crate::core::log::Holds;
use crate::format::{Intent, Lane};
use crate::layout::Band;

pub(super) struct Open {
    intent: Arc<Intent>,
    /// For each member.
    rows: Vec<Runs>,
    /// The records that recovery would need.
    held: Vec<(Lane, u64)>,
}

impl Store {
    /// The journal has `intent` in the record at `lsn`. One without stripes only ends the last.
    pub(super) fn set_intent(&self, intent: &Arc<Intent>, lsn: u64) {
        let open = (!intent.stripes.is_empty()).then(|| {
            let mut rows = vec![Runs::default(); self.layout.member_count()];
            for band in &intent.stripes {
                self.forget(band);
                band.disks.iter().for_each(|disk| rows[disk.index()].insert(band.rows.clone(), ()));
            }
            // Bytes that have been freed are of an intent that a later record ends.
            let data =
                intent.lsns().filter(|lsn| (self.log.tail().data..self.log.head().data).contains(lsn)).min();
            let held =
                Vec::from_iter(data.map(|lsn| (Lane::Data, lsn)).into_iter().chain([(Lane::Journal, lsn)]));
            held.iter().for_each(|&(lane, lsn)| self.log.hold(lane, lsn, 1));
            Open { intent: intent.clone(), rows, held }
        });
        for (lane, lsn) in self.intent.replace(open).into_iter().flat_map(|last| last.held) {
            self.log.release(lane, lsn, 1);
        }
        self.stir();
    }

    pub fn intent(&self) -> Option<Arc<Intent>> {
        self.intent.borrow().as_ref().map(|open| open.intent.clone())
    }

    /// Gives `with` the rows of `disk` that are in those stripes, if there is an intent.
    pub(super) fn with_intended<T>(&self, disk: DiskId, with: impl FnOnce(&Runs) -> T) -> Option<T> {
        self.intent.borrow().as_ref().map(|open| with(&open.rows[disk.index()]))
    }

    pub fn is_intended(&self, block: BlockId) -> bool {
        self.with_intended(block.disk(), |rows| rows.contains(block.row())) == Some(true)
    }

    /// Waits until none of `blocks` is in a stripe that is being overwritten, or no more will be written.
    pub async fn wait_for_overwrites(&self, blocks: impl Iterator<Item = BlockId> + Clone) {
        let is_over = || self.members.is_halted() || self.base.settings.read_only;
        let is_named =
            || self.intent.borrow().is_some() && blocks.clone().any(|block| self.is_intended(block));
        let is_clear = || !is_named() || is_over();
        self.overwritten.until(is_clear).await;
    }

    /// Has those who wait look again.
    pub fn stir(&self) {
        self.overwritten.notify();
    }

    /// Where a release with format 1 or 2 may have left stripes half written.
    pub fn windows(&self) -> Vec<Band> {
        self.windows.borrow().clone()
    }

    /// The journal has these, or has more in which recovery has found nothing half written.
    pub fn set_windows(&self, windows: Vec<Band>) {
        self.windows.replace(windows);
        self.review_journal_state();
    }
}
