//! Lists of byte ranges.

use std::ops::Range;

/// Adds `range` to the list, as a part of the last one if it follows on from that.
pub fn push_joined(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == range.start => last.end = range.end,
        _ => ranges.push(range),
    }
}
