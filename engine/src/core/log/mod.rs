//! The log: two queues of records, its *lanes*, laid over areas of slots on whichever devices suit.
//!
//! It owns the slots, the areas and each lane's lock. It does not know what a record means: whoever
//! needs one [holds](Holds) it. It promises that:
//!
//! - A lane's records have consecutive LSNs, across areas. It is durable up to some LSN, and only
//!   its last area holds records beyond that.
//! - A record stays while it is held, and until whatever replaced it is durable.
//! - An area's label is durable before any record in it. The label carries both lanes' tails, so a
//!   slot that is used again always says that its earlier contents are dead.
//! - No record or label is written, and nothing is acknowledged, while the superblocks lag behind a
//!   member's failure.

mod append;
mod area;
mod holds;
mod loan;
mod migrate;
mod place;
mod queue;
mod read;
mod recover;
mod scan;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use spindown_policies::{DiskId, DiskSet, LogPlace, Role};

use super::base::{Base, Semaphore, Signal, Slice};
use super::io::Io;
use super::members::LogFacts;
use super::members::Members;
use super::power::Gates;
use crate::format::{Absence, Lane, Lanes, Losses};
use crate::layout::Layout;
pub use append::{Appender, LEAST_ROOM};
use area::Slots;
pub use holds::Holds;
pub use loan::Loan;
pub use migrate::Migration;
pub use place::Claim;
use queue::Queue;
pub use read::Excerpt;

pub struct Log {
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    io: Rc<Io>,
    power: Rc<Gates>,
    queues: RefCell<Lanes<Queue>>,
    locks: Lanes<Semaphore>,
    slots: Rc<Slots>,
    /// Room may have been freed.
    space: Rc<Signal>,
    weak: Cell<bool>,
    /// The bytes that it can hold where it now lives.
    capacity: Cell<u64>,
    /// Healthy members that it must not use, because they are just leaving or joining.
    shunned: Cell<DiskSet>,
    journal_has_state: Cell<bool>,
    /// An area in NVRAM is ready to be coded onto the disks.
    filled: Signal,
    /// The clusters before this LSN have been.
    migrated: Cell<u64>,
    /// Counts the areas opened, to spread them over the disks.
    opened: Cell<usize>,
    /// Clusters of the data lane that are in memory for a destage, by their first LSNs.
    loaded: RefCell<BTreeMap<u64, Slice>>,
    /// The blocks that recovery has rewritten in the lane that it is at, each with the end of its record.
    mended: RefCell<Vec<(DiskId, u64)>>,
    early_end: RefCell<Option<crate::Error>>,
}

impl Log {
    pub fn new(base: &Rc<Base>, members: &Rc<Members>, io: &Rc<Io>, power: &Rc<Gates>) -> Rc<Self> {
        let (layout, space) = (&base.layout, Rc::new(base.signal()));
        let buffer = match base.setup().log {
            LogPlace::Coded(_) => layout.with_role(Role::Nvram).first(),
            _ => None,
        };
        let slots = |disk: DiskId| match layout.places(disk) {
            places if layout.role(disk) == Role::Data && !members.has_table(disk) => {
                places.slots_without_table()
            }
            places => places.slots,
        };
        let totals = layout.all().iter().map(|disk| slots(disk) as usize).collect();
        Rc::new(Self {
            base: base.clone(),
            layout: layout.clone(),
            members: members.clone(),
            io: io.clone(),
            power: power.clone(),
            queues: RefCell::default(),
            locks: Lanes::from_fn(|_| Semaphore::new(&base.exec, 1)),
            slots: Rc::new(Slots::new(totals, buffer, space.clone())),
            space,
            weak: Cell::new(false),
            capacity: Cell::new(layout.shape.log_bytes),
            shunned: Cell::default(),
            journal_has_state: Cell::new(false),
            filled: base.signal(),
            migrated: Cell::new(0),
            opened: Cell::new(0),
            loaded: RefCell::default(),
            mended: RefCell::default(),
            early_end: RefCell::default(),
        })
    }

    pub fn head(&self) -> Lanes<u64> {
        Lanes::from_fn(|lane| self.queues.borrow()[lane].head)
    }

    pub fn tail(&self) -> Lanes<u64> {
        Lanes::from_fn(|lane| self.queues.borrow()[lane].tail())
    }

    pub fn durable(&self) -> Lanes<u64> {
        Lanes::from_fn(|lane| self.queues.borrow()[lane].durable)
    }

    /// The bytes that cannot be used again before something is destaged.
    pub fn used(&self) -> Lanes<u64> {
        Lanes::from_fn(|lane| self.queues.borrow()[lane].used())
    }

    /// Where the data lane's segments that take no more records end.
    pub fn closed_end(&self) -> u64 {
        self.queues.borrow().data.closed_end()
    }

    /// The devices that take the next record of the data lane, if an area is open for it.
    pub fn open_disks(&self) -> Option<DiskSet> {
        self.queues.borrow().data.open_area().map(|area| area.disks)
    }

    /// Whether any record that recovery would read has a shard on `disk`.
    pub fn touches(&self, disk: DiskId) -> bool {
        let queues = self.queues.borrow();
        Lane::BOTH.into_iter().any(|lane| queues[lane].areas().any(|area| area.disks.contains(disk)))
    }

    /// Gives up the slots of `disk` that its table of sums is to take, unless records lie there. Until the superblocks
    /// have the present tails, recovery may still look for older ones there.
    pub fn leave_room_for_table(&self, disk: DiskId) -> bool {
        self.slots.shrink(disk, self.layout.places(disk).slots as usize)
    }

    /// Whether an area lacks some of its shards, so that the log should be emptied and begun afresh.
    pub fn is_weak(&self) -> bool {
        self.weak.get()
    }

    pub fn mark_weak(&self) {
        self.weak.set(true);
    }

    /// The areas that are weak now are about to be left.
    pub fn begin_renewal(&self) {
        self.weak.set(false);
    }

    /// Opens no more areas on `disk`.
    pub fn shun(&self, disk: DiskId) {
        self.shunned.update(|shunned| shunned | DiskSet::only(disk));
    }

    pub fn stop_shunning(&self, disk: DiskId) {
        self.shunned.update(|shunned| shunned - DiskSet::only(disk));
    }

    /// Waits for anything that may have freed room.
    pub async fn wait_for_space(&self) {
        self.space.next().await;
    }

    /// Has those who wait for room look again.
    pub fn announce_space(&self) {
        self.space.notify();
    }

    /// What a superblock that is written now should say. The members may have changed, so it also
    /// measures the log anew.
    pub fn take_stock(&self, absences: Vec<Absence>, losses: Losses) -> LogFacts {
        self.capacity.set(self.measure());
        LogFacts { exposures: self.exposures(), tail: self.tail(), durable: self.durable(), absences, losses }
    }

    /// Notes on an awake disk how far the log has come.
    pub async fn stamp(&self, disk: DiskId) {
        self.power.write_stamp(disk, self.durable()).await;
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use spindown_policies::WakeCause;

    use super::*;
    use crate::core::power::rig::Rig;
    use crate::format::RecordBuilder;

    /// Appends a record in an area of its own, and gives its LSNs.
    fn append(rig: &mut Rig, log: &Rc<Log>, durably: bool) -> Range<u64> {
        let log = log.clone();
        rig.run(async move {
            let (appender, why) = (log.lock(Lane::Data).await, WakeCause::Write.into());
            appender.open_area(Claim::Write, DiskSet::EMPTY, why).await.unwrap().unwrap();
            let mut record = RecordBuilder::default();
            record.payload(&[7; 4096]);
            let lsns = appender.append(record, durably, why).await.unwrap().lsns;
            log.hold(Lane::Data, lsns.start, 1);
            lsns
        })
    }

    #[test]
    fn a_record_stays_until_it_is_released_and_what_replaced_it_is_durable() {
        let mut rig = Rig::new();
        let log = Log::new(&rig.base, &rig.members, &rig.io, &rig.power);
        let (old, new) = (append(&mut rig, &log, true), append(&mut rig, &log, false));
        log.free_dead_segments();
        assert_eq!((log.tail().data, log.awaits_sync()), (old.start, false));
        log.release(Lane::Data, old.start, 1);
        log.free_dead_segments();
        assert_eq!((log.tail().data, log.awaits_sync()), (old.start, true));
        let synced = log.clone();
        rig.run(async move { synced.sync(WakeCause::Write).await.unwrap() });
        log.free_dead_segments();
        assert_eq!(log.tail().data, new.start);
    }

    #[test]
    fn recovery_finds_every_record_without_any_one_disk() {
        for lost in (0..3).map(DiskId::new) {
            let mut rig = Rig::new();
            let log = Log::new(&rig.base, &rig.members, &rig.io, &rig.power);
            let written = Vec::from_iter((0..5).map(|_| append(&mut rig, &log, true)));
            rig.sectors.retain(|place, _| place.0 != lost);
            let (log, superblock) = (
                Log::new(&rig.base, &rig.members, &rig.io, &rig.power),
                rig.members.assembly().superblock.clone(),
            );
            let found = rig.run(async move {
                let found = RefCell::new(Vec::new());
                let apply = |_, record: &crate::format::Record| {
                    found.borrow_mut().push(record.lsns.clone());
                    Ok(())
                };
                log.recover(&superblock, Lanes::default(), apply).await.unwrap();
                found.take()
            });
            assert_eq!(found, written);
        }
    }
}
