//! The array's events, in the server's log.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use spindown::{Event, EventKind, Volume};
use tracing::{error, info};

/// Losses on one member that come closer together than this make one line.
const RUN_PAUSE: Duration = Duration::from_millis(50);

/// Logs `events` until the volume is closed. The engine logs failures and repairs itself.
pub fn follow(volume: &Volume, events: Receiver<Event>) {
    let names = || volume.status().disks.into_iter().map(|disk| disk.name).collect::<Vec<_>>();
    let mut disks = names();
    let mut next = None;
    while let Some(Event { disk, mut kind, .. }) = next.take().or_else(|| events.recv().ok()) {
        // A scrub reports each lost block by itself.
        while let EventKind::Lost(blocks) = &mut kind {
            match events.recv_timeout(RUN_PAUSE).ok() {
                Some(Event { disk: same, kind: EventKind::Lost(more), .. }) if same == disk => {
                    *blocks += more
                }
                other => {
                    next = other;
                    break;
                }
            }
        }
        if matches!(kind, EventKind::Rebuilding | EventKind::Rebuilt) {
            disks = names();
        }
        let disk = disks.get(disk).map_or("a member", String::as_str);
        match kind {
            EventKind::Waking(cause) => info!("{disk} is waking, cause: {}", cause.name()),
            EventKind::Woke => info!("{disk} is awake"),
            EventKind::Slept(mode) => info!("{disk} is in {mode}"),
            EventKind::Lost(blocks) => error!("{disk}: {blocks} blocks are damaged beyond repair"),
            EventKind::Rebuilding => info!("{disk} is being rebuilt"),
            EventKind::Rebuilt => info!("{disk} is rebuilt"),
            _ => {}
        }
    }
}
