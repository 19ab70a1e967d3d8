//! Ctrl-C during long work. The first asks the work to end early; the second ends the process.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::common::error::{Error, Result};

/// The longest that a wait may go without looking for a request to stop.
pub const LATENCY: Duration = Duration::from_millis(100);

static REQUESTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From here on, SIGINT and SIGTERM set [`requested`]. Call it once.
pub fn catch() -> Result<()> {
    for signal in [SIGINT, SIGTERM] {
        // Handlers run in this order, so the first one sees only an earlier signal.
        flag::register_conditional_default(signal, Arc::clone(&REQUESTED))
            .and_then(|_| flag::register(signal, Arc::clone(&REQUESTED)))
            .map_err(|error| Error::failed(format_args!("cannot handle signals: {error}")))?;
    }
    Ok(())
}

pub fn requested() -> bool {
    REQUESTED.load(Ordering::Relaxed)
}

/// A command's result once it has printed what it had.
pub fn verdict() -> Result<()> {
    if requested() { Err(Error::failed("interrupted before the end")) } else { Ok(()) }
}

/// Sleeps for `time`, unless it is interrupted.
pub fn sleep(time: Duration) -> Result<()> {
    let start = Instant::now();
    while let Some(left) = time.checked_sub(start.elapsed()).filter(|_| !requested()) {
        std::thread::sleep(left.min(LATENCY));
    }
    verdict()
}
