//! What an array makes of its devices, as text for people.

use spindown::Space;
use spindown::policies::units::format_bytes;

use crate::table::printable;

/// A line for each device that is not used in full, each after a line break.
pub fn unused(space: &Space) -> String {
    space.unused.iter().map(|it| unused_line(&it.name, it.bytes, it.reason)).collect()
}

/// One of those lines.
pub fn unused_line(name: &str, bytes: u64, reason: &str) -> String {
    format!("\nunused            {} of {}: {reason}", format_bytes(bytes), printable(name))
}
