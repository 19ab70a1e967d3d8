//! `read_iolog`: requests that were recorded rather than generated.

use std::path::Path;

use indicatif::ProgressBar;

use super::{Direction, Next, Pacer, Transfer, gcd};
use crate::common::error::Result;
use crate::lab::job::parse::options::Pace;
use crate::lab::job::parse::value::Nanos;
use crate::lab::job::parse::{Setting, file};
use crate::lab::job::placement::FILE_ALIGNMENT;
use crate::lab::lines::Lines;
use crate::lab::trace::iolog::Iolog;
use crate::lab::trace::{Hints, Kind, Record, TraceArgs};

/// How far down an iolog's header is looked for.
const HEADER_LINES: usize = 8;

/// A whole iolog, held in memory as fio holds it, so that a bad line is found before anything runs.
#[derive(Debug, Default)]
pub struct Script {
    /// Each request's time from the start. `None` is a flush.
    steps: Vec<(Nanos, Option<Transfer>)>,
    /// The end of the highest request.
    pub extent: u64,
    /// The longest request of each direction, or 0 if it has none.
    pub longest: [u64; 3],
    /// The largest number that divides every offset and length.
    pub divisor: u64,
}

impl Script {
    pub fn load(setting: &Setting) -> Result<Self> {
        let records = read(&file::locate(setting.unquoted(), &setting.origin)?)?;
        // The log's files are laid end to end.
        let mut starts = vec![0; records.iter().map(|record| record.volume + 2).max().unwrap_or(1)];
        for record in &records {
            starts[record.volume + 1] = u64::max(starts[record.volume + 1], record.offset + record.length);
        }
        for next in 1..starts.len() {
            starts[next] = starts[next].next_multiple_of(FILE_ALIGNMENT) + starts[next - 1];
        }
        let mut script = Self::default();
        for Record { time, volume, kind, offset, length } in records {
            let direction = match kind {
                Kind::Read => Some(Direction::Read),
                Kind::Write => Some(Direction::Write),
                Kind::Discard => Some(Direction::Trim),
                Kind::Flush => None,
            };
            let transfer = direction.map(|direction| Transfer {
                direction,
                offset: starts[volume] + offset,
                len: length,
            });
            script.push(time.as_nanos().try_into().unwrap_or(Nanos::MAX), transfer);
        }
        if script.extent == 0 {
            return Err(setting.error("the log has no read, write or trim"));
        }
        Ok(script)
    }

    fn push(&mut self, time: Nanos, transfer: Option<Transfer>) {
        self.steps.push((time, transfer));
        if let Some(Transfer { direction, offset, len }) = transfer {
            self.extent = self.extent.max(offset + len);
            self.longest[direction as usize] = self.longest[direction as usize].max(len);
            self.divisor = gcd(gcd(self.divisor, offset), len);
        }
    }
}

/// An iolog in the order of its lines, or else any trace that `replay` takes.
fn read(path: &Path) -> Result<Vec<Record>> {
    let mut lines = Lines::open(path)?;
    for _ in 0..HEADER_LINES {
        let Ok(Some(line)) = lines.next_line() else { break };
        if line.text.trim_start().to_lowercase().starts_with("fio version") {
            return Iolog::new(Lines::open(path)?).map(|item| Ok(item?.0)).collect();
        }
    }
    let traces = TraceArgs { traces: vec![path.to_owned()], hints: Hints::default() }.open()?;
    traces.records(&ProgressBar::hidden())?.collect()
}

/// One pass over a script.
#[derive(Debug)]
pub struct Player<'a> {
    script: &'a Script,
    played: usize,
    base: u64,
    start: Nanos,
    time_factor: f64,
}

impl<'a> Player<'a> {
    /// Plays from the time `start`, with the script's offset 0 at `base`.
    pub fn new(script: &'a Script, pace: &Pace, base: u64, start: Nanos) -> Self {
        let time_factor =
            if pace.replay_at_once { 0.0 } else { 100.0 / pace.replay_percent.unwrap_or(100) as f64 };
        Self { script, played: 0, base, start, time_factor }
    }

    pub fn is_finished(&self) -> bool {
        self.played == self.script.steps.len()
    }

    pub fn progress(&self) -> f64 {
        self.played as f64 / self.script.steps.len() as f64
    }

    pub fn next(&mut self, now: Nanos, pacer: &Pacer) -> Next {
        let Some(&(time, transfer)) = self.script.steps.get(self.played) else { return Next::End };
        let recorded = self.start.saturating_add((time as f64 * self.time_factor) as Nanos);
        let due = recorded.max(transfer.map_or(0, |transfer| pacer.due(transfer.direction)));
        if due > now {
            return Next::Wait(due);
        }
        self.played += 1;
        transfer.map_or(Next::Flush, |transfer| {
            Next::Transfer(Transfer { offset: self.base + transfer.offset, ..transfer })
        })
    }
}
