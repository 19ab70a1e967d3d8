//! What an array makes of its devices, as text for people.

use spindown::policies::units::format_bytes;
use spindown::{Occupied, Unused};

use crate::common::output::note;
use crate::common::table::printable;

/// A line for each device that is not used in full, each after a line break.
pub fn unused(devices: &[Unused]) -> String {
    let line = |it: &Unused| {
        format!("\nunused            {} of {}: {}", format_bytes(it.bytes), printable(&it.name), it.reason)
    };
    devices.iter().map(line).collect()
}

/// A line for each device that only `--force` would format, each after a line break.
pub fn occupied(devices: &[Occupied]) -> String {
    devices.iter().map(|it| format!("\nneeds --force     {}", printable(&it.to_string()))).collect()
}

/// Says what a forced command is about to destroy.
pub fn announce_destruction(devices: &[Occupied]) {
    devices.iter().for_each(|it| note(format_args!("{it}, which --force destroys")));
}
