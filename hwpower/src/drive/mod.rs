//! One drive's power, whichever command set it speaks.

mod ata;
mod detect;
mod device;
mod error;
mod health;
mod link;
mod managers;
mod scsi;
mod sense;
mod sg_io;
#[cfg(test)]
mod tests;
mod transport;
mod types;

use std::fmt;
use std::path::Path;
use std::time::Duration;

pub use error::{DriveError, DriveErrorKind};
pub use health::DriveHealth;
use link::{Failure, Link, Outcome};
pub use managers::other_power_managers;
use sense::Sense;
use transport::{Reply, Transport};
pub use types::{DriveOptions, Method, ModeInfo, PowerState, Probe};

/// How often a waking drive is tried. It bounds the latency that polling adds to a wake.
const WAKE_POLL: Duration = Duration::from_millis(100);

/// How many outright errors a wake rides out. Drives and bridges return odd ones while they spin up.
const WAKE_ERRORS: u32 = 4;
const WAKE_ERROR_PAUSE: Duration = Duration::from_secs(1);

enum Protocol {
    Ata(ata::Ata),
    Scsi(scsi::Scsi),
}

/// A SATA, SAS or USB disk whose power can be read and commanded.
///
/// Every call blocks until the drive has answered, which for a wake is the whole spin-up, so keep a drive off
/// the threads that do I/O. Nothing here writes to the disk's sectors.
pub struct Drive {
    name: String,
    options: DriveOptions,
    link: Link,
    protocol: Protocol,
    probe: Probe,
}

impl Drive {
    /// Opens a block device read-only and probes it, without waking it where that can be done.
    ///
    /// # Errors
    /// If it is a partition or in use, is no ATA or SCSI disk, or needs a capability that the process lacks.
    /// A SATA or SAS SSD opens, with [`Probe::rotating`] false; other flash is [`DriveErrorKind::SolidState`].
    pub fn open(path: &Path, options: &DriveOptions) -> Result<Self, DriveError> {
        let name = path.display().to_string();
        let device = device::open(path, options.whole_disk).map_err(|kind| kind.on(&name))?;
        Self::with_transport(Box::new(device), &name, options)
    }

    /// Opens the whole drive behind `path` if it has a write cache that Linux does not flush, and tries one. A disk whose
    /// flushes Linux passes on is sent no command.
    ///
    /// # Errors
    /// If Linux drops its flushes, and the drive cannot be asked about its cache, or cannot be flushed directly.
    pub fn open_if_unflushed(path: &Path, options: &DriveOptions) -> Result<Option<Self>, DriveError> {
        if !device::disk_at(path).is_some_and(|disk| device::is_write_through(&disk)) {
            return Ok(None);
        }
        let mut drive = Self::open(path, &DriveOptions { whole_disk: true, ..options.clone() })?;
        if drive.misses_flushes() { drive.flush_directly().map(|()| Some(drive)) } else { Ok(None) }
    }

    /// Probes the drive behind `transport`, which errors will call `name`.
    ///
    /// # Errors
    /// If it is no disk, or does not answer to the method in `options`.
    fn with_transport(
        transport: Box<dyn Transport>,
        name: &str,
        options: &DriveOptions,
    ) -> Result<Self, DriveError> {
        let mut link = Link { transport, timeout: options.timeout };
        let (protocol, probe) = detect::detect(&mut link, options).map_err(|f| f.into_kind().on(name))?;
        let probe = completed(probe, options, &link);
        Ok(Self { name: name.to_owned(), options: options.clone(), link, protocol, probe })
    }

    /// Whether the kernel's runtime power management has suspended the disk at `path`. It is then in standby, and
    /// opening it would spin it up.
    pub fn is_suspended(path: &Path) -> bool {
        device::disk_at(path).is_some_and(|disk| device::is_suspended(&disk))
    }

    /// What errors call this drive.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What the drive is and can do. Sends no command.
    pub fn probe(&self) -> &Probe {
        &self.probe
    }

    /// Asks the drive for its state, with a command that does not wake it. A drive in the middle of a change is
    /// [`PowerState::Unknown`].
    ///
    /// # Errors
    /// If the drive fails the question.
    pub fn state(&mut self) -> Result<PowerState, DriveError> {
        self.query().map_err(|failure| self.error(failure))
    }

    /// Asks the drive whether something has roused it from `state`, to which it was sent. One that does not say, or
    /// that has gone deeper by itself, has not left.
    ///
    /// # Errors
    /// If the drive fails the question.
    pub fn has_left(&mut self, state: PowerState) -> Result<bool, DriveError> {
        // A drive without the finer modes calls itself active in any state short of standby.
        let has_finer_modes =
            self.probe.modes.iter().any(|mode| matches!(mode.state, PowerState::IdleB | PowerState::IdleC));
        Ok(self.state()?.is_shallower_than(state) && (state.is_spun_down() || has_finer_modes))
    }

    /// Sends the drive to `state`, flushing it first if its heads are about to leave the platters.
    /// [`PowerState::Active`] is a [`wake`](Self::wake).
    ///
    /// Returns the state that it went to. That is [`PowerState::Stopped`] if standby was asked of a SCSI drive
    /// that has none, or of one that is stopped already.
    ///
    /// # Errors
    /// If the drive is solid state, lacks the state, or fails the flush or the command.
    pub fn enter(&mut self, state: PowerState) -> Result<PowerState, DriveError> {
        if state == PowerState::Active {
            return self.wake().map(|()| state);
        }
        self.rest(state).map_err(|failure| self.error(failure))
    }

    /// Spins the drive up from any state, and returns once it can serve I/O. A solid-state drive is sent a power
    /// command only if someone has stopped it.
    ///
    /// # Errors
    /// If the drive is not ready within [`DriveOptions::timeout`], or keeps failing.
    pub fn wake(&mut self) -> Result<(), DriveError> {
        if !self.probe.rotating && self.state()? != PowerState::Stopped {
            return Ok(());
        }
        self.spin_up().map_err(|failure| self.error(failure))?;
        if !self.probe.complete || matches!(&self.protocol, Protocol::Scsi(scsi) if scsi.has_unread_timers())
        {
            let probe = match &mut self.protocol {
                Protocol::Ata(ata) => ata.probe(&mut self.link, true),
                Protocol::Scsi(scsi) => Ok(scsi.probe(&mut self.link, true)),
            };
            // The wake stands even if this failed, and the next one tries again.
            if let Ok(probe) = probe {
                self.probe = completed(probe, &self.options, &self.link);
            }
        }
        Ok(())
    }

    /// Asks the drive how it is. That may need its platters, so a drive that has parked its heads is not asked,
    /// and gives `None`. One that does not tell its state is asked, so call this only while it is known to be awake.
    ///
    /// # Errors
    /// If the drive fails the question, other than by not knowing it.
    pub fn health(&mut self) -> Result<Option<DriveHealth>, DriveError> {
        if self.state()?.is_parked() {
            return Ok(None);
        }
        let outcome = match &self.protocol {
            Protocol::Ata(ata) => ata.health(&mut self.link),
            Protocol::Scsi(_) => health::ask_scsi(&mut self.link),
        };
        outcome.map(Some).map_err(|failure| self.error(failure))
    }

    /// Has the drive write out its cache. This may wake a drive in standby; a stopped one has nothing to write.
    ///
    /// # Errors
    /// If the drive fails the flush, in which case written data may not be on the media.
    pub fn flush(&mut self) -> Result<(), DriveError> {
        self.flush_cache().map_err(|failure| self.error(failure))
    }

    /// Whether the host drops flushes although the drive has a write cache, or may have one that a bridge hides.
    /// Writes are then durable only after [`flush_directly`](Self::flush_directly). Sends no command.
    fn misses_flushes(&self) -> bool {
        self.link.transport.drops_flushes() && self.probe.write_cache.unwrap_or(self.link.transport.is_usb())
    }

    /// As [`flush`](Self::flush), but succeeds only if a command for it has been taken.
    ///
    /// # Errors
    /// If the drive fails the flush, or neither it nor its bridge knows one.
    pub fn flush_directly(&mut self) -> Result<(), DriveError> {
        self.flush_with(scsi::synchronize_cache).map_err(|failure| self.error(failure))
    }

    /// Has the drive give up on a bad sector after `limit`, until its next power cycle, and says whether it can. That
    /// suits a drive whose data others hold too. This may wake it.
    ///
    /// # Errors
    /// If the drive fails the command, other than by not knowing it.
    pub fn limit_retries(&mut self, limit: Duration) -> Result<bool, DriveError> {
        let Protocol::Ata(ata) = &self.protocol else { return Ok(false) };
        // Zero would mean no limit.
        let tenths = u16::try_from(limit.as_millis() / 100).unwrap_or(u16::MAX).max(1);
        ata.limit_retries(&mut self.link, tenths).map_err(|failure| self.error(failure))
    }

    /// Has the host wait at least `timeout` for a transfer. By default Linux resets a drive after 30 s.
    ///
    /// # Errors
    /// If the host waits less, and the process may not change that.
    pub fn extend_timeout(&mut self, timeout: Duration) -> Result<(), DriveError> {
        self.link.transport.extend_timeout(timeout).map_err(|error| {
            DriveErrorKind::Failed { command: "raising device/timeout in /sys", reason: error.to_string() }
                .on(&self.name)
        })
    }

    /// Turns a SCSI drive's own timers back on, as dropping does, but reports a failure. The drive stays in the
    /// state that it is in, so a stopped one fails I/O until something wakes it.
    ///
    /// # Errors
    /// If the drive fails the command.
    pub fn close(mut self) -> Result<(), DriveError> {
        self.give_control_back()
    }

    fn error(&self, failure: Failure) -> DriveError {
        failure.into_kind().on(&self.name)
    }

    fn query(&mut self) -> Outcome<PowerState> {
        if !self.options.poll {
            return Ok(PowerState::Unknown);
        } else if self.link.transport.is_suspended() {
            return Ok(PowerState::Standby);
        }
        reported_state(match &self.protocol {
            Protocol::Ata(ata) => ata.state(&mut self.link),
            Protocol::Scsi(scsi) => scsi.state(&mut self.link),
        })
    }

    fn flush_cache(&mut self) -> Outcome {
        match self.flush_with(scsi::flush) {
            Err(Failure::Sense(_, sense)) if sense.needs_start() => Ok(()),
            outcome => outcome,
        }
    }

    fn flush_with(&mut self, scsi_flush: fn(&mut Link) -> Outcome) -> Outcome {
        let Protocol::Ata(ata) = &self.protocol else { return scsi_flush(&mut self.link) };
        match ata.flush(&mut self.link) {
            // Some bridges pass on only the ATA commands that they know.
            Err(failure) if failure.sense().is_some_and(|s| s.is_rejection() && s.registers.is_none()) => {
                scsi_flush(&mut self.link)
            }
            outcome => outcome,
        }
    }

    fn rest(&mut self, state: PowerState) -> Outcome<PowerState> {
        if !self.probe.rotating {
            return Err(DriveErrorKind::SolidState.into());
        }
        let listed = self.probe.modes.iter().any(|mode| mode.state == state);
        if state == PowerState::Unknown || (self.probe.complete && !listed) {
            return Err(DriveErrorKind::UnsupportedState(state).into());
        }
        if state.is_spun_down() && self.link.transport.is_suspended() {
            return Ok(PowerState::Standby);
        }
        // Parking has emptied the cache, and a flush could undo the parking.
        let before = self.query().unwrap_or(PowerState::Unknown);
        if before == PowerState::Stopped {
            if state.is_spun_down() {
                return Ok(before);
            }
            self.spin_up()?;
        } else if state.is_parked() && !before.is_parked() {
            self.flush_cache()?;
        }
        let outcome = match &mut self.protocol {
            Protocol::Ata(ata) => ata.enter(&mut self.link, state),
            Protocol::Scsi(scsi) => scsi.enter(&mut self.link, state),
        };
        outcome.map_err(|f| if f.is_rejection() { DriveErrorKind::UnsupportedState(state).into() } else { f })
    }

    fn spin_up(&mut self) -> Outcome {
        let start = self.link.transport.now();
        let mut errors = 0;
        let mut last = None;
        loop {
            let (reason, pause) = match self.try_to_spin_up(last.take()) {
                Ok(()) => return Ok(()),
                Err(Failure::Sense(_, sense)) if sense.needs_start() || sense.is_in_transit() => {
                    last = Some(sense);
                    (sense.to_string(), WAKE_POLL)
                }
                Err(failure @ (Failure::Sense(..) | Failure::Other(DriveErrorKind::Failed { .. })))
                    if errors < WAKE_ERRORS =>
                {
                    errors += 1;
                    (failure.into_kind().to_string(), WAKE_ERROR_PAUSE)
                }
                Err(failure) => return Err(failure),
            };
            let waited = self.link.since(start);
            if waited >= self.options.timeout {
                let reason = format!("{reason}; check that the supply and the controller let it spin up");
                return Err(DriveErrorKind::TimedOut { waited, reason }.into());
            }
            self.link.transport.pause(pause);
        }
    }

    /// One attempt at a wake, after one that ended with the sense data `last`.
    fn try_to_spin_up(&mut self, last: Option<Sense>) -> Outcome {
        let link = &mut self.link;
        if last.is_some_and(Sense::needs_start) {
            scsi::start(link)?;
        }
        let dice = fastrand::u64(..);
        let outcome = match &self.protocol {
            Protocol::Ata(ata) => match ata.touch_media(link, dice) {
                Err(failure) if failure.is_rejection() => scsi::touch_media(link, dice),
                outcome => outcome,
            },
            Protocol::Scsi(scsi) => scsi.spin_up(link, dice),
        };
        match outcome {
            // Only a spinning drive can find that a sector is bad.
            Err(Failure::Sense(_, sense)) if sense.key == sense::MEDIUM_ERROR => {}
            outcome => outcome?,
        }
        let state = self.query()?;
        if state.is_parked() {
            let reason = format!("the drive still reports {state} (if it spins, turn polling off for it)");
            return Err(DriveErrorKind::Failed { command: "the wake", reason }.into());
        }
        Ok(())
    }

    fn give_control_back(&mut self) -> Result<(), DriveError> {
        let Protocol::Scsi(scsi) = &mut self.protocol else { return Ok(()) };
        scsi.give_control_back(&mut self.link).map_err(|failure| self.error(failure))
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        if let Err(error) = self.give_control_back() {
            tracing::warn!("{error}; the drive's own power timers may stay off");
        }
    }
}

impl fmt::Debug for Drive {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Drive")
            .field("name", &self.name)
            .field("probe", &self.probe)
            .finish_non_exhaustive()
    }
}

/// A warning about the drive's own timers that are running, each with its state and its tenths of a second.
fn timers_warning(timers: &[(&str, u32)], remedy: &str) -> Option<String> {
    let each = Vec::from_iter(
        timers.iter().map(|(state, tenths)| format!("{state} after {} s", f64::from(*tenths) / 10.0)),
    );
    (!each.is_empty()).then(|| {
        format!(
            "the drive's own timers send it to {}, outside any limit on wear; {remedy}",
            each.join(" and ")
        )
    })
}

/// A drive that fails a query because of its power state has answered it.
fn reported_state(outcome: Outcome<PowerState>) -> Outcome<PowerState> {
    outcome.or_else(|failure| failure.sense().and_then(Sense::power_state).ok_or(failure))
}

/// Adds what the user and the host say to what the drive says.
fn completed(mut probe: Probe, options: &DriveOptions, link: &Link) -> Probe {
    probe.warnings.extend(link.transport.warnings());
    probe.rotating = options.rotating.unwrap_or(probe.rotating);
    if let Some(modes) = &options.modes {
        probe.modes.clone_from(modes);
        probe.complete = true;
    }
    if !probe.rotating {
        probe.modes.clear();
        probe.warnings.clear();
    }
    probe
}
