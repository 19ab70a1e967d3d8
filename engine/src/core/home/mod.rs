//! Blocks at home, and their checksums.
//!
//! It owns the cached checksum pages, each disk's map of the zones that have pages, and a lock for each
//! disk that covers both. It promises that a write which succeeds has made its blocks and their
//! checksums durable, and has overwritten nothing that an earlier reader still needed.

mod pages;
mod write;
mod zones;

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use spindown_policies::DiskId;

use super::base::{Base, Generation, Permit, Readers, Semaphore};
use super::disks::Disks;
use super::log::Log;
use crate::format::{Salt, ZoneMap};
use crate::layout::Layout;
pub use pages::Page;
pub use write::Homecoming;

pub struct Homes {
    me: Weak<Self>,
    base: Rc<Base>,
    layout: Rc<Layout>,
    disks: Rc<Disks>,
    log: Rc<Log>,
    salt: Salt,
    pages: RefCell<pages::Pages>,
    zones: RefCell<Vec<ZoneMap>>,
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
    pub fn new(base: &Rc<Base>, disks: &Rc<Disks>, log: &Rc<Log>) -> Rc<Self> {
        let count = base.layout.member_count();
        Rc::new_cyclic(|me| Self {
            me: me.clone(),
            base: base.clone(),
            layout: base.layout.clone(),
            disks: disks.clone(),
            log: log.clone(),
            salt: Salt::new(base.array),
            pages: RefCell::default(),
            zones: RefCell::new(vec![ZoneMap::new(false); count]),
            readers: (0..count).map(|_| Readers::new(&base.exec)).collect(),
            locks: (0..count).map(|_| Semaphore::new(&base.exec, 1)).collect(),
        })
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
