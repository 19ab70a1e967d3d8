//! The thread that writes the core's remarks to the system's log, so that a log which blocks stops no I/O.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};

use crate::core::Remark;

const MOST_UNWRITTEN: usize = 1024;
/// How long closing waits for the last remarks to be written.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Scribe {
    remarks: Sender<Remark>,
    missed: Arc<AtomicU64>,
    /// It ends with the thread.
    running: Receiver<Infallible>,
}

impl Scribe {
    pub fn start() -> io::Result<Self> {
        let ((remarks, unwritten), (alive, running)) = (bounded::<Remark>(MOST_UNWRITTEN), bounded(0));
        let missed = Arc::<AtomicU64>::default();
        let scribe = Self { remarks, missed: missed.clone(), running };
        std::thread::Builder::new().name("spindown-log".to_owned()).spawn(move || {
            let _alive = alive;
            for remark in unwritten {
                remark.log();
                if let count @ 1.. = missed.swap(0, Ordering::Relaxed) {
                    tracing::warn!(count, "messages were left out, because the log could not keep up");
                }
            }
        })?;
        Ok(scribe)
    }

    /// Never waits.
    pub fn take(&self, remark: Remark) {
        if self.remarks.try_send(remark).is_err() {
            self.missed.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn finish(self) {
        drop(self.remarks);
        self.running.recv_timeout(PATIENCE).ok();
    }
}
