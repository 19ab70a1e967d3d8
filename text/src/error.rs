//! What is wrong with a file, and where.

use std::fmt;
use std::path::{Path, PathBuf};

/// The longest cause, in characters. A cause quotes the user's text, which can be of any length.
const MAX_CAUSE_CHARS: usize = 600;

/// Where a value was given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    /// In code, or nowhere in particular.
    #[default]
    Unknown,
    /// On this line of the text, counted from 1.
    Line(usize),
    /// In an override.
    Override,
}

impl Place {
    /// The line, if it is one.
    pub fn line(self) -> Option<usize> {
        if let Self::Line(line) = self { Some(line) } else { None }
    }
}

/// A fault in a file of settings, in an override of one, or in the same settings made in code.
///
/// It displays as ``nas.toml:7: group.0.layout: `riad5` is not one of …; did you mean `raid5`?``.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileError(Box<Details>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Details {
    file: Option<PathBuf>,
    place: Place,
    key: String,
    cause: String,
    suggestion: Option<String>,
}

impl FileError {
    /// The file at fault, unless the fault is in an override or in code.
    pub fn file(&self) -> Option<&Path> {
        self.0.file.as_deref()
    }

    /// The line at fault, counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.0.place.line()
    }

    /// The dotted key at fault, such as `group.0.chunk`.
    pub fn key(&self) -> Option<&str> {
        Some(self.0.key.as_str()).filter(|key| !key.is_empty())
    }

    /// What is wrong.
    pub fn cause(&self) -> &str {
        &self.0.cause
    }

    /// The key or value that a misspelt one resembles.
    pub fn suggestion(&self) -> Option<&str> {
        self.0.suggestion.as_deref()
    }

    /// `key` is empty for a fault of the whole file.
    pub fn new(key: &str, cause: impl fmt::Display) -> Self {
        Self(Box::new(Details {
            key: shorten(key),
            cause: shorten(&cause.to_string()),
            ..Details::default()
        }))
    }

    /// Names the place.
    pub fn at(mut self, place: Place) -> Self {
        self.0.place = place;
        self
    }

    /// Names the file, unless the fault lies in an override or in another file.
    pub fn in_file(mut self, file: &Path) -> Self {
        if self.0.place != Place::Override {
            self.0.file.get_or_insert_with(|| file.to_owned());
        }
        self
    }

    /// Suggests the one of `choices` that `word` resembles, if any.
    pub fn suggesting<'a>(mut self, word: &str, choices: impl IntoIterator<Item = &'a str>) -> Self {
        self.0.suggestion = nearest(word, choices).map(str::to_owned);
        self
    }
}

/// The choice that is a slip or two away from `word`, or failing that one that starts or ends as it does.
pub fn nearest<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let overlaps =
        |long: &str, short: &str| short.len() >= 3 && (long.starts_with(short) || long.ends_with(short));
    let distances =
        choices.into_iter().map(|choice| (strsim::osa_distance(&word, &choice.to_lowercase()), choice));
    let close = distances.filter(|&(distance, choice)| {
        let choice = choice.to_lowercase();
        distance <= choice.len().div_ceil(4) || overlaps(&word, &choice) || overlaps(&choice, &word)
    });
    close.min_by_key(|&(distance, _)| distance).map(|(_, choice)| choice)
}

/// Cuts the middle out of a long text, and disarms control characters.
fn shorten(text: &str) -> String {
    let mut letters: Vec<char> = text.chars().map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    if letters.len() > MAX_CAUSE_CHARS {
        letters.splice(MAX_CAUSE_CHARS / 2..letters.len() - MAX_CAUSE_CHARS / 2, ['…']);
    }
    String::from_iter(letters)
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.file(), self.0.place) {
            (_, Place::Override) => f.write_str("--set ")?,
            (Some(file), Place::Line(line)) => write!(f, "{}:{line}: ", file.display())?,
            (Some(file), Place::Unknown) => write!(f, "{}: ", file.display())?,
            (None, Place::Line(line)) => write!(f, "line {line}: ")?,
            (None, Place::Unknown) => {}
        }
        if let Some(key) = self.key() {
            write!(f, "{key}: ")?;
        }
        f.write_str(self.cause())?;
        self.suggestion().map_or(Ok(()), |suggestion| write!(f, "; did you mean `{suggestion}`?"))
    }
}

impl std::error::Error for FileError {}
