//! The power and timing model of a drive.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Mul, Sub};
use std::time::Duration;

/// Power.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Watts(pub f64);

/// Energy.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Joules(pub f64);

impl Mul<Duration> for Watts {
    type Output = Joules;

    fn mul(self, time: Duration) -> Joules {
        Joules(self.0 * time.as_secs_f64())
    }
}

impl Add for Joules {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl AddAssign for Joules {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl Sub for Joules {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Sum for Joules {
    fn sum<I: Iterator<Item = Self>>(items: I) -> Self {
        items.fold(Self(0.0), Add::add)
    }
}

/// A position in [`DiskModel::modes`]. A greater one is deeper.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ModeId(pub usize);

/// A low-power mode. Its costs count from full-speed idle; stepping deeper costs the difference.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Mode {
    /// Such as `idle_b` or `standby`.
    pub name: String,
    /// The power drawn while resting in it.
    pub watts: Watts,
    /// The time to enter it.
    pub enter: Duration,
    /// The energy to enter it.
    pub enter_joules: Joules,
    /// The time to leave it.
    pub wake: Duration,
    /// The energy to leave it.
    pub wake_joules: Joules,
}

impl Mode {
    /// Whether the spindle stops, so that leaving the mode is a spin-up.
    pub fn stops_spindle(&self) -> bool {
        self.name.starts_with("standby")
    }

    /// Whether leaving the mode counts against the budget of head unloads.
    pub fn unloads_heads(&self) -> bool {
        self.name != "idle_a"
    }
}

/// How a drive reaches its data.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Mechanics {
    /// Platters and heads.
    Rotating {
        /// Revolutions a minute.
        rpm: f64,
        /// The mean time of a seek between two random places.
        seek: Duration,
    },
    /// No moving part.
    Solid {
        /// The time before a transfer starts.
        access: Duration,
    },
}

impl Default for Mechanics {
    fn default() -> Self {
        Self::Solid { access: Duration::ZERO }
    }
}

/// The figures from which a drive's time and energy are modelled.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct DiskModel {
    /// The model's name.
    pub name: String,
    /// The power while serving a request.
    pub active_watts: Watts,
    /// The power at full speed with nothing to do.
    pub idle_watts: Watts,
    /// How it reaches its data.
    pub mechanics: Mechanics,
    /// The sustained transfer rate.
    pub bytes_per_s: f64,
    /// Its low-power modes, shallowest first.
    pub modes: Vec<Mode>,
}

impl DiskModel {
    /// The mode called `name`.
    pub fn mode_named(&self, name: &str) -> Option<ModeId> {
        self.modes.iter().position(|mode| mode.name == name).map(ModeId)
    }

    /// The mode that draws the least.
    pub fn deepest(&self) -> Option<ModeId> {
        self.modes.len().checked_sub(1).map(ModeId)
    }

    /// The mean time of a small request at a random place.
    pub fn access_time(&self) -> Duration {
        match self.mechanics {
            Mechanics::Rotating { rpm, seek } => seek + Duration::from_secs_f64(30.0 / rpm),
            Mechanics::Solid { access } => access,
        }
    }
}
