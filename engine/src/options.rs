//! The choices for creating, opening and growing an array, and for replacing a member.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use spindown_policies::{ArrayInfo, DiskSet, FutureAccess, LogPlace, Policy, PolicyError};

use crate::config::ArrayConfig;
use crate::core::{Assembly, Candidate, Engine, Settings};
use crate::real::OwnDevices;
use crate::{Device, Error, ErrorKind, Result};

/// With this much at a time, five disks spend less than a tenth of an overwrite on seeking.
const MOST_STREAM_BYTES: u64 = 320 << 20;

/// The most RAM that large writes take on this machine while they overwrite data or parity: 320 MiB, or a sixteenth of
/// its memory if that is less.
pub fn stream_memory_bytes() -> u64 {
    // SAFETY: the calls take no pointer.
    let (pages, page_bytes) =
        unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES), libc::sysconf(libc::_SC_PAGESIZE)) };
    MOST_STREAM_BYTES.min(pages as u64 * page_bytes as u64 / 16)
}

type MakePolicy = Box<dyn FnOnce(&ArrayInfo) -> Box<dyn Policy> + Send>;

/// Choices for one opening of an array.
#[derive(Default)]
pub struct OpenOptions {
    pub(crate) full: bool,
    discard_log: bool,
    pub(crate) read_only: bool,
    /// The name of a blank device that is to take a lost disk's place.
    pub(crate) accepted: Option<String>,
    /// The members whose filesystems hold no other.
    pub(crate) alone: DiskSet,
    policy: Option<MakePolicy>,
    pub(crate) devices: OwnDevices,
    /// A closed array takes the shape of its description as it opens.
    pub(crate) grows: bool,
    /// The time on the volume's clock, if it has been open before.
    pub(crate) opened: Duration,
    /// How many seconds local time is ahead of UTC.
    pub(crate) utc_offset_s: i64,
    /// Less RAM for streams than they could use.
    pub(crate) stream_bytes: Option<u64>,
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

    /// Opens an array after [`Error::LogLost`]. What is left of the log is recovered, and the rest of its writes are lost.
    /// It also believes a disk that has lost writes, if the array cannot do without it. [`Status::out_of_date`](crate::Status::out_of_date)
    /// says whether either has happened. Scrub the array afterwards.
    pub fn discard_log(self, discard_log: bool) -> Self {
        Self { discard_log, ..self }
    }

    /// Opens whatever is left of an array, however much is gone, and writes to no member. The log is replayed in memory.
    /// A read gives verified bytes or an error, and all else fails with [`Error::ReadOnly`]. The disks stay awake.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Runs the policy that `make` builds, in place of the one that the array's description names.
    pub fn policy(self, make: impl FnOnce(&ArrayInfo) -> Box<dyn Policy> + Send + 'static) -> Self {
        Self { policy: Some(Box::new(make)), ..self }
    }

    /// Uses a device of your own for the member called `name`: a path as the description lists it, or
    /// `d0`, `d1`, … and `s0`, `s1`, … where it only counts its disks and flash. Nothing locks the device
    /// against other users. A [`Simulator`](crate::Simulator) has devices of its own, and ignores this.
    pub fn device(mut self, name: impl Into<String>, device: Arc<dyn Device>) -> Self {
        self.devices.0.insert(name.into(), device);
        self
    }

    /// The array that `candidates` make up, in the shape that it is to open in.
    pub(crate) fn assemble(&self, config: &ArrayConfig, candidates: &[Candidate]) -> Result<Assembly> {
        if !self.grows {
            let mut assembly = Assembly::new(config, candidates)?;
            self.accepted.iter().try_for_each(|name| assembly.accept_loss(name))?;
            return Ok(assembly);
        }
        let assembly = Assembly::grown(config, candidates)?;
        if !assembly.superblock.clean {
            return Err(Error::refused(ErrorKind::CannotGrow, "some of the log has not gone home"));
        }
        Ok(assembly)
    }

    /// Whether the caller has brought a policy.
    pub(crate) fn has_policy(&self) -> bool {
        self.policy.is_some()
    }

    /// The caller's policy, or else the one that `config` names.
    pub(crate) fn take_policy(
        &mut self,
        config: &ArrayConfig,
        info: &ArrayInfo,
        future: Option<&[FutureAccess]>,
    ) -> Result<Box<dyn Policy>> {
        if self.read_only {
            let always_on = spindown_policies::build("always-on", info, &Default::default(), None);
            return Ok(always_on.expect("always-on runs on any array"));
        }
        self.policy.take().map_or_else(|| build_policy(config, info, future), |make| Ok(make(info)))
    }

    /// Builds the core. `started` is the time since 1970.
    pub(crate) fn into_engine(
        mut self,
        config: &ArrayConfig,
        (assembly, info): (Assembly, ArrayInfo),
        future: Option<&[FutureAccess]>,
        started: Duration,
        polled: DiskSet,
        deadline: Duration,
    ) -> Result<Engine> {
        let policy = self.take_policy(config, &info, future)?;
        let settings = Settings {
            log: config.log,
            checksum_cache_bytes: config.checksum_cache_bytes,
            stream_bytes: self.stream_bytes.unwrap_or(MOST_STREAM_BYTES),
            full: self.full,
            discard_log: self.discard_log || self.read_only || self.accepted.is_some(),
            read_only: self.read_only,
            alone: self.alone,
            started,
            utc_offset_s: self.utc_offset_s,
            polled,
            deadline,
            opened: self.opened,
            trusts_data: config.scrub.trust_data,
        };
        Ok(Engine::new(assembly, info, policy, settings))
    }
}

/// The policy that `config` names.
pub(crate) fn build_policy(
    config: &ArrayConfig,
    info: &ArrayInfo,
    future: Option<&[FutureAccess]>,
) -> Result<Box<dyn Policy>> {
    let params = config.policy_params.get(&config.policy).cloned().unwrap_or_default();
    spindown_policies::build(&config.policy, info, &params, future)
        .map_err(|error| Error::Policy { message: config.policy_error(&error).to_string(), source: error })
}

/// Refuses a policy that would put real data at risk.
pub(crate) fn check_for_real(config: &ArrayConfig, policy: &dyn Policy) -> Result<()> {
    if policy.setup().log != LogPlace::Unprotected {
        return Ok(());
    }
    let need = "a simulated array, since it keeps one copy of new writes".to_owned();
    let source = PolicyError::Unsuited { policy: policy.name().to_owned(), need };
    Err(Error::Policy { message: config.policy_error(&source).to_string(), source })
}

impl fmt::Debug for OpenOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { full, discard_log, read_only, devices, .. } = self;
        f.debug_struct("OpenOptions")
            .field("full", full)
            .field("discard_log", discard_log)
            .field("read_only", read_only)
            .field("devices", devices)
            .finish_non_exhaustive()
    }
}

/// Choices for the devices that are to be formatted.
#[derive(Clone, Debug, Default)]
pub struct CreateOptions {
    pub(crate) overwrite: bool,
    pub(crate) devices: OwnDevices,
}

impl CreateOptions {
    /// The choices that destroy nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Formats even devices that hold data, and so destroys it.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// As [`OpenOptions::device`].
    pub fn device(mut self, name: impl Into<String>, device: Arc<dyn Device>) -> Self {
        self.devices.0.insert(name.into(), device);
        self
    }
}

/// Choices for growing an array, which apply to its new devices.
pub type GrowOptions = CreateOptions;

/// Choices for replacing a member.
#[derive(Clone, Default)]
pub struct ReplaceOptions {
    pub(crate) overwrite: bool,
    pub(crate) device: Option<Arc<dyn Device>>,
}

impl ReplaceOptions {
    /// The choices that destroy nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the new device even if it holds data, and so destroys that.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Takes a device of your own. The new path is then only its name.
    pub fn device(self, device: Arc<dyn Device>) -> Self {
        Self { device: Some(device), ..self }
    }
}

impl fmt::Debug for ReplaceOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplaceOptions").field("overwrite", &self.overwrite).finish_non_exhaustive()
    }
}
