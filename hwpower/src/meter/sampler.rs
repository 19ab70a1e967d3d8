//! The thread that reads a meter.

use std::fmt;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Meter, MeterError, Recording, Scan, Setup, Summary};

/// The least time between readings, and between tries of a meter that is failing.
const MIN_INTERVAL: Duration = Duration::from_millis(1);
const MIN_RETRY: Duration = Duration::from_millis(100);

/// Reads a meter on a thread of its own until it is stopped or dropped. Once it has started, nothing that the
/// meter does reaches the caller except as a gap in the recording.
pub struct Sampler {
    shared: Arc<Shared>,
    /// Dropping the sender stops the thread.
    thread: Option<(Sender<()>, JoinHandle<()>)>,
    started: Duration,
}

struct Shared {
    origin: Instant,
    recording: Mutex<Recording>,
}

impl Shared {
    fn recording(&self) -> MutexGuard<'_, Recording> {
        self.recording.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records what `read` gives, and says whether it succeeded. The lock is not held while the meter is slow.
    fn take(&self, read: impl FnOnce(Instant) -> Result<Vec<Scan>, MeterError>) -> bool {
        let begun = self.origin.elapsed();
        let outcome = read(self.origin);
        let mut recording = self.recording();
        match &outcome {
            Ok(scans) => scans.iter().for_each(|scan| recording.push(scan)),
            Err(error) => recording.fail(begun, error),
        }
        outcome.is_ok()
    }

    fn sample(&self, meter: &mut dyn Meter, interval: Duration, stop: &Receiver<()>) {
        let mut healthy = true;
        let mut due = self.origin.elapsed();
        loop {
            // Keep to the beat, but do not make up for readings that a slow meter has missed.
            let now = self.origin.elapsed();
            due = due.saturating_add(interval.max(if healthy { MIN_INTERVAL } else { MIN_RETRY })).max(now);
            if stop.recv_timeout(due - now) != Err(RecvTimeoutError::Timeout) {
                break;
            }
            healthy = self.take(|origin| meter.read(origin));
        }
        // A dead meter would only make the caller wait for another time-out.
        if healthy {
            self.take(|origin| meter.finish(origin));
        }
    }
}

impl Sampler {
    /// Takes the first reading, then starts the thread. Samples are stamped with the time since `origin`: give
    /// it the instant that I/O and power events are counted from, which must not lie in the future.
    ///
    /// # Errors
    /// If the first reading fails, so that a long run is not begun with a meter that does not work.
    pub fn start(mut meter: Box<dyn Meter>, origin: Instant) -> Result<Self, MeterError> {
        let setup = meter.setup();
        let mut recording = Recording::new(&setup);
        meter.read(origin)?.iter().for_each(|scan| recording.push(scan));
        let shared = Arc::new(Shared { origin, recording: Mutex::new(recording) });
        let (sender, stop) = mpsc::channel();
        let theirs = Arc::clone(&shared);
        let work = move || {
            if catch_unwind(AssertUnwindSafe(|| theirs.sample(&mut *meter, setup.interval, &stop))).is_err() {
                theirs.recording().fail(origin.elapsed(), "the meter's code panicked");
            }
        };
        let thread = thread::Builder::new()
            .name("meter".to_owned())
            .spawn(work)
            .map_err(|error| MeterError::device("meter", format_args!("cannot start its thread: {error}")))?;
        Ok(Self { shared, thread: Some((sender, thread)), started: origin.elapsed() })
    }

    /// The time on the samples' clock.
    pub fn now(&self) -> Duration {
        self.shared.origin.elapsed()
    }

    /// [`Recording::summary`] of what has been recorded so far.
    pub fn summary(&self, window: Range<Duration>) -> Summary {
        self.shared.recording().summary(window)
    }

    /// Takes a last reading, so that the recording covers the time up to this call, and ends the thread. That may
    /// take twice the meter's time-out.
    pub fn stop(mut self) -> Recording {
        let stopped = self.now();
        self.join();
        let empty = Recording::new(&Setup::new(Vec::new(), MIN_INTERVAL));
        let mut recording = std::mem::replace(&mut *self.shared.recording(), empty);
        recording.sampled = self.started..stopped;
        recording
    }

    fn join(&mut self) {
        if let Some((sender, thread)) = self.thread.take() {
            drop(sender);
            // The thread has put any panic in the recording.
            let _ = thread.join();
        }
    }
}

impl Drop for Sampler {
    fn drop(&mut self) {
        self.join();
    }
}

impl fmt::Debug for Sampler {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Sampler").field("started", &self.started).finish_non_exhaustive()
    }
}
