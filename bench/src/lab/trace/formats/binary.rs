//! Reading a binary trace record by record, and saying at which byte it goes wrong.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Read};

use crate::common::error::{Error, Result};
use crate::lab::bytes::{self, Bytes};

pub struct Records {
    name: String,
    source: BufReader<Bytes>,
    /// Where the record that is being read starts in the decompressed file, and how far it has been read.
    start: u64,
    end: u64,
}

impl Records {
    pub fn new(bytes: Bytes) -> Self {
        Self {
            name: bytes.name().to_owned(),
            source: BufReader::with_capacity(32 * 1024, bytes),
            start: 0,
            end: 0,
        }
    }

    /// Fills `head` with the start of the next record, and gives its position, unless the file has ended.
    pub fn next(&mut self, head: &mut [u8]) -> Result<Option<u64>> {
        self.start = self.end;
        if self.source.fill_buf().map(<[u8]>::is_empty).map_err(|error| self.failed(&error))? {
            return Ok(None);
        }
        self.source.read_exact(head).map_err(|error| self.failed(&error))?;
        self.end += head.len() as u64;
        Ok(Some(self.start))
    }

    /// Passes over the rest of the record.
    pub fn skip(&mut self, bytes: u64) -> Result<()> {
        if bytes > 0 {
            let skipped = io::copy(&mut self.source.by_ref().take(bytes), &mut io::sink());
            if skipped.map_err(|error| self.failed(&error))? < bytes {
                return Err(self.failed(&io::ErrorKind::UnexpectedEof.into()));
            }
            self.end += bytes;
        }
        Ok(())
    }

    pub fn refuse(&self, cause: impl Display) -> Error {
        Error::in_file(&self.name, format_args!("byte {}: {cause}", self.start))
    }

    fn failed(&self, error: &io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => self.refuse("the file is cut short in this record"),
            _ => bytes::unreadable(&self.name, error),
        }
    }
}
