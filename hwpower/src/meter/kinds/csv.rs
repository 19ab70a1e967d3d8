//! A file of readings that another program has recorded, or is still recording.

use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use super::csv_table::{Layout, Table};
use super::{Common, Kind, Parsed, Recipe, Section, distinct, label};
use crate::meter::{Input, Meter, MeterError, Scan, Setup, text};

pub(super) const KIND: Kind = Kind {
    name: "csv",
    keys: &["path", "time_column", "time_unit", "utc_offset", "offset"],
    channel_keys: &["quantity"],
    reads_volts: false,
    parse,
};

const MAX_FILE_MIB: u64 = 256;

/// A growing file is read anew only after this many times as long as that last took.
const REST_FACTOR: u32 = 20;

#[derive(Clone)]
struct Settings {
    path: String,
    layout: Layout,
    /// Added to each row's time.
    offset_seconds: f64,
}

fn parse(top: &Section<'_>, channels: &[Section<'_>]) -> Parsed {
    let layout = Layout {
        columns: if channels.is_empty() { Vec::new() } else { distinct(channels, String::new(), label)? },
        time_column: top.text("time_column")?.map(|name| name.to_lowercase()),
        unit_seconds: top
            .get("time_unit", "s, ms, us, ns, min or h", |unit| text::unit_seconds(unit.trim()))?,
        utc_offset: top
            .get("utc_offset", "like \"+01:00\" or \"UTC\"", |zone| text::utc_offset(zone.trim()))?,
    };
    let offset = top.get("offset", "a time such as \"-1.5s\"", |time| text::seconds(time.trim()))?;
    Ok(Box::new(Settings {
        path: top.required("path", "power.csv")?,
        layout,
        offset_seconds: offset.unwrap_or(0.0),
    }))
}

impl Recipe for Settings {
    fn open(&self, mut common: Common) -> Result<Box<dyn Meter>, MeterError> {
        let path = common.folder.join(&self.path);
        let version = version(&path);
        let table = Table::parse(&text::read(&path, MAX_FILE_MIB)?, &self.layout)
            .map_err(|(line, cause)| MeterError::file(path.display(), line, cause))?;
        let mut settings = self.clone();
        if settings.layout.columns.is_empty() {
            common.inputs = table.names.iter().map(|name| Input::new(name)).collect();
            settings.layout.columns = table.names.iter().map(|name| name.to_lowercase()).collect();
        }
        common.interval = common.interval.or_else(|| table.usual_step());
        Ok(Box::new(Csv {
            settings,
            common,
            path,
            version,
            unread: Some(table),
            rest_until: Instant::now(),
            opened: (Instant::now(), SystemTime::now()),
            last_time: f64::NEG_INFINITY,
        }))
    }
}

type Version = Option<(u64, SystemTime)>;

fn version(path: &std::path::Path) -> Version {
    path.metadata().and_then(|metadata| Ok((metadata.len(), metadata.modified()?))).ok()
}

struct Csv {
    settings: Settings,
    common: Common,
    path: PathBuf,
    version: Version,
    unread: Option<Table>,
    rest_until: Instant,
    /// One moment on both clocks, so that a later step of the wall clock moves nothing already recorded.
    opened: (Instant, SystemTime),
    /// Of the last row handed out.
    last_time: f64,
}

impl Csv {
    fn reload(&mut self) -> Result<Option<Table>, MeterError> {
        let (start, version) = (Instant::now(), version(&self.path));
        if version.is_some() && version == self.version {
            return Ok(None);
        }
        let text = text::read(&self.path, MAX_FILE_MIB)?;
        // The writer may be in the middle of the last line.
        let whole_lines = &text[..text.rfind('\n').map_or(0, |end| end + 1)];
        let table = Table::parse(whole_lines, &self.settings.layout);
        self.rest_until = Instant::now() + start.elapsed() * REST_FACTOR;
        let table = table.map_err(|(line, cause)| MeterError::file(self.path.display(), line, cause))?;
        self.version = version;
        Ok(Some(table))
    }

    /// The rows that are new, from the origin on.
    fn scans(&mut self, table: Table, origin: Instant) -> Vec<Scan> {
        let (instant, wall) = self.opened;
        let origin_unix = wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64()
            + origin.saturating_duration_since(instant).as_secs_f64()
            - instant.saturating_duration_since(origin).as_secs_f64();
        let shift = self.settings.offset_seconds - if table.is_wall_clock() { origin_unix } else { 0.0 };
        let seen = self.last_time;
        self.last_time = table.rows.last().map_or(seen, |row| row.0.max(seen));
        let new = table.rows.into_iter().filter(|row| row.0 > seen);
        new.filter_map(|(time, values)| {
            Some(Scan { at: Duration::try_from_secs_f64(time + shift).ok()?, values })
        })
        .collect()
    }
}

impl Meter for Csv {
    fn setup(&self) -> Setup {
        self.common.setup()
    }

    fn read(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        if self.unread.is_none() && Instant::now() >= self.rest_until {
            self.unread = self.reload()?;
        }
        Ok(self.unread.take().map(|table| self.scans(table, origin)).unwrap_or_default())
    }

    fn finish(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        self.rest_until = Instant::now();
        self.read(origin)
    }
}
