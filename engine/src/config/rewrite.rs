//! Changing a member's path or the identity in an array file, and nothing else.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, absolute};

use super::ConfigError;
use super::array_file::directory_of;
use super::source::Source;
use super::tree::{Node, Value, quoted};
use super::validate::resolved;
use crate::ArrayId;

/// Makes `array_file` name the member `new` where it named `old`. Every other byte stays, and so do the
/// file's encoding, owner and permissions. After a crash it holds all of the old text or all of the new.
///
/// `old` and `new` start from the current directory, as the paths of a loaded array do. If `new` is listed
/// as a spare, it is one no longer.
///
/// # Errors
/// If the file does not list `old`, lists `new` as another member, or cannot be read or replaced.
pub fn rewrite_member_path(
    array_file: impl AsRef<Path>,
    old: impl AsRef<Path>,
    new: impl AsRef<Path>,
) -> Result<(), ConfigError> {
    let file = array_file.as_ref();
    let bytes = rewritten(file, old.as_ref(), new.as_ref()).map_err(|error| error.in_file(file))?;
    save(file, bytes)
}

/// Makes `id` the identity in `array_file`, with the same care as [`rewrite_member_path`].
///
/// # Errors
/// If the file cannot be read or replaced.
pub fn record_identity(array_file: impl AsRef<Path>, id: ArrayId) -> Result<(), ConfigError> {
    let file = array_file.as_ref();
    save(file, identified(file, id).map_err(|error| error.in_file(file))?)
}

pub(super) fn save(file: &Path, bytes: Option<Vec<u8>>) -> Result<(), ConfigError> {
    let Some(bytes) = bytes else { return Ok(()) };
    replace_file(file, &bytes)
        .map_err(|error| ConfigError::new("", format_args!("cannot rewrite it: {error}")).in_file(file))
}

pub(super) fn line_ending(text: &str) -> &'static str {
    ["\r\n", "\r"].into_iter().find(|ending| text.contains(ending)).unwrap_or("\n")
}

/// `path` as `file`, which holds `source`, should list it.
pub(super) fn spelling(file: &Path, path: &Path, source: &Source) -> Result<String, ConfigError> {
    let refuse = |cause: &str| ConfigError::new("", format_args!("`{}` {cause}", path.display()));
    let path = absolute(path).map_err(|error| refuse(&format!("is not a path: {error}")))?;
    let nearby = absolute(file).ok().and_then(|file| path.strip_prefix(directory_of(&file)).ok());
    let text = nearby.unwrap_or(&path).to_str().ok_or_else(|| refuse("is not UTF-8, as TOML needs"))?;
    Ok(quoted(text, source.is_legacy()))
}

/// The file's new bytes, unless it says `id` already.
fn identified(file: &Path, id: ArrayId) -> Result<Option<Vec<u8>>, ConfigError> {
    let source = Source::read(file)?;
    let (root, text) = (Node::parse(&source)?, source.text.trim_end_matches('\x1a'));
    let ending = line_ending(text);
    let at = |offset: usize| offset..offset;
    let edit = match root.get("array") {
        Some(array) if let Some(known) = array.get("id") => {
            if known.scalar().is_some_and(|known| known.trim().parse() == Ok(id)) {
                return Ok(None);
            }
            (known.span.clone(), format!("\"{id}\""))
        }
        Some(array) if text[array.span.clone()].starts_with('[') => {
            let line_end = text[array.span.end..]
                .find(['\r', '\n'])
                .map_or(text.len(), |length| array.span.end + length);
            (at(line_end), format!("{ending}id = \"{id}\""))
        }
        Some(array) if text[array.span.clone()].starts_with('{') => {
            let is_empty = matches!(&array.value, Value::Table(keys) if keys.is_empty());
            (at(array.span.start + 1), format!(" id = \"{id}\"{}", if is_empty { " " } else { "," }))
        }
        // Its keys are dotted, and so stand before every table.
        Some(array) => (at(0), format!("{}.id = \"{id}\"{ending}", quoted(&array.name, true))),
        None => (at(text.len()), format!("{ending}[array]{ending}id = \"{id}\"{ending}")),
    };
    Ok(Some(source.spliced(vec![edit])))
}

/// The file's new bytes, unless it says `new` already.
fn rewritten(file: &Path, old: &Path, new: &Path) -> Result<Option<Vec<u8>>, ConfigError> {
    let refuse =
        |path: &Path, cause: &str| ConfigError::new("", format_args!("`{}` {cause}", path.display()));
    let source = Source::read(file)?;
    let root = Node::parse(&source)?;
    let base_dir = directory_of(file);
    let find = |path: &Path| {
        let path = resolved(path);
        member_paths(&root).find(|(_, text)| resolved(&base_dir.join(text)) == path)
    };
    let (node, text) = find(old).ok_or_else(|| refuse(old, "is not among its members"))?;
    if let Some((other, _)) = find(new).filter(|(other, _)| other.span != node.span) {
        return Err(refuse(new, "is a member already").at(other.place));
    }
    // Links are not followed: a name under /dev/disk/by-id outlasts the one that it points to.
    let new = absolute(new).map_err(|error| refuse(new, &format!("is not a path: {error}")))?;
    if absolute(base_dir.join(text)).is_ok_and(|current| current == new) {
        return Ok(None);
    }
    let mut edits = vec![(node.span.clone(), spelling(file, &new, &source)?)];
    if let Some(spares) = root.get("spare").and_then(|spare| spare.get("disks")) {
        let is_new = |spare: &&Node| {
            spare.scalar().is_some_and(|text| resolved(&base_dir.join(text)) == resolved(&new))
        };
        edits.extend(
            spares
                .items()
                .iter()
                .find(is_new)
                .map(|spare| removal(&source.text, spares, spare))
                .unwrap_or_default(),
        );
    }
    Ok(Some(source.spliced(edits)))
}

/// The edits that take `item` and its comma out of `list`, which may be that item alone.
pub(super) fn removal(text: &str, list: &Node, item: &Node) -> Vec<(Range<usize>, String)> {
    if list.span == item.span {
        return vec![(item.span.clone(), "[]".to_owned())];
    }
    let mut edits = vec![(item.span.clone(), String::new())];
    let mut is_comment = false;
    for (at, letter) in text[item.span.end..list.span.end].char_indices() {
        is_comment = letter == '#' || is_comment && !matches!(letter, '\r' | '\n');
        if letter == ',' && !is_comment {
            let comma = item.span.end + at;
            edits.push((comma..comma + 1 + usize::from(text[comma..].starts_with(", ")), String::new()));
            break;
        }
    }
    edits
}

pub(super) fn member_paths(root: &Node) -> impl Iterator<Item = (&Node, &str)> {
    let tables = ["group", "flash"].into_iter().filter_map(|key| root.get(key)).flat_map(Node::items);
    let disks = tables.filter_map(|table| table.get("disks")).flat_map(Node::items);
    let members = disks.chain(root.get("nvram").and_then(|nvram| nvram.get("path")));
    members.filter_map(
        |node| if let Value::Text(text) = &node.value { Some((node, text.as_str())) } else { None },
    )
}

/// Writes `bytes` to a new file and renames that over the one that `path` leads to.
fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = path.canonicalize()?;
    let original = fs::metadata(&path)?;
    if !original.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let draft = path.with_file_name(format!(".spindown-{:016x}", fastrand::u64(..)));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let mut finish = || {
        file.write_all(bytes)?;
        fchown(&file, Some(original.uid()), Some(original.gid()))?;
        file.set_permissions(original.permissions())?;
        file.sync_all()?;
        fs::rename(&draft, &path)
    };
    finish().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    File::open(directory_of(&path))?.sync_all()
}
