//! The array's status in Prometheus's text format, in a file for node_exporter's textfile collector.

use std::fmt::Display;
use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use spindown::{DiskStatus, Health, Status, Volume};

const INTERVAL: Duration = Duration::from_secs(15);

/// Replaces the file at `path` in one step, so that no reader sees a part.
pub fn write(path: &Path, status: &Status) -> io::Result<()> {
    if holds_something_else(path)? {
        return Err(io::Error::other("it holds something else; name another file, or remove it"));
    }
    let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    draft.write_all(render(status).as_bytes())?;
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

/// Writes the file after each [`INTERVAL`], until the sender of `stop` is dropped.
pub fn keep_writing(path: &Path, volume: &Volume, stop: &Receiver<()>) {
    let mut was_failing = false;
    while stop.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
        let result = write(path, &volume.status());
        if let (Err(error), false) = (&result, was_failing) {
            tracing::warn!("cannot write the metrics to {}: {error}", path.display());
        }
        was_failing = result.is_err();
    }
}

struct Page(String);

impl Page {
    /// A name that ends in `_total` is a counter's. Each sample is its labels and its value.
    fn family<T: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, T)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP spindown_{name} {help}\n# TYPE spindown_{name} {kind}\n");
        for (labels, value) in samples {
            self.0 += &format!("spindown_{name}{labels} {value}\n");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let escaped = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    let pairs: Vec<_> = pairs.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
    format!("{{{}}}", pairs.join(","))
}

fn render(status: &Status) -> String {
    let Status { counters, log, .. } = status;
    let mut page = Page(String::new());
    page.family("info", "The policy.", [(labels(&[("policy", &status.policy)]), 1)]);
    let states = [Health::Ok, Health::Degraded, Health::Rebuilding, Health::Failed];
    let flag = |state: Health| (labels(&[("state", state.name())]), u8::from(state == status.health));
    page.family("health", "1 for the array's state.", states.map(flag));
    page.single("uptime_seconds", "The time since the array was opened.", status.uptime.as_secs_f64());
    page.single("log_fill_ratio", "The share of the log's room that is taken.", log.fill);
    for (name, help, value) in [
        ("capacity_bytes", "The size of the volume.", status.capacity_bytes),
        ("log_capacity_bytes", "What the log can hold.", log.capacity_bytes),
        ("log_live_bytes", "What is in the log and has yet to go home.", log.live_bytes),
        ("reads_total", "Reads answered.", counters.reads),
        ("writes_total", "Writes answered.", counters.writes),
        ("read_bytes_total", "Bytes read.", counters.read_bytes),
        ("written_bytes_total", "Bytes written.", counters.written_bytes),
        ("stalled_requests_total", "Requests that waited a second for a wake.", counters.stalled_requests),
        ("failed_requests_total", "Requests that failed.", counters.failed_requests),
        ("cache_hits_total", "Blocks read from RAM.", counters.cache_hits),
        ("cache_misses_total", "Blocks read from elsewhere.", counters.cache_misses),
        ("flash_hits_total", "Misses that the flash cache served.", counters.flash_hits),
        ("reconstructed_blocks_total", "Blocks computed from their stripes.", counters.reconstructed_blocks),
        ("repaired_blocks_total", "Damaged blocks that were rewritten.", counters.repaired_blocks),
        ("lost_blocks_total", "Times that a block was found beyond repair.", counters.lost_blocks),
    ] {
        page.single(name, help, value);
    }
    render_disks(&mut page, &status.disks);
    page.0
}

fn render_disks(page: &mut Page, disks: &[DiskStatus]) {
    let mut each = |name, help, value: fn(&DiskStatus) -> f64| {
        page.family(name, help, disks.iter().map(|disk| (labels(&[("disk", &disk.name)]), value(disk))));
    };
    each("disk_failed", "1 if the member has failed.", |disk| (disk.health == Health::Failed).into());
    each("disk_rebuilt_ratio", "The share of the member that is current.", |disk| {
        disk.rebuilt.unwrap_or((disk.health == Health::Ok).into())
    });
    each("disk_modelled_joules_total", "Energy by the disk model, not by a meter.", |disk| disk.joules.0);
    each("disk_reads_total", "Read operations.", |disk| disk.reads as f64);
    each("disk_writes_total", "Write operations.", |disk| disk.writes as f64);
    each("disk_errors_total", "Failed operations.", |disk| disk.errors as f64);
    each("disk_spin_ups_total", "Wakes from standby.", |disk| disk.spin_ups as f64);
    each("disk_unloads_total", "Wakes from idle_b or deeper.", |disk| disk.unloads as f64);
    let states = disks.iter().map(|disk| (labels(&[("disk", &disk.name), ("state", &disk.power)]), 1));
    page.family("disk_power", "The member's power state.", states);
    let wakes = disks.iter().flat_map(|disk| {
        disk.wakes
            .iter()
            .map(|(cause, count)| (labels(&[("disk", &disk.name), ("cause", cause.name())]), count))
    });
    page.family("disk_wakes_total", "Wakes from any mode, by cause.", wakes);
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_stays_text() {
        assert_eq!(super::labels(&[("disk", "a\"} 1\nb\\")]), r#"{disk="a\"} 1\nb\\"}"#);
    }
}
