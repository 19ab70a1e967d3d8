//! Rows of one disk, kept as runs.

use std::collections::BTreeMap;
use std::ops::Range;

/// Past every row.
pub const END_ROW: u64 = 1 << 48;

/// `rows`, cut at each multiple of `unit`.
pub fn pieces(rows: Range<u64>, unit: u64) -> impl DoubleEndedIterator<Item = Range<u64>> {
    let numbers = if rows.is_empty() { 0..0 } else { rows.start / unit..rows.end.div_ceil(unit) };
    numbers.map(move |number| (number * unit).max(rows.start)..((number + 1) * unit).min(rows.end))
}

/// A map from rows to values. Adjacent rows with one value share an entry.
#[derive(Clone, Debug, Default)]
pub struct Runs<T = ()> {
    /// By first row: the end of the run, and its value.
    runs: BTreeMap<u64, (u64, T)>,
    rows: u64,
}

impl<T: Copy + PartialEq> Runs<T> {
    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn run_count(&self) -> usize {
        self.runs.len()
    }

    /// The row after the last run.
    pub fn end(&self) -> u64 {
        self.runs.last_key_value().map_or(0, |(_, run)| run.0)
    }

    pub fn get(&self, row: u64) -> Option<T> {
        self.runs.range(..=row).next_back().filter(|(_, (end, _))| row < *end).map(|(_, &(_, value))| value)
    }

    pub fn contains(&self, row: u64) -> bool {
        !self.is_empty() && self.get(row).is_some()
    }

    /// The parts of runs that lie in `rows`, in order.
    pub fn within(&self, rows: Range<u64>) -> impl Iterator<Item = (Range<u64>, T)> {
        let from = self.runs.range(..=rows.start).next_back().map_or(rows.start, |(&start, _)| start);
        self.runs
            .range(from..rows.end.max(from))
            .map(move |(&start, &(end, value))| (start.max(rows.start)..end.min(rows.end), value))
            .filter(|(part, _)| !part.is_empty())
    }

    pub fn first_in(&self, rows: Range<u64>) -> Option<u64> {
        self.within(rows).next().map(|(part, _)| part.start)
    }

    /// The parts of `rows` that no run has, in order.
    pub fn gaps(&self, rows: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (mut from, end) = (rows.start, rows.end);
        let runs = self.within(rows).map(|run| run.0).chain(Some(end..end));
        runs.map(move |run| std::mem::replace(&mut from, run.end)..run.start).filter(|gap| !gap.is_empty())
    }

    pub fn remove(&mut self, rows: Range<u64>) {
        while let Some((&start, &(end, value))) = self
            .runs
            .range(..rows.end)
            .next_back()
            .filter(|(_, (end, _))| *end > rows.start && !rows.is_empty())
        {
            self.runs.remove(&start);
            self.rows -= end.min(rows.end) - start.max(rows.start);
            if start < rows.start {
                self.runs.insert(start, (rows.start, value));
            }
            if end > rows.end {
                self.runs.insert(rows.end, (end, value));
            }
        }
    }

    pub fn insert(&mut self, rows: Range<u64>, value: T) {
        if rows.is_empty() {
            return;
        }
        self.remove(rows.clone());
        self.rows += rows.end - rows.start;
        let before =
            self.runs.range(..rows.start).next_back().filter(|(_, run)| **run == (rows.start, value));
        let start = before.map_or(rows.start, |(&start, _)| start);
        let after = self.runs.get(&rows.end).filter(|run| run.1 == value).map(|run| run.0);
        if after.is_some() {
            self.runs.remove(&rows.end);
        }
        self.runs.insert(start, (after.unwrap_or(rows.end), value));
    }
}

impl Runs {
    /// Fills the narrowest gaps until at most `most` runs are left.
    pub fn coarsen(&mut self, most: usize) {
        let excess = self.runs.len().saturating_sub(most.max(1));
        if excess == 0 {
            return;
        }
        let ends = self.runs.values().map(|run| run.0);
        let mut gaps: Vec<_> = ends.zip(self.runs.keys().skip(1)).map(|(end, &next)| end..next).collect();
        gaps.sort_by_key(|gap| gap.end - gap.start);
        for gap in gaps.into_iter().take(excess) {
            self.insert(gap, ());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_agree_with_an_array() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut runs, mut array) = (Runs::<u8>::default(), [None; 64]);
        for _ in 0..2000 {
            let start = random.usize(..64);
            let (end, value) = (random.usize(start..=64), random.bool().then(|| random.u8(..2)));
            array[start..end].fill(value);
            match value {
                Some(value) => runs.insert(start as u64..end as u64, value),
                None => runs.remove(start as u64..end as u64),
            }
            assert!((0..64).all(|row| runs.get(row as u64) == array[row]));
            assert!(runs.gaps(3..60).flatten().eq((3..60).filter(|&row| array[row as usize].is_none())));
            assert_eq!(runs.rows() as usize, array.iter().flatten().count());
            assert_eq!(
                runs.run_count(),
                array.chunk_by(|a, b| a == b).filter(|run| run[0].is_some()).count()
            );
        }
    }

    #[test]
    fn coarsening_fills_the_narrowest_gaps() {
        let mut runs = Runs::default();
        [0, 2, 50, 53].into_iter().for_each(|row| runs.insert(row..row + 1, ()));
        runs.coarsen(2);
        assert_eq!(runs.within(0..99).map(|run| run.0).collect::<Vec<_>>(), [0..3, 50..54]);
    }
}
