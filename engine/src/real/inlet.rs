//! The way to a ring, and the thread that runs one.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{Sender, bounded, unbounded};

use super::bell::Bell;
use super::hub::Hub;
use super::ring::{Duty, Errand, Lease, Ring};
use crate::core::Op;

/// Once it is dropped, its ring finishes what was sent, and ends.
pub(super) struct Inlet {
    errands: Option<Sender<Errand>>,
    /// To be rung after sending.
    pub bell: Arc<Bell>,
}

impl Inlet {
    /// A ring that no thread runs yet. `notes` gets what was refused and is done without.
    pub fn new(duty: &Duty, sqpoll: bool, notes: &mut Vec<String>) -> io::Result<(Self, Ring)> {
        let (bell, (sender, errands)) = (Arc::new(Bell::new()?), unbounded());
        let ring = Ring::new(duty, sqpoll, (errands, bell.clone()), notes)?;
        Ok((Self { errands: Some(sender), bell }, ring))
    }

    /// As [`Inlet::new`], with a thread of its own.
    pub fn with_thread(
        hub: &Arc<Hub>,
        duty: Duty,
        sqpoll: bool,
        notes: &mut Vec<String>,
    ) -> io::Result<(Self, JoinHandle<()>)> {
        let (report, reported) = bounded(1);
        let thread = hub.spawn("ring", move |hub| {
            let mut notes = Vec::new();
            match Self::new(&duty, sqpoll, &mut notes) {
                Ok((inlet, mut ring)) => {
                    drop(report.send(Ok((inlet, notes))));
                    ring.run_to_end(hub);
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        let (inlet, more) = reported.recv().map_err(io::Error::other)??;
        notes.extend(more);
        Ok((inlet, thread))
    }

    /// Gives back an operation that no ring is there for.
    pub fn send(&self, op: Op, lease: &Arc<Lease>) -> Option<Op> {
        let Some(errands) = &self.errands else { return Some(op) };
        errands.send((op, lease.clone())).err().map(|unsent| unsent.0.0)
    }
}

impl Drop for Inlet {
    fn drop(&mut self) {
        self.errands = None;
        self.bell.ring();
    }
}
