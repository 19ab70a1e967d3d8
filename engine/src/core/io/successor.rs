//! A second device in a member's place, and what it still lacks of the member.

use std::ops::Range;

use spindown_policies::{BLOCK_BYTES, DiskId, WakeCause};

use super::{Admits, Io};
use crate::core::base::{Action, Op, Runs};

/// It bounds the memory that scattered writes take. Beyond it, more is copied than has changed.
const MOST_RUNS: usize = 1 << 20;

fn blocks_of(bytes: Range<u64>, from: u64) -> Range<u64> {
    bytes.start.max(from) / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

/// Notes what an operation that has ended may have changed, even if it failed.
pub(super) fn note_change(uncopied: &mut Runs, op: &Op, from: u64) {
    if let Action::Write { offset, .. } = op.action {
        uncopied.insert(blocks_of(offset..offset + op.len() as u64, from), ());
        if uncopied.run_count() > MOST_RUNS {
            uncopied.coarsen(MOST_RUNS / 2);
        }
    }
}

/// Dropping it leaves the member as it is.
pub struct Successor<'a> {
    io: &'a Io,
    disk: DiskId,
    bay: usize,
}

impl Io {
    /// The bay of `disk` that the member is not in.
    pub fn other_bay(&self, disk: DiskId) -> usize {
        let count = self.layout.member_count();
        (self.bay(disk) + count) % (2 * count)
    }

    /// The device in the other bay of `disk`. It lacks `extents`, and all that is written to the member from now on.
    pub fn successor(&self, disk: DiskId, extents: Vec<Range<u64>>) -> Successor<'_> {
        let mut uncopied = Runs::default();
        for extent in extents {
            uncopied.insert(blocks_of(extent, self.device(disk, |device| device.copied_from)), ());
        }
        let earlier = self.device(disk, |device| device.uncopied.replace(uncopied));
        assert!(earlier.is_none(), "a member has one successor at a time");
        let bay = self.other_bay(disk);
        self.renew_bay(bay);
        Successor { io: self, disk, bay }
    }
}

impl Successor<'_> {
    /// Gives `with` the blocks of the device that it lacks.
    pub fn uncopied<T>(&self, with: impl FnOnce(&mut Runs) -> T) -> T {
        self.io.device(self.disk, |device| with(device.uncopied.as_mut().expect("it is being copied")))
    }

    /// Has it do what `action` makes. That starts at once, and is tried twice.
    pub fn perform(&self, action: impl Fn() -> Action) -> impl Future<Output = Option<Op>> {
        let start = move |op: Op| self.io.bypass(op, self.bay, WakeCause::Repair);
        let mut ticket = start(Op::new(self.disk, action(), 0));
        async move {
            // A failed flush may have dropped what it was to write.
            let mut may_retry = !matches!(action(), Action::Flush);
            loop {
                ticket = match ticket.await {
                    Some(op) if op.done < op.len() => start(op),
                    None if std::mem::take(&mut may_retry) => start(Op::new(self.disk, action(), 0)),
                    outcome => return outcome,
                };
            }
        }
    }

    /// Changes what the member is given. If that is nothing, the future waits until nothing is in flight on it.
    pub fn admit(&self, admits: Admits) -> impl Future<Output = ()> {
        let Self { io, disk, .. } = *self;
        io.device(disk, |device| device.admits = admits);
        io.pump(disk);
        io.idle.until(move || admits != Admits::Nothing || !io.device(disk, |device| device.is_serving()))
    }

    /// The member's operations go to this device from now on.
    pub fn take_over(&self) {
        assert!(self.uncopied(|uncopied| uncopied.is_empty()), "a successor has all that its member has");
        self.io.device(self.disk, |device| (device.bay, device.errors, device.smart) = (self.bay, 0, None));
    }
}

impl Drop for Successor<'_> {
    fn drop(&mut self) {
        self.io.device(self.disk, |device| device.uncopied = None);
        drop(self.admit(Admits::All));
    }
}
