//! A version for every byte, kept as ranges, so that memory follows the writes and not the volume's size.

use std::collections::BTreeMap;
use std::ops::Range;

/// Each key holds the version from there to the next key. Before the first key the version is 0.
#[derive(Debug, Default)]
pub struct Versions(BTreeMap<u64, u64>);

impl Versions {
    pub fn at(&self, offset: u64) -> u64 {
        self.0.range(..=offset).next_back().map_or(0, |(_, version)| *version)
    }

    /// Raises each byte of `range` to at least `version`.
    pub fn raise(&mut self, range: Range<u64>, version: u64) {
        for edge in [range.end, range.start] {
            self.0.insert(edge, self.at(edge));
        }
        // A key that no longer changes the version is dropped.
        let mut previous = None;
        let redundant = self.0.extract_if(range, |_, current| {
            *current = version.max(*current);
            previous.replace(*current) == Some(*current)
        });
        redundant.for_each(drop);
    }

    /// The versions within `range`, each with the offset where it starts.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
        let later = self.0.range(range.start + 1..range.end).map(|(start, version)| (*start, *version));
        [(range.start, self.at(range.start))].into_iter().chain(later)
    }
}
