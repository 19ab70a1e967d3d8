//! The rows of a recorded file, as a column of times and columns of numbers.

use std::collections::BTreeMap;
use std::time::Duration;

use csv::StringRecord;

use super::cells::{self, words};
use super::clock::{Clock, DATES_FROM, Timing};
use super::header::Header;
use super::lines::{self, Fault, cell};
use crate::meter::file::MAX_INPUTS;
use crate::meter::wording::excerpt;

/// What a line of a summary opens with.
const SUMMARY_WORDS: [&str; 10] =
    ["total", "totals", "sum", "summary", "average", "avg", "mean", "min", "max", "count"];

/// The most numbers of a file in which each row is about one sensor, once each sensor has a column.
const MAX_SPREAD_CELLS: usize = 64_000_000;

pub struct Column {
    pub name: String,
    /// Those of its name and its unit.
    pub words: Vec<String>,
    /// Its cell in a row of units.
    pub unit: String,
    pub values: Vec<f64>,
    /// The first cell that is no number.
    pub flaw: Option<Fault>,
    pub has_digits: bool,
}

pub struct Sheet {
    pub header: Header,
    /// Seconds, strictly rising.
    pub times: Vec<f64>,
    /// In the header's order, and then one for each sensor, if the rows name several.
    pub columns: Vec<Column>,
}

/// A line's first cell that has something in it.
fn label(record: &StringRecord) -> &str {
    record.iter().find(|cell| !cell.is_empty()).unwrap_or_default()
}

fn sums_up(label: &str) -> bool {
    let word = label.split([' ', ':', '=']).next().unwrap_or_default();
    SUMMARY_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word))
}

impl Column {
    fn new(name: &str, words: Vec<String>, unit: &str) -> Self {
        Self {
            name: name.to_owned(),
            words,
            unit: unit.to_owned(),
            values: Vec::new(),
            flaw: None,
            has_digits: false,
        }
    }

    fn push(&mut self, cell: &str, separator: u8, line: usize) {
        self.has_digits |= cell.starts_with(char::is_numeric);
        let value = cells::value(cell, separator);
        if value.is_none() && self.flaw.is_none() {
            let (cell, name) = (excerpt(cell), excerpt(&self.name));
            let remedy = "write one like 7.25, or list the [[channel]]s to read";
            self.flaw = Some((Some(line), format!("`{cell}` under `{name}` is not a number; {remedy}")));
        }
        self.values.push(value.unwrap_or(f64::NAN));
    }
}

impl Sheet {
    /// The lines of `text` end in LF.
    pub fn parse(text: &str, timing: &Timing) -> Result<Self, Fault> {
        let header = Header::find(text, timing.column.as_deref())?;
        let clock = Clock::new(timing, &header).map_err(|cause| (Some(header.line), cause))?;
        let columns = Vec::from_iter(header.names.iter().enumerate().map(|(at, name)| {
            Column::new(name, header.words(at), header.units.get(at).map_or("", String::as_str))
        }));
        let body = text.splitn(header.last_line + 1, '\n').nth(header.last_line).unwrap_or_default();
        let unfinished = (timing.is_live && !text.ends_with('\n')).then(|| text.lines().count());
        let has_odd_quote = body.matches('"').count() % 2 == 1;
        let sensor_column = header.names.iter().position(|name| name.eq_ignore_ascii_case("entity_id"));
        let mut sheet = Self { header, times: Vec::new(), columns };
        let (mut lines, mut sensors) = (Vec::new(), BTreeMap::<String, Vec<usize>>::new());
        // Text under the rows is a summary, unless more rows follow it.
        let mut interruption = None;
        for (line, record) in lines::records(body, sheet.header.separator, sheet.header.last_line + 1) {
            // Joined files repeat their header, and a logger may be in the middle of its last line.
            let is_header = sheet.header.names.iter().enumerate().all(|(at, name)| name == cell(&record, at));
            if is_header
                || lines::is_comment(cell(&record, 0))
                || Some(line) == unfinished && sheet.is_dated()
            {
                continue;
            } else if has_odd_quote && record.as_slice().contains('\n') {
                return Err((Some(line), "a quote opens here, and never closes".to_owned()));
            }
            let time = sheet.time(&record, &clock).map_err(|cause| (Some(line), cause));
            if let Err(fault) = &time
                && (interruption.is_some() || sheet.is_summary(&record) && !lines.is_empty())
            {
                interruption.get_or_insert_with(|| fault.clone());
                continue;
            }
            sheet.times.push(interruption.take().map_or(time, Err)?);
            for (at, column) in sheet.columns.iter_mut().enumerate() {
                column.push(cell(&record, at), sheet.header.separator, line);
            }
            if let Some(at) = sensor_column {
                sensors.entry(cell(&record, at).to_owned()).or_default().push(lines.len());
            }
            lines.push(line);
        }
        clock.check(&sheet.times, &sheet.header).map_err(|cause| (lines.first().copied(), cause))?;
        if sensors.len() > 1 { sheet.spread(&sensors) } else { sheet.order(&lines) }?;
        Ok(sheet)
    }

    fn time(&self, record: &StringRecord, clock: &Clock) -> Result<f64, String> {
        let Header { names, time, date, .. } = &self.header;
        let label = label(record);
        if sums_up(label) {
            return Err(format!("`{}` sums up the rows, so it belongs under them", excerpt(label)));
        } else if record.iter().skip(names.len()).any(|cell| !cell.is_empty()) {
            return Err(format!(
                "{} fields under a header of {}; write decimals with a point",
                record.len(),
                names.len()
            ));
        }
        let joined = date.map(|date| format!("{} {}", cell(record, date), cell(record, *time)));
        clock.seconds(joined.as_deref().unwrap_or(cell(record, *time)), self.times.last().copied())
    }

    /// Whether a line that is no row is words, and not a row whose time is damaged.
    fn is_summary(&self, record: &StringRecord) -> bool {
        let (label, time) = (label(record), cell(record, self.header.time));
        let is_words = |cell: &str| {
            !cell.starts_with(|c: char| c.is_numeric() || c == '#') && cells::value(cell, b';').is_none()
        };
        is_words(label) && (is_words(time) || time.is_empty() || sums_up(label))
    }

    /// Turns around a file that has its newest row first, and refuses any other disorder.
    fn order(&mut self, lines: &[usize]) -> Result<(), Fault> {
        if self.times.len() > 2 && self.times.is_sorted_by(|before, after| before > after) {
            self.times.reverse();
            self.columns.iter_mut().for_each(|column| column.values.reverse());
        }
        let cause = "the time is not after that of the row before; sort the rows, or log finer times";
        let disorder = self.times.windows(2).position(|pair| pair[1] <= pair[0]);
        disorder.map_or(Ok(()), |before| Err((Some(lines[before + 1]), cause.to_owned())))
    }

    /// Gives a column to each of the `sensors`, whose rows say when its `state` changed.
    fn spread(&mut self, sensors: &BTreeMap<String, Vec<usize>>) -> Result<(), Fault> {
        let refuse = |cause| (Some(self.header.line), cause);
        let state = super::header::column(&self.header.names, "state").map_err(refuse)?;
        if sensors.len() > MAX_INPUTS || sensors.len() * self.times.len() > MAX_SPREAD_CELLS {
            return Err(refuse(format!("{} sensors are too many for one file; export fewer", sensors.len())));
        }
        let mut times = self.times.clone();
        times.sort_by(f64::total_cmp);
        times.dedup();
        let states = std::mem::take(&mut self.columns[state].values);
        for (name, rows) in sensors {
            let mut changes = Vec::from_iter(rows.iter().map(|&row| (self.times[row], states[row])));
            changes.sort_by(|one, other| one.0.total_cmp(&other.0));
            let at = |time: &f64| {
                changes[..changes.partition_point(|it| it.0 <= *time)].last().map_or(f64::NAN, |it| it.1)
            };
            let values = times.iter().map(at).collect();
            self.columns.push(Column { values, ..Column::new(name, words(name), "") });
        }
        self.times = times;
        Ok(())
    }

    /// Where the columns that have a value for each time begin.
    pub fn first_usable(&self) -> usize {
        if self.columns.len() > self.header.names.len() { self.header.names.len() } else { 0 }
    }

    pub fn is_dated(&self) -> bool {
        self.times.first().is_some_and(|&time| time >= DATES_FROM)
    }

    pub fn steps(&self) -> impl Iterator<Item = f64> {
        self.times.windows(2).map(|pair| pair[1] - pair[0])
    }

    /// The median time between rows.
    pub fn usual_step(&self) -> Option<Duration> {
        let mut steps = Vec::from_iter(self.steps());
        steps.sort_unstable_by(f64::total_cmp);
        Duration::try_from_secs_f64(*steps.get(steps.len().checked_sub(1)? / 2)?).ok()
    }
}
