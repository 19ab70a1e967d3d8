//! An array file with a device added or taken out, before it is saved. Every other byte stays.

use std::ops::Range;
use std::path::{Path, PathBuf};

use spindown_policies::Layout;
use spindown_policies::units::format_bytes;

use super::array_file::directory_of;
use super::rewrite::{line_ending, member_paths, removal, save, spelling};
use super::source::Source;
use super::tree::{Node, Value};
use super::validate::{LEAST_DISK_BYTES, resolved};
use super::{ArrayConfig, ConfigError};

/// What a device is added as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum AddAs {
    /// A data disk of a `span` or a `jbod`.
    Data,
    /// A parity disk of a `span`.
    Parity,
    /// A device for the log and the read cache.
    Flash,
    /// A device that waits for a member to fail.
    Spare,
}

/// The next text of an array file.
#[derive(Clone, Debug)]
pub struct Draft {
    file: PathBuf,
    bytes: Vec<u8>,
}

type Edit = (Range<usize>, String);

fn refusal(cause: impl std::fmt::Display) -> ConfigError {
    ConfigError::new("", cause)
}

/// The indentation of `item` and the end of its line, if it has that line to itself, with its comma and any comment.
fn own_line<'a>(text: &'a str, item: &Node) -> Option<(&'a str, usize)> {
    let indentation = text[..item.span.start].rsplit(['\r', '\n']).next()?;
    let end = item.span.end + text[item.span.end..].find(['\r', '\n'])?;
    let rest = text[item.span.end..end].split('#').next()?;
    (indentation.trim().is_empty() && rest.trim() == ",").then_some((indentation, end))
}

/// The edits that put `item` at `index` of `list`, which may be one item alone. Among items that each have a line,
/// it gets one too, so that no comment comes to stand beside the wrong device.
fn insertion(text: &str, list: &Node, index: usize, item: &str) -> Vec<Edit> {
    let at = |offset: usize, text: String| (offset..offset, text);
    let (items, is_alone) = (list.items(), !matches!(list.value, Value::List(_)));
    if let Some(neighbour) = items.get(index).or(items.last())
        && let Some((indentation, end)) = own_line(text, neighbour)
    {
        let ending = line_ending(text);
        return vec![if index < items.len() {
            at(neighbour.span.start, format!("{item},{ending}{indentation}"))
        } else {
            at(end, format!("{ending}{indentation}{item},"))
        }];
    }
    match (items.get(index), items.last()) {
        (Some(_), _) if is_alone => {
            vec![at(list.span.start, format!("[{item}, ")), at(list.span.end, "]".to_owned())]
        }
        (None, _) if is_alone => {
            vec![at(list.span.start, "[".to_owned()), at(list.span.end, format!(", {item}]"))]
        }
        (Some(next), _) => vec![at(next.span.start, format!("{item}, "))],
        (None, Some(last)) => vec![at(last.span.end, format!(", {item}"))],
        (None, None) => vec![at(list.span.start + 1, item.to_owned())],
    }
}

/// The group that takes the disk. It may go unnamed if only one can.
fn group_for(config: &ArrayConfig, role: AddAs, named: Option<usize>) -> Result<usize, ConfigError> {
    let takes = |layout| layout == Layout::Span || layout == Layout::Jbod && role == AddAs::Data;
    let able = Vec::from_iter((0..config.groups.len()).filter(|&number| takes(config.groups[number].layout)));
    match (named, &able[..]) {
        (Some(number), _) if number >= config.groups.len() => Err(refusal(format_args!(
            "there is no group {number}; they count from 0 to {}",
            config.groups.len() - 1
        ))),
        (Some(number), _) if able.contains(&number) => Ok(number),
        (None, &[only]) => Ok(only),
        (None, [_, ..]) => Err(refusal(format_args!("the groups {able:?} could each take it; name one"))),
        _ => Err(refusal(
            "only a span takes another data or parity disk, and a jbod another data disk. To grow another layout, \
             replace its disks with larger ones or list a further [[group]], and run `spindown grow`",
        )),
    }
}

impl Draft {
    /// `array_file` with the device at `path`, which starts from the current directory. `group` counts from 0,
    /// and is needed only if several could take a disk.
    ///
    /// # Errors
    /// If the file cannot be read, lists the device already, or has no group that could take it.
    pub fn adding(
        array_file: impl AsRef<Path>,
        path: impl AsRef<Path>,
        role: AddAs,
        group: Option<usize>,
    ) -> Result<Self, ConfigError> {
        Self::of(array_file)?.with(path, role, group)
    }

    /// `array_file` as it is.
    ///
    /// # Errors
    /// If the file cannot be read.
    pub fn of(array_file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file = array_file.as_ref();
        Ok(Self::new(file, Source::read(file).map_err(|error| error.in_file(file))?.spliced(Vec::new())))
    }

    /// This with its members' paths in the order that `arranged` has them in.
    ///
    /// # Errors
    /// If this is no valid array.
    pub fn in_order_of(&self, arranged: &ArrayConfig) -> Result<Self, ConfigError> {
        let config = self.config(&[])?;
        self.edited(|source, root| {
            let listed = Vec::from_iter(member_paths(root).map(|(node, _)| &node.span).zip(config.paths()));
            let moves = listed.iter().zip(arranged.paths()).filter_map(|(&(place, _), path)| {
                let (spelt, _) = listed.iter().find(|(_, listed)| *listed == path)?;
                Some((place.clone(), source.text[(*spelt).clone()].to_owned())).filter(|_| place != *spelt)
            });
            Ok(moves.collect())
        })
    }

    /// As [`Draft::adding`], to this text.
    ///
    /// # Errors
    /// As [`Draft::adding`].
    pub fn with(
        &self,
        path: impl AsRef<Path>,
        role: AddAs,
        group: Option<usize>,
    ) -> Result<Self, ConfigError> {
        let (file, path, config) = (&self.file, path.as_ref(), self.config(&[])?);
        self.edited(|source, root| {
            if config.paths().chain(config.spare_paths()).any(|listed| resolved(listed) == resolved(path)) {
                return Err(refusal(format_args!("`{}` is a member already, or a spare", path.display())));
            }
            let (text, item) = (source.text.trim_end_matches('\x1a'), spelling(file, path, source)?);
            let (ending, mut edits) = (line_ending(text), Vec::new());
            let name = if role == AddAs::Flash { "flash" } else { "spare" };
            let (table, parities) = match role {
                AddAs::Flash | AddAs::Spare => (root.get(name), 0),
                AddAs::Data | AddAs::Parity => {
                    let number = group_for(&config, role, group)?;
                    (
                        root.get("group").map(|groups| &groups.items()[number]),
                        config.groups[number].set_shape().1,
                    )
                }
            };
            let Some((table, disks)) = table.and_then(|table| Some((table, table.get("disks")?))) else {
                return Ok(vec![(
                    text.len()..text.len(),
                    format!("{ending}[{name}]{ending}disks = [{item}]{ending}"),
                )]);
            };
            let index = disks.items().len().saturating_sub(if role == AddAs::Data { parities } else { 0 });
            edits.extend(insertion(text, disks, index, &item));
            if let Some(sizes) = table.get("disk_size").filter(|sizes| sizes.items().len() > 1) {
                let found = path.metadata().ok().map(|found| found.len()).filter(|&len| len > 0);
                if role != AddAs::Flash && found.is_some_and(|len| len < LEAST_DISK_BYTES) {
                    let least = format_bytes(LEAST_DISK_BYTES);
                    return Err(refusal(format_args!("`{}` is smaller than {least}", path.display())));
                }
                let last = &text[sizes.items()[sizes.items().len() - 1].span.clone()];
                edits.extend(insertion(
                    text,
                    sizes,
                    index,
                    &found.map_or(last.to_owned(), |len| len.to_string()),
                ));
            }
            if role == AddAs::Parity {
                let line_end =
                    text[disks.span.end..].find(['\r', '\n']).map_or(text.len(), |len| disks.span.end + len);
                edits.push(match (table.get("parity"), parities + 1) {
                    (Some(parity), count) => (parity.span.clone(), count.to_string()),
                    (None, count) if text[table.span.clone()].starts_with('{') => {
                        (table.span.start + 1..table.span.start + 1, format!(" parity = {count},"))
                    }
                    (None, count) => (line_end..line_end, format!("{ending}parity = {count}")),
                });
            }
            Ok(edits)
        })
    }

    /// `array_file` without the flash device or the spare at `path`, which starts from the current directory or
    /// from the file's.
    ///
    /// # Errors
    /// If the file cannot be read, or does not list the device as either.
    pub fn removing(array_file: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::of(array_file)?.without(path)
    }

    /// As [`Draft::removing`], from this text.
    ///
    /// # Errors
    /// As [`Draft::removing`].
    pub fn without(&self, path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let (file, path) = (&self.file, path.as_ref());
        self.edited(|source, root| {
            for wanted in [resolved(path), resolved(&directory_of(file).join(path))] {
                let is_it = |item: &Node| {
                    item.scalar().is_some_and(|text| resolved(&directory_of(file).join(text)) == wanted)
                };
                for table in ["flash", "spare"].into_iter().filter_map(|name| root.get(name)) {
                    let Some(index) =
                        table.get("disks").and_then(|disks| disks.items().iter().position(is_it))
                    else {
                        continue;
                    };
                    let sizes = table.get("disk_size").filter(|sizes| sizes.items().len() > 1);
                    let lists = table.get("disks").into_iter().chain(sizes);
                    return Ok(lists
                        .flat_map(|list| removal(&source.text, list, &list.items()[index]))
                        .collect());
                }
            }
            Err(refusal(format_args!(
                "`{}` is neither its flash nor a spare. A group's disk can be replaced, but the volume cannot shrink",
                path.display()
            )))
        })
    }

    fn edited(
        &self,
        edit: impl FnOnce(&Source, &Node) -> Result<Vec<Edit>, ConfigError>,
    ) -> Result<Self, ConfigError> {
        let make = || {
            self.config(&[])?;
            let source = Source::decode(self.bytes.clone())?;
            let edits = edit(&source, &Node::parse(&source)?)?;
            Ok(source.spliced(edits))
        };
        let bytes = make().map_err(|error: ConfigError| error.in_file(&self.file))?;
        Ok(Self::new(&self.file, bytes))
    }

    /// A draft that has been kept as its [`bytes`](Self::bytes).
    pub fn new(array_file: impl Into<PathBuf>, bytes: Vec<u8>) -> Self {
        Self { file: array_file.into(), bytes }
    }

    /// What the file is to hold.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The array that it describes, with `overrides` as [`ArrayConfig::load_with`] takes them.
    ///
    /// # Errors
    /// If that is no valid array.
    pub fn config(&self, overrides: &[(String, String)]) -> Result<ArrayConfig, ConfigError> {
        let parse =
            |source| ArrayConfig::from_source(&source, Some(&self.file), directory_of(&self.file), overrides);
        Source::decode(self.bytes.clone()).and_then(parse).map_err(|error| error.in_file(&self.file))
    }

    /// Replaces the file, which keeps its owner and permissions. After a crash it holds the old text or the new.
    ///
    /// # Errors
    /// If the file cannot be replaced.
    pub fn save(&self) -> Result<(), ConfigError> {
        save(&self.file, Some(self.bytes.clone()))
    }
}
