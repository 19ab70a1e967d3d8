//! Waiting, at boot, for disks that are slower to appear than the server is.

use std::time::{Duration, Instant};

use spindown::config::ArrayConfig;
use spindown::{ErrorKind, Volume};
use tracing::{info, warn};

const POLL: Duration = Duration::from_millis(250);

/// The members that the array counted on at its last close, and that are not there.
fn absent(config: &ArrayConfig) -> Vec<String> {
    match Volume::inspect(config) {
        Ok(status) => status.disks.into_iter().filter(|disk| disk.absent).map(|disk| disk.name).collect(),
        Err(error) if matches!(error.kind(), ErrorKind::NotCreated | ErrorKind::TooManyFailures) => {
            config.paths().filter(|path| !path.exists()).map(|path| path.display().to_string()).collect()
        }
        // The open says what is wrong.
        Err(_) => Vec::new(),
    }
}

/// Waits until every member that the array counted on at its last close is there, for at most
/// [`wait_for_members`](spindown::config::IoConfig::wait_for_members), or until `gives_up` says so. Call it
/// before the open, which goes on without whoever is missing. Gives the names of those that are still absent.
pub fn wait_for_members(config: &ArrayConfig, mut gives_up: impl FnMut() -> bool) -> Vec<String> {
    let (start, mut names) = (Instant::now(), absent(config));
    if !names.is_empty() && !config.io.wait_for_members.is_zero() {
        info!("waiting up to {:?} for {}", config.io.wait_for_members, names.join(", "));
    }
    while !names.is_empty() && !gives_up() {
        let Some(left) = config.io.wait_for_members.checked_sub(start.elapsed()) else {
            warn!("still absent: {}", names.join(", "));
            break;
        };
        std::thread::sleep(left.min(POLL));
        names = absent(config);
    }
    names
}
