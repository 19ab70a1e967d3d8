//! The lines of a recorded file, split into cells.

use csv::{ReaderBuilder, StringRecord, Trim};

/// A line's number, and what is wrong there.
pub type Fault = (Option<usize>, String);

/// The records of `text` that have something in them, with their lines' numbers. `text` starts on line `first`.
pub fn records(text: &str, separator: u8, first: usize) -> impl Iterator<Item = (usize, StringRecord)> {
    let reader = ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .from_reader(text.as_bytes());
    // Text in memory, in rows of any length, cannot fail to be read.
    let records = reader.into_records().flatten().filter(|record| record.iter().any(|cell| !cell.is_empty()));
    records.map(move |record| {
        // A record's position is that of the empty lines before it.
        let (line, byte) = record.position().map_or((1, 0), |at| (at.line() as usize, at.byte() as usize));
        (first + line - 1 + text[byte..].bytes().take_while(|&byte| byte == b'\n').count(), record)
    })
}

/// One line's cells.
pub fn split(line: &str, separator: u8) -> Vec<String> {
    let record = records(line, separator, 1).next().unwrap_or_default().1;
    (0..record.len()).map(|at| cell(&record, at).to_owned()).collect()
}

/// Quotes that follow a space are still on a cell.
pub fn cell(record: &StringRecord, at: usize) -> &str {
    record.get(at).unwrap_or_default().trim_matches(|c: char| c.is_whitespace() || c == '"')
}

/// A spreadsheet's error in the first cell is no comment.
pub fn is_comment(line: &str) -> bool {
    let errors = ["N/A", "DIV/0!", "VALUE!", "REF!", "NUM!", "NAME?", "NULL!"];
    line.trim_start()
        .strip_prefix('#')
        .is_some_and(|rest| !errors.iter().any(|error| rest.starts_with(error)))
}
