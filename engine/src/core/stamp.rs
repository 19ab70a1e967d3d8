//! The stamp that a disk gets while it is awake anyway, for the state that has no place in the log.

use spindown_policies::{DiskId, WakeCause};

use super::Core;
use crate::Buffer;
use crate::format::{BLOCK, STAMP_OFFSET, Stamp};

impl Core {
    /// Notes on an awake disk how worn it is, and how far the log has come.
    pub(super) async fn stamp(&self, disk: DiskId) {
        if self.check_writable().is_err() || self.is_closed() {
            return;
        }
        let stamp = Stamp { durable: self.log.durable(), wear: self.gate(disk, |gate| gate.wear.by_hour()) };
        let mut bytes = Buffer::scratch(BLOCK);
        stamp.encode(self.array, &mut bytes);
        self.write_at(disk, STAMP_OFFSET, bytes.into(), true, WakeCause::Destage.into()).await;
    }
}
