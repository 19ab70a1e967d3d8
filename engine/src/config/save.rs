//! Replacing a file so that a crash leaves all of the old text or all of the new.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use super::array_file::directory_of;

/// Writes `bytes` to a new file and renames that over the one that `path` leads to, unless it holds them already.
/// It keeps its owner and permissions.
pub(super) fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = path.canonicalize()?;
    let original = fs::metadata(&path)?;
    if !original.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let old = fs::read(&path)?;
    if old == bytes {
        return Ok(());
    }
    // Comments in an old code page have lost their accented letters in the new text.
    if str::from_utf8(&old).is_err() && spindown_text::decode(&old).contains('\u{fffd}') {
        let kept = path.with_added_extension("before-utf8");
        if kept.symlink_metadata().is_err() {
            fs::copy(&path, &kept)?;
        }
        tracing::warn!("{} was not UTF-8, and is kept as it was in {}", path.display(), kept.display());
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
