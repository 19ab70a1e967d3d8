//! Everything that the command prints. Results go to standard output, as text or as one JSON document;
//! notes and errors go to standard error. `println!` panics on a closed pipe, so commands print through here.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use serde::Serialize;

use crate::common::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum OutputFormat {
    /// Text for people
    Normal,
    /// One JSON document
    Json,
    /// For `run`: JSON with every latency's count
    #[value(name = "json+")]
    JsonPlus,
    /// For `run`: fio's line of fields for each job
    Terse,
}

/// Standard output, in the formats that the user chose. Only `run` takes more than one.
#[derive(Debug, Clone)]
pub struct Output {
    formats: Vec<OutputFormat>,
}

impl Output {
    pub fn new(formats: Vec<OutputFormat>) -> Self {
        Self { formats }
    }

    pub fn wants(&self, format: OutputFormat) -> bool {
        self.formats.contains(&format)
    }

    /// A result as it is printed: `document` as JSON, what `text` returns, or both in that order.
    pub fn render(&self, document: &impl Serialize, text: impl FnOnce() -> String) -> Result<String> {
        let mut parts = Vec::new();
        if self.wants(OutputFormat::Json) || self.wants(OutputFormat::JsonPlus) {
            parts.push(serde_json::to_string_pretty(document).map_err(Error::failed)?);
        }
        parts.extend(self.wants(OutputFormat::Normal).then(text));
        Ok(parts.iter().map(|part| format!("{}\n", part.trim_end_matches('\n'))).collect())
    }

    /// Prints a command's result, once.
    pub fn result(&self, document: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        print(&self.render(document, text)?)
    }
}

/// Writes to standard output.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        // A reader such as `head` that has seen enough is no failure.
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Error::failed(format_args!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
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
