//! Plain disks, which have no superblock: telling which is which, and what the flash's superblocks say of each.

use std::ops::Range;

use spindown_policies::{BlockId, DiskId, DiskSet, Role};

use super::{Candidate, Member, Members};
use crate::config::ArrayConfig;
use crate::core::base::Remark;
use crate::format::{MemberState, PlainRecord, Superblock};
use crate::{Error, ErrorKind, EventKind, Result};

/// The member for each of the first candidates, which are the group's disks: the one that has its label, and otherwise
/// the next that is left.
pub(super) fn plain_seats(superblock: &Superblock, candidates: &[Candidate]) -> Vec<DiskId> {
    let count = if superblock.shape.is_plain() { superblock.shape.disks.len() } else { 0 };
    let mut left: DiskSet = (0..count).map(DiskId::new).collect();
    let by_label = |candidate: &Candidate| {
        let has_it = |disk: &DiskId| superblock.members[disk.index()].plain.label.is(candidate.label);
        left.iter().find(has_it).inspect(|&disk| left.remove(disk))
    };
    let labelled = Vec::from_iter(candidates.iter().take(count).map(by_label));
    let mut left = left.iter();
    labelled.into_iter().filter_map(|disk| disk.or_else(|| left.next())).collect()
}

/// The same for the array that `config` is to make of it, in which a candidate may be new. Those without a label must be
/// listed in their order: the old data disks, the new ones, the old parities and the new ones.
pub(super) fn plain_roll(
    config: &ArrayConfig,
    superblock: &Superblock,
    candidates: &[Candidate],
) -> Vec<Option<DiskId>> {
    let (old, group) = (&superblock.shape.groups[0], &config.groups[0]);
    let count = if old.is_plain { group.devices.count() } else { 0 };
    let (data, record) =
        (count.saturating_sub(group.set_shape().1), |position: usize| superblock.members[position].plain);
    let staying =
        Vec::from_iter((0..old.data_disks()).filter(|&it| !record(it).is_out || data >= old.data_disks()));
    let has_label = |position: usize, candidate: &Candidate| record(position).label.is(candidate.label);
    let member = |(listed, candidate): (usize, &Candidate)| {
        let in_order = match listed.checked_sub(data) {
            None => staying.get(listed).copied(),
            Some(parity) => (parity < old.redundancy).then(|| old.data_disks() + parity),
        };
        let is_elsewhere = |position: &usize| candidates.iter().any(|other| has_label(*position, other));
        (0..old.disks)
            .find(|&it| has_label(it, candidate))
            .or(in_order.filter(|it| !is_elsewhere(it)))
            .map(DiskId::new)
    };
    candidates.iter().take(count).enumerate().map(member).collect()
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
        Ok(_) if record.plain.former.is(candidate.label) => {
            Some("it is stale: it has been replaced".to_owned())
        }
        Ok(_) if record.plain.label.contradicts(candidate.label) => {
            Some("it is another device than the array has had in this place".to_owned())
        }
        Ok(_) if record.state == MemberState::Failed => Some("it is stale: it has missed writes".to_owned()),
        Ok((_, bytes)) => (*bytes < needed).then(|| format!("it has shrunk from {needed} to {bytes} bytes")),
    };
    Member { problem, is_absent: matches!(candidate.contents, Err(_) | Ok((_, 0))), ..named }
}

const CHANGED: &str = "it has been changed outside the array";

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

    /// Whether this is an array of plain disks that goes on although more of them are gone than its parity covers.
    pub fn is_beyond_parity(&self) -> bool {
        self.layout.is_plain() && !self.assembly().beyond_redundancy(&self.layout).is_empty()
    }

    /// Whether `disk` is one of those. What is pending for it stays in the log, for when it returns.
    pub fn is_cut_off(&self, disk: DiskId) -> bool {
        !self.healthy().contains(disk) && self.is_beyond_parity()
    }

    /// Refuses what the plain data disk `disk` cannot take now.
    pub fn check_served(&self, disk: DiskId, is_write: bool) -> Result<()> {
        let PlainRecord { is_changed, is_out, .. } = self.plain(disk);
        let (kind, reason) = match () {
            _ if self.base.settings.read_only => return Ok(()),
            _ if is_changed => (ErrorKind::ChangedOutside, "has been changed outside the array"),
            _ if is_out || self.leaving.get().contains(disk) => {
                (ErrorKind::NotServed, "is leaving the array")
            }
            _ if is_write && self.is_cut_off(disk) => {
                (ErrorKind::NotServed, "is gone, and parity does not cover for it")
            }
            _ => return Ok(()),
        };
        Err(Error::refused(kind, format_args!("{} {reason}", self.name(disk))))
    }

    /// The disks that are being folded out.
    pub fn leaving(&self) -> DiskSet {
        self.leaving.get()
    }

    pub fn set_leaving(&self, disks: DiskSet) {
        self.leaving.set(disks);
    }

    /// `disk` is not to be written, or believed. Gives the reason to drop it with.
    pub fn note_changed(&self, disk: DiskId) -> String {
        self.amend_plain(disk, |plain| plain.is_changed = self.layout.plain_data_disks().contains(disk));
        self.record_change();
        CHANGED.to_owned()
    }

    /// The device that has been attached in the place of `disk` is no member after all.
    pub fn turn_away(&self, disk: DiskId, reason: String) {
        self.base.remark(Remark::MemberFailed { disk: self.name(disk), reason: reason.clone() });
        self.base.emit(disk, EventKind::Failed(reason.clone()));
        self.member(disk, |member| member.problem = Some(reason));
        self.failed.update(|failed| failed | DiskSet::only(disk));
    }

    /// Makes the attached `disks` members with nothing folded in. The parities then cover nothing until they are rebuilt.
    pub fn adopt_afresh(&self, disks: DiskSet) {
        let parities = (self.layout.sets[0].disks - self.layout.plain_data_disks()) - self.failed();
        for disk in disks {
            self.take_in(disk);
            self.amend_plain(disk, |it| {
                *it = PlainRecord { label: it.label, former: it.former, ..PlainRecord::unfolded(it.number) }
            });
            self.set_state(disk, MemberState::Healthy);
        }
        parities.iter().for_each(|disk| self.set_state(disk, MemberState::Rebuilding(0)));
        self.record_change();
    }

    /// The flash, if losing `disks` too would leave no copy of the annexes.
    pub(super) fn fatal_to_annexes(&self, disks: DiskSet) -> Option<DiskSet> {
        let flash = self.layout.with_role(Role::Flash);
        (self.layout.is_plain() && ((flash & self.healthy()) - disks).is_empty()).then_some(flash)
    }
}
