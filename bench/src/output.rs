//! Everything that the command prints. Results go to standard output, as text or as one JSON document;
//! notes and errors go to standard error. `println!` panics on a closed pipe, so commands print through here.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use serde::Serialize;

use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum OutputFormat {
    /// Text for people
    #[default]
    Normal,
    /// One JSON document
    Json,
}

/// Standard output, in the format that the user chose.
#[derive(Debug, Clone, Copy)]
pub struct Output {
    format: OutputFormat,
}

impl Output {
    pub fn new(format: OutputFormat) -> Self {
        Self { format }
    }

    /// Prints a command's result, once: `document` as JSON, or else what `text` returns.
    pub fn result(&self, document: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        let printed = match self.format {
            OutputFormat::Normal => text(),
            OutputFormat::Json => serde_json::to_string_pretty(document).map_err(Error::failed)?,
        };
        let mut stdout = io::stdout().lock();
        match writeln!(stdout, "{}", printed.trim_end_matches('\n')).and_then(|()| stdout.flush()) {
            // A reader such as `head` that has seen enough is no failure.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(Error::failed(format_args!("cannot write to standard output: {error}")))
            }
            _ => Ok(()),
        }
    }
}

/// Tells the user something that is not part of the result.
pub fn note(message: impl Display) {
    diagnose("note", message);
}

/// Writes `label: message` to standard error. Messages quote users' files, so control characters are
/// escaped before a terminal can act on them.
pub fn diagnose(label: &str, message: impl Display) {
    let mut line = format!("{label}: ");
    for character in message.to_string().chars() {
        if character.is_control() && !matches!(character, '\n' | '\t') {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line.push('\n');
    // With standard error gone there is nowhere left to report to.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// A duration for people, in the largest unit of which it has two: `23.5 ms`, `60.1 s`, `6.7 days`.
pub fn human_duration(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    let units =
        [("years", 31_557_600.0), ("days", 86_400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3)];
    let (unit, size) = units.into_iter().find(|(_, size)| seconds >= 2.0 * size).unwrap_or(("us", 1e-6));
    format!("{} {unit}", format!("{:.1}", seconds / size).trim_end_matches(".0"))
}
