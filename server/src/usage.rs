//! The record of an array's wakes and energy.
//!
//! It is kept in memory, and added to a file beside the array file, a line of JSON at a time. So it wakes no member,
//! and a crash costs only its last minutes.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{File, Permissions};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spindown::config::ArrayConfig;
use spindown::{ArrayId, Status, Volume};

use crate::Error;
use crate::admin::companion;

const INTERVAL: Duration = Duration::from_secs(600);
const MOST_WAKES: usize = 20_000;
/// Each is an hour at most, so these are 400 days of a server that is never stopped.
const MOST_PERIODS: usize = 9600;
/// The file is rewritten when it has this many more lines than it needs.
const MOST_SURPLUS: usize = 10_000;
const MOST_BYTES: u64 = 64 << 20;
const HOUR_S: f64 = 3600.0;

/// One disk's wake.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Wake {
    /// Seconds since 1970.
    pub time: f64,
    /// The member's name.
    pub disk: String,
    /// The mode that it was in.
    pub from: String,
    /// As [`WakeCause::name`](spindown::policies::WakeCause::name) gives it.
    pub cause: String,
    /// The plain disk that the request behind it was for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub export: Option<String>,
    /// Where that request starts, in that disk or else in the volume, if there was one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    /// That request's bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub length: Option<u64>,
    /// Who sent it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<String>,
}

/// How often one disk was woken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Wear {
    /// From standby.
    pub spin_ups: u64,
    /// From `idle_b` or deeper.
    pub unloads: u64,
}

/// A time in which the server ran. Its energy is modelled.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Period {
    /// Its start, in seconds since 1970.
    pub start: f64,
    /// Its length.
    pub seconds: f64,
    /// What all members used.
    pub joules: f64,
    /// What the disks would have used if they never rested.
    pub always_on_joules: f64,
    /// The unbroken periods in which some request was stalled by a wake.
    pub waits: u64,
    /// For each member that was woken.
    pub wear: BTreeMap<String, Wear>,
}

/// What is recorded of some time, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// The wakes.
    pub wakes: VecDeque<Wake>,
    /// The periods, of about an hour at most.
    pub periods: VecDeque<Period>,
    /// The lines of the file that were passed over, such as one that a crash has cut short.
    #[serde(default)]
    pub damaged_lines: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    /// The first line.
    Array(String),
    Wake(Wake),
    Period(Period),
}

pub(crate) fn exact_now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

impl Period {
    /// Adds the time, energy, waits and wear of `other`.
    pub fn add(&mut self, other: &Self) {
        self.seconds += other.seconds;
        self.joules += other.joules;
        self.always_on_joules += other.always_on_joules;
        self.waits = self.waits.saturating_add(other.waits);
        for (name, more) in &other.wear {
            let wear = self.wear.entry(name.clone()).or_default();
            wear.spin_ups = wear.spin_ups.saturating_add(more.spin_ups);
            wear.unloads = wear.unloads.saturating_add(more.unloads);
        }
    }

    /// What has happened since `before`, which is empty if the counts have begun afresh.
    fn between(before: &Status, now: &Status, time: Duration) -> Self {
        let seconds = time.as_secs_f64();
        let waits = now.counters.waits.saturating_sub(before.counters.waits);
        let mut period = Self { start: exact_now() - seconds, seconds, waits, ..Self::default() };
        for (position, disk) in now.disks.iter().enumerate() {
            let old = before.disks.get(position).cloned().unwrap_or_default();
            period.joules += (disk.joules.0 - old.joules.0).max(0.0);
            period.always_on_joules += (disk.always_on_joules - old.always_on_joules).max(0.0);
            let wear = Wear {
                spin_ups: disk.spin_ups.saturating_sub(old.spin_ups),
                unloads: disk.unloads.saturating_sub(old.unloads),
            };
            period.wear.extend((wear != Wear::default()).then(|| (disk.name.clone(), wear)));
        }
        period
    }
}

impl Usage {
    /// What is recorded of an array since this time, in seconds since 1970. It asks no server, and so may lack the
    /// last minutes of one that runs. Only an array that was loaded from an array file has a record.
    ///
    /// # Errors
    /// If there is a record, and it cannot be read.
    pub fn load(config: &ArrayConfig, since: f64) -> crate::Result<Self> {
        let Some(array_file) = config.file() else { return Ok(Self::default()) };
        let (path, id) = (companion(array_file, "usage")?, config.id.map(|id| id.to_string()));
        match Self::read(&path, id.as_deref()) {
            Ok(usage) => Ok(usage.since(since)),
            Err(error) => Err(Error::failed(format_args!("cannot read {}: {error}", path.display()))),
        }
    }

    /// Empty if there is no file, or it is of another array than `id`.
    fn read(path: &Path, id: Option<&str>) -> io::Result<Self> {
        let mut usage = Self::default();
        let file = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(usage),
            opened => opened?,
        };
        for line in BufReader::new(file.take(MOST_BYTES)).split(b'\n') {
            match serde_json::from_slice(&line?) {
                Ok(Line::Array(other)) if id.is_some_and(|id| id != other) => break,
                Ok(line) => usage.take(line),
                Err(_) => usage.damaged_lines += 1,
            }
        }
        Ok(usage)
    }

    fn take(&mut self, line: Line) {
        let is_in_hour = |last: &&mut Period, next: &Period| {
            (last.start / HOUR_S).floor() == (next.start / HOUR_S).floor()
        };
        match line {
            Line::Array(_) => {}
            Line::Wake(wake) => self.wakes.push_back(wake),
            Line::Period(next) => match self
                .periods
                .back_mut()
                .filter(|last| is_in_hour(last, &next) && next.start < last.start + last.seconds + 1.0)
            {
                Some(last) => last.add(&next),
                None => self.periods.push_back(next),
            },
        }
        self.wakes.drain(..self.wakes.len().saturating_sub(MOST_WAKES));
        self.periods.drain(..self.periods.len().saturating_sub(MOST_PERIODS));
    }

    fn since(&self, time: f64) -> Self {
        Self {
            wakes: self.wakes.iter().filter(|wake| wake.time >= time).cloned().collect(),
            periods: self
                .periods
                .iter()
                .filter(|period| period.start + period.seconds > time)
                .cloned()
                .collect(),
            damaged_lines: self.damaged_lines,
        }
    }
}

struct State {
    usage: Usage,
    /// As of the last period.
    status: Status,
    /// The file, once it has been rewritten, and the lines added since.
    file: Option<(File, usize)>,
    has_warned: bool,
}

pub(crate) struct Recorder {
    id: String,
    path: Option<PathBuf>,
    state: Mutex<State>,
}

impl Recorder {
    pub fn new(array_file: Option<&Path>, id: ArrayId) -> Self {
        let (id, path) = (id.to_string(), array_file.and_then(|file| companion(file, "usage").ok()));
        let mut usage = Usage::default();
        if let Some(path) = &path {
            match Usage::read(path, Some(&id)) {
                Ok(found) => usage = found,
                Err(error) => tracing::warn!("cannot read {}, so it begins afresh: {error}", path.display()),
            }
        }
        Self {
            id,
            path,
            state: Mutex::new(State { usage, status: Status::default(), file: None, has_warned: false }),
        }
    }

    fn rewrite(&self, path: &Path, usage: &Usage) -> io::Result<File> {
        let mut draft = BufWriter::new(tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?);
        let (wakes, periods) =
            (usage.wakes.iter().cloned().map(Line::Wake), usage.periods.iter().cloned().map(Line::Period));
        for line in [Line::Array(self.id.clone())].into_iter().chain(periods).chain(wakes) {
            writeln!(draft, "{}", serde_json::to_string(&line)?)?;
        }
        let draft = draft.into_inner().map_err(io::IntoInnerError::into_error)?;
        draft.as_file().set_permissions(Permissions::from_mode(0o640))?;
        draft.as_file().sync_data()?;
        draft.persist(path).map_err(|failure| failure.error)
    }

    fn record(&self, state: &mut State, line: Line) {
        let text = serde_json::to_string(&line).unwrap_or_default() + "\n";
        state.usage.take(line);
        let Some(path) = &self.path else { return };
        let written = match state.file.take().filter(|(_, added)| *added < MOST_SURPLUS) {
            Some((mut file, added)) => file.write_all(text.as_bytes()).map(|()| (file, added + 1)),
            None => self.rewrite(path, &state.usage).map(|file| (file, 0)),
        };
        if let Err(error) = &written
            && !std::mem::replace(&mut state.has_warned, true)
        {
            tracing::warn!(
                "cannot write {}, so a restart forgets the wakes and the energy: {error}",
                path.display()
            );
        }
        state.file = written.ok();
    }

    pub fn note_wake(&self, wake: Wake) {
        self.record(&mut self.state.lock(), Line::Wake(wake));
    }

    /// Ends a period now.
    pub fn sample(&self, volume: &Volume) {
        let (state, status) = (&mut *self.state.lock(), volume.status());
        let time = status.uptime.saturating_sub(state.status.uptime);
        let always_on = |status: &Status| status.disks.first().map_or(0.0, |disk| disk.always_on_joules);
        // An array that has grown counts from zero again.
        if status.disks.len() != state.status.disks.len() || always_on(&status) < always_on(&state.status) {
            state.status = Status::default();
        }
        let period = Period::between(&state.status, &status, time);
        state.status = status;
        self.record(state, Line::Period(period));
    }

    pub fn since(&self, time: f64) -> Usage {
        self.state.lock().usage.since(time)
    }

    /// Ends a period after each [`INTERVAL`], until the sender of `stop` is dropped.
    pub fn keep_sampling(&self, volume: &Volume, stop: &Receiver<()>) {
        while stop.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
            self.sample(volume);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_record_is_bounded_and_keeps_the_newest() {
        let mut usage = Usage::default();
        for step in 0..70_000 {
            let time = f64::from(step) * 600.0;
            usage.take(Line::Wake(Wake { time, ..Wake::default() }));
            usage.take(Line::Period(Period {
                start: time,
                seconds: 600.0,
                joules: 1.0,
                ..Period::default()
            }));
        }
        assert_eq!((usage.wakes.len(), usage.periods.len()), (MOST_WAKES, MOST_PERIODS));
        let last_day = usage.since(70_002.0 * 600.0 - 86_400.0);
        assert_eq!((last_day.wakes.len(), last_day.periods.iter().map(|it| it.joules).sum()), (142, 142.0));
    }
}
