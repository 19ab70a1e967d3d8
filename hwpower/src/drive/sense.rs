//! Sense data in its fixed and descriptor formats. Any bytes at all may arrive here.

use std::fmt;

use super::PowerState;

const NO_SENSE: u8 = 0x0;
const RECOVERED_ERROR: u8 = 0x1;
const NOT_READY: u8 = 0x2;
pub(super) const MEDIUM_ERROR: u8 = 0x3;
const ILLEGAL_REQUEST: u8 = 0x5;
pub(super) const UNIT_ATTENTION: u8 = 0x6;
const ABORTED_COMMAND: u8 = 0xb;

/// The registers that an ATA command left behind.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Registers {
    pub error: u8,
    pub status: u8,
    pub count: u8,
    pub lba_mid_high: Option<[u8; 2]>,
}

impl Registers {
    /// Whether the error bit or the device-fault bit is set.
    pub fn failed(self) -> bool {
        self.status & 0x21 != 0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Sense {
    pub key: u8,
    pub asc: u8,
    pub ascq: u8,
    pub registers: Option<Registers>,
}

impl Sense {
    /// `None` if the bytes are not sense data. The fixed format has no mark for ATA registers and uses the same
    /// bytes for other things, so they are looked for only after a `pass_through`.
    pub fn parse(bytes: &[u8], pass_through: bool) -> Option<Self> {
        let (key, asc, ascq, registers) = match bytes.first()? & 0x7f {
            0x70 | 0x71 => {
                let at = |index: usize| bytes.get(index).copied().unwrap_or(0);
                (*bytes.get(2)?, at(12), at(13), fixed_registers(bytes))
            }
            0x72 | 0x73 => (*bytes.get(1)?, *bytes.get(2)?, *bytes.get(3)?, descriptor_registers(bytes)),
            _ => return None,
        };
        // A count of 0 means standby, so registers that a bridge left blank must not be believed. Nor do they
        // mean anything while the busy bit is set.
        let valid = |r: &Registers| pass_through && (r.status, r.count) != (0, 0) && r.status & 0x80 == 0;
        Some(Self { key: key & 0xf, asc, ascq, registers: registers.filter(valid) })
    }

    pub fn is_success(self) -> bool {
        matches!(self.key, NO_SENSE | RECOVERED_ERROR) && !self.registers.is_some_and(Registers::failed)
    }

    /// Whether the device does not know the command, or one of its fields.
    pub fn is_rejection(self) -> bool {
        match self.registers {
            Some(registers) if registers.failed() => registers.status & 0x20 == 0 && registers.error == 0x04,
            Some(_) => self.key == ILLEGAL_REQUEST,
            None => self.key == ILLEGAL_REQUEST || (self.key, self.asc) == (ABORTED_COMMAND, 0),
        }
    }

    /// Whether the drive is spun down and takes no I/O until it is started, or allowed to start.
    pub fn needs_start(self) -> bool {
        matches!((self.key, self.asc, self.ascq), (NOT_READY, 0x04, 0x02 | 0x11 | 0x1c))
    }

    /// Whether the drive is on its way to being ready, for all it says.
    pub fn is_in_transit(self) -> bool {
        matches!((self.key, self.asc, self.ascq), (NOT_READY, 0x04, 0x00 | 0x01 | 0x1a))
    }

    /// The power state that this sense data reports, if it reports one.
    pub fn power_state(self) -> Option<PowerState> {
        Some(match (self.asc, self.ascq) {
            _ if self.needs_start() => PowerState::Stopped,
            (0x5e, 0x01 | 0x03 | 0x42) => PowerState::IdleA,
            (0x5e, 0x05 | 0x06) => PowerState::IdleB,
            (0x5e, 0x07 | 0x08) => PowerState::IdleC,
            (0x5e, 0x02 | 0x04 | 0x09 | 0x0a | 0x43) => PowerState::Standby,
            (0x5e, 0x41) => PowerState::Active,
            (0x5e, _) => PowerState::Unknown,
            _ if self.key == NOT_READY => PowerState::Unknown,
            _ => return None,
        })
    }
}

fn fixed_registers(bytes: &[u8]) -> Option<Registers> {
    // The standard puts them in the information field. Older libata put them five bytes on, and left that blank.
    // It also cut the LBA off, which the standard has in the command-specific field.
    let lba_mid_high = bytes.get(10..12).and_then(|pair| pair.try_into().ok());
    [(3, lba_mid_high), (8, None)].into_iter().find_map(|(start, lba_mid_high)| {
        match *bytes.get(start..start + 4)? {
            [error, status, _device, count] if status != 0 => {
                Some(Registers { error, status, count, lba_mid_high })
            }
            _ => None,
        }
    })
}

fn descriptor_registers(bytes: &[u8]) -> Option<Registers> {
    let end = bytes.len().min(8 + usize::from(*bytes.get(7)?));
    let mut rest = bytes.get(8..end)?;
    loop {
        if let [0x09, 0x0c..=0xff, _, error, _, count, _, _, _, mid, _, high, _, status, ..] = *rest {
            return Some(Registers { error, status, count, lba_mid_high: Some([mid, high]) });
        }
        rest = rest.get(2 + usize::from(*rest.get(1)?)..)?;
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match (self.key, self.asc, self.ascq) {
            (NOT_READY, 0x04, 0x01 | 0x1a) => "the drive is still spinning up",
            (NOT_READY, 0x04, 0x02) => "the drive is stopped",
            (NOT_READY, 0x04, 0x11 | 0x1c) => "the drive awaits its controller's permission to spin up",
            (NOT_READY, ..) => "the drive is not ready",
            (MEDIUM_ERROR, ..) => "a medium error",
            (0x4, ..) => "a hardware error",
            (UNIT_ATTENTION, ..) => "the drive keeps reporting resets or changes",
            _ if self.is_rejection() => "the device rejects the command",
            _ => "the device reports an error",
        };
        write!(formatter, "{meaning} (sense key {:X}, ASC {:02X}/{:02X}", self.key, self.asc, self.ascq)?;
        if let Some(Registers { status, error, .. }) = self.registers {
            write!(formatter, ", ATA status {status:02X}, error {error:02X}")?;
        }
        formatter.write_str(")")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_parse_without_a_panic_and_blank_registers_are_never_believed() {
        let mut random = fastrand::Rng::with_seed(0x5e);
        let mut with_registers = [0; 2];
        for _ in 0..200_000 {
            let likely = [0, 0, 0x09, 0x0c, 0x0e, 0x50, 0xff];
            let mut bytes: Vec<u8> = (0..random.usize(..48))
                .map(|_| if random.bool() { likely[random.usize(..likely.len())] } else { random.u8(..) })
                .collect();
            if let Some(format) = bytes.first_mut() {
                *format = [0x70, 0xf0, 0x71, 0x72, 0x73, *format][random.usize(..6)];
            }
            assert_eq!(Sense::parse(&bytes, false).and_then(|sense| sense.registers), None);
            let Some(sense) = Sense::parse(&bytes, true) else { continue };
            assert!(sense.to_string().contains("sense key"));
            if let Some(registers) = sense.registers {
                assert_ne!((registers.status, registers.count), (0, 0));
                with_registers[usize::from(bytes[0] & 2 != 0)] += 1;
            }
        }
        assert!(with_registers.iter().all(|&count| count > 100), "both formats reached: {with_registers:?}");
    }
}
