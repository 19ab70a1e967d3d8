//! The ends of large writes that do not fill their stripes. Each waits in memory for the write that has the rest.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use crate::Buffer;
use crate::core::base::{Runs, Slice};
use crate::core::stream::Turn;

const MOST_BYTES: usize = 8 << 20;
/// A write is of a stream if one of so many large writes before it lay this near. A filesystem sends them out of order.
const RECENT_WRITES: usize = 32;
const NEAR_BYTES: u64 = 8 << 20;

/// Whole rows of some disks, as far as they have been written.
pub(super) struct Edge {
    offset: u64,
    buffer: Buffer,
    written: Runs,
    /// The earliest among its claims.
    pub turn: Turn,
}

impl Edge {
    /// What has been written, with its offsets in the volume.
    pub fn into_parts(self) -> Vec<(u64, Slice)> {
        let (runs, all) = (self.written.within(0..u64::MAX), Slice::from(self.buffer));
        let part =
            |run: Range<u64>| all.part((run.start - self.offset) as usize..(run.end - self.offset) as usize);
        runs.map(|(run, ())| (run.start, part(run))).collect()
    }
}

#[derive(Default)]
pub(super) struct Edges {
    waiting: BTreeMap<u64, Edge>,
    recent: VecDeque<Range<u64>>,
}

impl Edges {
    /// Notes a large write, and says whether its neighbours are likely to come.
    pub fn follow(&mut self, range: &Range<u64>) -> bool {
        let is_near = |other: &Range<u64>| {
            other.start <= range.end + NEAR_BYTES && range.start <= other.end + NEAR_BYTES
        };
        let follows = self.recent.iter().any(is_near);
        self.recent.truncate(RECENT_WRITES - 1);
        self.recent.push_front(range.clone());
        follows
    }

    pub fn can_hold(whole: &Range<u64>) -> bool {
        2 * (whole.end - whole.start) <= MOST_BYTES as u64
    }

    /// Adds the `bytes` at `offset` to the rows `whole`, and gives those if that completes them.
    pub fn add(&mut self, whole: &Range<u64>, offset: u64, bytes: &[u8], turn: Turn) -> Option<Edge> {
        let len = whole.end - whole.start;
        let new = || Edge {
            offset: whole.start,
            buffer: Buffer::scratch(len as usize),
            written: Runs::default(),
            turn,
        };
        let edge = self.waiting.entry(whole.start).or_insert_with(new);
        edge.buffer[(offset - whole.start) as usize..][..bytes.len()].copy_from_slice(bytes);
        edge.written.insert(offset..offset + bytes.len() as u64, ());
        edge.turn = edge.turn.min(turn);
        if edge.written.rows() == len { self.waiting.remove(&whole.start) } else { None }
    }

    /// Takes those that can wait no longer: their turn `is_over`, or they take too much room.
    pub fn take_due(&mut self, is_over: impl Fn(Turn) -> bool) -> Vec<Edge> {
        let is_crowded = self.waiting.values().map(|edge| edge.buffer.len()).sum::<usize>() > MOST_BYTES;
        // Whichever write came last may well be followed.
        let last = self.recent.front().cloned().unwrap_or_default();
        let is_last =
            |edge: &Edge| edge.offset < last.end && last.start < edge.offset + edge.buffer.len() as u64;
        let due = self.waiting.extract_if(.., |_, edge| is_over(edge.turn) || is_crowded && !is_last(edge));
        due.map(|(_, edge)| edge).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_given_once_their_parts_have_come_in_any_order() {
        let (mut edges, turn) = (Edges::default(), Turn::default());
        assert!(
            edges.add(&(30..36), 34, b"ef", turn).is_none() && edges.add(&(30..36), 30, b"a", turn).is_none()
        );
        assert!(edges.add(&(36..42), 36, b"g", turn).is_none() && edges.take_due(|_| false).is_empty());
        let whole = edges.add(&(30..36), 31, b"bcd", turn).unwrap().into_parts();
        let left = edges.take_due(|_| true).pop().unwrap().into_parts();
        let shown = Vec::from_iter(whole.iter().chain(&left).map(|(offset, bytes)| (*offset, bytes.bytes())));
        assert_eq!(shown, [(30, &b"abcdef"[..]), (36, b"g")]);
    }
}
