//! What the core has for the system's log.
//!
//! The core only queues these. Writing one may block for ever, on a pipe that nobody reads, so the
//! driver does it where no I/O waits for it.

use crate::Error;

/// Each `disk` is a member's name.
#[derive(Clone, Debug)]
pub enum Remark {
    PowerCommandFailed { disk: String, error: String },
    LeftSpinning { disk: String },
    ReadFailed { disk: String, error: String, failures: u64 },
    Repaired { disk: String, count: u64 },
    MemberFailed { disk: String, reason: String },
    Stalled { disks: String },
    Damaged { disk: String },
    PolicyFailed { reason: String },
    OutOfDate { reason: String },
    Halted(Error),
}

impl Remark {
    pub fn log(&self) {
        match self {
            Self::PowerCommandFailed { disk, error } => {
                tracing::warn!(disk, %error, "a power command failed")
            }
            Self::LeftSpinning { disk } => {
                tracing::warn!(disk, "its power commands keep failing, so it is left spinning");
            }
            Self::ReadFailed { disk, error, failures } => {
                tracing::warn!(disk, %error, failures, "a read failed")
            }
            Self::Repaired { disk, count } => tracing::warn!(disk, count, "damaged blocks were rewritten"),
            Self::MemberFailed { disk, reason } => tracing::error!(disk, reason, "a member has failed"),
            Self::Stalled { disks } => {
                tracing::error!(
                    disks,
                    "members that cannot be spared have stopped answering, so the array waits"
                );
            }
            Self::Damaged { disk } => tracing::error!(disk, "it is widely damaged, so a scrub begins"),
            Self::PolicyFailed { reason } => {
                tracing::error!(reason, "the policy has failed, so always-on takes its place");
            }
            Self::OutOfDate { reason } => tracing::error!(reason, "the last writes may be missing"),
            Self::Halted(error) => tracing::error!(%error, "the array takes no more writes"),
        }
    }
}
