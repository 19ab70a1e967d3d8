//! Properties for udev's rules, so that nothing else takes a member for its own.

use std::path::{Path, PathBuf};

use spindown::ArrayId;
use spindown::config::ArrayConfig;

/// The links that go by a filesystem, and those that go by a partition table.
const BY_FILESYSTEM: [&str; 2] = ["disk/by-uuid/", "disk/by-label/"];
const BY_TABLE: [&str; 2] = ["disk/by-partuuid/", "disk/by-partlabel/"];

pub fn member_properties(id: ArrayId) -> String {
    format!("ID_FS_TYPE=spindown_member\nID_FS_USAGE=raid\nID_FS_UUID={id}\nID_FS_UUID_ENC={id}\n")
}

/// The created array in `folder` that has `device` as a plain disk. The device's `links` may not exist yet.
fn array_of(folder: &Path, device: &Path, links: &[&str]) -> Option<ArrayId> {
    let device = device.canonicalize().ok()?;
    let is_it = |path: &PathBuf| {
        links.iter().any(|link| path == Path::new(link)) || path.canonicalize().is_ok_and(|it| it == device)
    };
    let files = std::fs::read_dir(folder).ok()?.flatten().map(|entry| entry.path());
    let arrays = files.filter(|file| file.extension().is_some_and(|it| it == "toml"));
    arrays
        .filter_map(|file| ArrayConfig::load(file).ok())
        .find_map(|it| it.id.filter(|_| it.plain_paths().iter().any(is_it)))
}

/// What hides the filesystem on `device`, if that is a plain disk or a partition of one. The device is not read.
pub fn plain_properties(folder: &Path, device: &Path) -> Option<String> {
    let links = std::env::var("DEVLINKS").unwrap_or_default();
    let links = Vec::from_iter(links.split_whitespace());
    // The rules give a partition what its disk has.
    let of_parent = std::env::var("SPINDOWN_PLAIN").ok().and_then(|id| id.parse().ok());
    let id = of_parent.or_else(|| array_of(folder, device, &links))?;
    let hidden = Vec::from_iter(BY_FILESYSTEM.iter().chain(BY_TABLE.iter().filter(|_| of_parent.is_some())));
    let names = links.iter().filter_map(|link| link.strip_prefix("/dev/"));
    let kept = Vec::from_iter(names.filter(|name| !hidden.iter().any(|it| name.starts_with(*it)))).join(" ");
    Some(format!("{}SPINDOWN_PLAIN={id}\nSPINDOWN_LINKS={kept}\n", member_properties(id)))
}
