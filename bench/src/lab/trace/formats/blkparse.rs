//! blkparse's default output: `8,16 5 2 0.000001850 18615 Q WS 1444645666 + 256 [java]`.

use std::time::Duration;

use super::format::Format;
use super::reader::{Describe, MAX_TITLE_LINES, Syntax};
use crate::lab::trace::event::{Event, Parsed, Stage, VolumeId};
use crate::lab::trace::number;
use crate::lab::trace::record::{Kind, SECTOR_BYTES};
use crate::lab::trace::time_unit::{Certainty, TimeUnit, unit_or};

const EXPECTED: &str = "blkparse prints device, CPU, sequence, time, PID, action, RWBS, sector + sectors";

/// Where the capture's start lies on the clock of its events, which leaves room for those just before it.
pub const START: Duration = Duration::from_secs(3600);

/// blkparse prints such an event as 2^64 ns less its lead, and some versions cut the seconds to 32 bits.
const WRAPS: [Duration; 2] =
    [Duration::new(18_446_744_073, 709_551_616), Duration::new(18_446_744_073 % (1 << 32), 709_551_616)];

fn unwrapped(printed: Duration) -> Duration {
    let lead = WRAPS.iter().filter_map(|wrap| wrap.checked_sub(printed)).find(|lead| *lead <= START);
    lead.map_or(printed.saturating_add(START), |lead| START - lead)
}

#[derive(Clone, Copy)]
enum Section {
    /// Above the first event, after so many lines.
    Title(usize),
    Events,
    Summary,
}

pub struct Blkparse {
    unit: (TimeUnit, Certainty),
    section: Section,
}

impl Blkparse {
    pub fn new(unit: Option<TimeUnit>) -> Self {
        Self { unit: unit_or(unit, TimeUnit::Second), section: Section::Title(0) }
    }

    /// Takes a line that is no event. Among the events, only the start of a summary may be one.
    fn other(&mut self, line: &str) -> Parsed {
        let line = line.trim().to_ascii_lowercase();
        let opens_summary = line.ends_with("):")
            || names_a_process(&line)
            || ["cpu", "total", "throughput", "events", "==="].iter().any(|start| line.starts_with(start));
        self.section = match self.section {
            section if line.starts_with("input file") => section,
            Section::Summary => Section::Summary,
            _ if opens_summary => Section::Summary,
            Section::Title(lines) if lines < MAX_TITLE_LINES && !line.contains(" + ") => {
                Section::Title(lines + 1)
            }
            _ => return Err(format!("{} is not an event; {EXPECTED}", number::quoted(&line))),
        };
        Ok(None)
    }
}

/// Whether `line` heads one of the summaries of `blkparse -s`, as `java (18615)` or `java (18615, ...)` do.
fn names_a_process(line: &str) -> bool {
    let inner = line.strip_suffix(')').and_then(|rest| rest.rsplit_once(" ("));
    inner.is_some_and(|(name, id)| {
        !name.contains(" + ") && id.trim_end_matches(", ...").parse::<u32>().is_ok()
    })
}

/// Whether `line` starts as an event does.
pub fn recognise(line: &str) -> bool {
    let mut words = line.split_ascii_whitespace();
    words.next().and_then(device).is_some()
        && words
            .nth(4)
            .is_some_and(|action| action.len() <= 2 && action.bytes().all(|byte| byte.is_ascii_alphabetic()))
}

pub fn device(word: &str) -> Option<VolumeId> {
    let (major, minor) = word.split_once(',')?;
    Some(VolumeId { major: major.parse().ok()?, minor: minor.parse().ok()? })
}

/// What the RWBS letters ask for. A flush that comes with data is played as that data's write.
pub fn kind(rwbs: &str, has_data: bool) -> Option<Kind> {
    let has = |letter: u8| rwbs.bytes().any(|byte| byte.to_ascii_uppercase() == letter);
    if !has_data {
        // Old kernels call a flush a barrier.
        return (has(b'F') || has(b'B')).then_some(Kind::Flush);
    }
    [(b'D', Kind::Discard), (b'E', Kind::Discard), (b'W', Kind::Write), (b'R', Kind::Read)]
        .into_iter()
        .find_map(|(letter, kind)| has(letter).then_some(kind))
}

impl Syntax for Blkparse {
    fn parse(&mut self, line: &str) -> Parsed {
        let mut words = line.split_ascii_whitespace();
        let Some(volume) = words.next().and_then(device) else { return self.other(line) };
        self.section = Section::Events;
        let incomplete = || format!("the event is incomplete; {EXPECTED}");
        let (Some(time), Some(action), Some(rwbs)) = (words.nth(2), words.nth(1), words.next()) else {
            return Err(incomplete());
        };
        if !action.bytes().all(|byte| byte.is_ascii_alphabetic()) {
            return Err(format!("the action {} is not a letter; {EXPECTED}", number::quoted(action)));
        }
        let Some(stage) = Stage::named(action, Format::Blkparse) else {
            return Ok(None);
        };
        let is_remark = |word: &str| word.starts_with(['[', '(']);
        let (sector, sectors) = match (words.next(), words.next(), words.next()) {
            (Some(sector), Some("+"), Some(sectors)) => {
                (number::whole("sector", sector)?, number::whole("size", sectors)?)
            }
            // A flush has no extent, nor has a command that was passed through to the drive.
            (first, second, _) if first.is_some_and(is_remark) || second.is_some_and(is_remark) => (0, 0),
            (_, None, _) if kind(rwbs, false).is_some() => (0, 0),
            _ => return Err(incomplete()),
        };
        let Some(kind) = kind(rwbs, sectors > 0) else {
            let neither = sectors == 0 || rwbs.contains(['N', 'n']);
            return if neither {
                Ok(None)
            } else {
                Err(format!("{} names no operation", number::quoted(rwbs)))
            };
        };
        let [offset, length] = [sector, sectors].map(|count| count.saturating_mul(SECTOR_BYTES));
        Event::checked(unwrapped(number::time(time, self.unit.0)?), volume, kind, stage, offset, length)
    }
}

impl Describe for Blkparse {
    fn unit(&self) -> (TimeUnit, Certainty) {
        self.unit
    }
}
