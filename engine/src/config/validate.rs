//! The rules that every array keeps, whether it came from a file or from code.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use spindown_policies::units::format_bytes;
use spindown_policies::{BLOCK_BYTES, Layout};

use super::{ArrayConfig, ConfigError, Devices, GroupConfig, Members, models};

/// The most members of an array: disks, flash and NVRAM together.
pub(super) const MAX_MEMBERS: usize = 128;
const LEAST_DEADLINE: Duration = Duration::from_millis(100);
const MIB: u64 = 1 << 20;
pub(super) const LEAST_DISK_BYTES: u64 = 16 * MIB;
const MAX_BYTES: u64 = 1 << 50;

type Checked = Result<(), ConfigError>;

pub(super) fn require(holds: bool, key: &str, cause: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(ConfigError::new(key, cause())) }
}

impl ArrayConfig {
    /// Checks everything that can be checked without opening a member.
    ///
    /// # Errors
    /// The first broken rule, under the key that an array file has for it.
    pub fn validate(&self) -> Result<(), ConfigError> {
        require(!self.groups.is_empty(), "", || "the array has no disks; add a [[group]]".to_owned())?;
        require(!self.policy.is_empty(), "array.policy", || "the name is empty".to_owned())?;
        for (key, bytes) in
            [("array.cache", self.cache_bytes), ("array.checksum_cache", self.checksum_cache_bytes)]
        {
            if !matches!(bytes, 0 | u64::MAX) {
                check_size(key, bytes, BLOCK_BYTES)?;
            }
        }
        self.check_member_count()?;
        for (index, group) in self.groups.iter().enumerate() {
            let key = format!("group.{index}");
            check_layout(&key, group)?;
            check_gears(&format!("{key}.gears"), group)?;
            self.check_plain(&format!("{key}.plain"), group)?;
            check_devices(&key, &group.devices, LEAST_DISK_BYTES)?;
        }
        self.flash.iter().try_for_each(|flash| check_devices("flash", flash, 8 * MIB))?;
        self.nvram.iter().try_for_each(|nvram| check_size("nvram.size", nvram.bytes, MIB))?;
        self.check_paths()?;
        self.check_log()?;
        let deadline = self.io.deadline;
        require(deadline.is_zero() || deadline >= LEAST_DEADLINE, "io.deadline", || {
            format!(
                "a sound disk may take longer than {deadline:?}; give at least {LEAST_DEADLINE:?}, or 0 for none"
            )
        })?;
        let share = self.limits.stall_share;
        require((0.0..=1.0).contains(&share), "limits.stall_share", || {
            format!("{share} is not a share from 0 to 1; for one in a hundred write 0.01 or \"1%\"")
        })?;
        require(self.limits.parallel_wakes >= 1, "limits.parallel_wakes", || {
            "with 0, no disk could ever wake".to_owned()
        })
    }

    fn check_plain(&self, key: &str, group: &GroupConfig) -> Checked {
        if !group.plain {
            return Ok(());
        }
        require(group.layout == Layout::Span, key, || {
            format!("only a span has plain disks, and this is {}", group.layout.name())
        })?;
        require(self.groups.len() == 1 && self.nvram.is_none(), key, || {
            "an array of plain disks has one group, and no NVRAM".to_owned()
        })?;
        let (needed, flash) = (group.set_shape().1 + 1, self.flash.as_ref().map_or(0, Devices::count));
        require(flash >= needed, key, || {
            format!(
                "plain disks keep their log and checksums on flash, with a copy more than there are parities. \
                 That takes {needed} flash devices, and there are {flash}"
            )
        })
    }

    /// The devices of each group and the flash, with the keys of their tables.
    fn device_tables(&self) -> impl Iterator<Item = (String, &Devices)> {
        let groups =
            self.groups.iter().enumerate().map(|(index, group)| (format!("group.{index}"), &group.devices));
        groups.chain(self.flash.iter().map(|flash| ("flash".to_owned(), flash)))
    }

    fn check_member_count(&self) -> Checked {
        let mut members = usize::from(self.nvram.is_some());
        for (key, devices) in self.device_tables() {
            let key = format!("{key}.disks");
            require(devices.count() >= 1, &key, || "there must be at least one".to_owned())?;
            members = members.saturating_add(devices.count());
            require(members <= MAX_MEMBERS, &key, || {
                format!("this makes {members} members, and the limit is {MAX_MEMBERS} with flash and NVRAM")
            })?;
        }
        Ok(())
    }

    fn check_paths(&self) -> Checked {
        let mut members = Vec::new();
        for (key, devices) in self.device_tables() {
            if let Members::Paths(paths) = &devices.members {
                members.extend(
                    paths.iter().enumerate().map(|(index, path)| (format!("{key}.disks.{index}"), path)),
                );
            }
        }
        members.extend(self.nvram.iter().map(|nvram| ("nvram.path".to_owned(), &nvram.path)));
        match self.spares.as_ref().map(|spares| &spares.members) {
            Some(Members::Paths(paths)) => {
                members.extend(
                    paths.iter().enumerate().map(|(index, path)| (format!("spare.disks.{index}"), path)),
                );
            }
            Some(_) => return Err(ConfigError::new("spare.disks", "list the spares' paths")),
            None => {}
        }
        let mut seen = BTreeMap::new();
        for (key, path) in &members {
            require(path.file_name().is_some(), key, || format!("`{}` names no file", path.display()))?;
            if let Some(other) = seen.insert(resolved(path), key) {
                let cause = format!("`{}` is a member already, as {other}", path.display());
                return Err(ConfigError::new(key, cause));
            }
        }
        Ok(())
    }

    fn check_log(&self) -> Checked {
        self.log.bytes.map_or(Ok(()), |bytes| check_size("log.size", bytes, MIB))?;
        let disks: usize = self.groups.iter().map(|group| group.devices.count()).sum();
        let parity = self.log.parity.unwrap_or(0);
        require(parity < disks, "log.parity", || {
            format!("{parity} parities leave no room for data on {disks} disks")
        })
    }
}

/// One spelling for all the paths that lead to a file, which need not exist yet.
pub(super) fn resolved(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let existing = path.ancestors().find_map(|ancestor| {
        let rest = path.strip_prefix(ancestor).ok()?;
        Some(ancestor.canonicalize().ok()?.join(rest))
    });
    existing.unwrap_or(path)
}

fn check_size(key: &str, bytes: u64, least: u64) -> Checked {
    require((least..=MAX_BYTES).contains(&bytes), key, || {
        format!("{} is not from {} to {}", exact_size(bytes), format_bytes(least), format_bytes(MAX_BYTES))
    })
}

/// A size with no rounding, which could make it look like the limit that it breaks.
fn exact_size(bytes: u64) -> String {
    let unit = 1 << (bytes.max(1).ilog2() / 10 * 10);
    if unit > 1 && bytes.is_multiple_of(unit) { format_bytes(bytes) } else { format!("{bytes} bytes") }
}

fn check_devices(table: &str, devices: &Devices, least_bytes: u64) -> Checked {
    let key = format!("{table}.disk_size");
    let (sizes, count) = (devices.disk_sizes.len(), devices.count());
    require(sizes == 0 || sizes == count, &key, || format!("there are {sizes} sizes for {count} disks"))?;
    devices.disk_sizes.iter().try_for_each(|&bytes| check_size(&key, bytes, least_bytes))?;
    match devices.size_of(0) {
        Some(bytes) => check_size(&key, bytes, least_bytes)?,
        None => require(matches!(devices.members, Members::Paths(_)), &key, || {
            "it is missing, and simulated disks need one".to_owned()
        })?,
    }
    models::check(&devices.model).map_err(|error| ConfigError::new(&format!("{table}.model"), error))
}

fn check_layout(table: &str, group: &GroupConfig) -> Checked {
    let (layout, name, disks) = (group.layout, group.layout.name(), group.devices.count());
    let (set_disks, redundancy) = group.set_shape();
    let key = |key: &str| format!("{table}.{key}");

    // A layout whose name fixes the number may still state it.
    let has_parity = matches!(layout, Layout::Raid5 | Layout::Raid6 | Layout::Erasure | Layout::Span);
    require(group.parity.is_none_or(|parity| has_parity && parity == redundancy), &key("parity"), || {
        format!("only erasure and span take a number of parities, and this is {name}")
    })?;
    let has_copies = matches!(layout, Layout::Raid1 | Layout::Raid10);
    require(group.copies.is_none_or(|copies| has_copies && copies == set_disks), &key("copies"), || {
        format!("only raid10 takes a number of copies, and this is {name}")
    })?;
    require(group.parity != Some(0), &key("parity"), || {
        "it must be at least 1; jbod and raid0 have none".to_owned()
    })?;
    require(group.copies.is_none_or(|copies| copies >= 2), &key("copies"), || {
        "it must be at least 2".to_owned()
    })?;

    let (least, shape) = match layout {
        Layout::Raid0 | Layout::Raid1 => (2, String::new()),
        Layout::Raid5 | Layout::Raid6 => (redundancy + 2, String::new()),
        Layout::Raid10 => (set_disks, format!(" with {set_disks} copies")),
        Layout::Erasure | Layout::Span => {
            (redundancy.saturating_add(1), format!(" with parity {redundancy}"))
        }
        _ => (1, String::new()),
    };
    require(disks >= least, &key("disks"), || {
        format!("{name}{shape} needs at least {least} disks, and has {disks}")
    })?;
    require(disks.is_multiple_of(set_disks), &key("disks"), || {
        format!("{name}{shape} needs a multiple of {set_disks} disks, and has {disks}")
    })?;

    let chunk = group.chunk_bytes;
    require(chunk.is_power_of_two() && (BLOCK_BYTES..=16 * MIB).contains(&chunk), &key("chunk"), || {
        format!("{} is not a power of two from 4 KiB to 16 MiB; write one like 64KiB", exact_size(chunk))
    })
}

fn check_gears(key: &str, group: &GroupConfig) -> Checked {
    let (Some(&lowest), Some(&top)) = (group.gears.first(), group.gears.last()) else { return Ok(()) };
    let (name, disks) = (group.layout.name(), group.devices.count());
    let least = match group.layout {
        Layout::Raid0 => 1,
        Layout::Raid5 => 2,
        Layout::Raid6 => 3,
        _ => {
            return Err(ConfigError::new(
                key,
                format_args!("only raid0, raid5 and raid6 have gears, and this is {name}"),
            ));
        }
    };
    require(group.gears.is_sorted_by(|lower, higher| lower < higher), key, || {
        "each gear must have more disks than the one before".to_owned()
    })?;
    require(top == disks, key, || format!("the last gear must have all {disks} disks, and has {top}"))?;
    require(lowest >= least, key, || {
        format!("the lowest gear of {name} must be at least {least}, and is {lowest}")
    })
}
