//! The array's status in Prometheus's text format, in a file for node_exporter's textfile collector.

use std::fmt::Display;
use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use spindown::policies::WakeCause;
use spindown::{DiskStatus, Health, PlainStatus, Smart, Status};

use crate::history::now;
use crate::report::StatusDocument;
use crate::service::Service;
use crate::share::is_plain;

const INTERVAL: Duration = Duration::from_secs(15);

/// Replaces the file at `path` in one step, so that no reader sees a part.
pub fn write(path: &Path, service: &Service, is_up: bool) -> io::Result<()> {
    if holds_something_else(path)? {
        return Err(io::Error::other("it holds something else; name another file, or remove it"));
    }
    let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    draft.write_all(render(service, is_up).as_bytes())?;
    draft.as_file().set_permissions(Permissions::from_mode(0o644))?;
    draft.persist(path).map(drop).map_err(|failure| failure.error)
}

/// A mistaken path must not cost a member or the array file.
fn holds_something_else(path: &Path) -> io::Result<bool> {
    const OPENING: &[u8] = b"# HELP spindown_";
    let mut start = Vec::new();
    match path.symlink_metadata() {
        Ok(found) if found.is_file() => {
            File::open(path)?.take(OPENING.len() as u64).read_to_end(&mut start)?
        }
        other => return Ok(other.is_ok()),
    };
    Ok(!OPENING.starts_with(&start))
}

/// Writes the file after each [`INTERVAL`], and a last time when the sender of `stop` is dropped.
pub fn keep_writing(path: &Path, service: &Service, stop: &Receiver<()>) {
    let (mut is_up, mut was_failing) = (true, false);
    while is_up {
        is_up = stop.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout);
        let result = write(path, service, is_up);
        if let (Err(error), false) = (&result, was_failing) {
            tracing::warn!("cannot write the metrics to {}: {error}", path.display());
        }
        was_failing = result.is_err();
    }
}

struct Page {
    text: String,
    /// The label that every sample has. Of two files with the same series, node_exporter drops one.
    array: String,
}

impl Page {
    /// A name that ends in `_total` is a counter's. Each sample is its labels and its value.
    fn family<T: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, T)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP spindown_{name} {help}\n# TYPE spindown_{name} {kind}\n");
        for (labels, value) in samples {
            let comma = if labels.is_empty() { "" } else { "," };
            self.text += &format!("spindown_{name}{{{}{comma}{labels}}} {value}\n", self.array);
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let escaped = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    let pairs: Vec<_> = pairs.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
    pairs.join(",")
}

fn render(service: &Service, is_up: bool) -> String {
    let (status, document) = (service.volume.status(), service.status(true));
    let file = service.array_file.as_ref().and_then(|file| std::path::absolute(file).ok());
    let name = file.map_or_else(|| document.id.clone(), |file| file.display().to_string());
    let mut page = Page { text: String::new(), array: labels(&[("array", &name)]) };
    page.single("up", "0 once the server has stopped.", u8::from(is_up));
    page.single(
        "updated_timestamp_seconds",
        "When this was written. A killed server leaves it behind.",
        now(),
    );
    let states =
        [Health::Ok, Health::Degraded, Health::Rebuilding, Health::Damaged, Health::Stalled, Health::Failed]
            .map(Health::name);
    let flag = |state| (labels(&[("state", state)]), u8::from(is_up && state == document.health));
    page.family("health", "1 for the array's state.", states.map(flag));
    if is_up {
        render_work(&mut page, &status);
        render_scrubs(&mut page, &document);
        render_disks(&mut page, &status.disks);
        if is_plain(&status) {
            render_plain_disks(&mut page, &status.disks);
        }
    }
    page.text
}

fn render_scrubs(page: &mut Page, status: &StatusDocument) {
    let jobs =
        status.jobs.iter().map(|job| (labels(&[("id", &job.id.to_string()), ("kind", &job.kind)]), job.done));
    page.family("job_done_ratio", "The share of a job that is done.", jobs);
    if let Some(last) = &status.last_scrub {
        page.single("last_scrub_timestamp_seconds", "When the last scrub ended.", last.ended);
        page.single(
            "last_scrub_clean",
            "0 if it found a lost block, or parity that disagreed.",
            u8::from(last.found.is_clean()),
        );
    }
}

fn render_work(page: &mut Page, status: &Status) {
    let Status { counters, log, .. } = status;
    page.family(
        "info",
        "The policy and the identity.",
        [(labels(&[("policy", &status.policy), ("id", &status.id.to_string())]), 1)],
    );
    page.single("uptime_seconds", "The time since the array was opened.", status.uptime.as_secs_f64());
    page.single("log_fill_ratio", "The share of the log's room that is taken.", log.fill);
    for (name, help, value) in [
        ("capacity_bytes", "The size of the volume.", status.capacity_bytes),
        ("protected_bytes", "How much of it has been folded into parity.", status.protected_bytes),
        ("lost_bytes", "How much of the volume is known to be unreadable.", status.lost_bytes),
        ("log_capacity_bytes", "What the log can hold.", log.capacity_bytes),
        ("log_live_bytes", "What is in the log and has yet to go home.", log.live_bytes),
        ("reads_total", "Reads answered.", counters.reads),
        ("writes_total", "Writes answered.", counters.writes),
        ("read_bytes_total", "Bytes read.", counters.read_bytes),
        ("written_bytes_total", "Bytes written.", counters.written_bytes),
        ("stalled_requests_total", "Requests that waited a second for a wake.", counters.stalled_requests),
        ("waits_total", "Unbroken periods in which some request was stalled.", counters.waits),
        ("read_ahead_bytes_total", "Bytes copied to flash ahead of any request.", counters.prefetched_bytes),
        (
            "flash_metadata_bytes",
            "The filesystem's metadata in the flash cache.",
            status.flash_cache.metadata_bytes,
        ),
        ("flash_pinned_bytes", "What is pinned in the flash cache.", status.flash_cache.pinned_bytes),
        ("failed_requests_total", "Requests that failed.", counters.failed_requests),
        ("cache_hits_total", "Blocks read from RAM.", counters.cache_hits),
        ("cache_misses_total", "Blocks read from elsewhere.", counters.cache_misses),
        ("flash_hits_total", "Misses that the flash cache served.", counters.flash_hits),
        ("reconstructed_blocks_total", "Blocks computed from their stripes.", counters.reconstructed_blocks),
        ("repaired_blocks_total", "Damaged blocks that were rewritten.", counters.repaired_blocks),
        ("lost_blocks_total", "Blocks that have been found beyond repair.", counters.lost_blocks),
    ] {
        page.single(name, help, value);
    }
}

fn render_plain_disks(page: &mut Page, disks: &[DiskStatus]) {
    let mut each = |name, help, holds: fn(&PlainStatus) -> bool| {
        let sample = |disk: &DiskStatus| {
            let plain = disk.plain.as_ref()?;
            Some((labels(&[("disk", &disk.name), ("export", &plain.export)]), u8::from(holds(plain))))
        };
        page.family(name, help, disks.iter().filter_map(sample));
    };
    each("disk_changed_outside", "1 if the plain disk waits for a resync.", |plain| plain.changed_outside);
    each("disk_stands_alone", "1 if the plain disk has every write that was made to it.", |plain| {
        plain.stands_alone
    });
}

fn render_disks(page: &mut Page, disks: &[DiskStatus]) {
    let mut each = |name, help, value: fn(&DiskStatus) -> f64| {
        page.family(name, help, disks.iter().map(|disk| (labels(&[("disk", &disk.name)]), value(disk))));
    };
    each("disk_failed", "1 if the member has failed.", |disk| (disk.health == Health::Failed).into());
    each("disk_rebuilt_ratio", "The share of the member that is current.", |disk| {
        disk.rebuilt.unwrap_or((disk.health != Health::Failed).into())
    });
    each("disk_modelled_joules_total", "Energy by the disk model, not by a meter.", |disk| disk.joules.0);
    each("disk_always_on_joules_total", "The same if the disk never rested.", |disk| disk.always_on_joules);
    each("disk_reads_total", "Read operations.", |disk| disk.reads as f64);
    each("disk_writes_total", "Write operations.", |disk| disk.writes as f64);
    each("disk_errors_total", "Failed operations.", |disk| disk.errors as f64);
    each("disk_spin_ups_total", "Wakes from standby.", |disk| disk.spin_ups as f64);
    each("disk_unloads_total", "Wakes from idle_b or deeper.", |disk| disk.unloads as f64);
    let mut smart = |name, help, value: fn(Smart) -> Option<u64>| {
        page.family(
            name,
            help,
            disks.iter().filter_map(|disk| Some((labels(&[("disk", &disk.name)]), value(disk.smart?)?))),
        );
    };
    smart("disk_celsius", "The drive's temperature when it was last awake.", |smart| {
        smart.celsius.map(u64::from)
    });
    smart("disk_failing", "1 if the drive expects to fail.", |smart| smart.failing.map(u64::from));
    smart("disk_bad_sectors", "Sectors that the drive has remapped, or cannot read.", |smart| {
        smart.bad_sectors
    });
    let states = disks.iter().map(|disk| (labels(&[("disk", &disk.name), ("state", &disk.power)]), 1));
    page.family("disk_power", "The member's power state.", states);
    // A series that appears with its first wake hides that wake from `increase` and `rate`.
    let wakes = disks.iter().flat_map(|disk| {
        WakeCause::ALL.iter().map(move |cause| {
            let count = disk.wakes.iter().find(|(known, _)| known == cause).map_or(0, |&(_, count)| count);
            (labels(&[("disk", &disk.name), ("cause", cause.name())]), count)
        })
    });
    page.family("disk_wakes_total", "Wakes from any mode, by cause.", wakes);
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_stays_text() {
        assert_eq!(super::labels(&[("disk", "a\"} 1\nb\\")]), r#"disk="a\"} 1\nb\\""#);
    }
}
