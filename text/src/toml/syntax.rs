//! From text to a TOML document, or to the reason that it is none.

use toml_edit::{Document, TomlError};

use crate::{FileError, NOT_TEXT, Place};

/// How many of `True` and `FALSE` are put right. Each costs a parse.
const MAX_MENDED_WORDS: usize = 512;

/// Parses `text`, and forgives the harmless habits that TOML forbids: lines that end in CR alone, a second
/// byte-order mark, a closing Ctrl-Z, and `True` or `FALSE`. The document's lines end in LF.
///
/// # Errors
/// The line, the column and the cause. The line itself is never quoted, since it may hold a password.
pub fn document(text: &str) -> Result<Document<String>, FileError> {
    if text.contains('\0') {
        return Err(FileError::new("", NOT_TEXT));
    }
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    // A file that was converted twice has two CRs before each LF.
    let mut text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    let mut mended = 0;
    loop {
        let error = match Document::parse(text.clone()) {
            Ok(document) => return Ok(document),
            Err(error) => error,
        };
        match error.span().and_then(|span| text.get_mut(span)) {
            Some(word) if mended < MAX_MENDED_WORDS && is_miswritten_truth(word) => {
                word.make_ascii_lowercase()
            }
            _ => return Err(explained(&text, &error)),
        }
        mended += 1;
    }
}

fn is_miswritten_truth(word: &str) -> bool {
    ["true", "false"].iter().any(|truth| word != *truth && word.eq_ignore_ascii_case(truth))
}

fn explained(text: &str, error: &TomlError) -> FileError {
    let message = error.message();
    let Some(before) = error.span().and_then(|span| text.get(..span.start)) else {
        return FileError::new("", format_args!("this is not valid TOML: {message}"));
    };
    let start = before.rfind('\n').map_or(0, |end| end + 1);
    let code = text[start..].split(['\n', '#']).next().unwrap_or_default();
    let value = code.split_once('=').map_or("", |(_, value)| value.trim());
    let hint = if code.contains(['“', '”', '‘', '’', '„']) {
        "; use straight quotes"
    } else if code.contains('\u{fffd}') {
        "; the line has letters in an unknown code page, so save the file as UTF-8"
    } else if code.contains(|c: char| !c.is_ascii() && (c.is_whitespace() || "\u{200b}\u{feff}".contains(c)))
    {
        "; the line has a non-breaking or invisible space"
    } else if value.contains(char::is_alphabetic)
        && !value.contains(['"', '\''])
        && value.parse::<toml_edit::Value>().is_err()
    {
        "; put names, sizes and paths in quotes"
    } else {
        ""
    };
    let column = before[start..].chars().count() + 1;
    FileError::new("", format_args!("this is not valid TOML at column {column}: {message}{hint}"))
        .at(Place::Line(before.matches('\n').count() + 1))
}
