//! Where a member's operations go: to its own threads, or to a ring that all members share.
//!
//! Waking a thread costs more than a small transfer does, so those of all members gather on one ring and
//! share its wakes and system calls. Large ones stay with their disks, whose threads checksum them side by
//! side.

use std::sync::Arc;

use crossbeam_channel::Sender;

use super::bell::Bell;
use super::inlet::Inlet;
use super::ring::Lease;
use crate::core::{Action, Op};

const MOST_SHARED_BYTES: usize = 32 << 10;
/// A member's part of the shared rings. The rest of its operations go to its own, so that a slow disk holds
/// up no other.
pub(super) const SHARE: usize = 32;

pub(super) enum Transfers {
    Threads(Sender<Op>),
    Ring { inlet: Inlet, own: Arc<Lease>, shared: Arc<Lease> },
}

/// The core bounds how many operations are sent. Dropping it ends the member's threads.
pub(super) struct Port {
    pub transfers: Transfers,
    pub power: Option<Sender<Op>>,
    /// It is less than [`SHARE`] if members have been added since the rings were made.
    pub share: usize,
}

impl Port {
    pub fn send<'a>(
        &'a self,
        op: Op,
        shared_ring: Option<&'a Inlet>,
        lent_ring: Option<&'a Inlet>,
    ) -> Sent<'a> {
        let to_threads = |threads: &Sender<Op>, op| match threads.send(op) {
            Ok(()) => Sent::Done,
            Err(unsent) => Sent::Back(unsent.0),
        };
        let is_small = match op.action {
            // These make the kernel wait for the medium, on a thread of its own.
            Action::Flush | Action::Write { fua: true, .. } => false,
            Action::Read { .. } | Action::Write { .. } => op.len() <= MOST_SHARED_BYTES,
            _ => {
                let Some(power) = &self.power else { return Sent::Back(op) };
                return to_threads(power, op);
            }
        };
        match &self.transfers {
            Transfers::Threads(threads) => to_threads(threads, op),
            Transfers::Ring { inlet, own, shared } => {
                let lent_ring = lent_ring.filter(|_| matches!(op.action, Action::Read { .. }));
                let shared_ring =
                    lent_ring.or(shared_ring).filter(|_| is_small && Arc::strong_count(shared) <= self.share);
                let (inlet, lease) = shared_ring.map_or((inlet, own), |ring| (ring, shared));
                inlet.send(op, lease).map_or(Sent::Ring(&inlet.bell), Sent::Back)
            }
        }
    }
}

pub(super) enum Sent<'a> {
    Done,
    /// This bell is to be rung.
    Ring(&'a Arc<Bell>),
    /// No thread is there for it.
    Back(Op),
}
