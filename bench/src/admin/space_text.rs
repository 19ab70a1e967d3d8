//! What an array makes of its devices, as text for people.

use spindown::policies::units::format_bytes;
use spindown::{Occupied, Space};

use crate::common::output::note;
use crate::common::table::printable;

/// A line for each device that is not used in full, each after a line break.
pub fn unused(space: &Space) -> String {
    space.unused.iter().map(|it| unused_line(&it.name, it.bytes, it.reason)).collect()
}

/// One of those lines.
pub fn unused_line(name: &str, bytes: u64, reason: &str) -> String {
    format!("\nunused            {} of {}: {reason}", format_bytes(bytes), printable(name))
}

/// A line for each device that only `--force` would format, each after a line break.
pub fn occupied(devices: &[Occupied]) -> String {
    devices.iter().map(|it| format!("\nneeds --force     {}", printable(&it.to_string()))).collect()
}

/// Says what a forced command is about to destroy.
pub fn announce_destruction(devices: &[Occupied]) {
    devices.iter().for_each(|it| note(format_args!("{it}, which --force destroys")));
}
