//! A file of readings that another program has recorded, or is still recording.
//!
//! `lines` and `cells` read its text, `header`, `clock` and `sheet` make columns of that, and `meaning` says what
//! they stand for. `plan` turns them into scans, which `live` lines up with a run.

mod cells;
mod clock;
mod header;
mod lines;
mod live;
mod meaning;
mod plan;
mod sheet;
mod source;

use std::time::Duration;

use self::clock::Timing;
use self::live::Live;
use self::meaning::Quantity;
use self::plan::{Plan, Wishes};
use self::source::Source;
use super::{Common, Kind, Parsed, Recipe, Section, distinct, label};
use crate::meter::{Meter, MeterError, Recording, Scan};

pub(super) const KIND: Kind = Kind {
    name: "csv",
    keys: &["path", "time_column", "time_unit", "utc_offset", "offset", "rows"],
    channel_keys: &["quantity"],
    reads_volts: false,
    parse,
};

const QUANTITIES: [(&str, Quantity); 3] = [
    ("power", Quantity::Power),
    ("energy", Quantity::Counter),
    ("interval-energy", Quantity::IntervalEnergy),
];

struct Settings {
    path: String,
    timing: Timing,
    wishes: Wishes,
    /// Added to each row's time.
    offset_seconds: f64,
}

fn parse(top: &Section<'_>, channels: &[Section<'_>]) -> Parsed {
    let timing = Timing {
        column: top.text("time_column")?.map(|name| name.to_lowercase()),
        unit_seconds: top.get("time_unit", "s, ms, us, ns, min, h or d", cells::unit_seconds)?,
        zone: top.get("utc_offset", "like \"+01:00\", \"UTC\" or \"Europe/Berlin\"", |zone| {
            cells::zone(zone.trim())
        })?,
        is_live: true,
    };
    let columns = channels.iter().zip(distinct(channels, String::new(), label)?);
    let columns = columns.map(|(channel, id)| Ok((id, channel.choice("quantity", &QUANTITIES)?)));
    let wishes = Wishes {
        columns: columns.collect::<Result<_, MeterError>>()?,
        on_change: top.choice("rows", &[("sampled", false), ("on-change", true)])?,
    };
    let offset = top.get("offset", "a time such as \"-1.5s\"", |time| cells::signed_seconds(time.trim()))?;
    let path = top.required("path", "power.csv")?;
    Ok(Box::new(Settings { path, timing, wishes, offset_seconds: offset.unwrap_or(0.0) }))
}

impl Settings {
    fn source(&self, common: &Common, is_live: bool) -> Source {
        Source { path: common.folder.join(&self.path), timing: Timing { is_live, ..self.timing.clone() } }
    }
}

impl Recipe for Settings {
    fn open(&self, common: Common) -> Result<Box<dyn Meter>, MeterError> {
        let source = self.source(&common, true);
        let (version, sheet) = (source.version(), source.read(false)?);
        let plan = Plan::new(&sheet, &self.wishes, common).map_err(|fault| source.error(fault))?;
        Ok(Box::new(Live::new(source, plan, self.offset_seconds, (version, sheet))))
    }

    fn whole(&self, common: Common) -> Result<Option<Recording>, MeterError> {
        let source = self.source(&common, false);
        let (sheet, refuse) = (source.read(false)?, |fault| source.error(fault));
        let plan = Plan::new(&sheet, &self.wishes, common).map_err(refuse)?;
        let [start, _, ..] = sheet.times[..] else {
            return Err(refuse((None, "it takes two rows to make a total".to_owned())));
        };
        let mut recording = Recording::new(&plan.setup);
        for (time, values) in plan.rows(&sheet).map_err(refuse)? {
            recording.push(&Scan { at: Duration::from_secs_f64(time - start), values });
        }
        recording.sampled.end += plan.last_row_lasts();
        Ok(Some(recording))
    }
}
