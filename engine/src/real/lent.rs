//! A ring that runs on a caller's thread while that waits, so that a small read wakes no other.
//!
//! The caller may leave with reads in flight and never come back. The engine needs them to end all the
//! same, so a stand-in thread takes the ring over from a caller who stays away.

use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use parking_lot::Mutex;

use super::hub::{AbortOnPanic, Hub, IS_ENGINE_THREAD};
use super::inlet::Inlet;
use super::mailbox::Mailbox;
use super::ring::{Duty, Ring};

/// The stand-in comes between this long and twice as long after the caller last returned.
const GRACE: Duration = Duration::from_millis(2);

pub(super) struct LentRing {
    inlet: Inlet,
    ring: Arc<Mutex<Ring>>,
    /// Says that the caller has left reads in flight. Dropping it ends the stand-in.
    departures: Sender<()>,
    /// Last, so that it is waited for after the fields above have told it to end.
    stand_in: StandIn,
}

struct StandIn(Option<JoinHandle<()>>);

impl Drop for StandIn {
    fn drop(&mut self) {
        // A waker may own the queue, and so drop it on the stand-in's own thread.
        self.0.take().filter(|_| !IS_ENGINE_THREAD.get()).into_iter().for_each(|thread| drop(thread.join()));
    }
}

impl Drop for LentRing {
    fn drop(&mut self) {
        // A read may never end. The stand-in then stays with it, and nobody waits for that.
        if self.ring.try_lock().is_none_or(|ring| ring.is_busy()) {
            self.stand_in.0 = None;
        }
    }
}

impl LentRing {
    pub fn new(hub: &Arc<Hub>, depth: usize) -> io::Result<Self> {
        let (inlet, ring) = Inlet::new(&Duty::Lent(depth), false, &mut Vec::new())?;
        let (ring, (departures, departed)) = (Arc::new(Mutex::new(ring)), bounded(1));
        let minded = ring.clone();
        let thread = hub.spawn("stand-in", move |hub| {
            for () in &departed {
                std::thread::sleep(GRACE);
                if departed.is_empty() {
                    minded.lock().run_while_busy(hub);
                }
            }
            minded.lock().run_to_end(hub);
        })?;
        Ok(Self { inlet, ring, departures, stand_in: StandIn(Some(thread)) })
    }

    /// Has `submit` send reads to the ring, and runs it until it is empty, `mailbox` is not, or `deadline`
    /// has come. While another thread has the ring, `submit` must do without.
    pub fn run(
        &self,
        hub: &Hub,
        mailbox: &Mailbox,
        deadline: Option<Instant>,
        submit: impl FnOnce(Option<&Inlet>),
    ) {
        let Some(mut ring) = self.ring.try_lock() else { return submit(None) };
        let panic_guard = AbortOnPanic;
        submit(Some(&self.inlet));
        let left = || deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        while ring.is_busy() {
            ring.turn(hub, left(), || mailbox.wake_when_filled(|| Waker::from(self.inlet.bell.clone())));
            if mailbox.is_filled() || left() == Some(Duration::ZERO) {
                break;
            }
        }
        if ring.is_busy() {
            // If an earlier departure is still unread, the stand-in will wait anew after reading it.
            self.departures.try_send(()).ok();
        }
        std::mem::forget(panic_guard);
    }
}
