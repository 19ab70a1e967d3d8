//! Which stripes each mutator has. One waits only for those before it that want some of the same.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use spindown_policies::{BlockId, DiskSet};

use crate::core::base::Signal;
use crate::layout::{Band, Layout};

/// Runs of stripes, in order. A stripe goes by the block that the first disk of its set has in it.
#[derive(Default)]
pub(super) struct Stripes(Vec<Range<u64>>);

fn stripe_of(layout: &Layout, block: BlockId) -> u64 {
    BlockId::new(layout.set_of(block.disk()).disks.first().unwrap_or_default(), block.row()).bits()
}

/// The first stripe of each set that has some of `disks`.
fn sets_of(layout: &Layout, disks: DiskSet) -> impl Iterator<Item = u64> {
    let sets = layout.sets.iter().filter(move |set| !(set.disks & disks).is_empty());
    sets.filter_map(|set| Some(BlockId::new(set.disks.first()?, 0).bits()))
}

impl Stripes {
    pub fn all() -> Self {
        Self(Vec::from_iter(Some(0..u64::MAX)))
    }

    pub fn of_band(layout: &Layout, Band { disks, rows }: &Band) -> Self {
        Self(sets_of(layout, *disks).map(|set| set + rows.start..set + rows.end).collect())
    }

    pub fn of_blocks(layout: &Layout, blocks: &[BlockId]) -> Self {
        let mut stripes = Vec::from_iter(blocks.iter().map(|&block| stripe_of(layout, block)));
        stripes.sort_unstable();
        Self(stripes.chunk_by(|a, b| b - a <= 1).map(|run| run[0]..run[run.len() - 1] + 1).collect())
    }

    /// The first of `wanted` that is among these.
    fn first_of(&self, wanted: &Range<u64>) -> Option<u64> {
        let run = self.0.get(self.0.partition_point(|run| run.end <= wanted.start))?;
        Some(run.start.max(wanted.start)).filter(|&first| first < wanted.end)
    }

    fn overlap(&self, other: &Self) -> bool {
        self.0.iter().any(|run| other.first_of(run).is_some())
    }
}

struct Wish {
    number: u64,
    stripes: Stripes,
    /// It only opens a window. That is done under the journal's lock, so two such may share stripes.
    is_for_window: bool,
}

/// In the order of their arrival.
pub(super) struct Reservations {
    list: RefCell<Vec<Wish>>,
    last: Cell<u64>,
    released: Signal,
}

pub(super) struct Reservation<'a> {
    among: &'a Reservations,
    number: u64,
}

impl Reservations {
    pub fn new(released: Signal) -> Self {
        Self { list: RefCell::default(), last: Cell::new(0), released }
    }

    pub async fn take(&self, stripes: Stripes, is_for_window: bool) -> Reservation<'_> {
        self.last.update(|last| last + 1);
        let reservation = Reservation { among: self, number: self.last.get() };
        self.list.borrow_mut().push(Wish { number: reservation.number, stripes, is_for_window });
        self.released.until(|| reservation.is_granted()).await;
        reservation
    }
}

impl Reservation<'_> {
    fn position(&self) -> usize {
        self.among.list.borrow().partition_point(|wish| wish.number < self.number)
    }

    fn is_granted(&self) -> bool {
        let (list, own) = (self.among.list.borrow(), self.position());
        !list[..own].iter().any(|earlier| list[own].stripes.overlap(&earlier.stripes))
    }

    pub fn has(&self, layout: &Layout, block: BlockId) -> bool {
        let stripe = stripe_of(layout, block);
        self.among.list.borrow()[self.position()].stripes.first_of(&(stripe..stripe + 1)).is_some()
    }

    /// Has a reservation for a window over `band` go on toward the row `end`, as far as those rows are wanted for
    /// nothing else. Gives the row that it has reached.
    pub fn extend(&self, layout: &Layout, band: &Band, mut end: u64) -> u64 {
        let (own, list) = (self.position(), &mut *self.among.list.borrow_mut());
        if list[own].stripes.0 == Stripes::all().0 {
            return end;
        }
        assert!(list[own].is_for_window);
        for Wish { stripes: others, .. } in list.iter().filter(|wish| !wish.is_for_window) {
            for set in sets_of(layout, band.disks) {
                end = others.first_of(&(set + band.rows.end..set + end)).map_or(end, |first| first - set);
            }
        }
        list[own].stripes = Stripes::of_band(layout, &Band { disks: band.disks, rows: band.rows.start..end });
        end
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let own = self.position();
        self.among.list.borrow_mut().remove(own);
        self.among.released.notify();
    }
}

#[cfg(test)]
mod tests {
    use std::pin::{Pin, pin};
    use std::task::{Context, Poll, Waker};

    use spindown_policies::DiskId;

    use super::*;
    use crate::core::disks::rig::Rig;

    fn granted<'a>(wish: Pin<&mut impl Future<Output = Reservation<'a>>>) -> Option<Reservation<'a>> {
        match wish.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(reservation) => Some(reservation),
            Poll::Pending => None,
        }
    }

    #[test]
    fn only_those_who_want_the_same_stripes_wait_and_in_their_order() {
        let rig = Rig::new();
        let (layout, all) = (&*rig.base.layout, Reservations::new(rig.base.signal()));
        let band = |rows| Band { disks: layout.all(), rows };
        let wish = |rows| all.take(Stripes::of_band(layout, &band(rows)), true);
        let blocks = [(2, 40), (0, 7), (1, 8)].map(|(disk, row)| BlockId::new(DiskId::new(disk), row));
        let first = granted(pin!(all.take(Stripes::of_blocks(layout, &blocks), false))).unwrap();
        assert_eq!(
            [6, 7, 8, 9].map(|row| first.has(layout, BlockId::new(DiskId::new(2), row))),
            [false, true, true, false]
        );
        let beside = [9..20, 20..30].map(|rows| granted(pin!(wish(rows))).unwrap());
        assert_eq!(beside[0].extend(layout, &band(9..20), 100), 40);
        drop(beside);

        let (mut second, mut third) = (pin!(wish(40..50)), pin!(wish(49..60)));
        assert!(granted(second.as_mut()).is_none() && granted(third.as_mut()).is_none());
        drop(first);
        let second = granted(second).unwrap();
        assert!(granted(third.as_mut()).is_none());
        drop(second);
        assert!(granted(third).is_some());
    }
}
