//! ATA commands inside SCSI pass-through. SLEEP is never sent, as only a reset ends it. EPC is never enabled,
//! as that outlasts a power cycle and turns APM off.

use std::time::Duration;

use super::health::{DriveHealth, from_smart, if_known};
use super::link::{Answer, Link, Outcome, printable};
use super::{DriveErrorKind, Method, ModeInfo, PowerState, Probe, scsi, timers_warning};

const SECTOR_BYTES: usize = 512;

/// A command's registers.
#[derive(Default)]
struct Task {
    name: &'static str,
    command: u8,
    feature: u8,
    count: u8,
    lba: u64,
    /// A 48-bit command, which the 12-byte form cannot carry.
    extended: bool,
    /// The drive returns `count` sectors.
    reads: bool,
    /// The `count` sectors that the drive is given.
    sent: Vec<u8>,
}

impl Task {
    fn new(name: &'static str, command: u8) -> Self {
        Self { name, command, ..Self::default() }
    }

    fn cdb(&self, short: bool) -> Vec<u8> {
        let Self { command, feature, count, .. } = *self;
        // PIO data-in or data-out, counted in sectors; or no data, with the registers returned as sense.
        let (protocol, flags) = match (self.reads, self.sent.is_empty()) {
            (true, _) => (0x08, 0x0e),
            (_, false) => (0x0a, 0x06),
            _ => (0x06, 0x20),
        };
        let [l0, l1, l2, l3, l4, l5, ..] = self.lba.to_le_bytes();
        if short {
            return vec![0xa1, protocol, flags, feature, count, l0, l1, l2, 0x40, command, 0, 0];
        }
        let protocol = protocol | u8::from(self.extended);
        vec![0x85, protocol, flags, 0, feature, 0, count, l3, l0, l4, l1, l5, l2, 0x40, command, 0]
    }
}

/// The 256 words of IDENTIFY DEVICE.
struct Identity(Vec<u8>);

impl Identity {
    /// `None` for data that is short, or that a bridge left blank.
    fn new(bytes: &[u8]) -> Option<Self> {
        Some(Self(bytes.get(..SECTOR_BYTES)?.to_vec())).filter(|identity| identity.number(60, 2) != 0)
    }

    fn number(&self, word: usize, words: usize) -> u64 {
        self.0[2 * word..][..2 * words].iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    }

    fn text(&self, word: usize, words: usize) -> String {
        let pairs = self.0[2 * word..][..2 * words].chunks_exact(2);
        printable(&pairs.flat_map(|pair| [pair[1], pair[0]]).collect::<Vec<_>>())
    }

    /// A feature bit, in a word whose top bits say whether it is filled in.
    fn has(&self, word: usize, bit: u32) -> bool {
        let value = self.number(word, 1);
        value >> 14 == 0b01 && value >> bit & 1 == 1
    }

    /// A warning if Advanced Power Management is on, at a level below that of full performance.
    fn apm_warning(&self) -> Option<String> {
        let level = self.number(91, 1) & 0xff;
        let effect = if level < 128 { "stop its spindle" } else { "unload its heads" };
        (self.has(83, 3) && self.number(86, 1) >> 3 & 1 == 1 && level < 254).then(|| {
format!("the drive's APM level of {level} lets it {effect} outside any limit on wear; `hdparm -B 254` stops that, on most drives until the next power cycle")
})
    }
}

#[derive(Default)]
pub(super) struct Ata {
    short: bool,
    lba48: bool,
    epc: bool,
    /// SCT Error Recovery Control.
    erc: bool,
    sectors: u64,
}

impl Ata {
    pub fn new(method: Method) -> Self {
        Self { short: method == Method::Ata12, ..Self::default() }
    }

    fn run(&self, link: &mut Link, task: &Task) -> Outcome<Answer> {
        let length = if task.reads { usize::from(task.count) * SECTOR_BYTES } else { 0 };
        link.exchange(task.name, &task.cdb(self.short), &task.sent, length)
    }

    /// Learns what the drive can do. Unless it is known to be `awake`, nothing is asked that may need the media.
    pub fn probe(&mut self, link: &mut Link, awake: bool) -> Outcome<Probe> {
        let identity = self.identify(link, awake)?;
        let has_lba48 = identity.has(83, 10);
        self.lba48 = has_lba48 && !self.short;
        self.epc = identity.has(119, 7) && identity.has(120, 7);
        self.erc = identity.number(206, 1) & 0b1001 == 0b1001 && identity.number(206, 1) != 0xffff;
        self.sectors = match identity.number(100, 3) {
            sectors @ 1.. if self.lba48 => sectors,
            _ => identity.number(60, 2).min(1 << 24),
        };
        let mut notes = Vec::new();
        if identity.has(119, 7) && !self.epc {
            let note = "the drive has extended power conditions (EPC), but they are off; enabling them adds \
                        idle_b and idle_c, lasts across power cycles and turns APM off";
            notes.push(note.to_owned());
        }
        let mut warnings = Vec::from_iter(identity.apm_warning());
        let unmeasured = |state| ModeInfo { state, recovery: None };
        let mut modes = [PowerState::IdleA, PowerState::Standby].map(unmeasured).to_vec();
        if self.epc && self.short {
            // The log takes a 48-bit command. A condition that the drive lacks is refused when it is asked for.
            modes.splice(1..1, [PowerState::IdleB, PowerState::IdleC].map(unmeasured));
        } else if self.epc && awake {
            let log = self.power_conditions(link);
            modes = logged_modes(&log).unwrap_or(modes);
            let remedy = "`openSeaChest_PowerControl --idle_b disable` turns one off and keeps its mode, and likewise for the others";
            warnings.extend(timers_warning(&running_timers(&log), remedy));
        }
        Ok(Probe {
            method: if self.short { Method::Ata12 } else { Method::Ata },
            model: identity.text(27, 20),
            serial: identity.text(10, 10),
            rotating: identity.number(217, 1) != 1,
            // Word 87 says whether word 85 is filled in.
            write_cache: (identity.number(87, 1) >> 14 == 0b01).then(|| identity.number(85, 1) >> 5 & 1 == 1),
            retries_long: identity.number(217, 1) != 1,
            modes,
            complete: awake || self.short || !self.epc,
            notes,
            warnings,
        })
    }

    fn identify(&self, link: &mut Link, awake: bool) -> Outcome<Identity> {
        // Some drives spin up to identify themselves, and libata keeps a copy. USB bridges may hang on the page.
        if !awake
            && !link.transport.is_usb()
            && let Ok(page) = scsi::vital_page(link, scsi::ATA_INFORMATION_PAGE)
            && let Some(identity) = page.get(60..).and_then(Identity::new)
        {
            return Ok(identity);
        }
        let task = Task { count: 1, reads: true, ..Task::new("IDENTIFY DEVICE", 0xec) };
        let reason = "the answer was blank or short".to_owned();
        Ok(Identity::new(&self.run(link, &task)?.data)
            .ok_or(DriveErrorKind::Failed { command: task.name, reason })?)
    }

    /// The Power Conditions log, or nothing if it cannot be read.
    fn power_conditions(&self, link: &mut Link) -> Vec<u8> {
        let task =
            Task { count: 2, lba: 0x08, extended: true, reads: true, ..Task::new("READ LOG EXT", 0x2f) };
        self.run(link, &task).map(|answer| answer.data).unwrap_or_default()
    }

    pub fn state(&self, link: &mut Link) -> Outcome<PowerState> {
        let answer = self.run(link, &Task::new("CHECK POWER MODE", 0xe5))?;
        Ok(match answer.sense.and_then(|sense| sense.registers).map(|registers| registers.count) {
            Some(0x00 | 0x01 | 0x40) => PowerState::Standby,
            Some(0x80 | 0x81) => PowerState::IdleA,
            Some(0x82) => PowerState::IdleB,
            Some(0x83) => PowerState::IdleC,
            Some(0x41 | 0xff) => PowerState::Active,
            _ => PowerState::Unknown,
        })
    }

    pub fn enter(&self, link: &mut Link, state: PowerState) -> Outcome<PowerState> {
        let go_to = |count| Task { feature: 0x4a, count, lba: 1, ..Task::new("GO TO POWER CONDITION", 0xef) };
        let task = match state {
            PowerState::IdleA if self.epc => go_to(0x81),
            PowerState::IdleA => Task::new("IDLE IMMEDIATE", 0xe1),
            PowerState::IdleB => go_to(0x82),
            PowerState::IdleC => go_to(0x83),
            PowerState::Standby => Task::new("STANDBY IMMEDIATE", 0xe0),
            _ => return Err(DriveErrorKind::UnsupportedState(state).into()),
        };
        self.run(link, &task).map(|_| state)
    }

    pub fn health(&self, link: &mut Link) -> Outcome<DriveHealth> {
        let smart = |name, feature| Task { feature, lba: 0xc2_4f00, ..Task::new(name, 0xb0) };
        let status = if_known(self.run(link, &smart("SMART RETURN STATUS", 0xda)))?;
        let data =
            if_known(self.run(link, &Task { count: 1, reads: true, ..smart("SMART READ DATA", 0xd0) }))?;
        let signature = status.and_then(|answer| answer.sense?.registers?.lba_mid_high);
        Ok(from_smart(signature, &data.map(|answer| answer.data).unwrap_or_default()))
    }

    /// Sets both timers of SCT Error Recovery Control until the next power cycle, and says whether the drive has them.
    pub fn limit_retries(&self, link: &mut Link, tenths: u16) -> Outcome<bool> {
        // Other actions of the same command overwrite the disk.
        const ERROR_RECOVERY_CONTROL: u16 = 3;
        const SET_TIMER: u16 = 1;
        const READS_AND_WRITES: [u16; 2] = [1, 2];
        for timer in READS_AND_WRITES {
            let mut sent = [ERROR_RECOVERY_CONTROL, SET_TIMER, timer, tenths].map(u16::to_le_bytes).concat();
            sent.resize(SECTOR_BYTES, 0);
            let task =
                Task { feature: 0xd6, count: 1, lba: 0xc2_4fe0, sent, ..Task::new("SMART WRITE LOG", 0xb0) };
            if !self.erc || if_known(self.run(link, &task))?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn flush(&self, link: &mut Link) -> Outcome {
        let task = if self.lba48 {
            Task { extended: true, ..Task::new("FLUSH CACHE EXT", 0xea) }
        } else {
            Task::new("FLUSH CACHE", 0xe7)
        };
        self.run(link, &task).map(drop)
    }

    /// Makes the drive read a sector picked by `dice`: one that it has cached would wake nothing.
    pub fn touch_media(&self, link: &mut Link, dice: u64) -> Outcome {
        let command = if self.lba48 { 0x42 } else { 0x40 };
        let lba = dice % self.sectors;
        self.run(link, &Task { count: 1, lba, extended: self.lba48, ..Task::new("READ VERIFY", command) })
            .map(drop)
    }
}

/// The modes in the Power Conditions log, if it makes sense.
fn logged_modes(log: &[u8]) -> Option<Vec<ModeInfo>> {
    let places = [
        (PowerState::IdleA, 0),
        (PowerState::IdleB, 64),
        (PowerState::IdleC, 128),
        (PowerState::Standby, 960),
    ];
    let mut modes = Vec::new();
    for (state, offset) in places {
        let descriptor = log.get(offset..offset + 64)?;
        let tenths = u32::from_le_bytes(*descriptor[16..].first_chunk()?);
        if descriptor[1] & 0x80 != 0 {
            modes.push(ModeInfo {
                state,
                recovery: (tenths > 0).then(|| Duration::from_millis(100) * tenths),
            });
        }
    }
    (modes.last()?.state == PowerState::Standby).then_some(modes)
}

/// The timers in that log that unload the heads or stop the spindle.
fn running_timers(log: &[u8]) -> Vec<(&'static str, u32)> {
    const SUPPORTED_AND_ENABLED: u8 = 0x84;
    let timer = |(state, offset): (_, usize)| {
        let tenths = u32::from_le_bytes(*log.get(offset + 12..)?.first_chunk()?);
        (log[offset + 1] & SUPPORTED_AND_ENABLED == SUPPORTED_AND_ENABLED && tenths > 0)
            .then_some((state, tenths))
    };
    [("idle_b", 64), ("idle_c", 128), ("standby_y", 896), ("standby_z", 960)]
        .into_iter()
        .filter_map(timer)
        .collect()
}
