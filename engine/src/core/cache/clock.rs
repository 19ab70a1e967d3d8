//! The clock that chooses the flash cache's next line to go. It passes 64 lines at a step, since a cache
//! of terabytes can have millions in a row that were used or are pinned.

use super::lines::Class;

const WORD: usize = u64::BITS as usize;

/// Each hand stops only at lines of its own kind. None stops at a pinned line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Hand {
    Data,
    Metadata,
}

impl Hand {
    fn of(class: Class) -> Option<Self> {
        match class {
            Class::Unread | Class::Read => Some(Self::Data),
            Class::Metadata => Some(Self::Metadata),
            Class::Pinned => None,
        }
    }
}

/// A bit for each of 64 lines.
#[derive(Clone, Copy, Default)]
struct Marks {
    used: u64,
    of_hand: [u64; 2],
}

#[derive(Default)]
pub(super) struct Clock {
    marks: Vec<Marks>,
    lines: usize,
    hands: [usize; 2],
}

impl Clock {
    /// Adds a line that no hand stops at, to a cache that will have `capacity` of them.
    pub fn push(&mut self, capacity: usize) {
        self.marks.try_reserve_exact(capacity.div_ceil(WORD).saturating_sub(self.marks.len())).ok();
        self.lines += 1;
        self.marks.resize(self.lines.div_ceil(WORD), Marks::default());
    }

    pub fn set_class(&mut self, number: usize, class: Class) {
        let (marks, bit) = (&mut self.marks[number / WORD], 1 << (number % WORD));
        marks.of_hand = marks.of_hand.map(|bits| bits & !bit);
        if let Some(hand) = Hand::of(class) {
            marks.of_hand[hand as usize] |= bit;
        }
    }

    pub fn mark_used(&mut self, number: usize) {
        self.marks[number / WORD].used |= 1 << (number % WORD);
    }

    pub fn mark_unused(&mut self, number: usize) {
        self.marks[number / WORD].used &= !(1 << (number % WORD));
    }

    /// The hand's next line that has not been used since it last passed, and is not busy.
    pub fn turn(&mut self, hand: Hand, is_busy: impl Fn(usize) -> bool) -> Option<usize> {
        let (position, mut left) = (&mut self.hands[hand as usize], 2 * self.lines);
        while left > 0 {
            let from = *position % self.lines;
            let (marks, skipped) = (&mut self.marks[from / WORD], from % WORD);
            let own = marks.of_hand[hand as usize] >> skipped;
            let to_unused = (own & !(marks.used >> skipped)).trailing_zeros() as usize + 1;
            let steps = to_unused.min(WORD - skipped).min(self.lines - from).min(left);
            marks.used &= !((own & u64::MAX >> (WORD - steps)) << skipped);
            (*position, left) = (from + steps, left - steps);
            if steps == to_unused && !is_busy(*position - 1) {
                return Some(*position - 1);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stops_where_a_clock_that_takes_one_line_at_a_step_does() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (count, busy) = (random.usize(1..300), random.usize(1..9));
            let (mut clock, mut plain, mut hands) = (Clock::default(), vec![(None, false); count], [0; 2]);
            (0..count).for_each(|_| clock.push(count));
            for _ in 0..100 {
                let (first, class) = (random.usize(..count), Class::ALL[random.usize(..4)]);
                let is_used = random.bool();
                for (number, line) in plain.iter_mut().enumerate().skip(first).take(random.usize(..count)) {
                    *line = (Hand::of(class), is_used);
                    clock.set_class(number, class);
                    if is_used { clock.mark_used(number) } else { clock.mark_unused(number) }
                }
                let hand = [Hand::Data, Hand::Metadata][random.usize(..2)];
                let expected = (0..2 * count).find_map(|_| {
                    let number = hands[hand as usize] % count;
                    hands[hand as usize] = number + 1;
                    let (owner, is_used) = &mut plain[number];
                    (*owner == Some(hand) && !std::mem::take(is_used) && number % busy != 0).then_some(number)
                });
                assert_eq!(clock.turn(hand, |number| number % busy == 0), expected, "seed {seed}");
            }
        }
    }
}
