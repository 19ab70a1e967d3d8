//! The text of an array or model file, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::ConfigError;

/// The largest array or model file.
const MAX_FILE_BYTES: usize = 1 << 20;

/// A file's bytes and the text that they stand for.
pub(super) struct Source {
    bytes: Vec<u8>,
    encoding: &'static Encoding,
    /// Where the text starts in `bytes`, after any byte-order marks.
    start: usize,
    pub text: String,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| ConfigError::new("", format_args!("cannot read it: {error}")))?;
        Self::decode(bytes)
    }

    pub fn decode(bytes: Vec<u8>) -> Result<Self, ConfigError> {
        if bytes.len() > MAX_FILE_BYTES {
            return Err(ConfigError::new(
                "",
                "it is larger than the limit of 1 MiB for an array or model file",
            ));
        }
        let (mut encoding, mut start) = match (Encoding::for_bom(&bytes), bytes.as_slice()) {
            (Some(marked), _) => marked,
            (None, [1..=0xff, 0, ..]) => (UTF_16LE, 0),
            (None, [0, 1..=0xff, ..]) => (UTF_16BE, 0),
            (None, _) => (UTF_8, 0),
        };
        while let Some((_, length)) = Encoding::for_bom(&bytes[start..]).filter(|mark| mark.0 == encoding) {
            start += length;
        }
        if encoding == UTF_8 && str::from_utf8(&bytes).is_err() {
            encoding = WINDOWS_1252;
        }
        let text = encoding
            .decode_without_bom_handling_and_without_replacement(&bytes[start..])
            .filter(|text| !text.contains('\0'))
            .ok_or_else(|| ConfigError::new("", "this is not UTF-8 or UTF-16 text"))?
            .into_owned();
        Ok(Self { bytes, encoding, start, text })
    }

    /// Whether the file is in some one-byte code page, so that only its ASCII can be trusted.
    pub fn is_legacy(&self) -> bool {
        self.encoding == WINDOWS_1252
    }

    /// The file's bytes with each span of its text replaced. The new text is ASCII if the file is legacy.
    pub fn spliced(&self, mut edits: Vec<(Range<usize>, String)>) -> Vec<u8> {
        let offset = |end: usize| self.start + self.encode(&self.text[..end]).len();
        let mut bytes = self.bytes.clone();
        edits.sort_by_key(|(span, _)| span.start);
        for (span, new) in edits.into_iter().rev() {
            bytes.splice(offset(span.start)..offset(span.end), self.encode(&new));
        }
        bytes
    }

    fn encode(&self, text: &str) -> Vec<u8> {
        if self.encoding == UTF_16LE {
            text.encode_utf16().flat_map(u16::to_le_bytes).collect()
        } else if self.encoding == UTF_16BE {
            text.encode_utf16().flat_map(u16::to_be_bytes).collect()
        } else {
            self.encoding.encode(text).0.into_owned()
        }
    }
}
