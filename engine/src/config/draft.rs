//! An array file with a change made to it, before it is saved. Its comments, layout and line endings stay.

use std::path::{Path, PathBuf, absolute};

use spindown_policies::Layout;
use spindown_text::toml::{MAX_FILE_BYTES, Node, document, fold};
use spindown_text::units::format_bytes;
use spindown_text::{decode, read_bytes};
use toml_edit::{DocumentMut, TableLike, Value};

use super::array_file::directory_of;
use super::validate::{LEAST_DISK_BYTES, resolved};
use super::{ArrayConfig, ConfigError, edit, save};
use crate::ArrayId;

/// What a device is added as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum AddAs {
    /// A data disk of a `span` or a `jbod`.
    Data,
    /// A parity disk of a `span`, or the first of a `jbod`, which becomes one.
    Parity,
    /// A device for the log and the read cache.
    Flash,
    /// A device that waits for a member to fail.
    Spare,
}

impl AddAs {
    /// Its name after `spindown add --as`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Data => "data",
            Self::Parity => "parity",
            Self::Flash => "flash",
            Self::Spare => "spare",
        }
    }
}

/// The next text of an array file. The paths that its methods take start from the current directory.
#[derive(Clone, Debug)]
pub struct Draft {
    file: PathBuf,
    bytes: Vec<u8>,
}

fn refusal(cause: impl std::fmt::Display) -> ConfigError {
    ConfigError::new("", cause)
}

/// The group that takes the disk. It may go unnamed if only one can.
fn group_for(config: &ArrayConfig, role: AddAs, named: Option<usize>) -> Result<usize, ConfigError> {
    let has_span = config.groups.iter().any(|group| group.layout == Layout::Span);
    let is_for_jbod = role == AddAs::Data || named.is_some() || !has_span;
    let takes = |layout| layout == Layout::Span || layout == Layout::Jbod && is_for_jbod;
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
            "only a span or a jbod takes another data or parity disk. To grow another layout, \
             replace its disks with larger ones or list a further [[group]], and run `spindown grow`",
        )),
    }
}

/// The members' paths, in the order of [`ArrayConfig::paths`].
fn for_each_member(document: &mut DocumentMut, mut visit: impl FnMut(&mut Value)) {
    for (name, key) in [("group", "disks"), ("flash", "disks"), ("nvram", "path")] {
        for table in edit::tables(document, name) {
            edit::values(edit::entry(table, key)).into_iter().filter(|it| it.is_str()).for_each(&mut visit);
        }
    }
}

fn members(document: &mut DocumentMut) -> Vec<Value> {
    let mut members = Vec::new();
    for_each_member(document, |member| members.push(member.clone()));
    members
}

/// The last of the sizes in `table`, if it gives one for each device.
fn last_size(table: &mut dyn TableLike) -> Option<Value> {
    edit::values(edit::entry(table, "disk_size")).into_iter().skip(1).next_back().cloned()
}

/// A `span` without a parity is a `jbod`.
fn set_parities(group: &mut dyn TableLike, parities: usize) {
    let (layout, listed) =
        (if parities == 0 { Layout::Jbod } else { Layout::Span }, edit::entry(group, "layout"));
    if listed.and_then(|it| it.as_str()).is_none_or(|it| !it.trim().eq_ignore_ascii_case(layout.name())) {
        edit::set(group, "layout", layout.name().into());
    }
    if parities > 0 {
        edit::set(group, "parity", (parities as i64).into());
    } else if let Some(key) =
        group.iter().map(|(key, _)| key.to_owned()).filter(|key| fold(key) == "parity").last()
    {
        group.remove(&key);
    }
}

fn remove_disk(table: &mut dyn TableLike, index: usize) {
    edit::remove(edit::list(table, "disks"), index);
    if last_size(table).is_some() && index < edit::list(table, "disk_size").len() {
        edit::remove(edit::list(table, "disk_size"), index);
    }
}

impl Draft {
    /// `array_file` as it is.
    ///
    /// # Errors
    /// If the file cannot be read.
    pub fn of(array_file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Ok(Self::new(array_file.as_ref(), read_bytes(array_file.as_ref(), MAX_FILE_BYTES)?))
    }

    /// A draft that has been kept as its [`bytes`](Self::bytes).
    pub fn new(array_file: impl Into<PathBuf>, bytes: Vec<u8>) -> Self {
        Self { file: array_file.into(), bytes }
    }

    /// What the file is to hold. After an edit, that is UTF-8.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The array that it describes, with `overrides` as [`ArrayConfig::load_with`] takes them.
    ///
    /// # Errors
    /// If that is no valid array.
    pub fn config(&self, overrides: &[(String, String)]) -> Result<ArrayConfig, ConfigError> {
        let (text, file) = (decode(&self.bytes), self.file.as_path());
        ArrayConfig::from_text(&text, Some(file), directory_of(file), overrides)
            .map_err(|it| it.in_file(file))
    }

    /// Replaces the file, which keeps its owner and permissions. After a crash it holds the old text or the new.
    ///
    /// # Errors
    /// If the file cannot be replaced.
    pub fn save(&self) -> Result<(), ConfigError> {
        save::replace_file(&self.file, &self.bytes)
            .map_err(|error| refusal(format_args!("cannot rewrite it: {error}")).in_file(&self.file))
    }

    /// This with `id` as the array's identity.
    ///
    /// # Errors
    /// If this is not TOML.
    pub fn identified(&self, id: ArrayId) -> Result<Self, ConfigError> {
        self.edited(|document| {
            if edit::entry(document.as_table_mut(), "array").is_some_and(|array| !array.is_table_like()) {
                return Err(ConfigError::new("array", "this must be a single table of keys and values"));
            }
            let array = edit::table(document, "array");
            let known = edit::entry(array, "id").and_then(|known| known.as_str()?.trim().parse().ok());
            if known != Some(id) {
                edit::set(array, "id", id.to_string().into());
            }
            Ok(())
        })
    }

    /// This with the member `new` where it has `old`. If `new` is listed as a spare, it is one no longer.
    ///
    /// # Errors
    /// If this does not list `old`, or lists `new` as another member.
    pub fn replacing(&self, old: impl AsRef<Path>, new: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let (old, new) = (old.as_ref(), new.as_ref());
        self.edited(|document| {
            let members = members(document);
            let Some(listed) = members.iter().find(|member| self.leads_to(member, old)) else {
                return Err(refusal(format_args!("`{}` is not among its members", old.display())));
            };
            if !self.leads_to(listed, new) && members.iter().any(|member| self.leads_to(member, new)) {
                return Err(refusal(format_args!("`{}` is a member already", new.display())));
            }
            // Links are not followed: a name under /dev/disk/by-id outlasts the one that it points to.
            if self.path_of(listed).and_then(|path| absolute(path).ok()) == absolute(new).ok() {
                return Ok(());
            }
            let spelling = self.spelling(new)?;
            for_each_member(document, |member| {
                if member.as_str() == listed.as_str() {
                    edit::replace(member, spelling.clone());
                }
            });
            self.take_out(document, "spare", new);
            Ok(())
        })
    }

    /// This with its members' paths in the order that `arranged` has them in.
    ///
    /// # Errors
    /// If this is not TOML.
    pub fn in_order_of(&self, arranged: &ArrayConfig) -> Result<Self, ConfigError> {
        self.edited(|document| {
            let (members, mut paths) = (members(document), arranged.paths());
            for_each_member(document, |member| {
                let path = paths.next();
                if let Some(spelt) = members.iter().find(|other| self.path_of(other).as_ref() == path) {
                    edit::replace(member, spelt.clone());
                }
            });
            Ok(())
        })
    }

    /// This with the device at `path`. `group` counts from 0, and is needed only if several could take a disk.
    ///
    /// # Errors
    /// If this is no valid array, lists the device already, or has no group that could take it.
    pub fn with(
        &self,
        path: impl AsRef<Path>,
        role: AddAs,
        group: Option<usize>,
    ) -> Result<Self, ConfigError> {
        let (path, config) = (path.as_ref(), self.config(&[])?);
        self.edited(|document| {
            if config.paths().chain(config.spare_paths()).any(|listed| resolved(listed) == resolved(path)) {
                return Err(refusal(format_args!("`{}` is a member already, or a spare", path.display())));
            }
            let (table, parities) = match role {
                AddAs::Flash => (edit::table(document, "flash"), 0),
                AddAs::Spare => (edit::table(document, "spare"), 0),
                AddAs::Data | AddAs::Parity => {
                    let number = group_for(&config, role, group)?;
                    (edit::tables(document, "group").swap_remove(number), config.groups[number].set_shape().1)
                }
            };
            let disks = edit::list(table, "disks");
            let index = disks.len().saturating_sub(if role == AddAs::Data { parities } else { 0 });
            edit::insert(disks, index, self.spelling(path)?);
            if let Some(last) = last_size(table) {
                let found = path.metadata().ok().map(|found| found.len()).filter(|&len| len > 0);
                if role != AddAs::Flash && found.is_some_and(|len| len < LEAST_DISK_BYTES) {
                    let least = format_bytes(LEAST_DISK_BYTES);
                    return Err(refusal(format_args!("`{}` is smaller than {least}", path.display())));
                }
                edit::insert(
                    edit::list(table, "disk_size"),
                    index,
                    found.map_or(last, |len| (len as i64).into()),
                );
            }
            if role == AddAs::Parity {
                set_parities(table, parities + 1);
            }
            Ok(())
        })
    }

    /// This without the flash device, the spare, the last parity or the plain data disk at `path`, which may also start from the file's directory.
    ///
    /// # Errors
    /// If this is no valid array, or does not list the device as one of those.
    pub fn without(&self, path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let (path, config) = (path.as_ref(), self.config(&[])?);
        let meanings = [path.to_owned(), directory_of(&self.file).join(path)];
        self.edited(|document| {
            let mut tries = meanings.iter().flat_map(|path| [("flash", path), ("spare", path)]);
            if tries.any(|(table, path)| self.take_out(document, table, path)) {
                return Ok(());
            }
            let is_it = |listed: &PathBuf| meanings.iter().any(|path| resolved(path) == resolved(listed));
            let (number, index) = may_leave(&config, is_it)
                .map_err(|why| refusal(format_args!("`{}` {why}", path.display())))?;
            let (table, (disks, parities)) =
                (edit::tables(document, "group").swap_remove(number), config.groups[number].set_shape());
            remove_disk(table, index);
            if index + parities >= disks {
                set_parities(table, parities - 1);
            }
            Ok(())
        })
    }

    /// Takes `path` out of the table called `name`, and says whether it was there.
    fn take_out(&self, document: &mut DocumentMut, name: &str, path: &Path) -> bool {
        let Some(table) = edit::tables(document, name).pop() else { return false };
        let disks = edit::values(edit::entry(table, "disks"));
        let Some(index) = disks.iter().position(|disk| self.leads_to(disk, path)) else { return false };
        remove_disk(table, index);
        true
    }

    fn path_of(&self, listed: &Value) -> Option<PathBuf> {
        Some(directory_of(&self.file).join(listed.as_str()?))
    }

    fn leads_to(&self, listed: &Value, path: &Path) -> bool {
        self.path_of(listed).is_some_and(|listed| resolved(&listed) == resolved(path))
    }

    /// `path` as the file should list it.
    fn spelling(&self, path: &Path) -> Result<Value, ConfigError> {
        let refuse = |cause: &str| refusal(format_args!("`{}` {cause}", path.display()));
        let path = absolute(path).map_err(|error| refuse(&format!("is not a path: {error}")))?;
        let nearby = absolute(&self.file).ok().and_then(|file| path.strip_prefix(directory_of(&file)).ok());
        Ok(nearby.unwrap_or(&path).to_str().ok_or_else(|| refuse("is not UTF-8, as TOML needs"))?.into())
    }

    fn edited(
        &self,
        edit: impl FnOnce(&mut DocumentMut) -> Result<(), ConfigError>,
    ) -> Result<Self, ConfigError> {
        let text = decode(&self.bytes);
        let make = || {
            // This refuses a key that is given twice, and a value that could not be decoded.
            Node::parse(&text)?;
            let mut document = document(&text)?.into_mut();
            let before = document.to_string();
            edit(&mut document)?;
            let (after, ending) = (document.to_string(), if text.contains("\r\n") { "\r\n" } else { "\n" });
            Ok(if after == before { self.bytes.clone() } else { after.replace('\n', ending).into_bytes() })
        };
        Ok(Self::new(&self.file, make().map_err(|error: ConfigError| error.in_file(&self.file))?))
    }
}

/// The group of the device that `is_it` picks and its place there, or why it stays. It is neither flash nor a spare.
fn may_leave(config: &ArrayConfig, is_it: impl Fn(&PathBuf) -> bool) -> Result<(usize, usize), &'static str> {
    let mut place = config.paths().position(is_it).ok_or("is neither a member nor a spare")?;
    for (number, group) in config.groups.iter().enumerate() {
        let Some(after) = group.devices.count().checked_sub(place + 1) else {
            place -= group.devices.count();
            continue;
        };
        let parities = if group.layout == Layout::Span { group.set_shape().1 } else { 0 };
        let is_parity = after < parities;
        return Err(match () {
            _ if is_parity && after > 0 => "is a parity disk, and only the last of those can be dropped",
            _ if group.plain
                && (if is_parity { parities } else { group.devices.count() - parities }) == 1 =>
            {
                "is the last disk of its kind. To move out, stop the server: each data disk then mounts by itself"
            }
            _ if is_parity || group.plain => return Ok((number, place)),
            _ => {
                "holds data, and the volume cannot shrink. `spindown replace` puts another disk in its place"
            }
        });
    }
    Err("is the NVRAM, which stays for the array's life. `spindown replace` puts another file in its place")
}
