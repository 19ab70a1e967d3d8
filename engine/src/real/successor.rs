//! The device that is to take a member's place: the checks that every way of replacing shares, and a dry run of them.

use std::path::Path;

use serde::Serialize;
use spindown_policies::{DiskId, Role};

use super::contents::Occupied;
use super::look::{lay_out, look};
use super::member::{Access, Opened};
use super::power::Control;
use crate::config::ArrayConfig;
use crate::core::{Assembly, status_of_closed};
use crate::format::Found;
use crate::listed::listed;
use crate::{Error, ErrorKind, Health, Result};

/// The one of the members' `names` that is `name`, or that is at the path `name`.
pub(super) fn find_member(config: &ArrayConfig, names: &[String], name: &str) -> Result<DiskId> {
    let position = |name: &str| names.iter().position(|known| known == name);
    let found = position(name).or_else(|| position(&config.member_name(Path::new(name))));
    found.map(DiskId::new).ok_or_else(|| Error::not_a_member(name, names))
}

/// The member that `new` would replace as `old`, unless `new` is another member.
pub(super) fn find_replaced(
    config: &ArrayConfig,
    assembly: &Assembly,
    old: &str,
    new: &str,
) -> Result<DiskId> {
    let names = Vec::from_iter(assembly.members.iter().map(|member| member.name.clone()));
    let disk = find_member(config, &names, old)?;
    if names[disk.index()] != new && names.iter().any(|name| name == new) {
        return Err(Error::refused(ErrorKind::Other, format_args!("{new} is a member already")));
    }
    Ok(disk)
}

impl Opened {
    /// Makes this ready to be a member of `needed` bytes. It must be blank, unless it `may_hold_data`.
    pub(super) fn claim(&mut self, needed: u64, role: Role, may_hold_data: bool) -> Result<()> {
        if !may_hold_data {
            Occupied::refuse_any([&*self])?;
        }
        self.grow(needed, role)?;
        self.check_size(needed)
    }
}

/// What replacing a member would come to.
#[derive(Clone, Debug, Serialize)]
pub struct ReplacementPlan {
    /// The member's name.
    pub member: String,
    /// Whether it would be copied, and serve meanwhile. Otherwise the other members fill the new device.
    pub copied: bool,
    /// Whether nothing else holds its data, so that going on means accepting a loss.
    pub loses_data: bool,
    /// The size that the new device must have.
    pub needed_bytes: u64,
    /// The new device, if it holds something that only a forced replacement destroys.
    pub occupied: Vec<Occupied>,
}

/// What putting `new` in the place of the member called `old` would come to. No device is locked or changed.
pub fn plan_replacement(config: &ArrayConfig, old: &str, new: &Path) -> Result<ReplacementPlan> {
    let (assembly, name) = (Assembly::new(config, &look(config)?.0)?, config.member_name(new));
    let (disk, (layout, info)) = (find_replaced(config, &assembly, old, &name)?, lay_out(config, &assembly));
    let (disks, needed_bytes) =
        (status_of_closed(&assembly, &layout, &info).disks, layout.places(disk).bytes);
    let is_current = |disk: DiskId| matches!(disks[disk.index()].health, Health::Ok | Health::Degraded);
    let (member, mut occupied) = (disks[disk.index()].name.clone(), Vec::new());
    let is_in_place = member == name && is_current(disk);
    if !is_in_place && (new.exists() || new.starts_with("/dev") && !new.starts_with("/dev/shm")) {
        // A stopped drive fails reads.
        Control::start(new, &name, listed(config)?[disk.index()].power());
        let (file, current) = (Opened::open(new, &name, Access::Look)?, &assembly.superblock);
        // A file grows to fit.
        file.check_size(if file.is_file { 0 } else { needed_bytes })?;
        let is_spent = matches!(file.superblocks()?, Found::Member(own, ..) if own.array == current.array
            && (current.place_of(&own) == Some(disk) || current.has_replaced(&own)));
        occupied.extend(file.occupied()?.filter(|_| !is_spent));
    }
    let copied = layout.role(disk) == Role::Data && is_current(disk) && !is_in_place;
    let loses_data = !copied
        && info.set_of(disk).is_some_and(|set| {
            set.disks.iter().filter(|&other| other == disk || !is_current(other)).count() > set.redundancy
        });
    if loses_data && is_current(disk) {
        let what =
            format_args!("{member} cannot be rebuilt in its own place: nothing else holds its data just now");
        return Err(Error::refused(ErrorKind::Indispensable, what));
    }
    Ok(ReplacementPlan { member, copied, loses_data, needed_bytes, occupied })
}
