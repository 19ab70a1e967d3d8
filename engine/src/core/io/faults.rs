//! What is done about a transfer that fails.
//!
//! It is tried once more, after a wake, since a disk that something else has put to sleep fails in the same way as a bad one.

use spindown_policies::{DiskId, DiskSet};

use super::Io;
use super::ticket::Notes;
use crate::Error;
use crate::core::base::{Action, Fault, Notice, Op, Phase, Remark};

/// After this many failed reads in a row, a write shows whether the whole device is dead.
const SUSPICIOUS_READS: u32 = 8;

impl Io {
    /// Goes on without `disk`, or halts if the array cannot.
    pub async fn drop_member(&self, disk: DiskId, reason: String) {
        self.fail(disk, reason);
        self.base.deliver().await;
    }

    /// The same, but later parts have yet to hear of it.
    pub(super) fn fail(&self, disk: DiskId, reason: String) {
        if self.members.fail(disk, reason) {
            self.abandon_held(disk);
            self.stir_gate(disk);
            self.base.notice(Notice::Dropped(disk));
        }
    }

    pub(super) fn handle_fault(&self, op: Op, fault: Fault, notes: Notes) {
        let (disk, ticket) = (op.disk, op.ticket);
        match (fault, &op.action) {
            (Fault::Full, _)
                if self.base.settings.alone.contains(disk)
                    && self.members.fatal_losses(DiskSet::only(disk)).is_none() =>
            {
                self.fail(disk, "its filesystem is full".to_owned());
            }
            (Fault::Full, _) => self.members.halt(Error::NoSpace(self.members.name(disk))),
            (Fault::Gone(error), _) => self.fail(disk, format!("it is gone: {error}")),
            // A failed flush may have dropped what it was to write, so a second one proves nothing.
            (Fault::Medium(error), Action::Flush) => {
                self.fail(disk, format!("a flush failed: {error}"));
            }
            (Fault::Medium(_), _) if !notes.retried => {
                self.tickets.notes(ticket, |notes| notes.retried = true);
                self.doubt_awake(disk, notes.why.cause);
                return self.enqueue(op, notes.why);
            }
            (Fault::Medium(error), Action::Write { offset, .. }) => {
                self.fail(disk, format!("a write at offset {offset} failed: {error}"));
            }
            (Fault::Medium(error), _) => self.note_failed_read(disk, &error),
        }
        self.tickets.resolve(ticket, None);
    }

    fn note_failed_read(&self, disk: DiskId, error: &std::io::Error) {
        // Each read is tried twice. A dying disk must not flood the system's log.
        let failures = self.device(disk, |device| device.errors / 2);
        if failures.is_power_of_two() {
            self.base.remark(Remark::ReadFailed {
                disk: self.members.name(disk),
                error: error.to_string(),
                failures,
            });
        }
        self.device(disk, |device| device.failed_reads = (device.failed_reads + 1) % SUSPICIOUS_READS);
        if self.device(disk, |device| device.failed_reads) == 0 && self.base.phase() != Phase::Opening {
            self.base.notice(Notice::StampWanted(disk));
        }
    }
}
