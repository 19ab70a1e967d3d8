//! A value for some rows of a disk, in order.
//!
//! Streams and destages pass over rows in turn. So neighbours share a leaf, and the last leaf is found without a search.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;

use smallvec::SmallVec;

const LEAF_ROWS: u64 = u32::BITS as u64;
/// An empty map keeps the memory for this many leaves.
const SPARE_LEAVES: usize = 256;

#[derive(Clone)]
struct Leaf<V> {
    /// A bit for each row that has a value.
    rows: u32,
    values: SmallVec<[V; 1]>,
}

impl<V: Copy> Leaf<V> {
    /// The position of the value of `row`, or the one that it would get.
    fn search(&self, row: u64) -> Result<usize, usize> {
        let position = (self.rows & (bit(row) - 1)).count_ones() as usize;
        if self.rows & bit(row) == 0 { Err(position) } else { Ok(position) }
    }

    /// Its rows from `from` on, if its first is `first`.
    fn iter(&self, first: u64, from: u64) -> impl Iterator<Item = (u64, V)> {
        let from = from.max(first);
        let (Ok(position) | Err(position)) = self.search(from);
        let mut left = self.rows & !(bit(from) - 1);
        self.values[position..].iter().map(move |&value| {
            let row = first + u64::from(left.trailing_zeros());
            left &= left - 1;
            (row, value)
        })
    }
}

fn bit(row: u64) -> u32 {
    1 << (row % LEAF_ROWS)
}

#[derive(Clone)]
pub(super) struct RowMap<V> {
    /// The place in `leaves` of each that is not empty, by its first row over [`LEAF_ROWS`].
    places: BTreeMap<u64, u32>,
    leaves: Vec<Leaf<V>>,
    free: Vec<u32>,
    /// The last key that was looked up, and what `places` has for it.
    last: Cell<(u64, Option<u32>)>,
}

impl<V: Copy> RowMap<V> {
    pub fn new() -> Self {
        Self { places: BTreeMap::new(), leaves: Vec::new(), free: Vec::new(), last: Cell::new((0, None)) }
    }

    fn place_of(&self, row: u64) -> Option<u32> {
        let key = row / LEAF_ROWS;
        if self.last.get().0 != key {
            self.last.set((key, self.places.get(&key).copied()));
        }
        self.last.get().1
    }

    pub fn get(&self, row: u64) -> Option<V> {
        let leaf = &self.leaves[self.place_of(row)? as usize];
        leaf.search(row).ok().map(|position| leaf.values[position])
    }

    pub fn within(&self, rows: Range<u64>) -> impl Iterator<Item = (u64, V)> {
        let places = self.places.range(rows.start / LEAF_ROWS..rows.end.div_ceil(LEAF_ROWS));
        places
            .flat_map(move |(&key, &place)| self.leaves[place as usize].iter(key * LEAF_ROWS, rows.start))
            .take_while(move |&(row, _)| row < rows.end)
    }

    /// Gives the value that `row` had.
    pub fn insert(&mut self, row: u64, value: V) -> Option<V> {
        let place = self.place_of(row).unwrap_or_else(|| self.add_leaf(row / LEAF_ROWS));
        let leaf = &mut self.leaves[place as usize];
        match leaf.search(row) {
            Ok(position) => Some(std::mem::replace(&mut leaf.values[position], value)),
            Err(position) => {
                leaf.rows |= bit(row);
                leaf.values.insert(position, value);
                None
            }
        }
    }

    fn add_leaf(&mut self, key: u64) -> u32 {
        let place = self.free.pop().unwrap_or(self.leaves.len() as u32);
        if place as usize == self.leaves.len() {
            self.leaves.push(Leaf { rows: 0, values: SmallVec::new() });
        }
        self.places.insert(key, place);
        self.last.set((key, Some(place)));
        place
    }

    /// Takes the value of `row` out, if it `goes`.
    pub fn remove_if(&mut self, row: u64, goes: impl FnOnce(V) -> bool) -> Option<V> {
        let place = self.place_of(row)?;
        let leaf = &mut self.leaves[place as usize];
        let position = leaf.search(row).ok().filter(|&position| goes(leaf.values[position]))?;
        leaf.rows &= !bit(row);
        let value = leaf.values.remove(position);
        if leaf.rows == 0 {
            self.drop_leaf(row / LEAF_ROWS, place);
        }
        Some(value)
    }

    fn drop_leaf(&mut self, key: u64, place: u32) {
        self.leaves[place as usize].values = SmallVec::new();
        self.places.remove(&key);
        self.last.set((key, None));
        self.free.push(place);
        if self.places.is_empty() && self.leaves.len() > SPARE_LEAVES {
            *self = Self::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_map() {
        for seed in 0..30 {
            let (mut map, mut plain, mut random) =
                (RowMap::new(), BTreeMap::new(), fastrand::Rng::with_seed(seed));
            let rows = [40, 500, 50_000][seed as usize % 3];
            for step in 0..4000_u32 {
                let row = random.u64(..rows);
                match random.u8(..4) {
                    0 | 1 => assert_eq!(map.insert(row, step), plain.insert(row, step)),
                    2 => {
                        let is_odd = |value: u32| value % 2 == 1;
                        let removed = plain.extract_if(row..=row, |_, value| is_odd(*value)).next();
                        assert_eq!(map.remove_if(row, is_odd), removed.map(|entry| entry.1));
                    }
                    _ => {
                        let rows = row..row + random.u64(..100);
                        assert!(
                            map.within(rows.clone()).eq(plain.range(rows).map(|(&row, &value)| (row, value)))
                        );
                    }
                }
                assert_eq!(map.get(row), plain.get(&row).copied());
                if step % 1500 == 0 {
                    for (row, value) in std::mem::take(&mut plain) {
                        assert_eq!(map.remove_if(row, |_| true), Some(value));
                    }
                    assert_eq!(map.within(0..u64::MAX).count(), 0);
                }
            }
        }
    }
}
