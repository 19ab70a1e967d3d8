//! A recorded file as a meter: its rows on the run's clock, and more of them as it grows.

use std::time::{Duration, Instant, SystemTime};

use super::plan::Plan;
use super::sheet::Sheet;
use super::source::{Source, Version};
use crate::meter::{Meter, MeterError, Scan, Setup};

/// A growing file is read anew only after this many times as long as that last took.
const REST_FACTOR: u32 = 20;

pub struct Live {
    source: Source,
    plan: Plan,
    offset_seconds: f64,
    version: Version,
    unread: Option<Sheet>,
    rest_until: Instant,
    /// One moment on both clocks, so that a later step of the wall clock moves nothing already recorded.
    opened: (Instant, SystemTime),
    /// Of the last row handed out.
    last_time: f64,
}

impl Live {
    pub fn new(source: Source, plan: Plan, offset_seconds: f64, (version, sheet): (Version, Sheet)) -> Self {
        Self {
            source,
            plan,
            offset_seconds,
            version,
            unread: Some(sheet),
            rest_until: Instant::now(),
            opened: (Instant::now(), SystemTime::now()),
            last_time: f64::NEG_INFINITY,
        }
    }

    fn reload(&mut self) -> Result<Option<Sheet>, MeterError> {
        let (start, version) = (Instant::now(), self.source.version());
        if version.is_some() && version == self.version {
            return Ok(None);
        }
        let sheet = self.source.read(true);
        self.rest_until = Instant::now() + start.elapsed() * REST_FACTOR;
        sheet.map(Some).inspect(|_| self.version = version)
    }

    /// The rows that are new, from the origin on.
    fn scans(&mut self, sheet: &Sheet, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        let (instant, wall) = self.opened;
        let origin_unix = wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64()
            + origin.saturating_duration_since(instant).as_secs_f64()
            - instant.saturating_duration_since(origin).as_secs_f64();
        let shift = self.offset_seconds - if sheet.is_dated() { origin_unix } else { 0.0 };
        let mut rows = self.plan.rows(sheet).map_err(|fault| self.source.error(fault))?;
        // A value that was written before the origin holds there, once a later row shows that the log went on.
        let first = rows.partition_point(|row| row.0 + shift <= 0.0);
        if (1..rows.len()).contains(&first) && self.plan.setup.inputs.iter().all(|input| input.holds) {
            rows[first - 1].0 = -shift;
        }
        let seen = self.last_time;
        self.last_time = rows.last().map_or(seen, |row| row.0.max(seen));
        let scan =
            |(time, values)| Some(Scan { at: Duration::try_from_secs_f64(time + shift).ok()?, values });
        Ok(rows.into_iter().filter(|row| row.0 > seen).filter_map(scan).collect())
    }
}

impl Meter for Live {
    fn setup(&self) -> Setup {
        self.plan.setup.clone()
    }

    fn read(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        if self.unread.is_none() && Instant::now() >= self.rest_until {
            self.unread = self.reload()?;
        }
        self.unread.take().map_or(Ok(Vec::new()), |sheet| self.scans(&sheet, origin))
    }

    fn finish(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        self.rest_until = Instant::now();
        self.read(origin)
    }
}
