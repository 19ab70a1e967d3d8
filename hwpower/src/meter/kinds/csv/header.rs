//! Finds a recorded file's header, and in it the time.

use super::cells::{self, is_numeric, words};
use super::lines::{Fault, is_comment, split};
use crate::meter::file::MAX_INPUTS;
use crate::meter::wording;

/// How far down the header may be.
const MAX_PREAMBLE_LINES: usize = 100;

const TIME_WORDS: [&str; 8] =
    ["time", "timestamp", "datetime", "date", "elapsed", "changed", "updated", "start"];

pub struct Header {
    /// Its number.
    pub line: usize,
    /// The rows come after this line, which may be one of units.
    pub last_line: usize,
    pub separator: u8,
    pub names: Vec<String>,
    /// The cells of a row of units, if there is one.
    pub units: Vec<String>,
    pub time: usize,
    /// The column of dates, where that of times has only the time of day.
    pub date: Option<usize>,
}

/// The column with the name `id`, which is in lower case, or else with that number.
pub fn column(names: &[impl AsRef<str>], id: &str) -> Result<usize, String> {
    let mut named = (0..names.len()).filter(|&column| names[column].as_ref().to_lowercase() == id);
    let numbered = id.parse::<usize>().ok().and_then(|n| n.checked_sub(1)).filter(|&n| n < names.len());
    match (named.next().or(numbered), named.next()) {
        (Some(column), None) => Ok(column),
        (Some(_), Some(_)) => Err(format!("two columns are named `{id}`; give a column's number as `id`")),
        (None, _) if names.iter().any(|name| name.as_ref().contains(char::REPLACEMENT_CHARACTER)) => {
            Err(format!("there is no column `{id}`, and the header is not UTF-8; save the file as UTF-8"))
        }
        (None, _) => Err(format!("there is no column `{id}`; {}", wording::suggest(id, names))),
    }
}

pub fn names_a_time(name: &str) -> bool {
    name.to_lowercase().starts_with("time")
        || words(name).iter().any(|word| TIME_WORDS.contains(&word.as_str()))
}

/// The columns that may have the time, the likeliest first.
fn time_columns(names: &[String], wanted: Option<&str>) -> Vec<usize> {
    let mut found = Vec::from_iter((0..names.len()).filter(|&at| match wanted {
        Some(id) => names[at].to_lowercase() == id,
        None => names_a_time(&names[at]),
    }));
    found.sort_by_key(|&at| !names[at].to_lowercase().starts_with("time"));
    found
}

/// Whether a line is such as `Start time,2025-03-01 12:00`.
fn is_setting(cells: &[String]) -> bool {
    cells.iter().any(|cell| is_numeric(cell) && cell.parse::<u32>().is_err())
}

impl Header {
    /// Titles may stand above the header. Of the lines before the first row it is the most like one, and of those
    /// the last, so that a damaged first row is not taken for it.
    pub fn find(text: &str, time_column: Option<&str>) -> Result<Self, Fault> {
        let is_filled = |(_, line): &(usize, &str)| !line.trim_matches([' ', '\t', ',', ';', '"']).is_empty();
        let lines = Vec::from_iter((1..).zip(text.lines()).filter(is_filled).take(MAX_PREAMBLE_LINES));
        let mut best: Option<(_, usize, u8, Vec<String>)> = None;
        for (index, &(_, line)) in lines.iter().enumerate() {
            let splits =
                b",|;\t".map(|separator| (separator, split(line.trim_start_matches(['#', ' ']), separator)));
            let times = best.as_ref().map(|best| time_columns(&best.3, time_column)).unwrap_or_default();
            let is_row = |cells: &[String]| {
                cells.len() > 1
                    && times.iter().chain(&[0]).any(|&at| cells.get(at).is_some_and(|it| is_numeric(it)))
            };
            if !is_comment(line) && splits.iter().any(|(_, cells)| is_row(cells)) {
                break;
            }
            let count = |cells: &[String]| cells.iter().filter(|cell| !cell.is_empty()).count();
            let widest = splits.into_iter().max_by_key(|(_, cells)| count(cells));
            let Some((separator, names)) = widest.filter(|(_, names)| count(names) > 1) else { continue };
            let likeness = (
                !time_columns(&names, time_column).is_empty() && !is_setting(&names),
                !names.iter().any(|name| is_numeric(name)),
                !is_comment(line),
            );
            if best.as_ref().is_none_or(|best| likeness >= best.0) {
                best = Some((likeness, index, separator, names));
            }
        }
        let no_header =
            "no header above the rows; the first line should name the columns, as in `time_s,d0,d1`";
        let (_, index, separator, names) =
            best.ok_or_else(|| (lines.first().map(|line| line.0), no_header.to_owned()))?;
        Self::new(&lines[index..], separator, names, time_column)
            .map_err(|cause| (Some(lines[index].0), cause))
    }

    /// `lines` are the header and the first rows.
    fn new(
        lines: &[(usize, &str)],
        separator: u8,
        names: Vec<String>,
        time_column: Option<&str>,
    ) -> Result<Self, String> {
        if names.len() > MAX_INPUTS + 1 {
            return Err(format!("there are more columns than the limit of {MAX_INPUTS} and the time"));
        }
        let mut rows = lines[1..]
            .iter()
            .filter(|line| !is_comment(line.1))
            .map(|line| (line.0, split(line.1, separator)))
            .peekable();
        let is_units = |(_, row): &(usize, Vec<String>)| {
            let has_unit_of_time =
                row.iter().flat_map(|cell| words(cell)).any(|word| cells::unit_seconds(&word).is_some());
            !row.iter().any(|cell| is_numeric(cell))
                && (has_unit_of_time || row.first().is_some_and(String::is_empty))
        };
        let (last_line, units) = rows.next_if(is_units).unwrap_or((lines[0].0, Vec::new()));
        let first = rows.next().unwrap_or_default().1;
        let cell = |at: usize| first.get(at).map_or("", String::as_str);
        let date_for = |time: usize| {
            let joins = |&at: &usize| {
                names_a_time(&names[at]) && cells::date(&format!("{} {}", cell(at), cell(time))).is_some()
            };
            (0..names.len()).find(joins).filter(|_| cell(time).contains(':'))
        };
        let is_readable = |&at: &usize| {
            cells::value(cell(at), separator).is_some()
                || cells::date(cell(at)).is_some()
                || date_for(at).is_some()
        };
        let time = match time_column {
            Some(id) => column(&names, id)?,
            None => {
                let candidates = time_columns(&names, None);
                candidates.iter().copied().find(is_readable).or(candidates.first().copied()).unwrap_or(0)
            }
        };
        Ok(Self { line: lines[0].0, last_line, separator, date: date_for(time), names, units, time })
    }

    /// The words of a column's name and of its unit.
    pub fn words(&self, column: usize) -> Vec<String> {
        [&self.names, &self.units]
            .iter()
            .filter_map(|row| row.get(column))
            .flat_map(|cell| words(cell))
            .collect()
    }
}
