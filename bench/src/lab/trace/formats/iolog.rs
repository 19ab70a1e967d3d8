//! fio's I/O logs. A line of version 2 is `FILE ACTION [OFFSET LENGTH]`, and time passes only by the action
//! `wait`. Version 3 puts a timestamp in front. The files that a log names are never opened.

use std::time::Duration;

use super::reader::{Describe, MAX_TITLE_LINES, Reader, Syntax, Text};
use crate::common::error::Result;
use crate::lab::lines::Lines;
use crate::lab::trace::event::{Event, Parsed, Stage, VolumeId};
use crate::lab::trace::names::Names;
use crate::lab::trace::number;
use crate::lab::trace::record::{Kind, Record};
use crate::lab::trace::time_unit::{Certainty, TimeUnit, unit_or};

/// fio ignores a shorter `wait`.
const SHORTEST_WAIT: Duration = Duration::from_micros(100);

/// A log by itself, as fio's `read_iolog` plays it: in the order of its lines, with times since the log's
/// start and volumes numbered as their files are first named.
pub struct Iolog(Text<Log>);

impl Iolog {
    pub fn new(lines: Lines) -> Self {
        Self(Text::new(lines, Log::new(None)))
    }
}

impl Iterator for Iolog {
    /// A record and its line's number.
    type Item = Result<(Record, u64)>;

    fn next(&mut self) -> Option<Self::Item> {
        let record = |Event { time, volume, kind, offset, length, place, .. }| {
            (Record { time, volume: volume.major as usize, kind, offset, length }, place.position)
        };
        self.0.read().map(|event| event.map(record)).transpose()
    }
}

/// The version that `line` announces, if it is a log's header.
pub(super) fn version(line: &str) -> Option<&str> {
    let mut words = line.split_ascii_whitespace();
    let is = |word: Option<&str>, expected| word.is_some_and(|word| word.eq_ignore_ascii_case(expected));
    let opens = is(words.next(), "fio") && is(words.next(), "version");
    words.next().filter(|_| opens && is(words.next(), "iolog"))
}

pub(super) struct Log {
    unit: (TimeUnit, Certainty),
    title_lines: usize,
    /// Whether lines have timestamps. Unknown above the header.
    stamped: Option<bool>,
    files: Names,
    /// fio appends to a log that exists, header and all. Each run is played after the one before.
    run_start: Duration,
    latest: Duration,
}

impl Log {
    pub(super) fn new(unit: Option<TimeUnit>) -> Self {
        Self {
            unit: unit_or(unit, TimeUnit::Microsecond),
            title_lines: 0,
            stamped: None,
            files: Names::default(),
            run_start: Duration::ZERO,
            latest: Duration::ZERO,
        }
    }

    fn action(&mut self, line: &str, stamped: bool) -> Parsed {
        let mut rest = line.trim_ascii();
        let mut time = self.latest;
        if stamped {
            let (stamp, after) = rest.split_once([' ', '\t']).unwrap_or((rest, ""));
            time = self.run_start.saturating_add(number::time(stamp, self.unit.0)?);
            self.latest = self.latest.max(time);
            rest = after;
        }
        // A file's name may hold spaces, so the line is read from its end.
        let mut numbers = [None; 2];
        let mut action = last_word(&mut rest);
        while numbers[1].is_none() && number::is_numeric(action) {
            numbers = [Some(action), numbers[0]];
            action = last_word(&mut rest);
        }
        let file = rest.trim_ascii();
        let is = |names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(action));
        let kind = match numbers {
            _ if file.is_empty() => return Err("expected a file and an action".to_owned()),
            [Some(_), Some(_)] if is(&["read"]) => Some(Kind::Read),
            [Some(_), Some(_)] if is(&["write"]) => Some(Kind::Write),
            [Some(_), Some(_)] if is(&["trim"]) => Some(Kind::Discard),
            _ if is(&["sync", "datasync", "sync_file_range"]) => Some(Kind::Flush),
            _ if is(&["add", "open", "close"]) => None,
            _ if is(&["wait"]) && stamped => return Err("version 3 has timestamps and no `wait`".to_owned()),
            [Some(wait), _] if is(&["wait"]) => {
                let wait = number::time(wait, self.unit.0)?;
                self.latest =
                    self.latest.saturating_add(if wait < SHORTEST_WAIT { Duration::ZERO } else { wait });
                return Ok(None);
            }
            _ if is(&["read", "write", "trim", "wait"]) => {
                return Err(format!("`{action}` needs an offset and a length"));
            }
            _ => {
                let expected = "read, write, trim, sync, datasync, wait, add, open or close";
                return Err(format!("{} is not a number or an action ({expected})", number::quoted(action)));
            }
        };
        let volume = VolumeId { major: self.files.index(file)?, minor: 0 };
        let Some(kind) = kind else { return Ok(None) };
        let [offset, length] = numbers.map(|text| text.filter(|_| kind != Kind::Flush).unwrap_or("0"));
        let (offset, length) = (number::whole("offset", offset)?, number::whole("length", length)?);
        Event::checked(time, volume, kind, Stage::Queued, offset, length)
    }
}

/// Takes the last word off `text`.
fn last_word<'a>(text: &mut &'a str) -> &'a str {
    let start = text.bytes().rposition(|byte| byte.is_ascii_whitespace()).map_or(0, |blank| blank + 1);
    let (before, word) = text.split_at(start);
    *text = before.trim_ascii_end();
    word
}

impl Syntax for Log {
    fn parse(&mut self, line: &str) -> Parsed {
        match (version(line), self.stamped) {
            (None, Some(stamped)) => return self.action(line, stamped),
            (Some(version @ ("2" | "3")), _) => {
                (self.stamped, self.run_start) = (Some(version == "3"), self.latest)
            }
            (Some(version), _) => {
                return Err(format!("the version {} is not 2 or 3", number::quoted(version)));
            }
            (None, None) => {
                self.title_lines += 1;
                let is_request = matches!(Self::new(None).action(line, false), Ok(Some(_)));
                if is_request || self.title_lines > MAX_TITLE_LINES {
                    return Err(
                        "an iolog starts with `fio version 2 iolog` or `fio version 3 iolog`".to_owned()
                    );
                }
            }
        }
        Ok(None)
    }
}

impl Describe for Log {
    fn unit(&self) -> (TimeUnit, Certainty) {
        self.unit
    }

    fn volume_name(&self, id: VolumeId) -> String {
        self.host(id).unwrap_or_default().to_owned()
    }

    fn host(&self, id: VolumeId) -> Option<&str> {
        self.files.name(id.major)
    }
}
