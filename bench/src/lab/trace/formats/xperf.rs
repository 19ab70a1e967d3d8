//! What `xperf -i TRACE.etl -o TRACE.csv` dumps, as in Microsoft's published server traces. Each line opens with its
//! event's name. A header gives each event's columns, which differ between versions of Windows.

use super::cells::{Separator, Splitter};
use super::reader::{Describe, Syntax};
use crate::lab::trace::event::{Event, Parsed, Stage, VolumeId};
use crate::lab::trace::number;
use crate::lab::trace::record::Kind;
use crate::lab::trace::time_unit::{Certainty, TimeUnit, unit_or};

const EVENTS: [(&str, Kind); 3] =
    [("DiskRead", Kind::Read), ("DiskWrite", Kind::Write), ("DiskFlush", Kind::Flush)];

pub fn recognise(line: &str) -> bool {
    line.split([',', ';', '\t']).next().is_some_and(|name| name.trim().eq_ignore_ascii_case("BeginHeader"))
        || event(line).is_some() && line.contains("ByteOffset")
}

/// Which of [`EVENTS`] a line is, and its separator.
fn event(line: &str) -> Option<(usize, Separator)> {
    let end = line.find([',', ';', '\t'])?;
    let nth =
        EVENTS.iter().position(|event| event.0.eq_ignore_ascii_case(line[..end].trim_matches([' ', '"'])))?;
    Some((nth, Separator::Byte(line.as_bytes()[end])))
}

pub struct Xperf {
    unit: (TimeUnit, Certainty),
    splitter: Splitter,
    /// For each of [`EVENTS`].
    headers: [Vec<String>; EVENTS.len()],
}

impl Xperf {
    pub fn new(unit: Option<TimeUnit>) -> Self {
        Self {
            unit: unit_or(unit, TimeUnit::Microsecond),
            splitter: Splitter::default(),
            headers: Default::default(),
        }
    }
}

impl Syntax for Xperf {
    fn parse(&mut self, line: &str) -> Parsed {
        let Some((nth, separator)) = event(line) else { return Ok(None) };
        let ((name, kind), cells) = (EVENTS[nth], self.splitter.split(separator, line));
        if cells.get(1).is_some_and(|cell| cell.eq_ignore_ascii_case("TimeStamp")) {
            self.headers[nth] = cells.into_iter().map(str::to_owned).collect();
            return Ok(None);
        }
        let cell =
            |column: &str| match self.headers[nth].iter().position(|it| it.eq_ignore_ascii_case(column)) {
                Some(at) => Ok(cells.get(at).copied().unwrap_or_default()),
                None => Err(format!(
                    "no header above names the `{column}` of {name}; keep the lines from BeginHeader on"
                )),
            };
        // An event is stamped when its request completes.
        let time = |column| number::time(cell(column)?, self.unit.0);
        let time = time("TimeStamp")?.saturating_sub(time("ElapsedTime")?);
        let disk = number::whole("disk", cell("DiskNum")?)?;
        let minor = u32::try_from(disk).map_err(|_| format!("the disk `{disk}` is absurdly large"))?;
        let (offset, length) = match kind {
            Kind::Flush => (0, 0),
            _ => (number::whole("offset", cell("ByteOffset")?)?, number::whole("size", cell("IOSize")?)?),
        };
        Event::checked(time, VolumeId { major: 0, minor }, kind, Stage::Queued, offset, length)
    }
}

impl Describe for Xperf {
    fn unit(&self) -> (TimeUnit, Certainty) {
        self.unit
    }

    fn volume_name(&self, id: VolumeId) -> String {
        id.minor.to_string()
    }
}
