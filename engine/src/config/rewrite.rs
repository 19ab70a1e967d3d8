//! Changing one member's path in an array file, and nothing else.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, absolute};

use super::ConfigError;
use super::array_file::directory_of;
use super::source::Source;
use super::tree::{Node, Value, quoted};
use super::validate::resolved;

/// Makes `array_file` name the member `new` where it named `old`. Every other byte stays, and so do the
/// file's encoding, owner and permissions. After a crash it holds all of the old text or all of the new.
///
/// `old` and `new` start from the current directory, as the paths of a loaded array do.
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
    bytes
        .map_or(Ok(()), |bytes| replace_file(file, &bytes))
        .map_err(|error| ConfigError::new("", format_args!("cannot rewrite it: {error}")).in_file(file))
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
    let nearby = absolute(file).ok().and_then(|file| new.strip_prefix(directory_of(&file)).ok());
    let spelling =
        nearby.unwrap_or(&new).to_str().ok_or_else(|| refuse(&new, "is not UTF-8, as TOML needs"))?;
    Ok(Some(source.spliced(node.span.clone(), &quoted(spelling, source.is_legacy()))))
}

fn member_paths(root: &Node) -> impl Iterator<Item = (&Node, &str)> {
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
