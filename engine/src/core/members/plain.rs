//! Plain disks, which have no superblock: telling which is which, and what the flash's superblocks say of each.

use std::ops::Range;

use spindown_policies::{BlockId, DiskId, DiskSet, Role};

use super::{Candidate, Member, Members};
use crate::format::{MemberState, PlainRecord, Superblock};

/// The member for each of the first candidates, which are the group's disks: the one that has its label, and otherwise
/// the next that is left.
pub(super) fn plain_seats(superblock: &Superblock, candidates: &[Candidate]) -> Vec<DiskId> {
    let count = if superblock.shape.is_plain() { superblock.shape.disks.len() } else { 0 };
    let mut left: DiskSet = (0..count).map(DiskId::new).collect();
    let by_label = |candidate: &Candidate| {
        let has_it = |disk: &DiskId| superblock.members[disk.index()].plain.label == candidate.label;
        left.iter().find(has_it).filter(|_| candidate.label != 0).inspect(|&disk| left.remove(disk))
    };
    let labelled = Vec::from_iter(candidates.iter().take(count).map(by_label));
    let mut left = left.iter();
    labelled.into_iter().filter_map(|disk| disk.or_else(|| left.next())).collect()
}

pub(super) fn plain_member(
    superblock: &Superblock,
    disk: DiskId,
    candidate: &Candidate,
    named: Member,
) -> Member {
    let (record, needed) = (superblock.members[disk.index()], superblock.shape.disks[disk.index()].bytes);
    let problem = match &candidate.contents {
        Err(reason) => Some(reason.clone()),
        Ok(_) if record.plain.is_changed => Some(CHANGED.to_owned()),
        Ok(_) if record.plain.label != 0 && ![0, record.plain.label].contains(&candidate.label) => {
            Some("it is another device than the array has had in this place".to_owned())
        }
        Ok(_) if record.state == MemberState::Failed => Some("it is stale: it has missed writes".to_owned()),
        Ok((_, bytes)) => (*bytes < needed).then(|| format!("it has shrunk from {needed} to {bytes} bytes")),
    };
    Member { problem, is_absent: matches!(candidate.contents, Err(_) | Ok((_, 0))), ..named }
}

pub const CHANGED: &str = "it has been changed outside the array";

impl Members {
    pub fn plain(&self, disk: DiskId) -> PlainRecord {
        self.assembly().superblock.members[disk.index()].plain
    }

    /// The next superblocks have the change.
    pub fn amend_plain(&self, disk: DiskId, change: impl FnOnce(&mut PlainRecord)) {
        self.superblock(|superblock| change(&mut superblock.members[disk.index()].plain));
    }

    /// The rows of `disk` that parity may not cover yet.
    pub fn unfolded_rows(&self, disk: DiskId) -> Range<u64> {
        let end = self.layout.places(disk).rows;
        self.plain(disk).folded.min(end)..end
    }

    /// Whether a base of zeros says nothing of what `block` holds.
    pub fn is_unfolded(&self, block: BlockId) -> bool {
        self.layout.is_plain() && self.unfolded_rows(block.disk()).contains(&block.row())
    }

    /// Whether the disk must really hold the base of `block`, even if that is zeros.
    pub fn is_exact(&self, block: BlockId) -> bool {
        self.layout.plain_data_disks().contains(block.disk())
            && self.layout.holds(block)
            && !self.is_unfolded(block)
    }

    /// A client has written to `block`.
    pub fn note_recent(&self, block: BlockId) {
        let place = (block.row() / PlainRecord::PLACE_ROWS) as u32;
        self.amend_plain(block.disk(), |PlainRecord { recent, .. }| {
            let known = recent.iter().position(|&known| known == place).unwrap_or(recent.len() - 1);
            recent[..=known].rotate_right(1);
            recent[0] = place;
        });
    }

    /// The flash, if losing `disks` too would leave no copy of the annexes.
    pub(super) fn fatal_to_annexes(&self, disks: DiskSet) -> Option<DiskSet> {
        let flash = self.layout.with_role(Role::Flash);
        (self.layout.is_plain() && ((flash & self.healthy()) - disks).is_empty()).then_some(flash)
    }
}
