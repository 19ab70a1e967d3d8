//! The syntax of a job file: sections, comments and `include`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Origin, Section, Setting, names, value};
use crate::common::error::Result;
use crate::lab::bytes;
use crate::lab::job::limits::{MAX_INCLUDE_DEPTH, MAX_LINES};
use crate::lab::lines::Lines;

/// Reads the job file at `path`, or standard input for `-`.
pub fn read(path: &Path, notes: &mut Vec<String>) -> Result<Vec<Section>> {
    let mut reader = Reader { sections: Vec::new(), lines: 0, notes };
    reader.read(path, 0)?;
    Ok(reader.sections)
}

/// Finds a file that a job names as its input: beside the file that names it, or else in the working
/// directory. Only regular files count, so that a job cannot make us open a device.
pub fn locate(name: &str, origin: &Origin) -> Result<PathBuf> {
    let beside = match origin {
        Origin::Line(file, _) => Path::new(&**file).parent().map(|folder| folder.join(name)),
        Origin::CommandLine => None,
    };
    let found = beside.into_iter().chain([PathBuf::from(name)]).find(|path| path.is_file());
    found.ok_or_else(|| origin.error(format_args!("`{name}` does not exist or is not a regular file")))
}

struct Reader<'a> {
    sections: Vec<Section>,
    lines: u64,
    notes: &'a mut Vec<String>,
}

impl Reader<'_> {
    fn read(&mut self, path: &Path, depth: usize) -> Result<()> {
        let file: Arc<str> = bytes::display_name(path).into();
        let mut lines = Lines::open(path)?;
        while let Some(line) = lines.next_line()? {
            self.lines += 1;
            if self.lines > MAX_LINES {
                return Err(line.error(format_args!("the job has more than the limit of {MAX_LINES} lines")));
            }
            let content = without_comment(line.text).trim();
            if !content.is_empty() {
                self.statement(content, Origin::Line(file.clone(), line.number), depth)?;
            }
        }
        Ok(())
    }

    fn statement(&mut self, content: &str, origin: Origin, depth: usize) -> Result<()> {
        if let Some(heading) = content.strip_prefix('[') {
            let name = heading.strip_suffix(']').map(str::trim).filter(|name| !name.is_empty());
            let name = name.ok_or_else(|| origin.error("a section's heading is a name between [ and ]"))?;
            if depth > 0 {
                return Err(origin.error("an included file may not have sections"));
            }
            self.sections.push(Section::new(name, origin));
            return Ok(());
        }
        let included = content
            .split_once(char::is_whitespace)
            .and_then(|(word, rest)| word.eq_ignore_ascii_case("include").then_some(rest));
        let (name, value) = content.split_once('=').unwrap_or((content, ""));
        let Some(section) = self.sections.last_mut() else {
            if included.is_some() || content.contains('=') || names::find(name).is_ok() {
                return Err(origin.error("this comes before any section; put [global] or [NAME] above it"));
            }
            // One note is enough when the file turns out not to be a job at all.
            if !self.notes.last().is_some_and(|note| note.ends_with(TITLE_NOTE)) {
                self.notes.push(format!("{origin}: {TITLE_NOTE}"));
            }
            return Ok(());
        };
        match included {
            Some(_) if depth == MAX_INCLUDE_DEPTH => Err(origin.error(format_args!(
                "includes are nested deeper than the limit of {MAX_INCLUDE_DEPTH}; does a file include itself?"
            ))),
            Some(name) => self.read(&locate(value::expand(name).trim(), &origin)?, depth + 1),
            None => {
                section.settings.push(Setting::new(name.trim(), value, origin)?);
                Ok(())
            }
        }
    }
}

const TITLE_NOTE: &str = "the text above the first section is taken as a title";

/// Cuts a line at the first `;` or `#` outside double quotes.
fn without_comment(line: &str) -> &str {
    let mut quoted = false;
    let end = line.find(|character| {
        quoted ^= character == '"';
        !quoted && matches!(character, ';' | '#')
    });
    &line[..end.unwrap_or(line.len())]
}
