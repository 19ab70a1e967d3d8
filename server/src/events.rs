//! The array's events: into the server's log, to the user's alert command, and to the supervisor.

use std::collections::BTreeMap;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use spindown::{Event, EventKind, ScrubReport};
use tracing::{error, info, warn};

use crate::alerts::Alert;
use crate::service::Service;
use crate::share::plain_disks;
use crate::usage::{Wake, exact_now};

/// A scrub may find lost blocks for hours. Each member raises one alert in this time for that.
const LOSS_ALERT_PAUSE: Duration = Duration::from_secs(3600);
/// Losses on one member that come closer together than this make one line.
const RUN_PAUSE: Duration = Duration::from_millis(50);

/// Follows `events` until the volume is closed. The engine logs failures and repairs itself.
pub fn follow(service: &Service, events: Receiver<Event>) {
    let mut last_losses = BTreeMap::<String, Instant>::new();
    let names = || service.volume.status().disks.into_iter().map(|disk| disk.name).collect::<Vec<_>>();
    let mut disks = names();
    let (mut next, mut modes) = (None, BTreeMap::new());
    while let Some(Event { disk, mut kind, time, culprit, .. }) = next.take().or_else(|| events.recv().ok()) {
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
        if matches!(
            kind,
            EventKind::Waking(_) | EventKind::Rebuilding | EventKind::Rebuilt | EventKind::Failed(_)
        ) {
            disks = names();
        }
        let disk = disks.get(disk).map_or("a member", String::as_str);
        let alert = |event, message: String| service.alert(Alert::new(event, disk, message));
        let is_news = matches!(
            kind,
            EventKind::Woke
                | EventKind::Failed(_)
                | EventKind::Damaged
                | EventKind::Scrubbed(_)
                | EventKind::Rebuilt
        );
        match kind {
            EventKind::Waking(cause) => {
                info!("{disk} is waking, cause: {}", cause.name());
                let plain = culprit.and_then(|request| {
                    plain_disks(&service.volume.status())
                        .find(|it| it.volume.contains(&request.offset))
                        .cloned()
                });
                service.recorder.note_wake(Wake {
                    time: exact_now() - service.volume.origin().elapsed().saturating_sub(time).as_secs_f64(),
                    disk: disk.to_owned(),
                    from: modes.remove(disk).unwrap_or_else(|| "unknown".to_owned()),
                    cause: cause.name().to_owned(),
                    offset: culprit
                        .map(|request| request.offset - plain.as_ref().map_or(0, |it| it.volume.start)),
                    export: plain.map(|it| it.export),
                    length: culprit.map(|request| request.len),
                    client: culprit.and_then(|request| service.clients.lock().get(&request.client).cloned()),
                });
                service.recorder.sample(&service.volume);
            }
            EventKind::Woke => info!("{disk} is awake"),
            EventKind::Slept(mode) => {
                info!("{disk} is in {mode}");
                modes.insert(disk.to_owned(), mode.to_string());
            }
            EventKind::Lost(blocks) => {
                let message = format!(
                    "{disk}: {blocks} blocks are damaged beyond repair, and `spindown lost` lists them"
                );
                error!("{message}");
                if last_losses.get(disk).is_none_or(|last| last.elapsed() >= LOSS_ALERT_PAUSE) {
                    last_losses.insert(disk.to_owned(), Instant::now());
                    alert("lost", message);
                }
            }
            EventKind::Rebuilding => info!("{disk} is being rebuilt"),
            EventKind::Rebuilt => {
                info!("{disk} is rebuilt");
                alert("rebuilt", format!("{disk} is up to date"));
            }
            EventKind::Failed(reason) => service.alert_failure(disk, format!("{disk} has failed: {reason}")),
            EventKind::Damaged => {
                service.history.change(|facts| (facts.needs_repair, facts.unfinished_scrub) = (true, None));
                alert("damaged", format!("{disk} is widely damaged, and a scrub has begun to repair it"));
            }
            EventKind::Scrubbed(report) => end_scrub(service, report),
            EventKind::Halted(reason) => {
                service.alert(Alert::new("halted", "", format!("the array takes no more writes: {reason}")))
            }
            EventKind::Stalled(disks) => {
                service.alert(Alert::new("stalled", "", format!("the array waits for {disks} to answer")))
            }
            EventKind::PolicyFailed(reason) => {
                service.alert(Alert::new("policy", "", format!("the policy has failed: {reason}")))
            }
            _ => {}
        }
        if is_news {
            service.stir();
        }
    }
}

fn end_scrub(service: &Service, report: ScrubReport) {
    let found = service.record_scrub(report);
    let message = format!("a scrub has {found}");
    if found.is_clean() && found.repaired_blocks == 0 {
        info!("{message}");
    } else {
        warn!("{message}");
        service.alert(Alert::new("scrub", "", message));
    }
}
