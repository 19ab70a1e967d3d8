//! The output of BCC's biosnoop, in Python or as a libbpf tool:
//!
//! ```text
//! TIME(s)     COMM           PID    DISK    T SECTOR     BYTES  LAT(ms)
//! 1.000000    Media Scanner  900    sdb     R 700000     131072    9.10
//! ```
//!
//! A command's name may hold spaces, and the disk may be blank, so a row is read from its end.

use super::blkparse::kind;
use super::reader::{Describe, MAX_TITLE_LINES, Syntax};
use crate::lab::trace::event::{Dropped, Event, Parsed, Stage, VolumeId};
use crate::lab::trace::names::Names;
use crate::lab::trace::number;
use crate::lab::trace::record::SECTOR_BYTES;
use crate::lab::trace::time_unit::{Certainty, TimeUnit, unit_or};

const EXPECTED: &str = "biosnoop prints time, command, PID, disk, type, sector, bytes and latency";

struct Row<'a> {
    time: &'a str,
    disk: Option<&'a str>,
    rwbs: &'a str,
    sector: &'a str,
    bytes: &'a str,
}

impl<'a> Row<'a> {
    fn split(line: &'a str) -> Option<Self> {
        let words: Vec<_> = line.split_ascii_whitespace().collect();
        let is_letters = |word: &str| word.len() <= 8 && word.bytes().all(|byte| byte.is_ascii_alphabetic());
        let is_latency = |word: &str| number::is_numeric(word) && word.contains(['.', ',']);
        let (&time, mut rest) = words.split_first().filter(|(time, _)| number::is_numeric(time))?;
        rest.split_off_last().filter(|word| is_latency(word))?;
        // The time in the queue, and before that the pattern, are optional.
        for is_optional in [is_latency, is_letters] {
            if rest.last().is_some_and(|word| is_optional(word)) {
                rest.split_off_last();
            }
        }
        let [.., before, disk, rwbs, sector, bytes] = *rest else { return None };
        let disk = match (number::is_numeric(before), number::is_numeric(disk)) {
            (_, true) => None,
            (true, false) => Some(disk).filter(|disk| !disk.starts_with(['<', '?'])),
            (false, false) => return None,
        };
        (is_letters(rwbs) && number::is_numeric(sector)).then_some(Self { time, disk, rwbs, sector, bytes })
    }
}

fn is_header(line: &str) -> bool {
    let has = |name: &str| line.split_ascii_whitespace().any(|word| word.eq_ignore_ascii_case(name));
    has("COMM") && has("DISK") && has("SECTOR")
}

pub fn recognise(line: &str) -> bool {
    is_header(line) || Row::split(line).is_some_and(|row| row.disk.is_some() && row.time.contains('.'))
}

pub struct Biosnoop {
    unit: (TimeUnit, Certainty),
    /// `None` from the header or the first row on.
    title_lines: Option<usize>,
    disks: Names,
    dropped: Dropped,
}

impl Biosnoop {
    pub fn new(unit: Option<TimeUnit>) -> Self {
        Self {
            unit: unit_or(unit, TimeUnit::Second),
            title_lines: Some(0),
            disks: Names::default(),
            dropped: Dropped::default(),
        }
    }

    /// Takes a line that is no row.
    fn other(&mut self, line: &str) -> Parsed {
        let lower = line.trim().to_ascii_lowercase();
        let lost = lower
            .trim_start_matches("possibly ")
            .strip_prefix("lost ")
            .and_then(|rest| rest.split(' ').next()?.parse().ok());
        match (lost, &mut self.title_lines) {
            (Some(count), _) => self.dropped.lost = self.dropped.lost.saturating_add(count),
            _ if is_header(line) && lower.starts_with("timestamp") => {
                return Err("these are times of day; record again without -t".to_owned());
            }
            _ if is_header(line) => self.title_lines = None,
            _ if lower == "^c" => {}
            (None, Some(lines))
                if *lines < MAX_TITLE_LINES && !lower.split(' ').next().is_some_and(number::is_numeric) =>
            {
                *lines += 1
            }
            _ => return Err(format!("{} is not a row; {EXPECTED}", number::quoted(line.trim()))),
        }
        Ok(None)
    }
}

impl Syntax for Biosnoop {
    fn parse(&mut self, line: &str) -> Parsed {
        let Some(row) = Row::split(line.trim_start_matches("^C")) else { return self.other(line) };
        self.title_lines = None;
        let (sector, bytes) = (number::whole("sector", row.sector)?, number::whole("size", row.bytes)?);
        // A command that is passed through to the drive has no disk, or no sector.
        let playable = row.disk.filter(|_| sector != u64::MAX || bytes == 0).zip(kind(row.rwbs, bytes > 0));
        let Some((disk, kind)) = playable else {
            self.dropped.unplayable += 1;
            return Ok(None);
        };
        let volume = VolumeId { major: self.disks.index(&disk.to_ascii_lowercase())?, minor: 0 };
        let time = number::time(row.time, self.unit.0)?;
        Event::checked(time, volume, kind, Stage::Queued, sector.saturating_mul(SECTOR_BYTES), bytes)
    }
}

impl Describe for Biosnoop {
    fn unit(&self) -> (TimeUnit, Certainty) {
        self.unit
    }

    fn volume_name(&self, id: VolumeId) -> String {
        self.host(id).unwrap_or_default().to_owned()
    }

    fn host(&self, id: VolumeId) -> Option<&str> {
        self.disks.name(id.major)
    }

    fn dropped(&self) -> Dropped {
        self.dropped
    }
}
