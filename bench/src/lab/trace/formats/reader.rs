//! What every format's reader offers, and the reading of text line by line.

use crate::common::error::Result;
use crate::lab::lines::Lines;
use crate::lab::trace::event::{Dropped, Event, Parsed, VolumeId};
use crate::lab::trace::time_unit::{Certainty, TimeUnit};

/// The most lines of text above the first record, comments aside.
pub const MAX_TITLE_LINES: usize = 100;

/// What a file has told about itself, once it has been read.
pub trait Describe {
    fn unit(&self) -> (TimeUnit, Certainty);

    fn volume_name(&self, id: VolumeId) -> String {
        format!("{},{}", id.major, id.minor)
    }

    /// The name that the major number of `id` stands for, if the file has numbered names.
    fn host(&self, _id: VolumeId) -> Option<&str> {
        None
    }

    fn dropped(&self) -> Dropped {
        Dropped::default()
    }

    /// One of its times, if the decimal mark in each of them could as well separate thousands.
    fn ambiguous_time(&self) -> Option<&str> {
        None
    }
}

pub trait Reader: Describe + Send {
    fn read(&mut self) -> Result<Option<Event>>;
}

/// A text format, in which a line is at most one event.
pub trait Syntax: Describe + Send {
    /// Parses a line that is trimmed, and neither blank nor a comment.
    fn parse(&mut self, line: &str) -> Parsed;
}

/// A line without the spaces and quotes around it, unless it is blank or a comment. Tabs stay: they may mark cells.
pub fn content(line: &str) -> Option<&str> {
    let text = line.trim_ascii_start();
    let text = text.strip_prefix('"').unwrap_or(text);
    let is_comment = (text.starts_with(['#', '%']) || text.starts_with("//")) && !opens_with_error_cell(text);
    let line = line.trim_matches(' ');
    // A spreadsheet that took the whole line for one cell may have quoted it.
    let unquoted =
        line.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).filter(|it| !it.contains('"'));
    Some(unquoted.unwrap_or(line)).filter(|line| !line.is_empty() && !text.is_empty() && !is_comment)
}

/// Whether `text` is a record whose first cell a spreadsheet has replaced, as with `#REF!` or `####`.
fn opens_with_error_cell(text: &str) -> bool {
    let Some((cell, rest)) = text.split_once([',', ';', '\t', '"']) else { return false };
    let is_code = !cell.contains(' ') && (cell.ends_with(['!', '?']) || cell == "#N/A");
    let is_overflow = cell.len() > 2 && cell.bytes().all(|byte| byte == b'#');
    (is_code || is_overflow) && rest.contains(|character: char| character.is_ascii_digit())
}

pub struct Text<S> {
    lines: Lines,
    syntax: S,
}

impl<S> Text<S> {
    pub fn new(lines: Lines, syntax: S) -> Self {
        Self { lines, syntax }
    }
}

impl<S: Syntax> Describe for Text<S> {
    fn unit(&self) -> (TimeUnit, Certainty) {
        self.syntax.unit()
    }

    fn volume_name(&self, id: VolumeId) -> String {
        self.syntax.volume_name(id)
    }

    fn host(&self, id: VolumeId) -> Option<&str> {
        self.syntax.host(id)
    }

    fn dropped(&self) -> Dropped {
        self.syntax.dropped()
    }

    fn ambiguous_time(&self) -> Option<&str> {
        self.syntax.ambiguous_time()
    }
}

impl<S: Syntax> Reader for Text<S> {
    fn read(&mut self) -> Result<Option<Event>> {
        while let Some(line) = self.lines.next_line()? {
            let Some(text) = content(line.text) else { continue };
            if let Some(event) = self.syntax.parse(text).map_err(|cause| line.error(cause))? {
                return Ok(Some(event.at(line.number)));
            }
        }
        Ok(None)
    }
}
