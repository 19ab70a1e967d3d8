//! An input as numbered lines of text, in memory that is bounded whatever the input.

use std::fmt::Display;
use std::io::{ErrorKind, Read};
use std::path::Path;

use super::bytes::{Bytes, unreadable};
use crate::common::error::{Error, Result};

/// The longest line of any input, without its ending.
const MAX_LINE_BYTES: usize = 64 * 1024;

/// One line, without its ending.
#[derive(Debug, Clone, Copy)]
pub struct Line<'a> {
    /// What messages call the input.
    pub file: &'a str,
    /// Counted from 1, blank lines included.
    pub number: u64,
    pub text: &'a str,
}

impl Line<'_> {
    /// An input error that points at this line.
    pub fn error(&self, cause: impl Display) -> Error {
        let is_garbled = self.text.contains(char::REPLACEMENT_CHARACTER);
        let remedy = if is_garbled { "; the line is not UTF-8, so save the file as UTF-8" } else { "" };
        Error::at_line(self.file, self.number, format_args!("{cause}{remedy}"))
    }
}

/// The lines of a text, ended by LF, CRLF or CR.
pub struct Lines {
    name: String,
    source: Box<dyn Read + Send>,
    buffer: Box<[u8]>,
    /// `buffer[start..end]` has been read but not yet yielded.
    start: usize,
    end: usize,
    exhausted: bool,
    /// The last line ended in CR, so an LF that follows belongs to it.
    after_carriage_return: bool,
    number: u64,
}

impl Lines {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        let bytes = Bytes::open(path)?;
        if bytes.is_tar() {
            return Err(Error::in_file(bytes.name(), "this is a tar archive; unpack it first"));
        }
        Ok(Self::new(bytes))
    }

    pub fn new(bytes: Bytes) -> Self {
        Self {
            name: bytes.name().to_owned(),
            source: Box::new(spindown_text::decoding(bytes)),
            buffer: vec![0; 2 * MAX_LINE_BYTES].into(),
            start: 0,
            end: 0,
            exhausted: false,
            after_carriage_return: false,
            number: 0,
        }
    }

    /// The next line, or `None` at the end of the input.
    pub fn next_line(&mut self) -> Result<Option<Line<'_>>> {
        let Some(range) = self.find_line()? else { return Ok(None) };
        self.number += 1;
        let text = str::from_utf8(&self.buffer[range]).expect("the decoder gives UTF-8");
        // Joined files carry a byte-order mark on later lines too, and DOS tools close a file with Ctrl-Z.
        let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
        Ok(Some(Line { file: &self.name, number: self.number, text }))
    }

    fn find_line(&mut self) -> Result<Option<std::ops::Range<usize>>> {
        loop {
            if self.after_carriage_return && self.start < self.end {
                self.after_carriage_return = false;
                self.start += usize::from(self.buffer[self.start] == b'\n');
            }
            let start = self.start;
            let unread = &self.buffer[start..self.end];
            let ending = memchr::memchr3(b'\n', b'\r', 0, unread);
            if ending.unwrap_or(unread.len()) > MAX_LINE_BYTES {
                return Err(
                    self.refuse(format_args!("the line is longer than the limit of {MAX_LINE_BYTES} bytes"))
                );
            }
            match ending {
                Some(length) if unread[length] == 0 => {
                    return Err(self.refuse(spindown_text::NOT_TEXT));
                }
                Some(length) => {
                    self.after_carriage_return = unread[length] == b'\r';
                    self.start += length + 1;
                    return Ok(Some(start..start + length));
                }
                None if self.exhausted => {
                    self.start = self.end;
                    return Ok((start < self.end).then_some(start..self.end));
                }
                None => self.refill()?,
            }
        }
    }

    fn refuse(&self, cause: impl Display) -> Error {
        Error::at_line(&self.name, self.number + 1, cause)
    }

    fn refill(&mut self) -> Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        match self.source.read(&mut self.buffer[self.end..]) {
            Ok(0) => self.exhausted = true,
            Ok(count) => self.end += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(unreadable(&self.name, &error)),
        }
        Ok(())
    }
}
