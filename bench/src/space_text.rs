//! What an array makes of its devices, as text for people.

use spindown::Space;
use spindown::policies::units::format_bytes;

use crate::table::printable;

/// A line for each device that is not used in full, each after a line break.
pub fn unused(space: &Space) -> String {
    let line = |it: &spindown::Unused| {
        format!("\nunused            {} of {}: {}", format_bytes(it.bytes), printable(&it.name), it.reason)
    };
    space.unused.iter().map(line).collect()
}
