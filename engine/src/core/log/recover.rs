//! Finding the log after a crash, and replaying it into memory.
//!
//! Replay is idempotent: a record whose work was already done only makes it pending again. Recovery
//! changes nothing on the disks but damaged shards, so a crash during it is just another crash.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use spindown_policies::{DiskId, Role, WakeCause};

use super::area::Area;
use super::scan::Excerpt;
use super::{Log, Queue};
use crate::format::{BLOCK, Label, Lane, Lanes, Record, Superblock};
use crate::{Error, Result};

/// Skipped when a log is discarded, so that no old record can ever be taken for a new one.
const DISCARD_GAP: u64 = 1 << 44;

impl Log {
    /// Every area that has a sound label on a working device.
    async fn find_areas(&self) -> Vec<Area> {
        let mut reads = Vec::new();
        for disk in self.layout.all() - self.members.failed() {
            let places = self.layout.places(disk);
            let read =
                |slot| self.io.read_at(disk, places.slot_offset(slot), BLOCK, WakeCause::Repair.into());
            reads.extend((0..self.slots.total(disk) as u64).map(|slot| ((disk, slot as u16), read(slot))));
        }
        let fits = |&(disk, slot): &(DiskId, u16), first: DiskId| {
            let places = |disk| self.layout.all().contains(disk).then(|| self.layout.places(disk));
            let (own, first) = (places(disk)?, places(first)?);
            Some(usize::from(slot) < self.slots.total(disk) && own.slot_bytes == first.slot_bytes)
        };
        let mut labels = BTreeMap::new();
        for (slot, read) in reads {
            let label = read.bytes().await.and_then(|bytes| Label::decode(self.base.array, &bytes));
            let is_sound = |label: &Label| {
                // NVRAM is written by the sector, so it never shares an area.
                let nvram = self.layout.with_role(Role::Nvram);
                let has_nvram = label.shards.iter().any(|shard| nvram.contains(shard.0));
                label.shards.contains(&slot)
                    && (!has_nvram || label.shards.len() == 1)
                    && label.shards.iter().all(|shard| fits(shard, label.shards[0].0) == Some(true))
            };
            labels.extend(label.filter(is_sound).map(|label| (slot, label)));
        }
        let is_first_copy = |(slot, label): &(&(DiskId, u16), &Label)| {
            label.shards.iter().find(|shard| labels.get(shard) == Some(label)) == Some(slot)
        };
        let area = |(_, label): (_, &Label)| {
            // A slot with another sound label has been given to another area.
            let is_ours = |disk, slot| {
                self.members.present().contains(disk)
                    && labels.get(&(disk, slot)).is_none_or(|found| found == label)
            };
            Area::new(&self.layout, label.clone(), is_ours)
        };
        labels.iter().filter(is_first_copy).map(area).collect()
    }

    /// Starts both lanes empty, where the superblock left them.
    pub fn start_empty(&self, at: Lanes<u64>) {
        *self.queues.borrow_mut() = Lanes::from_fn(|lane| Queue::starting_at(at[lane]));
    }

    /// Starts both lanes beyond everything that was ever written to them.
    pub async fn discard(&self, superblock: &Superblock) {
        self.start_empty(self.beyond_all(superblock).await);
    }

    /// A position that neither lane has ever reached.
    pub async fn beyond_all(&self, superblock: &Superblock) -> Lanes<u64> {
        let end = self.find_areas().await.iter().map(Area::end).max().unwrap_or(0);
        Lanes::from_fn(|lane| end.max(superblock.durable[lane]) + DISCARD_GAP)
    }

    /// Gives each record to `apply`, the data lane first. `stamped` is how far the disks have seen the log
    /// reach.
    pub async fn recover(
        &self,
        superblock: &Superblock,
        stamped: Lanes<u64>,
        apply: impl Fn(Lane, &Record) -> Result<()>,
    ) -> Result<()> {
        let areas = self.find_areas().await;
        // The superblock has the marks of earlier epochs, in which members may have had other positions.
        for area in areas.iter().filter(|area| area.label.epoch == superblock.epoch) {
            self.members.raise_marks(&area.label.marks);
        }
        self.start_empty(areas.iter().fold(superblock.tail, |tail, area| tail.max(area.label.tail)));
        for lane in Lane::BOTH {
            let areas: Vec<_> = areas.iter().filter(|area| area.label.lane == lane).collect();
            let claimed = self.replay(lane, superblock, &areas, &apply).await?;
            let bases = areas.iter().map(|area| area.label.base);
            let reached = bases.chain([claimed, superblock.durable[lane], stamped[lane]]).max().unwrap_or(0);
            let head = self.head()[lane];
            if head < reached {
                self.note_early_end(reached - head)?;
            }
            self.queues.borrow_mut()[lane].durable = head;
            for (disk, _) in self.mended.take().into_iter().filter(|&(_, end)| end <= reached) {
                self.members.note_repaired(disk, 1);
            }
        }
        Ok(())
    }

    /// Why the log that was recovered is not whole, if it is not.
    pub fn early_end(&self) -> Option<Error> {
        self.early_end.borrow().clone()
    }

    /// Fails, unless the array may open without its last writes.
    pub fn note_early_end(&self, missing_bytes: u64) -> Result<()> {
        let nvram = self.layout.with_role(Role::Nvram).first();
        let cause = match nvram.filter(|&nvram| self.members.log_was_on(nvram)) {
            Some(nvram) => {
                format!("{} is older than the last destage, or is damaged", self.members.name(nvram))
            }
            None => "every copy of a record is damaged or gone".to_owned(),
        };
        let error = Error::LogLost(format!("it ends at least {missing_bytes} bytes early, because {cause}"));
        self.early_end.replace(Some(error.clone()));
        if self.base.settings.discard_log { Ok(()) } else { Err(error) }
    }

    /// Follows `lane` from its tail to its end. Gives how far its records, or later ones, say that it was durable.
    async fn replay(
        &self,
        lane: Lane,
        superblock: &Superblock,
        areas: &[&Area],
        apply: impl Fn(Lane, &Record) -> Result<()>,
    ) -> Result<u64> {
        let mut claimed: Vec<Option<Rc<Area>>> = vec![None; areas.len()];
        let (mut current, mut excerpt) = (None, Excerpt::default());
        // Only at the start of an area can there be a better choice than the current one.
        let bases: BTreeSet<_> = areas.iter().map(|area| area.label.base).collect();
        'records: loop {
            let lsn = self.head()[lane];
            let at_boundary = bases.contains(&lsn) || lsn == superblock.epoch_start[lane];
            if let Some(index) = current.filter(|_| !at_boundary)
                && let Some(record) = self.record_at(areas[index], &mut excerpt, lsn).await
            {
                self.queues.borrow_mut()[lane].extend(record.lsns.end);
                apply(lane, &record)?;
                continue;
            }
            let candidates = candidates(areas, lsn, superblock.epoch_start[lane], superblock.epoch);
            for &index in &candidates {
                let mut fresh = Excerpt::default();
                let Some(record) = self.record_at(areas[index], &mut fresh, lsn).await else { continue };
                if claimed[index].is_none() {
                    self.mend_labels(areas[index]).await;
                }
                let area = claimed[index].get_or_insert_with(|| areas[index].claim(&self.slots)).clone();
                if area.disks.len() < area.shards.len() {
                    self.mark_weak();
                }
                (current, excerpt) = (Some(index), fresh);
                self.queues.borrow_mut()[lane].begin_segment(area, &self.members);
                self.queues.borrow_mut()[lane].extend(record.lsns.end);
                apply(lane, &record)?;
                continue 'records;
            }
            let mut durable = excerpt.durable;
            for index in candidates
                .into_iter()
                .filter(|&index| Some(index) == current || areas[index].label.base == lsn)
            {
                durable = durable.max(self.durable_claimed_after(areas[index], lsn).await);
            }
            return Ok(durable);
        }
    }
}

/// The areas that may hold the record at `lsn`, the likeliest first. What an epoch wrote past the
/// start of the next is void. A cluster is taken from NVRAM while it is there, because its copy on the
/// disks may be unfinished.
fn candidates(areas: &[&Area], lsn: u64, epoch_start: u64, last_epoch: u64) -> Vec<usize> {
    let begun = || areas.iter().enumerate().filter(move |(_, area)| area.label.base <= lsn);
    let epoch =
        if lsn >= epoch_start { Some(last_epoch) } else { begun().map(|(_, area)| area.label.epoch).max() };
    let mut found: Vec<_> =
        begun().filter(|(_, area)| Some(area.label.epoch) == epoch && lsn < area.end()).collect();
    found.sort_by_key(|(_, area)| (Reverse(area.label.base), !area.is_in_nvram()));
    found.into_iter().map(|(index, _)| index).collect()
}
