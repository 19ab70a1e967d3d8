//! The text of a recorded file, as loggers and spreadsheets write it.

use std::time::Duration;

use super::reading;
use crate::meter::file::MAX_INPUTS;
use crate::meter::text;

/// A time from here on, in seconds, is a date (September 2001 or later) and not the time since a start.
const WALL_CLOCK_FROM: f64 = 1e9;
/// No date in seconds lies beyond this, so the unit must be smaller.
const WALL_CLOCK_UNTIL: f64 = 1e11;

/// How far down the header may be.
const MAX_PREAMBLE_LINES: usize = 100;

/// A line's number, and what is wrong there.
type Fault = (Option<usize>, String);

/// What the meter file says about the columns. Names are in lower case.
#[derive(Clone)]
pub(super) struct Layout {
    /// A name or a number from 1 for each input; with none, every column of numbers but the time is one.
    pub columns: Vec<String>,
    pub time_column: Option<String>,
    pub unit_seconds: Option<f64>,
    pub utc_offset: Option<f64>,
}

impl Layout {
    fn names_the_time(&self, name: &str) -> bool {
        let name = name.to_lowercase();
        self.time_column.as_ref().map_or(name.starts_with("time"), |id| *id == name)
    }

    fn time_among(&self, names: &[String]) -> Result<usize, String> {
        match &self.time_column {
            Some(id) => column(names, id),
            None => Ok(names.iter().position(|name| self.names_the_time(name)).unwrap_or(0)),
        }
    }
}

/// The column with the name `id`, or else with that number.
fn column(names: &[String], id: &str) -> Result<usize, String> {
    let mut named = (0..names.len()).filter(|&column| names[column].to_lowercase() == id);
    let numbered = id.parse::<usize>().ok().and_then(|n| n.checked_sub(1)).filter(|&n| n < names.len());
    match (named.next().or(numbered), named.next()) {
        (Some(column), None) => Ok(column),
        (Some(_), Some(_)) => Err(format!("two columns are named `{id}`; give a column's number as `id`")),
        (None, _) => Err(format!("there is no column `{id}`; {}", text::suggest(id, names))),
    }
}

pub(super) struct Table {
    pub names: Vec<String>,
    /// Seconds, strictly increasing, and a value for each name.
    pub rows: Vec<(f64, Vec<f64>)>,
}

impl Table {
    pub fn parse(text: &str, layout: &Layout) -> Result<Self, Fault> {
        let is_filled = |line: &&str| !line.trim_matches([' ', '\t', ',', ';', '"']).is_empty();
        let lines = (1..).zip(text.lines()).filter(|(_, line)| is_filled(line));
        let header = Header::find(&lines.clone().take(MAX_PREAMBLE_LINES).collect::<Vec<_>>(), layout)?;
        let unfinished = (!text.ends_with('\n')).then(|| text.lines().count());
        let names = header.inputs.iter().map(|&column| header.names[column].clone()).collect();
        let mut table = Self { names, rows: Vec::new() };
        for (number, line) in lines.filter(|(number, line)| *number > header.line && !is_comment(line)) {
            let fields = split(line, header.separator);
            // Joined files repeat their header, and a logger may be in the middle of its last line.
            if fields == header.names || (Some(number) == unfinished && table.is_wall_clock()) {
                continue;
            }
            let row = header.row(&fields, layout, table.rows.last().map(|row| row.0));
            table.rows.push(row.map_err(|cause| (Some(number), cause))?);
        }
        Ok(table)
    }

    pub fn is_wall_clock(&self) -> bool {
        self.rows.first().is_some_and(|row| row.0 >= WALL_CLOCK_FROM)
    }

    /// The median time between rows.
    pub fn usual_step(&self) -> Option<Duration> {
        let mut steps: Vec<_> = self.rows.windows(2).map(|pair| pair[1].0 - pair[0].0).collect();
        steps.sort_unstable_by(f64::total_cmp);
        Duration::try_from_secs_f64(*steps.get(steps.len().checked_sub(1)? / 2)?).ok()
    }
}

/// A spreadsheet's error in the first field is no comment.
fn is_comment(line: &str) -> bool {
    let errors = ["N/A", "DIV/0!", "VALUE!", "REF!", "NUM!", "NAME?", "NULL!"];
    line.trim_start()
        .strip_prefix('#')
        .is_some_and(|rest| !errors.iter().any(|error| rest.starts_with(error)))
}

/// A line's fields, unquoted and trimmed.
fn split(line: &str, separator: char) -> Vec<String> {
    let (mut fields, mut field, mut quoted) = (Vec::new(), String::new(), false);
    let mut characters = line.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '"' if quoted && characters.next_if_eq(&'"').is_some() => field.push('"'),
            '"' if quoted || field.trim().is_empty() => quoted = !quoted,
            _ if character == separator && !quoted => {
                fields.push(std::mem::take(&mut field).trim().to_owned())
            }
            _ => field.push(character),
        }
    }
    fields.push(field.trim().to_owned());
    fields
}

/// The time's unit in seconds, if `fields` are units. One with a prefix, such as `mW`, is not passed over, since
/// its readings would be taken for watts.
fn row_of_units(fields: &[String], time: usize, inputs: &[usize]) -> Option<f64> {
    let unit =
        |column: usize| fields.get(column).map_or("", |field| field.trim_matches(['(', ')', '[', ']']));
    let plain = ["", "w", "watts", "j", "joules", "v", "volts", "a", "amps"];
    let are_plain = inputs.iter().all(|&column| plain.contains(&unit(column).to_lowercase().as_str()));
    text::unit_seconds(unit(time)).filter(|_| are_plain)
}

struct Header {
    /// The rows come after this line.
    line: usize,
    separator: char,
    names: Vec<String>,
    time: usize,
    inputs: Vec<usize>,
    unit_seconds: f64,
}

impl Header {
    /// Titles may stand above the header. Of the lines before the first row it is the most like one, and of those
    /// the last, so that a damaged first row is not taken for it.
    fn find(lines: &[(usize, &str)], layout: &Layout) -> Result<Self, Fault> {
        let mut best: Option<(_, usize, char, Vec<String>)> = None;
        for (index, &(_, line)) in lines.iter().enumerate() {
            let line = line.trim_start_matches(['#', ' ']);
            let splits = [',', '|', ';', '\t'].map(|separator| (separator, split(line, separator)));
            let time = best.as_ref().and_then(|best| layout.time_among(&best.3).ok()).unwrap_or(0);
            let is_row = |fields: &[String]| {
                fields.len() > 1 && [0, time].iter().any(|&at| fields.get(at).is_some_and(|f| is_numeric(f)))
            };
            if !is_comment(lines[index].1) && splits.iter().any(|(_, fields)| is_row(fields)) {
                break;
            }
            let count = |fields: &[String]| fields.iter().filter(|field| !field.is_empty()).count();
            let widest = splits.into_iter().max_by_key(|(_, fields)| count(fields));
            let Some((separator, names)) = widest.filter(|(_, names)| count(names) > 1) else { continue };
            let likeness = (
                names.iter().any(|name| layout.names_the_time(name)),
                !names.iter().any(|name| is_numeric(name)),
                !is_comment(lines[index].1),
            );
            if best.as_ref().is_none_or(|best| likeness >= best.0) {
                best = Some((likeness, index, separator, names));
            }
        }
        let no_header =
            "no header above the rows; the first line should name the columns, as in `time_s,d0,d1`";
        let (_, index, separator, names) =
            best.ok_or_else(|| (lines.first().map(|line| line.0), no_header.to_owned()))?;
        Self::new(&lines[index..], separator, names, layout).map_err(|cause| (Some(lines[index].0), cause))
    }

    /// `lines` are the header and the first rows.
    fn new(
        lines: &[(usize, &str)],
        separator: char,
        names: Vec<String>,
        layout: &Layout,
    ) -> Result<Self, String> {
        if names.len() > MAX_INPUTS + 1 {
            return Err(format!("there are more columns than the limit of {MAX_INPUTS} and the time"));
        }
        let time = layout.time_among(&names)?;
        let inputs: Vec<_> = if layout.columns.is_empty() {
            let rows: Vec<_> = lines[1..].iter().map(|line| split(line.1, separator)).collect();
            let is_remark = |column: usize| {
                let mut cells = rows.iter().filter_map(|row| row.get(column));
                cells.clone().any(|cell| reading(cell).is_none())
                    && !cells.any(|cell| cell.starts_with(char::is_numeric))
            };
            let others = (0..names.len()).filter(|&at| at != time && !names[at].is_empty() && !is_remark(at));
            others.map(|at| column(&names, &names[at].to_lowercase())).collect::<Result<_, _>>()?
        } else {
            layout.columns.iter().map(|id| column(&names, id)).collect::<Result<_, _>>()?
        };
        if inputs.is_empty() {
            return Err("no column but the time holds numbers".to_owned());
        }
        if inputs.contains(&time) {
            return Err(format!("a channel reads the time column `{}`; set `time_column`", names[time]));
        }
        // As in `time_ms` or `Time (ms)`.
        let named_unit = names[time].rsplit(|c: char| !c.is_alphabetic()).find(|word| !word.is_empty());
        let units = lines.get(1).and_then(|(number, line)| {
            Some((*number, row_of_units(&split(line, separator), time, &inputs)?))
        });
        let named_unit = named_unit.and_then(text::unit_seconds).or(units.map(|(_, seconds)| seconds));
        let unit_seconds = layout.unit_seconds.or(named_unit).unwrap_or(1.0);
        let line = units.map_or(lines[0].0, |(number, _)| number);
        Ok(Self { line, separator, names, time, inputs, unit_seconds })
    }

    fn row(
        &self,
        fields: &[String],
        layout: &Layout,
        previous: Option<f64>,
    ) -> Result<(f64, Vec<f64>), String> {
        if fields.iter().skip(self.names.len()).any(|field| !field.is_empty()) {
            return Err(format!(
                "{} fields under a header of {}; write decimals with a point",
                fields.len(),
                self.names.len()
            ));
        }
        let field = |column: usize| fields.get(column).map_or("", String::as_str);
        let time = self.seconds(field(self.time), layout)?;
        if previous.is_some_and(|previous| time <= previous) {
            let time = text::excerpt(field(self.time));
            return Err(format!(
                "the time `{time}` is not after the row before; sort the rows, or log finer times"
            ));
        }
        let value = |&column: &usize| {
            self.number(field(column)).ok_or_else(|| {
                let (value, name) = (text::excerpt(field(column)), text::excerpt(&self.names[column]));
                format!("`{value}` under `{name}` is not a number; write one like 7.25, or list the [[channel]]s to read")
            })
        };
        Ok((time, self.inputs.iter().map(value).collect::<Result<_, _>>()?))
    }

    /// Where semicolons or tabs part the fields, a comma is a decimal one.
    fn number(&self, field: &str) -> Option<f64> {
        reading(field).or_else(|| {
            reading(&field.replacen(',', ".", usize::from(self.separator != ',')).replace('−', "-"))
        })
    }

    fn seconds(&self, field: &str, layout: &Layout) -> Result<f64, String> {
        let shown = || text::excerpt(field);
        let number = self.number(field).map(|time| time * self.unit_seconds).or_else(|| text::seconds(field));
        if let Some(seconds) = number.filter(|time| time.is_finite()) {
            let too_late =
                || format!("the time `{}` is too large to be in seconds; set `time_unit`", shown());
            return if seconds.abs() < WALL_CLOCK_UNTIL { Ok(seconds) } else { Err(too_late()) };
        }
        match (text::calendar_time(&field.replace(',', ".")), layout.utc_offset) {
            (Some((seconds, true)), _) => Ok(seconds),
            (Some((seconds, false)), Some(offset)) => Ok(seconds - offset),
            (Some(_), None) => {
                Err(format!("the time `{}` names no zone; set `utc_offset`, like \"+01:00\"", shown()))
            }
            (None, _) => Err(format!(
                "`{}` is not a time; write seconds, or a date like 2025-03-01T12:00:00Z",
                shown()
            )),
        }
    }
}

/// Whether a field is a number or a time, in any spelling.
fn is_numeric(field: &str) -> bool {
    let digits = field.trim_start_matches(['+', '-', '.']);
    digits.starts_with(|c: char| c.is_ascii_digit())
        && digits.chars().all(|c| c.is_ascii_digit() || " .,:/+-eETZ".contains(c))
}
