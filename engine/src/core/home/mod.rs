//! Blocks at home, and their checksums.
//!
//! It owns the cached checksum pages, their sums, each disk's map of the zones that have pages, and a lock for
//! each disk that covers all three. It promises that:
//!
//! - a write which succeeds has made its blocks and their checksums durable, and has overwritten nothing
//!   that an earlier reader still needed;
//! - a page is believed only if it is the last that was written, once its sum is known.

mod blank;
mod convert;
mod pages;
mod prepare;
mod salvage;
mod sums;
mod table;
mod write;
mod zones;

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use rustc_hash::FxHashSet;
use spindown_policies::DiskId;

use super::base::{Base, Generation, Permit, Readers, Semaphore};
use super::cache::Caches;
use super::io::Io;
use super::log::Log;
use super::members::Members;
use crate::format::{Salt, ZoneMap};
use crate::layout::Layout;
pub use pages::Page;
pub use write::Homecoming;

pub struct Homes {
    me: Weak<Self>,
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    io: Rc<Io>,
    log: Rc<Log>,
    caches: Rc<Caches>,
    pages: RefCell<pages::Pages>,
    zones: RefCell<Vec<ZoneMap>>,
    /// In a volume that counts as full: the zones that have been emptied since it was opened.
    emptied: RefCell<FxHashSet<(DiskId, u64)>>,
    /// For each disk of a group.
    sums: RefCell<Vec<sums::Sums>>,
    readers: Vec<Readers>,
    locks: Vec<Semaphore>,
}

/// The right to change one disk's checksum pages and its zone map.
pub struct HomeLock<'a> {
    homes: &'a Homes,
    disk: DiskId,
    _lock: Permit<'a>,
}

impl Homes {
    pub fn new(
        base: &Rc<Base>,
        members: &Rc<Members>,
        io: &Rc<Io>,
        log: &Rc<Log>,
        caches: &Rc<Caches>,
    ) -> Rc<Self> {
        let count = base.layout.member_count();
        Rc::new_cyclic(|me| Self {
            me: me.clone(),
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            io: io.clone(),
            log: log.clone(),
            caches: caches.clone(),
            pages: RefCell::new(pages::Pages::new(base.settings.checksum_cache_bytes)),
            zones: RefCell::new(vec![ZoneMap::new(false); count]),
            emptied: RefCell::default(),
            sums: RefCell::new(
                base.info
                    .data_disks()
                    .iter()
                    .map(|disk| sums::Sums::new(base.layout.places(disk).pages(), 0))
                    .collect(),
            ),
            readers: (0..count).map(|_| Readers::new(&base.exec)).collect(),
            locks: (0..count).map(|_| Semaphore::new(&base.exec, 1)).collect(),
        })
    }

    fn salt(&self, disk: DiskId) -> Salt {
        Salt::new(self.base.array, self.layout.id(disk))
    }

    pub async fn lock(&self, disk: DiskId) -> HomeLock<'_> {
        HomeLock { homes: self, disk, _lock: self.locks[disk.index()].lock().await }
    }

    /// Until this is dropped, a write that begins later leaves the homes on `disk` alone.
    pub fn begin_reading(&self, disk: DiskId) -> Rc<Generation> {
        self.readers[disk.index()].enter()
    }

    /// Waits for the readers that have begun by now.
    pub async fn wait_for_readers(&self, disk: DiskId) {
        self.readers[disk.index()].wait_for_earlier().await;
    }
}

#[cfg(test)]
mod tests {
    use spindown_policies::{BlockId, WakeCause};

    use super::*;
    use crate::core::base::Block;
    use crate::core::power::rig::Rig;

    const DISK: DiskId = DiskId::new(0);

    fn homes(rig: &Rig) -> Rc<Homes> {
        Homes::new(
            &rig.base,
            &rig.members,
            &rig.io,
            &Log::new(&rig.base, &rig.members, &rig.io, &rig.power),
            &Caches::new(&rig.base, &rig.members, &rig.io),
        )
    }

    #[test]
    fn a_checksum_that_went_home_is_found_after_a_restart() {
        let (mut rig, bytes) = (Rig::new(), Block::build(|out| out.fill(7)));
        let (before, after, digest) = (homes(&rig), homes(&rig), bytes.digest());
        assert!(rig.run(async move {
            before.write(DISK, &[Homecoming::new(5, Some(bytes))], WakeCause::Destage).await
        }));
        let found = rig.run(async move {
            after.load(DISK).await;
            assert!(after.load_sums(DISK, false).await);
            let page = after.page(BlockId::new(DISK, 5), WakeCause::Read.into());
            page.loaded().await;
            (page.digest(BlockId::new(DISK, 5)), after.is_known_zero(BlockId::new(DISK, 6)))
        });
        assert_eq!(found, (Some(digest), true));
    }

    #[test]
    fn a_write_waits_for_earlier_readers_and_not_for_later_ones() {
        let mut rig = Rig::new();
        let (homes, blocks) = (homes(&rig), [Homecoming::new(5, Some(Block::build(|out| out.fill(7))))]);
        let (earlier, writer) = (homes.begin_reading(DISK), homes.clone());
        rig.base.exec.spawn(async move { assert!(writer.write(DISK, &blocks, WakeCause::Destage).await) });
        rig.run(async {});
        assert_eq!(rig.take_actions(DISK), [""; 0]);
        let _later = homes.begin_reading(DISK);
        drop(earlier);
        rig.run(async {});
        assert!(rig.take_actions(DISK).starts_with(&["write", "write", "write", "flush"]));
    }
}
