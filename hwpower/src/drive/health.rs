//! What a drive says of its own health: ATA's SMART, and SCSI's log pages.

use super::link::{Link, Outcome};

const TEMPERATURE_PAGE: u8 = 0x0d;
const EXCEPTIONS_PAGE: u8 = 0x2f;
/// The additional sense code of a drive that predicts its own failure.
const FAILURE_PREDICTED: u8 = 0x5d;

const REMAPPED_SECTORS: u8 = 5;
const AIRFLOW_TEMPERATURE: u8 = 190;
const TEMPERATURE: u8 = 194;
const PENDING_SECTORS: u8 = 197;

/// What a drive says of its own health. What it does not say is `None`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DriveHealth {
    /// Whether it expects to fail.
    pub failing: Option<bool>,
    /// Its temperature.
    pub celsius: Option<u8>,
    /// The sectors that it has remapped, or cannot read. Only an ATA drive says.
    pub bad_sectors: Option<u64>,
}

/// The answer, unless the drive does not know the command or has it turned off.
pub(super) fn if_known<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(failure)
            if failure.sense().is_some_and(|sense| sense.is_rejection() || sense.registers.is_some()) =>
        {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

fn plausible(celsius: u8) -> Option<u8> {
    (1..128).contains(&celsius).then_some(celsius)
}

/// `signature` is what SMART RETURN STATUS left in the middle and high bytes of the LBA, and `data` is the
/// sector of SMART READ DATA.
pub(super) fn from_smart(signature: Option<[u8; 2]>, data: &[u8]) -> DriveHealth {
    let is_sound = data.len() == 512 && data.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte)) == 0;
    let attributes = if is_sound { data[2..362].as_chunks::<12>().0 } else { &[] };
    // Makers keep other things in the higher bytes of a raw value.
    let raw = |id: u8| attributes.iter().find(|entry| entry[0] == id).map(|entry| [entry[5], entry[6]]);
    let counts = [REMAPPED_SECTORS, PENDING_SECTORS].into_iter().filter_map(raw);
    DriveHealth {
        failing: match signature {
            Some([0x4f, 0xc2]) => Some(false),
            Some([0xf4, 0x2c]) => Some(true),
            _ => None,
        },
        celsius: [TEMPERATURE, AIRFLOW_TEMPERATURE].into_iter().find_map(|id| plausible(raw(id)?[0])),
        bad_sectors: counts
            .map(|count| u64::from(u16::from_le_bytes(count)))
            .reduce(|sum, count| sum + count),
    }
}

/// The value of a log page's first parameter, if that is number 0.
fn first_parameter(link: &mut Link, page: u8) -> Outcome<Vec<u8>> {
    let answer = if_known(link.run("LOG SENSE", &[0x4d, 0, 0x40 | page, 0, 0, 0, 0, 0, 64, 0], 64))?;
    Ok(match answer.as_ref().map(|answer| &answer.data[..]) {
        Some([code, _, _, _, 0, 0, _, length, value @ ..]) if code & 0x3f == page => {
            value.iter().take(usize::from(*length)).copied().collect()
        }
        _ => Vec::new(),
    })
}

pub(super) fn ask_scsi(link: &mut Link) -> Outcome<DriveHealth> {
    let exceptions = first_parameter(link, EXCEPTIONS_PAGE)?;
    let mut celsius = exceptions.get(2).copied().and_then(plausible);
    if celsius.is_none() {
        celsius = first_parameter(link, TEMPERATURE_PAGE)?.get(1).copied().and_then(plausible);
    }
    Ok(DriveHealth {
        failing: exceptions.first().map(|&code| code == FAILURE_PREDICTED),
        celsius,
        bad_sectors: None,
    })
}
