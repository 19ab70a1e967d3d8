//! The bytes of the volume whose latest write no read would find yet. Whatever else touches them waits.
//!
//! Time is counted in *turns*, and whoever begins to wait ends the present one. So what was claimed in an earlier turn
//! is awaited, and a stream that goes on cannot hold anybody up for ever.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Streams;
use crate::core::base::Runs;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Turn(u64);

impl Turn {
    pub const LAST: Self = Self(u64::MAX);
}

#[derive(Default)]
pub(super) struct Claims {
    /// Without a turn, it is a discard's, which only keeps streams away until it is in the log.
    bytes: Runs<Option<Turn>>,
    turn: Turn,
    /// How many writes of each turn are still being dealt out.
    writers: BTreeMap<Turn, usize>,
}

impl Streams {
    /// Whether a write of the turn `latest`, or an earlier one, has some of `range`. With `None`, whether anything has.
    pub fn has_claims(&self, range: Range<u64>, latest: Option<Turn>) -> bool {
        let counts = |turn: Option<Turn>| latest.is_none() || turn.is_some() && turn <= latest;
        self.claims.borrow().bytes.within(range).any(|(_, turn)| counts(turn))
    }

    /// Ends the present turn, and gives it.
    pub fn end_turn(&self) -> Turn {
        let turn = self.claims.borrow().turn;
        self.claims.borrow_mut().turn = Turn(turn.0 + 1);
        self.stir();
        turn
    }

    /// Whether what was written in `turn` is awaited, and nothing more of it is to come.
    pub fn is_over(&self, turn: Turn) -> bool {
        let claims = self.claims.borrow();
        turn < claims.turn && claims.writers.first_key_value().is_none_or(|(&first, _)| first > turn)
    }

    /// Waits until the writes up to `turn`, and with `discards` those too, have let go of `range`. Or the array halts.
    pub async fn wait_for(&self, range: Range<u64>, turn: Turn, discards: bool) {
        let is_in_way = |own: Option<Turn>| own.map_or(discards, |own| own <= turn);
        let is_clear = || !self.claims.borrow().bytes.within(range.clone()).any(|(_, own)| is_in_way(own));
        self.changed.until(|| is_clear() || self.members.is_halted()).await;
    }

    /// Claims `range`, which is free, for a write. [`Streams::end_write`] must follow.
    pub fn begin_write(&self, range: Range<u64>) -> Turn {
        let claims = &mut *self.claims.borrow_mut();
        claims.bytes.insert(range, Some(claims.turn));
        *claims.writers.entry(claims.turn).or_default() += 1;
        self.stir();
        claims.turn
    }

    pub fn end_write(&self, turn: Turn) {
        let writers = &mut self.claims.borrow_mut().writers;
        writers.entry(turn).and_modify(|count| *count -= 1);
        writers.retain(|_, count| *count > 0);
        self.stir();
    }

    /// Claims `range`, which is free, for a discard.
    pub fn claim_for_discard(&self, range: Range<u64>) {
        self.claims.borrow_mut().bytes.insert(range, None);
    }

    pub fn release(&self, range: Range<u64>) {
        self.claims.borrow_mut().bytes.remove(range);
        self.stir();
    }
}
