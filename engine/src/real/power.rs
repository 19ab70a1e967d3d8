//! Putting a real member to sleep and waking it. The commands block, so each drive has a thread for them.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use spindown_hwpower::{
    Drive, DriveError, DriveErrorKind, DriveOptions, Method, PowerState, other_power_managers,
};
use spindown_policies::{DiskModel, Mode};

use super::device::{Device, call};
use super::hub::Hub;
use super::member::is_block_device;
use crate::config::{PowerConfig, PowerMethod};
use crate::core::{Action, Fault, Op};
use crate::{Error, Result, Smart};

const CHECKUP_INTERVAL: Duration = Duration::from_secs(15 * 60);
/// How long a drive retries a bad sector that the others can repair.
const RETRY_LIMIT: Duration = Duration::from_secs(7);
/// How long Linux waits for a drive that has no such limit.
const LONGEST_RETRY: Duration = Duration::from_secs(180);
/// The deadline beside such a drive. Linux gives up first.
pub(super) const PATIENT_DEADLINE: Duration = Duration::from_secs(200);

/// What stands behind a member's power states.
pub(super) enum Control {
    /// Nothing: the states are only tracked.
    Tracked,
    /// The model's delays.
    Emulated,
    /// It has no states.
    Solid,
    Drive(Box<Drive>),
    /// The caller's own device.
    Own(Arc<dyn Device>),
}

fn state_of(mode: &Mode) -> Option<PowerState> {
    PowerState::from_name(&mode.name)
}

pub(super) fn drive_options(config: PowerConfig) -> DriveOptions {
    let mut options = DriveOptions::default();
    (options.whole_disk, options.poll) = (config.whole_disk, config.poll);
    options.method = match config.method {
        PowerMethod::Ata => Method::Ata,
        PowerMethod::Ata12 => Method::Ata12,
        PowerMethod::Scsi => Method::Scsi,
        _ => Method::Auto,
    };
    options
}

impl Control {
    /// Finds out how `path` is controlled, and starts it if it has been stopped.
    pub fn open(path: &Path, name: &str, config: PowerConfig, notes: &mut Vec<String>) -> Result<Self> {
        match config.method {
            PowerMethod::Emulate => return Ok(Self::Emulated),
            PowerMethod::Ata | PowerMethod::Ata12 | PowerMethod::Scsi if path.exists() => {}
            PowerMethod::Auto if is_block_device(path) => {}
            _ => return Ok(Self::Tracked),
        }
        let mut options = drive_options(config);
        let is_detected = options.method == Method::Auto;
        // Whoever names a method knows better than a drive that claims not to rotate.
        options.rotating = (!is_detected).then_some(true);
        let refused = |error: DriveError| Error::device(name, "manage its power", io::Error::other(error));
        match Drive::open(path, &options) {
            Ok(drive) if !drive.probe().rotating => Ok(Self::Solid),
            Ok(mut drive) => {
                // If it will not start, reading its superblock fails next, and says so.
                notes.extend(drive.wake().err().map(|error| error.to_string()));
                let probe = drive.probe();
                notes.extend(probe.notes.iter().chain(&probe.warnings).map(|note| format!("{name}: {note}")));
                for warning in other_power_managers() {
                    if !notes.contains(&warning) {
                        notes.push(warning);
                    }
                }
                Ok(Self::Drive(drive.into()))
            }
            Err(error) => match error.kind {
                DriveErrorKind::InUse { .. } if !config.whole_disk => Err(Error::Locked(name.to_owned())),
                DriveErrorKind::SolidState if is_detected => Ok(Self::Solid),
                DriveErrorKind::Unsupported { .. } if is_detected => {
                    notes.push(format!("{name} takes no power commands, so its sleep is only modelled"));
                    Ok(Self::Tracked)
                }
                _ => Err(refused(error)),
            },
        }
    }

    /// Starts the drive at `path`, if it is one and has been stopped. If it will not start, reading it fails next.
    pub fn start(path: &Path, name: &str, config: PowerConfig) {
        drop(Self::open(path, name, config, &mut Vec::new()));
    }

    /// Leaves `model` with the modes that the device has, and the times that it reports.
    pub fn adjust(&self, model: &mut DiskModel, detect: bool) {
        match self {
            Self::Solid => model.modes.clear(),
            Self::Drive(drive) => model.modes.retain_mut(|mode| {
                let reported =
                    drive.probe().modes.iter().find(|reported| Some(reported.state) == state_of(mode));
                mode.wake =
                    reported.and_then(|reported| reported.recovery).filter(|_| detect).unwrap_or(mode.wake);
                reported.is_some() || !detect && state_of(mode).is_some()
            }),
            Self::Tracked | Self::Emulated | Self::Own(_) => {}
        }
    }

    /// Keeps one bad sector from costing the array a whole drive. One that `is_covered` by others is told to give up
    /// soon. Any other must be waited for, and then this gives `true`.
    pub fn bound_retries(&mut self, name: &str, is_covered: bool, notes: &mut Vec<String>) -> bool {
        let Self::Drive(drive) = self else { return false };
        if !drive.probe().retries_long || is_covered && drive.limit_retries(RETRY_LIMIT).unwrap_or(false) {
            return false;
        }
        if let Err(error) = drive.extend_timeout(LONGEST_RETRY) {
            notes.push(format!("{name} may retry a bad sector until Linux resets it: {}", error.kind));
        }
        true
    }

    /// Whether its commands take time, and so need a thread.
    pub fn blocks(&self) -> bool {
        matches!(self, Self::Emulated | Self::Drive(_) | Self::Own(_))
    }

    /// Serves the power commands in `ops` until they end. Between them it asks an awake drive how it is.
    pub fn serve(mut self, hub: &Hub, bay: usize, ops: &Receiver<Op>, modes: &[Mode]) {
        let (mut is_awake, mut next_checkup) = (true, Instant::now());
        loop {
            let received = match &mut self {
                Self::Drive(drive) if is_awake => {
                    if next_checkup <= Instant::now() && ops.is_empty() {
                        next_checkup = Instant::now() + CHECKUP_INTERVAL;
                        check_up(hub, bay, drive);
                    }
                    ops.recv_deadline(next_checkup)
                }
                _ => ops.recv().map_err(RecvTimeoutError::from),
            };
            let mut op = match received {
                Ok(op) => op,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            let result = match &mut self {
                Self::Drive(drive) => command(drive, &mut op.action, modes)
                    .map_err(|error| Fault::Medium(io::Error::other(error))),
                Self::Own(device) => match op.action {
                    Action::Enter { to, .. } => call(|| device.sleep(&modes[to.0])).map_err(Fault::Medium),
                    _ => call(|| device.wake()).map_err(Fault::Medium),
                },
                _ => {
                    std::thread::sleep(op.action.delay(modes));
                    Ok(())
                }
            };
            is_awake = result.is_ok()
                && matches!(op.action, Action::Wake { .. } | Action::Poll { spinning: true, .. });
            hub.finish(&mut vec![(op, result)]);
        }
    }
}

fn check_up(hub: &Hub, bay: usize, drive: &mut Drive) {
    if let Ok(Some(health)) = drive.health() {
        let smart =
            Smart { failing: health.failing, celsius: health.celsius, bad_sectors: health.bad_sectors };
        hub.step(|core| core.note_smart(bay, smart));
    }
}

fn command(drive: &mut Drive, action: &mut Action, modes: &[Mode]) -> Result<(), DriveError> {
    match action {
        Action::Enter { to, .. } => {
            drive.enter(state_of(&modes[to.0]).unwrap_or(PowerState::Standby)).map(drop)
        }
        Action::Poll { mode, spinning } => {
            *spinning = drive.has_left(state_of(&modes[mode.0]).unwrap_or(PowerState::Standby))?;
            Ok(())
        }
        _ => drive.wake(),
    }
}
