//! The one place where users' files are decoded, always as a stream.
//!
//! [`Bytes`] undoes gzip, zstd, xz and bzip2, recognised by content and never by name. [`Lines`] then undoes
//! what editors and spreadsheets do to text, so that parsers see clean numbered lines. Memory is bounded by
//! [`MAX_LINE_BYTES`] whatever the input.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use liblzma::stream::{CONCATENATED, Stream};

use crate::common::error::{Error, Result};

/// The longest line of any input, without its ending.
const MAX_LINE_BYTES: usize = 64 * 1024;

/// How much of a stream's start is looked at to recognise it.
const HEAD_BYTES: u64 = 512;

/// The memory that an xz stream may ask for. `xz -9` takes 65 MiB.
const MAX_XZ_BYTES: u64 = 256 << 20;

/// Whether `path` is `-`, which stands for standard input.
pub fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-")
}

/// What messages call the input at `path`.
pub fn display_name(path: &Path) -> String {
    if is_standard_input(path) { "standard input".to_owned() } else { path.display().to_string() }
}

/// The error for an input that cannot be opened or read to its end.
pub fn unreadable(name: &str, error: &io::Error) -> Error {
    match error.kind() {
        ErrorKind::UnexpectedEof => Error::in_file(name, "the compressed data is cut short; copy it again"),
        _ => Error::in_file(name, format_args!("cannot read it: {error}")),
    }
}

pub enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Compression {
    /// That of a stream which starts with `head`.
    pub fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // Parallel compressors open with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Some(Self::Xz),
            [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', ..] => Some(Self::Bzip2),
            _ => None,
        }
    }
}

/// The decompressed content of an input.
pub struct Bytes {
    name: String,
    stream: io::Chain<Cursor<Vec<u8>>, Box<dyn Read + Send>>,
    was_compressed: bool,
}

impl Bytes {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        let name = display_name(path);
        if is_standard_input(path) {
            return Self::new(&name, io::stdin());
        }
        Self::new(&name, File::open(path).map_err(|error| unreadable(&name, &error))?)
    }

    /// Reads from `source`, which messages call `name`.
    pub fn new(name: &str, source: impl Read + Send + 'static) -> Result<Self> {
        let raw = Self::with_head(name, Box::new(source))?;
        let failed = |error| unreadable(name, &error);
        let decoder: Box<dyn Read + Send> = match Compression::of(raw.head()) {
            Some(Compression::Gzip) => Box::new(flate2::read::MultiGzDecoder::new(raw)),
            Some(Compression::Zstd) => Box::new(zstd::Decoder::new(raw).map_err(failed)?),
            Some(Compression::Xz) => {
                let stream = Stream::new_stream_decoder(MAX_XZ_BYTES, CONCATENATED)
                    .map_err(|error| failed(error.into()))?;
                Box::new(liblzma::read::XzDecoder::new_stream(raw, stream))
            }
            Some(Compression::Bzip2) => Box::new(bzip2::read::MultiBzDecoder::new(raw)),
            None if raw.head().starts_with(b"PK\x03\x04") => {
                return Err(Error::in_file(
                    name,
                    "this is a zip archive or a workbook; unpack it, or save it as text",
                ));
            }
            None => return Ok(raw),
        };
        Ok(Self { was_compressed: true, ..Self::with_head(name, decoder)? })
    }

    fn with_head(name: &str, mut source: Box<dyn Read + Send>) -> Result<Self> {
        let mut head = Vec::new();
        source.by_ref().take(HEAD_BYTES).read_to_end(&mut head).map_err(|error| unreadable(name, &error))?;
        Ok(Self { name: name.to_owned(), stream: Cursor::new(head).chain(source), was_compressed: false })
    }

    /// What messages call the input.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn was_compressed(&self) -> bool {
        self.was_compressed
    }

    pub fn is_tar(&self) -> bool {
        self.head().get(257..263).is_some_and(|magic| matches!(magic, b"ustar\0" | b"ustar "))
    }

    /// The first bytes of the content, which reading still yields.
    pub fn head(&self) -> &[u8] {
        self.stream.get_ref().0.get_ref()
    }
}

impl Read for Bytes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer)
    }
}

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
        Error::at_line(self.file, self.number, cause)
    }
}

/// The lines of a text in UTF-8 or UTF-16, ended by LF, CRLF or CR. A line that is not valid UTF-8 is read
/// as Windows-1252, so an accent in an old comment does no harm.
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
    transcoded: String,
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
        let name = bytes.name.clone();
        let source: Box<dyn Read + Send> = match utf16_encoding(bytes.head()) {
            Some(encoding) => Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(bytes)),
            None => Box::new(bytes),
        };
        Self {
            name,
            source,
            buffer: vec![0; 2 * MAX_LINE_BYTES].into(),
            start: 0,
            end: 0,
            exhausted: false,
            after_carriage_return: false,
            number: 0,
            transcoded: String::new(),
        }
    }

    /// The next line, or `None` at the end of the input.
    pub fn next_line(&mut self) -> Result<Option<Line<'_>>> {
        let Some(range) = self.find_line()? else { return Ok(None) };
        self.number += 1;
        let mut bytes = &self.buffer[range];
        // Joined files carry a byte-order mark on later lines too.
        while let Some(rest) = bytes.strip_prefix(b"\xef\xbb\xbf") {
            bytes = rest;
        }
        // DOS tools close a file with Ctrl-Z.
        bytes = bytes.strip_suffix(b"\x1a").unwrap_or(bytes);
        let text = match str::from_utf8(bytes) {
            Ok(text) => text,
            Err(_) => {
                self.transcoded = WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned();
                &self.transcoded
            }
        };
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
                    return Err(self.refuse("found a zero byte, so this is not UTF-8 or UTF-16 text"));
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

/// Recognises UTF-16 by its mark or, as our inputs are mostly ASCII, by a zero in every second byte.
fn utf16_encoding(head: &[u8]) -> Option<&'static Encoding> {
    let mostly = |is_ascii: fn(&[u8]) -> bool| {
        head.chunks_exact(2).filter(|unit| is_ascii(unit)).count() * 4 > head.len()
    };
    match head {
        [0xff, 0xfe, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] => Some(UTF_16BE),
        _ if mostly(|unit| unit[0] != 0 && unit[1] == 0) => Some(UTF_16LE),
        _ if mostly(|unit| unit[0] == 0 && unit[1] != 0) => Some(UTF_16BE),
        _ => None,
    }
}
