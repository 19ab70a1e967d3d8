//! How an array is opened, and the steps that both drivers take to build its core.

use std::fmt;
use std::time::Duration;

use spindown_policies::{ArrayInfo, DiskSet, FutureAccess, Policy, Role};

use crate::config::{ArrayConfig, Devices, Members};
use crate::core::{Assembly, Engine, Settings, describe_array};
use crate::layout::{Layout, Shape};
use crate::{Error, Result};

type MakePolicy = Box<dyn FnOnce(&ArrayInfo) -> Box<dyn Policy> + Send>;

/// Choices for one opening of an array.
#[derive(Default)]
pub struct OpenOptions {
    pub(crate) full: bool,
    discard_log: bool,
    policy: Option<MakePolicy>,
}

impl OpenOptions {
    /// The choices that suit an array in service.
    pub fn new() -> Self {
        Self::default()
    }

    /// Treats the volume as already full, as a benchmark must. Otherwise space that was never written
    /// and blocks of zeros cost no disk access.
    pub fn full(self, full: bool) -> Self {
        Self { full, ..self }
    }

    /// Opens an array that was not closed cleanly without replaying its log, after
    /// [`Error::LogLost`]. The writes that were in the log are lost. Scrub the array afterwards.
    pub fn discard_log(self, discard_log: bool) -> Self {
        Self { discard_log, ..self }
    }

    /// Runs the policy that `make` builds, in place of the one that the array's description names.
    pub fn policy(self, make: impl FnOnce(&ArrayInfo) -> Box<dyn Policy> + Send + 'static) -> Self {
        Self { policy: Some(Box::new(make)), ..self }
    }

    /// Builds the core. `started` is the time since 1970.
    pub(crate) fn into_engine(
        self,
        config: &ArrayConfig,
        (assembly, info): (Assembly, ArrayInfo),
        future: Option<&[FutureAccess]>,
        started: Duration,
        polled: DiskSet,
    ) -> Result<Engine> {
        let policy = match self.policy {
            Some(make) => make(&info),
            None => {
                let params = config.policy_params.get(&config.policy).cloned().unwrap_or_default();
                spindown_policies::build(&config.policy, &info, &params, future).map_err(|error| {
                    Error::Policy { message: config.policy_error(&error).to_string(), source: error }
                })?
            }
        };
        let settings =
            Settings { log: config.log, full: self.full, discard_log: self.discard_log, started, polled };
        Ok(Engine::new(assembly, info, policy, settings))
    }
}

impl fmt::Debug for OpenOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { full, discard_log, .. } = self;
        f.debug_struct("OpenOptions")
            .field("full", full)
            .field("discard_log", discard_log)
            .finish_non_exhaustive()
    }
}

/// One device as an array's description lists it.
pub(crate) struct Listed<'a> {
    pub name: String,
    pub role: Role,
    /// Its path, unless it is only counted.
    pub path: Option<&'a std::path::Path>,
    pub bytes: Option<u64>,
    pub devices: Option<&'a Devices>,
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
            all.push(Listed { name, role, path, bytes: devices.disk_bytes, devices: Some(devices) });
        }
    }
    all.extend(config.nvram.iter().map(|nvram| Listed {
        name: config.member_name(&nvram.path),
        role: Role::Nvram,
        path: Some(&nvram.path),
        bytes: Some(nvram.bytes),
        devices: None,
    }));
    Ok(all)
}

/// The shape of a new array whose listed devices have these sizes.
pub(crate) fn shape_for(config: &ArrayConfig, sizes: &[u64]) -> Result<Shape> {
    let mut sizes = sizes.iter().copied();
    let mut least = |devices: &Devices| sizes.by_ref().take(devices.count()).min().unwrap_or(0);
    let disk_bytes: Vec<_> = config.groups.iter().map(|group| least(&group.devices)).collect();
    Shape::new(config, &disk_bytes, config.flash.as_ref().map_or(0, least))
}

/// The array that `config` would make: its capacity, its groups and its members. No device is changed.
///
/// # Errors
/// If the description is wrong, or a size is neither given nor to be had from a device.
pub fn describe(config: &ArrayConfig) -> Result<ArrayInfo> {
    let listed = listed(config)?;
    let sizes =
        listed.iter().map(|each| crate::real::planned_size(config, each)).collect::<Result<Vec<_>>>()?;
    Ok(describe_array(
        config,
        &Layout::new(shape_for(config, &sizes)?),
        listed.into_iter().map(|each| each.name),
    ))
}
