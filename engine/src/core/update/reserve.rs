//! Which stripes each mutator and each stream has. One waits only for those before it that want some of the same.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskSet};

use crate::core::base::{Base, Signal};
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
        let (few, many) = if self.0.len() < other.0.len() { (self, other) } else { (other, self) };
        few.0.iter().any(|run| many.first_of(run).is_some())
    }

    /// Adds a run that overlaps none of these.
    fn add(&mut self, run: Range<u64>) {
        match self.0.partition_point(|other| other.start < run.start) {
            at @ 1.. if self.0[at - 1].end == run.start => self.0[at - 1].end = run.end,
            at => self.0.insert(at, run),
        }
    }
}

struct Wish {
    number: u64,
    stripes: Stripes,
}

/// In the order of their arrival.
pub(super) struct Reservations {
    list: RefCell<Vec<Wish>>,
    last: Cell<u64>,
    released: Signal,
    contended: Signal,
}

pub struct Reservation {
    among: Rc<Reservations>,
    number: u64,
}

impl Reservations {
    pub fn new(base: &Base) -> Rc<Self> {
        Rc::new(Self {
            list: RefCell::default(),
            last: Cell::new(0),
            released: base.signal(),
            contended: base.signal(),
        })
    }

    pub async fn take(self: &Rc<Self>, stripes: Stripes) -> Reservation {
        self.last.update(|last| last + 1);
        let reservation = Reservation { among: self.clone(), number: self.last.get() };
        self.list.borrow_mut().push(Wish { number: reservation.number, stripes });
        if !reservation.is_granted() {
            self.contended.notify();
            self.released.until(|| reservation.is_granted()).await;
        }
        reservation
    }

    pub async fn next_contention(&self) {
        self.contended.next().await;
    }
}

impl Reservation {
    fn position(&self) -> usize {
        self.among.list.borrow().partition_point(|wish| wish.number < self.number)
    }

    fn is_granted(&self) -> bool {
        let (list, own) = (self.among.list.borrow(), self.position());
        !list[..own].iter().any(|earlier| list[own].stripes.overlap(&earlier.stripes))
    }

    /// Whether another waits for some of its stripes.
    pub fn is_awaited(&self) -> bool {
        let (list, own) = (self.among.list.borrow(), self.position());
        list[own + 1..].iter().any(|later| list[own].stripes.overlap(&later.stripes))
    }

    pub(super) fn has(&self, layout: &Layout, block: BlockId) -> bool {
        let stripe = stripe_of(layout, block);
        self.among.list.borrow()[self.position()].stripes.first_of(&(stripe..stripe + 1)).is_some()
    }

    /// Takes over the stripes of `other`, and the earlier of the two places.
    pub fn join(&mut self, mut other: Self) {
        if other.number < self.number {
            std::mem::swap(self, &mut other);
        }
        let (own, later, list) = (self.position(), other.position(), &mut *self.among.list.borrow_mut());
        std::mem::take(&mut list[later].stripes).0.into_iter().for_each(|run| list[own].stripes.add(run));
    }
}

impl Drop for Reservation {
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
    use crate::core::power::rig::Rig;

    fn granted(wish: Pin<&mut impl Future<Output = Reservation>>) -> Option<Reservation> {
        match wish.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(reservation) => Some(reservation),
            Poll::Pending => None,
        }
    }

    #[test]
    fn only_those_who_want_the_same_stripes_wait_and_in_their_order() {
        let rig = Rig::new();
        let (layout, all) = (&*rig.base.layout, Reservations::new(&rig.base));
        let wish = |rows| all.take(Stripes::of_band(layout, &Band { disks: layout.all(), rows }));
        let blocks = [(2, 40), (0, 7), (1, 8)].map(|(disk, row)| BlockId::new(DiskId::new(disk), row));
        let first = granted(pin!(all.take(Stripes::of_blocks(layout, &blocks)))).unwrap();
        assert_eq!(
            [6, 7, 8, 9].map(|row| first.has(layout, BlockId::new(DiskId::new(2), row))),
            [false, true, true, false]
        );
        let [earlier, mut joined] = [9..20, 20..30].map(|rows| granted(pin!(wish(rows))).unwrap());
        joined.join(earlier);
        assert!([9, 29].iter().all(|&row| joined.has(layout, BlockId::new(DiskId::new(0), row))));

        let (mut second, mut third) = (pin!(wish(40..50)), pin!(wish(49..60)));
        assert!(granted(second.as_mut()).is_none() && granted(third.as_mut()).is_none());
        assert!(first.is_awaited() && !joined.is_awaited());
        drop(first);
        let second = granted(second).unwrap();
        assert!(granted(third.as_mut()).is_none());
        drop(second);
        assert!(granted(third).is_some());
    }
}
