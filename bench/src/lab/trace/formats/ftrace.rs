//! The kernel's block events, as tracefs, trace-cmd and `perf script` print them:
//!
//! ```text
//! smbd-900 [000] ..... 50.000000: block_rq_issue: 8,16 R 4096 () 700000 + 8 be,0,4 [smbd]
//! smbd 900 [000] 50.000000: block:block_bio_queue: 8,16 R 700000 + 8 [smbd]
//! ```
//!
//! A task's name may hold anything, so a line is read from its timestamp on.

use std::str::SplitAsciiWhitespace;

use super::blkparse::{device, kind};
use super::format::Format;
use super::reader::{Describe, MAX_TITLE_LINES, Syntax};
use crate::lab::trace::event::{Dropped, Event, Parsed, Stage};
use crate::lab::trace::number;
use crate::lab::trace::record::SECTOR_BYTES;
use crate::lab::trace::time_unit::{Certainty, TimeUnit, unit_or};

const EXPECTED: &str = "a block event has a time, its name, a device, RWBS, and sector + sectors";

/// A line's time, the name of its event with any subsystem, and the words after that.
fn split(line: &str) -> Option<(&str, &str, SplitAsciiWhitespace<'_>)> {
    let mut words = line.split_ascii_whitespace();
    let time =
        words.by_ref().filter_map(|word| word.strip_suffix(':')).find(|word| number::is_numeric(word))?;
    // perf may print a sample's period first.
    let name = words.by_ref().find(|word| !number::is_numeric(word))?.strip_suffix(':')?;
    Some((time, name, words))
}

/// The format, if `line` is an event of any kind.
pub fn recognise(line: &str) -> Option<Format> {
    let (_, name, _) = split(line)?;
    let has_cpu = line
        .split_ascii_whitespace()
        .filter_map(|word| word.strip_prefix('[')?.strip_suffix(']'))
        .any(number::is_numeric);
    match name.contains(':') {
        true => Some(Format::Perf),
        false => (has_cpu || Stage::named(name, Format::Ftrace).is_some()).then_some(Format::Ftrace),
    }
}

/// The count in `CPU:1 [LOST 523 EVENTS]`, `CPU:1 [523 EVENTS DROPPED]` or `PERF_RECORD_LOST lost 523`.
fn lost_events(line: &str) -> Option<u64> {
    let line = line.to_ascii_lowercase();
    let words: Vec<_> = line.split([' ', '\t', '[', ']']).filter(|word| !word.is_empty()).collect();
    match words[..] {
        [.., "lost", count, "events"]
        | [.., count, "events", "dropped"]
        | [.., "perf_record_lost", "lost", count] => Some(count.parse().unwrap_or(1)),
        _ => None,
    }
}

/// Whether `line` is a frame of a call stack: `=> name`, or an address and a name.
fn is_frame(line: &str) -> bool {
    let first = line.split_ascii_whitespace().next().unwrap_or_default();
    !line.contains(" + ") && (first == "=>" || first.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

pub struct Ftrace {
    unit: (TimeUnit, Certainty),
    /// `None` from the first event on.
    title_lines: Option<usize>,
    dropped: Dropped,
}

impl Ftrace {
    pub fn new(unit: Option<TimeUnit>) -> Self {
        Self { unit: unit_or(unit, TimeUnit::Second), title_lines: Some(0), dropped: Dropped::default() }
    }

    /// Takes a line that is no event.
    fn other(&mut self, line: &str) -> Parsed {
        match (lost_events(line), &mut self.title_lines) {
            (Some(count), _) => self.dropped.lost = self.dropped.lost.saturating_add(count),
            (None, Some(lines)) if *lines < MAX_TITLE_LINES && !line.contains(" + ") => *lines += 1,
            _ if is_frame(line) || line.contains("<stack trace") => {}
            _ => return Err(format!("{} is not an event; {EXPECTED}", number::quoted(line.trim()))),
        }
        Ok(None)
    }
}

impl Syntax for Ftrace {
    fn parse(&mut self, line: &str) -> Parsed {
        let Some((time, name, mut words)) = split(line) else { return self.other(line) };
        self.title_lines = None;
        let name = name.rsplit(':').next().unwrap_or(name);
        let Some(stage) = Stage::named(name, Format::Ftrace) else { return Ok(None) };
        let incomplete = || format!("the event is incomplete; {EXPECTED}");
        let (Some(volume), Some(rwbs)) = (words.next().and_then(device), words.next()) else {
            return Err(incomplete());
        };
        let sector = words.by_ref().take_while(|word| *word != "+").last();
        let (Some(sector), Some(sectors)) = (sector, words.next()) else { return Err(incomplete()) };
        let (sector, sectors) = (number::whole("sector", sector)?, number::whole("size", sectors)?);
        // The clocks that count cycles or events print no fraction.
        if self.unit.1 == Certainty::Assumed && !time.contains(['.', ',']) {
            self.unit.1 = Certainty::Doubtful;
        }
        match kind(rwbs, sectors > 0) {
            Some(kind) => {
                let [offset, length] = [sector, sectors].map(|count| count.saturating_mul(SECTOR_BYTES));
                Event::checked(number::time(time, self.unit.0)?, volume, kind, stage, offset, length)
            }
            None if sectors == 0 || rwbs.contains(['N', 'n']) => Ok(None),
            None => Err(format!("{} names no operation", number::quoted(rwbs))),
        }
    }
}

impl Describe for Ftrace {
    fn unit(&self) -> (TimeUnit, Certainty) {
        self.unit
    }

    fn dropped(&self) -> Dropped {
        self.dropped
    }
}
