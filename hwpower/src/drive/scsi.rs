//! SCSI power conditions, and stop and start for drives without them.

use std::time::Duration;

use super::link::{Failure, Link, Outcome, printable};
use super::sense::{self, Sense};
use super::{DriveErrorKind, Method, ModeInfo, PowerState, Probe, timers_warning};

const SERIAL_PAGE: u8 = 0x80;
pub(super) const ATA_INFORMATION_PAGE: u8 = 0x89;
const POWER_CONDITION_PAGE: u8 = 0x8a;
const CHARACTERISTICS_PAGE: u8 = 0xb1;

/// Byte 4 of START STOP UNIT.
const STOP: u8 = 0x00;
const START: u8 = 0x01;
const ACTIVE: u8 = 0x10;
const IDLE: u8 = 0x20;
const STANDBY: u8 = 0x30;
const GIVE_CONTROL_BACK: u8 = 0x70;

fn start_stop(link: &mut Link, condition: u8, modifier: u8) -> Outcome {
    link.run("START STOP UNIT", &[0x1b, 0, 0, modifier, condition, 0], 0).map(drop)
}

pub(super) fn start(link: &mut Link) -> Outcome {
    start_stop(link, START, 0)
}

fn test_unit_ready(link: &mut Link) -> Outcome {
    link.run("TEST UNIT READY", &[0; 6], 0).map(drop)
}

/// A page of vital product data, header included; empty if the device sent another.
pub(super) fn vital_page(link: &mut Link, page: u8) -> Outcome<Vec<u8>> {
    // Old devices read only the low byte of the length.
    let length: u16 = if page == ATA_INFORMATION_PAGE { 572 } else { 252 };
    let [high, low] = length.to_be_bytes();
    let mut data = link.run("INQUIRY", &[0x12, 1, page, high, low, 0], length.into())?.data;
    data.truncate(match data[..] {
        [_, code, high, low, ..] if code == page => 4 + usize::from(u16::from_be_bytes([high, low])),
        _ => 0,
    });
    Ok(data)
}

/// The pages that the device offers. Asking for others upsets some.
fn offered_pages(link: &mut Link) -> Vec<u8> {
    vital_page(link, 0).unwrap_or_default().into_iter().skip(4).collect()
}

/// The timers in the Power Condition mode page that unload the heads or stop the spindle.
fn running_timers(link: &mut Link) -> Vec<(&'static str, u32)> {
    let answer = link.run("MODE SENSE", &[0x5a, 0x08, 0x1a, 0, 0, 0, 0, 0, 64, 0], 64);
    let data = answer.map(|answer| answer.data).unwrap_or_default();
    // Not every drive leaves its block descriptors out when it is asked to.
    let start = data.get(7).map_or(0, |descriptors| 8 + usize::from(*descriptors));
    let page = data
        .get(start..)
        .filter(|page| page.first().is_some_and(|code| code & 0x3f == 0x1a))
        .unwrap_or_default();
    let timer = |(state, byte, bit, at): (_, usize, u8, usize)| {
        let tenths = u32::from_be_bytes(*page.get(at..)?.first_chunk()?);
        (page[byte] >> bit & 1 == 1).then_some((state, tenths))
    };
    [("idle_b", 3, 2, 12), ("idle_c", 3, 3, 16), ("standby_y", 2, 0, 20), ("standby_z", 3, 0, 8)]
        .into_iter()
        .filter_map(timer)
        .collect()
}

/// Makes the drive read a sector picked by `dice`, with commands that need no capability.
pub(super) fn touch_media(link: &mut Link, dice: u64) -> Outcome {
    let capacity = link.run("READ CAPACITY", &[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0], 8)?.data;
    let last = capacity.first_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes));
    let [a, b, c, d] = (dice as u32 % last.max(1)).to_be_bytes();
    link.run("VERIFY", &[0x2f, 0, a, b, c, d, 0, 0, 1, 0], 0).map(drop)
}

/// What INQUIRY says, which no disk wakes for.
pub(super) struct Inquiry {
    model: String,
    /// An ATA disk behind a translation layer.
    pub translated: bool,
}

impl Inquiry {
    pub fn read(link: &mut Link) -> Outcome<Self> {
        let data = link.run("INQUIRY", &[0x12, 0, 0, 0, 36, 0], 36)?.data;
        // Plain, simplified and zoned disks. To an optical drive, the 12-byte pass-through would mean BLANK.
        let ([0x00 | 0x0e | 0x14, ..], Some(names)) = (&data[..], data.get(8..32)) else {
            return Err(
                DriveErrorKind::unsupported("this SCSI device is not a disk; name one that is").into()
            );
        };
        let (vendor, product) = (printable(&names[..8]), printable(&names[8..]));
        // The ATA Information page is no such mark: scsi_debug, for one, offers it too.
        let translated = vendor == "ATA";
        let model = if translated { product } else { format!("{vendor} {product}") };
        Ok(Self { model, translated })
    }
}

/// How the drive is spun down.
#[derive(Clone, Copy)]
enum Standby {
    Z,
    Y,
    Absent,
}

pub(super) struct Scsi {
    inquiry: Inquiry,
    /// An ATA disk is behind this. Its translator answers queries itself, and starts it with a sector that is
    /// probably cached.
    bridged: bool,
    standby: Standby,
    allow_stop: bool,
    /// A commanded condition has turned the drive's own timers off.
    holds_control: bool,
    has_read_timers: bool,
}

impl Scsi {
    pub fn new(link: &Link, inquiry: Inquiry, allow_stop: bool) -> Self {
        let bridged = inquiry.translated || link.transport.is_usb();
        Self {
            inquiry,
            bridged,
            standby: Standby::Z,
            allow_stop,
            holds_control: false,
            has_read_timers: false,
        }
    }

    /// A bridge would make its answer up.
    pub fn has_unread_timers(&self) -> bool {
        !self.bridged && !self.has_read_timers
    }

    /// Some drives keep their mode pages on the media, so the timers are read only if it is known to be `awake`.
    pub fn probe(&mut self, link: &mut Link, awake: bool) -> Probe {
        self.has_read_timers |= awake;
        let timers = if awake && !self.bridged { running_timers(link) } else { Vec::new() };
        let remedy = "they stop at the first power command, and `sdparm --save --clear=IDLE_B,IDLE_C,STANDBY_Y,STANDBY_Z` turns them off";
        let offered = if link.transport.is_usb() { Vec::new() } else { offered_pages(link) };
        let mut complete = true;
        let [serial, conditions, characteristics] = [SERIAL_PAGE, POWER_CONDITION_PAGE, CHARACTERISTICS_PAGE]
            .map(|page| match offered.contains(&page).then(|| vital_page(link, page)) {
                Some(Ok(data)) => data,
                Some(Err(failure)) => {
                    complete &= failure.is_rejection();
                    Vec::new()
                }
                None => Vec::new(),
            });
        let modes = self.adopt_conditions(&conditions);
        let mut notes = Vec::new();
        if self.bridged {
            notes.push("the scsi method may not see this disk's state; an ata method can".to_owned());
        }
        Probe {
            method: Method::Scsi,
            model: self.inquiry.model.clone(),
            serial: printable(serial.get(4..).unwrap_or_default()),
            rotating: characteristics.get(4..6) != Some(&[0, 1]),
            write_cache: None,
            retries_long: self.bridged,
            modes,
            complete,
            notes,
            warnings: Vec::from_iter(timers_warning(&timers, remedy)),
        }
    }

    /// The modes in the Power Condition page. Without one, standby is worth a try: it is older than the page.
    fn adopt_conditions(&mut self, page: &[u8]) -> Vec<ModeInfo> {
        let mode = |state, offset: usize| {
            let milliseconds =
                page.get(offset..).and_then(<[u8]>::first_chunk).map(|b| u16::from_be_bytes(*b));
            ModeInfo {
                state,
                recovery: milliseconds.filter(|&ms| ms > 0).map(|ms| Duration::from_millis(ms.into())),
            }
        };
        let mut modes = Vec::new();
        if let [_, _, _, _, standby, idle, ..] = *page {
            let idles = [(PowerState::IdleA, 1, 12), (PowerState::IdleB, 2, 14), (PowerState::IdleC, 4, 16)];
            modes.extend(
                idles.iter().filter(|(_, bit, _)| idle & bit != 0).map(|&(state, _, at)| mode(state, at)),
            );
            self.standby = match standby & 3 {
                0 => Standby::Absent,
                2 => Standby::Y,
                _ => Standby::Z,
            };
        }
        match self.standby {
            Standby::Z => modes.push(mode(PowerState::Standby, 8)),
            Standby::Y => modes.push(mode(PowerState::Standby, 10)),
            Standby::Absent if self.allow_stop => modes.push(mode(PowerState::Standby, 6)),
            Standby::Absent => {}
        }
        if self.allow_stop && !self.bridged {
            modes.push(mode(PowerState::Stopped, 6));
        }
        modes
    }

    pub fn state(&self, link: &mut Link) -> Outcome<PowerState> {
        let mut sense = None;
        // The answer is the data, not the sense. Pending unit attentions come out first, one a time.
        for _ in 0..8 {
            sense = match link.run("REQUEST SENSE", &[0x03, 0, 0, 0, 252, 0], 252) {
                Ok(answer) => Sense::parse(&answer.data, false),
                Err(failure) if failure.is_rejection() => None,
                Err(failure) => return Err(failure),
            };
            if sense.is_none_or(|sense| sense.key != sense::UNIT_ATTENTION) {
                break;
            }
        }
        if let Some(state) = sense.and_then(Sense::power_state) {
            return Ok(state);
        }
        // Not every stopped drive says so until a command fails.
        test_unit_ready(link)?;
        let is_active = !self.bridged && sense.is_some_and(Sense::is_success);
        Ok(if is_active { PowerState::Active } else { PowerState::Unknown })
    }

    pub fn enter(&mut self, link: &mut Link, state: PowerState) -> Outcome<PowerState> {
        let (condition, modifier) = match (state, self.standby) {
            (PowerState::IdleA, _) => (IDLE, 0),
            (PowerState::IdleB, _) => (IDLE, 1),
            (PowerState::IdleC, _) => (IDLE, 2),
            (PowerState::Standby, Standby::Z) => (STANDBY, 0),
            (PowerState::Standby, Standby::Y) => (STANDBY, 1),
            // A translator turns a stop into STANDBY IMMEDIATE.
            (PowerState::Standby | PowerState::Stopped, _) if self.allow_stop => {
                start_stop(link, STOP, 0)?;
                return Ok(if self.bridged { PowerState::Standby } else { PowerState::Stopped });
            }
            _ => return Err(DriveErrorKind::UnsupportedState(state).into()),
        };
        let outcome = start_stop(link, condition, modifier);
        let rejected = outcome.as_ref().is_err_and(Failure::is_rejection);
        // A command that failed in another way may still have been carried out.
        self.holds_control |= !rejected;
        if rejected && state == PowerState::Standby {
            self.standby = Standby::Absent;
            return self.enter(link, state);
        }
        outcome.map(|()| state)
    }

    /// One attempt at a wake.
    pub fn spin_up(&self, link: &mut Link, dice: u64) -> Outcome {
        // A start would turn the drive's timers back on.
        let activated = if self.holds_control { Some(start_stop(link, ACTIVE, 0)) } else { None };
        match activated {
            Some(outcome) if !outcome.as_ref().is_err_and(Failure::is_rejection) => outcome?,
            _ => tolerate_rejection(start(link))?,
        }
        test_unit_ready(link)?;
        if self.bridged {
            tolerate_rejection(touch_media(link, dice))?;
        }
        Ok(())
    }

    pub fn give_control_back(&mut self, link: &mut Link) -> Outcome {
        if !std::mem::take(&mut self.holds_control) {
            return Ok(());
        }
        tolerate_rejection(start_stop(link, GIVE_CONTROL_BACK, 0))
    }
}

const SYNCHRONIZE_CACHE: &str = "SYNCHRONIZE CACHE";

pub(super) fn synchronize_cache(link: &mut Link) -> Outcome {
    link.run(SYNCHRONIZE_CACHE, &[0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0], 0).map(drop)
}

pub(super) fn flush(link: &mut Link) -> Outcome {
    match synchronize_cache(link) {
        // The kernel counts this command as a write, and the handle is read-only.
        Err(failure) if failure.is_forbidden() => link.transport.sync().map_err(|error| {
            DriveErrorKind::Failed { command: SYNCHRONIZE_CACHE, reason: error.to_string() }.into()
        }),
        // A drive with no write cache need not know the command.
        outcome => tolerate_rejection(outcome),
    }
}

fn tolerate_rejection(outcome: Outcome) -> Outcome {
    outcome.or_else(|failure| if failure.is_rejection() { Ok(()) } else { Err(failure) })
}
