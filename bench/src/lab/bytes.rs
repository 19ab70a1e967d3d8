//! An input as a stream of bytes. gzip, zstd, xz and bzip2 are undone, and recognised by content, never by name.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;

use liblzma::stream::{CONCATENATED, Stream};

use crate::common::error::{Error, Result};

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
