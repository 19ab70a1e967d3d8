//! What the log needs of the members, so that a failure can be judged at the moment it happens.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use spindown_policies::DiskSet;

use super::Members;

/// How many reliances there are on each set of devices, by its bits and by how many must stay.
#[derive(Default)]
pub(super) struct Reliances(RefCell<BTreeMap<(u128, usize), usize>>);

impl Reliances {
    /// The devices among `gone` that some reliance cannot do without.
    pub fn broken_by(&self, gone: DiskSet) -> Option<DiskSet> {
        let counts = self.0.borrow();
        let mut each = counts.keys().map(|&(bits, needed)| (DiskSet::from_bits(bits), needed));
        each.find(|&(disks, needed)| (disks - gone).len() < needed).map(|(disks, _)| disks & gone)
    }
}

/// While it lives, the array halts rather than go on with too few of some devices.
pub struct Reliance {
    reliances: Rc<Reliances>,
    key: (u128, usize),
}

impl Members {
    /// Notes that records are lost unless `needed` of `disks` stay.
    pub fn rely_on(&self, disks: DiskSet, needed: usize) -> Reliance {
        let key = (disks.bits(), needed);
        *self.reliances.0.borrow_mut().entry(key).or_default() += 1;
        Reliance { reliances: self.reliances.clone(), key }
    }
}

impl Drop for Reliance {
    fn drop(&mut self) {
        let mut counts = self.reliances.0.borrow_mut();
        match counts.get_mut(&self.key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&self.key)),
        }
    }
}
