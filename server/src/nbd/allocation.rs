//! Block status: which parts of the volume are blank, since they were never written or have been discarded.

use spindown::Volume;

/// The volume knows no finer than its zones, so a search stops at this.
const LEAST_BYTES: u64 = 16 << 20;

/// The lengths of the runs that make up a range, each with whether it is a hole.
pub fn runs(volume: &Volume, offset: u64, len: u32) -> Vec<(u32, bool)> {
    let (mut runs, mut left) = (Vec::<(u32, bool)>::new(), vec![(offset, offset + u64::from(len))]);
    while let Some((start, end)) = left.pop() {
        let (is_hole, middle) = (
            volume.is_unwritten(start, end - start),
            (start.midpoint(end) + 1).next_multiple_of(LEAST_BYTES),
        );
        let middle = if middle < end { middle } else { middle - LEAST_BYTES };
        match runs.last_mut() {
            _ if !is_hole && middle > start => left.extend([(middle, end), (start, middle)]),
            Some(last) if last.1 == is_hole => last.0 += (end - start) as u32,
            _ => runs.push(((end - start) as u32, is_hole)),
        }
    }
    runs
}
