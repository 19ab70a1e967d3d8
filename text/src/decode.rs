//! Bytes as text: UTF-8, or the UTF-16 that a byte-order mark announces.
//!
//! Any other byte becomes U+FFFD, so a title or a comment in an old code page does no harm. Whoever takes a
//! name or a path from the text refuses one that has that letter.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::UTF_8;

use crate::FileError;
use crate::units::format_bytes;

/// What to say of decoded text that has a zero in it.
pub const NOT_TEXT: &str =
    "it has zero bytes, so it is not text, or is UTF-16 with no byte-order mark; save it as UTF-8";

/// The text that `bytes` stand for.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    UTF_8.decode(bytes).0
}

/// As [`decode`], for a stream. What is read from the result is UTF-8.
#[cfg(feature = "stream")]
pub fn decoding<R: Read>(bytes: R) -> impl Read + use<R> {
    encoding_rs_io::DecodeReaderBytesBuilder::new().encoding(Some(UTF_8)).bom_override(true).build(bytes)
}

/// The bytes of the file at `path`.
///
/// # Errors
/// If it cannot be read, or has more than `limit_bytes`.
pub fn read_bytes(path: &Path, limit_bytes: u64) -> Result<Vec<u8>, FileError> {
    let refuse = |cause: String| FileError::new("", cause).in_file(path);
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit_bytes + 1).read_to_end(&mut bytes))
        .map_err(|error| refuse(format!("cannot read it: {error}")))?;
    if bytes.len() as u64 > limit_bytes {
        return Err(refuse(format!("it is larger than the limit of {}", format_bytes(limit_bytes))));
    }
    Ok(bytes)
}

/// The text of the file at `path`.
///
/// # Errors
/// As [`read_bytes`], and if it is not text.
pub fn read(path: &Path, limit_bytes: u64) -> Result<String, FileError> {
    let text = decode(&read_bytes(path, limit_bytes)?).into_owned();
    if text.contains('\0') { Err(FileError::new("", NOT_TEXT).in_file(path)) } else { Ok(text) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_chooses_the_encoding_and_nothing_is_guessed() {
        let marked = "\u{feff}café";
        for (bytes, text) in [
            ("café".into(), "café"),
            (marked.into(), "café"),
            (Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes)), "café"),
            (Vec::from_iter(marked.encode_utf16().flat_map(u16::to_be_bytes)), "café"),
            (b"caf\xe9 1".into(), "caf\u{fffd} 1"),
            (b"a\0b\0".into(), "a\0b\0"),
        ] {
            assert_eq!(decode(&bytes), text);
            #[cfg(feature = "stream")]
            assert_eq!(std::io::read_to_string(decoding(bytes.as_slice())).unwrap(), text);
        }
    }
}
