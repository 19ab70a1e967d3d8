//! The devices that an array's description lists, and the array that they would make.

use std::sync::Arc;

use spindown_policies::{ArrayInfo, Role};

use crate::config::{ArrayConfig, Devices, Members, PowerConfig};
use crate::core::describe_array;
use crate::layout::{Layout, Shape};
use crate::real::OwnDevices;
use crate::{Device, Error, Result, Space};

/// One device as an array's description lists it.
pub(crate) struct Listed<'a> {
    pub name: String,
    pub role: Role,
    /// Its path, unless it is only counted.
    pub path: Option<&'a std::path::Path>,
    pub bytes: Option<u64>,
    pub devices: Option<&'a Devices>,
    /// The caller's device, which takes the place of the path.
    pub own: Option<Arc<dyn Device>>,
    /// It is a disk of a plain `span`, and so has no superblock.
    pub is_plain: bool,
    /// It is one of those that keep what they hold.
    pub is_adopted: bool,
}

impl Listed<'_> {
    pub fn power(&self) -> PowerConfig {
        self.devices.map(|devices| devices.power).unwrap_or_default()
    }
}

/// The devices of a valid description, in the order of their members at creation.
pub(crate) fn listed(config: &ArrayConfig) -> Result<Vec<Listed<'_>>> {
    config.validate()?;
    let redundancy = config.groups.iter().map(|group| group.set_shape().1).max().unwrap_or(0);
    if let Some(parity) = config.log.parity
        && parity < config.log.survives_only.unwrap_or(redundancy).min(redundancy)
    {
        let cause =
            format!("the groups survive {redundancy} losses; to accept less, set survives_only = {parity}");
        return Err(config.error_at("log.parity", cause).into());
    }
    let mut all: Vec<Listed<'_>> = Vec::new();
    let groups = config.groups.iter().map(|group| (Role::Data, "d", &group.devices));
    for (role, prefix, devices) in groups.chain(config.flash.iter().map(|flash| (Role::Flash, "s", flash))) {
        for index in 0..devices.count() {
            let path = if let Members::Paths(paths) = &devices.members {
                Some(paths[index].as_path())
            } else {
                None
            };
            let number = all.iter().filter(|other| other.role == role).count();
            let name = path.map_or_else(|| format!("{prefix}{number}"), |path| config.member_name(path));
            let is_plain = role == Role::Data && config.groups[0].plain;
            all.push(Listed {
                name,
                role,
                path,
                bytes: devices.size_of(index),
                devices: Some(devices),
                own: None,
                is_plain,
                is_adopted: is_plain && index + config.groups[0].set_shape().1 < devices.count(),
            });
        }
    }
    all.extend(config.nvram.iter().map(|nvram| Listed {
        name: config.member_name(&nvram.path),
        role: Role::Nvram,
        path: Some(&nvram.path),
        bytes: Some(nvram.bytes),
        devices: None,
        own: None,
        is_plain: false,
        is_adopted: false,
    }));
    Ok(all)
}

/// As [`listed`], with the caller's devices in their places.
pub(crate) fn listed_with<'a>(config: &'a ArrayConfig, own: &OwnDevices) -> Result<Vec<Listed<'a>>> {
    let mut all = listed(config)?;
    let names: Vec<_> = all.iter().map(|each| each.name.clone()).collect();
    for (name, device) in &own.0 {
        let position =
            names.iter().position(|known| known == name).ok_or_else(|| Error::not_a_member(name, &names))?;
        all[position].own = Some(device.clone());
    }
    Ok(all)
}

/// The array that `config` would make: its capacity, its groups and its members. No device is changed.
///
/// # Errors
/// If the description is wrong, or a size is neither given nor to be had from a device.
pub fn describe(config: &ArrayConfig) -> Result<ArrayInfo> {
    let (layout, devices) = planned(config)?;
    Ok(describe_array(config, &layout, devices.into_iter().map(|(name, _)| name)))
}

/// How much of its devices the array that `config` would make can use. No device is changed.
///
/// # Errors
/// As [`describe`].
pub fn plan_space(config: &ArrayConfig) -> Result<Space> {
    let (layout, devices) = planned(config)?;
    Ok(Space::of(&layout, devices.into_iter()))
}

/// The layout of a new array, and each member's name and size.
fn planned(config: &ArrayConfig) -> Result<(Layout, Vec<(String, u64)>)> {
    let listed = listed(config)?;
    let sizes =
        listed.iter().map(|each| crate::real::planned_size(config, each)).collect::<Result<Vec<_>>>()?;
    let layout = Layout::new(Shape::new(config, &sizes)?);
    Ok((layout, listed.into_iter().map(|each| each.name).zip(sizes).collect()))
}
