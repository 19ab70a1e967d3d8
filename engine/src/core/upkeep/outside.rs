//! Plain disks that have been used without the array.
//!
//! That looks like rot, and a repair would undo the owner's work. So the places that any mount changes are checked before
//! a disk is written, and repairs are few and can be taken back. A disk that differs is dropped until its owner decides.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, DiskSet, WakeCause};

use super::Upkeep;
use crate::core::base::{Block, END_ROW, Runs, pieces, together};
use crate::core::update::Item;
use crate::format::{DeviceLabel, Entry, LOST_DIGEST, PlainRecord, ZERO_DIGEST};
use crate::layout::Band;
use crate::{Error, ErrorKind, Result};

/// The start of a disk has the superblocks of filesystems, also behind a partition table or a LUKS header.
const MOST_HEAD_ROWS: u64 = 8192;
/// More blocks than this that a disk reads out wrong, in one opening, are not taken for rot.
const MOST_MISMATCHES: usize = 32;
const CAUSE: WakeCause = WakeCause::Repair;

/// What repairs have overwritten since the array was opened, each with the digest of what took its place.
#[derive(Default)]
pub(super) struct Overwritten(RefCell<BTreeMap<BlockId, (Block, u32)>>);

/// A copy leaves ones where it could not read.
fn is_from_copy(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == u8::MAX)
}

impl Upkeep {
    /// The rows of both ends of `disk`, and those around its last writes.
    fn telling_rows(&self, disk: DiskId) -> impl Iterator<Item = Range<u64>> {
        let (rows, size) = (self.layout.places(disk).rows, PlainRecord::PLACE_ROWS);
        let head = 0..(rows / 64).min(MOST_HEAD_ROWS).div_ceil(size);
        let recent = self.members.plain(disk).recent.map(u64::from);
        let places = BTreeSet::from_iter(head.chain(recent).chain([(rows - 1) / size]));
        places
            .into_iter()
            .map(move |place| place * size..rows.min((place + 1) * size))
            .filter(|it| !it.is_empty())
    }

    /// How many of those `disk` reads out otherwise than their checksums say, where it `is_current`.
    async fn count_mismatches(&self, disk: DiskId, is_current: impl Fn(BlockId) -> bool) -> usize {
        let mut count = 0;
        for rows in self.telling_rows(disk) {
            let page = self.homes.page(BlockId::new(disk, rows.start), CAUSE.into());
            let offset = self.layout.places(disk).row_offset(rows.start);
            let reads = self.read_raw(disk, offset, rows.end - rows.start).await;
            page.loaded().await;
            let differs = |(block, read): &(BlockId, Option<(Block, u32)>)| match (page.digest(*block), read)
            {
                (Some(LOST_DIGEST), _) | (_, None) => false,
                (Some(ZERO_DIGEST), _) if !self.members.is_exact(*block) => false,
                (digest, Some((bytes, found))) => digest != Some(*found) && !is_from_copy(bytes),
            };
            let is_settled =
                |block| self.store.images().get(block).is_none() && !self.store.is_intended(block);
            let blocks = rows.map(|row| BlockId::new(disk, row)).zip(reads);
            count += blocks.filter(|it| is_current(it.0) && is_settled(it.0)).filter(differs).count();
        }
        count
    }

    /// No mount changes a parity, so there a few are rot.
    async fn seems_changed(&self, disk: DiskId, is_current: impl Fn(BlockId) -> bool) -> bool {
        let allowed = if self.layout.plain_data_disks().contains(disk) { 0 } else { MOST_MISMATCHES };
        self.count_mismatches(disk, is_current).await > allowed
    }

    /// Drops the plain disks that are not as the array left them. Nothing has been written to them yet.
    pub async fn check_plain_disks(&self) {
        if !self.layout.is_plain() {
            return;
        }
        let check = |disk| async move {
            if self.seems_changed(disk, |block| self.members.is_usable(block)).await {
                self.io.drop_member(disk, self.members.note_changed(disk)).await;
            }
        };
        together((self.layout.sets[0].disks & self.members.present()).iter().map(check)).await;
        if self.members.is_beyond_parity() {
            self.store.lose_what_is_away(|_| true);
        }
    }

    /// Whether the damaged homes of `blocks`, which are of one disk, may be given these bytes.
    pub(super) async fn may_repair(&self, blocks: &[(BlockId, Block)]) -> bool {
        let disk = blocks[0].0.disk();
        if !self.layout.plain_data_disks().contains(disk) {
            return true;
        }
        let (places, mut found) = (self.layout.places(disk), Vec::new());
        let own = || BlockId::new(disk, 0)..BlockId::new(disk, places.rows);
        let room = MOST_MISMATCHES.saturating_sub(self.overwritten.0.borrow().range(own()).count());
        for (block, right) in blocks {
            let read = self.read_raw(disk, places.row_offset(block.row()), 1).await.pop().flatten();
            found.extend(
                read.filter(|read| read.1 != right.digest() && !is_from_copy(&read.0))
                    .map(|read| (*block, (read.0.detached(), right.digest()))),
            );
            if found.len() > room {
                break;
            }
        }
        if found.len() <= room {
            self.overwritten.0.borrow_mut().extend(found);
            return true;
        }
        // An array that cannot do without the disk goes on reading around what is wrong.
        if self.members.fatal_losses(DiskSet::only(disk)).is_none() {
            let repaired = Vec::from_iter(self.overwritten.0.borrow_mut().extract_if(own(), |_, _| true));
            self.take_back(disk, repaired).await;
            self.io.drop_member(disk, self.members.note_changed(disk)).await;
        }
        false
    }

    /// Undoes the repairs of the blocks that have not been written since.
    async fn take_back(&self, disk: DiskId, repaired: Vec<(BlockId, (Block, u32))>) {
        let _lock = self.homes.lock(disk).await;
        for (block, (before, digest)) in repaired {
            let offset = self.layout.places(disk).row_offset(block.row());
            if self.read_raw(disk, offset, 1).await.pop().flatten().is_some_and(|read| read.1 == digest) {
                self.io.write_at(disk, offset, before.part(), true, CAUSE.into()).await;
            }
        }
    }

    /// The rows that the failed plain disk `disk` has missed, if it could return.
    pub fn missed_by_plain(&self, disk: DiskId) -> Result<Runs> {
        let is_known = self.members.unfolded_rows(disk).is_empty() && !self.members.plain(disk).is_changed;
        self.store
            .missed(disk, Clone::clone)
            .filter(|_| is_known && self.members.has_failed(disk))
            .ok_or_else(|| {
                let what = format!(
                    "{} cannot be told from a disk that has been used elsewhere",
                    self.members.name(disk)
                );
                Error::refused(ErrorKind::NotReturning, what)
            })
    }

    /// Takes a retired plain disk back, if it is as it was when it left.
    pub async fn readmit_plain(
        self: &Rc<Self>,
        disk: DiskId,
        name: String,
        label: DeviceLabel,
    ) -> Result<()> {
        let mutator = self.updates.lock().await;
        self.members.settled().await?;
        let (missed, known) = (self.missed_by_plain(disk)?, self.members.plain(disk));
        let refusal = |reason| Err(Error::refused(ErrorKind::NotReturning, format_args!("{name} {reason}")));
        if known.label.contradicts(label) || known.former.is(label) {
            return refusal("is another device");
        }
        self.attach(disk, name.clone(), 0);
        self.homes.load(disk).await;
        self.power.load_stamp(disk).await;
        if !self.homes.load_sums(disk, false).await {
            self.members.turn_away(disk, "the sums of its checksums are lost".to_owned());
            return refusal("has no checksums that could vouch for it");
        } else if self.seems_changed(disk, |block| !missed.contains(block.row())).await {
            self.members.turn_away(disk, self.members.note_changed(disk));
            self.store.miss_everything(disk);
            return refusal("has been changed outside the array");
        }
        drop(mutator);
        self.count_on(disk).await
    }

    /// Refuses to take `disks` as they are, unless parity can then be made again from all the data.
    fn check_resync(&self, disks: DiskSet) -> Result<()> {
        let data = self.layout.plain_data_disks();
        let (kind, what) = if let Some(other) = (disks - data).first() {
            (ErrorKind::Other, format!("{} is no plain data disk", self.members.name(other)))
        } else if let Some(other) = (data - disks - self.members.healthy()).first() {
            let name = self.members.name(other);
            (
                ErrorKind::Other,
                format!(
                    "parity is to be made again, and {name} would be lost with it. Name that too, or replace it first"
                ),
            )
        } else if !(self.jobs.members() - disks).is_empty() {
            (ErrorKind::Busy, "a member is being rebuilt".to_owned())
        } else {
            return self.members.check_writable();
        };
        Err(Error::refused(kind, what))
    }

    /// One that is in use is not taken for changed, since its filesystem may be mounted.
    pub async fn retire_to_resync(&self, disks: DiskSet) -> Result<()> {
        self.check_resync(disks)?;
        if let Some(disk) = (disks - self.members.failed()).first() {
            let what = format_args!(
                "{} is a member that works, and nothing shows that it has changed",
                self.members.name(disk)
            );
            return Err(Error::refused(ErrorKind::Other, what));
        }
        for disk in disks {
            // Until it is taken in, parity must not stand in for it.
            self.members.note_changed(disk);
            self.retire(disk).await?;
        }
        Ok(())
    }

    /// Takes the retired `disks`, which have these labels, as they now are. What the log still has for them is dropped.
    pub async fn resync(self: &Rc<Self>, labels: Vec<(DiskId, DeviceLabel)>) -> Result<()> {
        let disks: DiskSet = labels.iter().map(|it| it.0).collect();
        self.check_resync(disks)?;
        self.writes.cancel_all(disks).await?;
        self.writes.renew_log().await?;
        let mutator = self.updates.lock().await;
        mutator.write_all_back(CAUSE).await?;
        self.check_resync(disks)?;
        if !(disks - self.members.failed()).is_empty()
            || disks.iter().any(|disk| self.store.pending().count(disk) > 0)
        {
            return Err(Error::refused(ErrorKind::Busy, "the disk is still in use"));
        }
        // No older image may be replayed onto what is made afresh.
        let forget = |disk| Band { disks: DiskSet::only(disk), rows: 0..self.layout.places(disk).rows };
        let afresh = disks | (self.layout.sets[0].disks - self.layout.plain_data_disks());
        let items = afresh.iter().map(|disk| Item::Entry(Entry::Forget(forget(disk))));
        mutator.journal(&Vec::from_iter(items.chain([Item::End])), CAUSE).await?;
        for (disk, label) in labels {
            self.store.miss_everything(disk);
            self.members.amend_plain(disk, |plain| plain.succeed(label));
            self.attach(disk, self.members.name(disk), 0);
            self.homes.format(disk).await;
        }
        self.members.check_writable()?;
        if !(disks & self.members.failed()).is_empty() {
            return Err(self.rebuild_failure(disks));
        }
        self.members.adopt_afresh(disks);
        for disk in afresh {
            if disks.contains(disk) {
                self.store.caught_up(disk)
            } else {
                self.store.miss_everything(disk)
            }
            self.store.find(disk, 0..END_ROW, 0);
            pieces(forget(disk).rows, 1 << 20).for_each(|rows| self.caches.bases_changed(disk, rows));
        }
        self.overwritten.0.borrow_mut().retain(|block, _| !disks.contains(block.disk()));
        self.members.settled().await?;
        drop(mutator);
        self.start_rebuilds();
        self.start_fold();
        Ok(())
    }
}
