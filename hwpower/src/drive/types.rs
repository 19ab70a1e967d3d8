//! What callers say about a drive, and what they learn of it.

use std::fmt;
use std::time::Duration;

/// How deeply a drive rests.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum PowerState {
    /// Spinning and ready.
    Active,
    /// Spinning, with some electronics off.
    IdleA,
    /// Spinning, with the heads unloaded.
    IdleB,
    /// Spinning slowly, with the heads unloaded.
    IdleC,
    /// Spun down (standby_z or standby_y). A read usually wakes it.
    Standby,
    /// Spun down, and failing all I/O until [`Drive::wake`](super::Drive::wake) is called.
    Stopped,
    /// The drive, or the bridge before it, does not say.
    Unknown,
}

impl PowerState {
    const ALL: [Self; 7] =
        [Self::Active, Self::IdleA, Self::IdleB, Self::IdleC, Self::Standby, Self::Stopped, Self::Unknown];

    /// `active`, `idle_a`, `idle_b`, `idle_c`, `standby`, `stopped` or `unknown`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::IdleA => "idle_a",
            Self::IdleB => "idle_b",
            Self::IdleC => "idle_c",
            Self::Standby => "standby",
            Self::Stopped => "stopped",
            Self::Unknown => "unknown",
        }
    }

    /// The inverse of [`name`](Self::name), in any letter case and with `-` for `_`. Also takes `standby_z`.
    pub fn from_name(name: &str) -> Option<Self> {
        match name.trim().to_ascii_lowercase().replace('-', "_").as_str() {
            "standby_z" => Some(Self::Standby),
            name => Self::ALL.into_iter().find(|state| state.name() == name),
        }
    }

    /// Whether the platters are known to stand still.
    pub fn is_spun_down(self) -> bool {
        matches!(self, Self::Standby | Self::Stopped)
    }

    /// Whether this is known to be a lighter rest than `other`. Standby and stopped are equally deep.
    pub fn is_shallower_than(self, other: Self) -> bool {
        self.depth().zip(other.depth()).is_some_and(|(own, other)| own < other)
    }

    fn depth(self) -> Option<u8> {
        match self {
            Self::Active => Some(0),
            Self::IdleA => Some(1),
            Self::IdleB => Some(2),
            Self::IdleC => Some(3),
            Self::Standby | Self::Stopped => Some(4),
            Self::Unknown => None,
        }
    }

    /// Whether the heads are known to be off the platters.
    pub(super) fn is_parked(self) -> bool {
        self.is_spun_down() || matches!(self, Self::IdleB | Self::IdleC)
    }
}

impl fmt::Display for PowerState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// The command set that a drive is managed with.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Whichever of the others the drive answers to.
    #[default]
    Auto,
    /// ATA commands in the 16-byte pass-through. Needs `CAP_SYS_RAWIO`.
    Ata,
    /// ATA commands in the 12-byte pass-through, for bridges that refuse the other. Needs `CAP_SYS_RAWIO`.
    Ata12,
    /// SCSI power conditions, falling back to stop and start.
    Scsi,
}

impl Method {
    /// `auto`, `ata`, `ata12` or `scsi`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Ata => "ata",
            Self::Ata12 => "ata12",
            Self::Scsi => "scsi",
        }
    }

    /// The inverse of [`name`](Self::name), in any letter case.
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Auto, Self::Ata, Self::Ata12, Self::Scsi]
            .into_iter()
            .find(|method| method.name().eq_ignore_ascii_case(name.trim()))
    }
}

impl fmt::Display for Method {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// A state that a drive can be sent to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ModeInfo {
    /// What to pass to [`Drive::enter`](super::Drive::enter).
    pub state: PowerState,
    /// How long the drive says that it takes to become active again.
    pub recovery: Option<Duration>,
}

/// What a drive says of itself, after the overrides in [`DriveOptions`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Probe {
    /// The command set in use; never [`Method::Auto`].
    pub method: Method,
    /// The maker's name for the drive, in printable ASCII.
    pub model: String,
    /// The serial number, or nothing if the drive gives none.
    pub serial: String,
    /// False only if the drive says that it is solid state.
    pub rotating: bool,
    /// Whether its write cache is on, if it says.
    pub write_cache: Option<bool>,
    /// Whether it is of the kind that may retry one bad sector for minutes, as ATA disks for desktops do, unless
    /// [told otherwise](super::Drive::limit_retries).
    pub retries_long: bool,
    /// The low-power states, shallowest first. A solid-state drive has none.
    pub modes: Vec<ModeInfo>,
    /// False if learning all the modes might have woken the drive. The next wake fills them in.
    pub complete: bool,
    /// Sentences for the user about what limits this drive, and what would lift the limit.
    pub notes: Vec<String>,
    /// Sentences about what else changes this drive's power, such as its own timers, and how to turn that off.
    /// A drive that is at rest may not show its timers before the next wake.
    /// [`other_power_managers`](super::other_power_managers) has those that concern every disk.
    pub warnings: Vec<String>,
}

/// How to manage a drive. Start from [`Default`] and set fields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DriveOptions {
    /// The command set. The default detects it.
    pub method: Method,
    /// Manage the whole disk though the path is a partition, or the disk is mounted or part of another device.
    pub whole_disk: bool,
    /// Overrides [`Probe::rotating`]. Linux's scsi_debug, for one, stops and starts but claims to be solid state.
    pub rotating: Option<bool>,
    /// Overrides [`Probe::modes`] and their recovery times.
    pub modes: Option<Vec<ModeInfo>>,
    /// Whether the drive may be asked for its state; true by default. Turn it off behind a USB bridge that wakes
    /// its disk for the question. The state is then always unknown.
    pub poll: bool,
    /// Whether a SCSI drive without standby may be stopped instead; true by default. Turn it off if anything
    /// else reads the disk, because a stopped disk fails I/O.
    pub allow_stop: bool,
    /// The longest that a wake, a flush or a spin-down may take; two minutes by default.
    pub timeout: Duration,
}

impl Default for DriveOptions {
    fn default() -> Self {
        Self {
            method: Method::Auto,
            whole_disk: false,
            rotating: None,
            modes: None,
            poll: true,
            allow_stop: true,
            timeout: Duration::from_secs(120),
        }
    }
}
