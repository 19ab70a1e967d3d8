//! Reading and writing the superblocks of an open array.
//!
//! A superblock is written in two steps, each with a generation of its own. The first leaves alone the
//! copy that is known to be sound. The second starts only when every member has the first, and raises
//! the floor to say so; that is how a member that missed it is later known to be stale.

use std::rc::Rc;

use spindown_policies::{DiskId, DiskSet, Event, WakeCause};

use super::{Io, Why, all};
use crate::core::base::{Phase, Slice};
use crate::core::members::{LogFacts, Revision};
use crate::format::{Found, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS};
use crate::{Buffer, Result};

impl Io {
    /// Drops those of `disks` whose superblocks have all gone, as they do when a device is emptied or formatted.
    /// Writing new ones would hide that. A disk that the array cannot do without is kept, for what it still holds.
    pub async fn drop_wiped(&self, disks: DiskSet) {
        let read =
            |disk, offset| self.read_at(disk, offset, SUPERBLOCK_BYTES, Why::urgent(WakeCause::Membership));
        let has_had_one = |disk: &DiskId| !self.members.assembly().members[disk.index()].is_new;
        let reads = Vec::from_iter(
            (disks & self.members.present() & self.layout.with_superblocks())
                .iter()
                .filter(has_had_one)
                .map(|disk| (disk, read(disk, SUPERBLOCK_OFFSETS[0]))),
        );
        for (disk, first) in reads {
            // A copy that cannot be read proves nothing.
            let is_ours = |found| matches!(found, Found::Member(own, ..) if own.array == self.base.array);
            let is_gone = |copy: Option<Buffer>| {
                copy.is_some_and(|copy| !is_ours(Found::from_copies([Some(&copy), None, None])))
            };
            if is_gone(first.bytes().await)
                && is_gone(read(disk, SUPERBLOCK_OFFSETS[1]).bytes().await)
                && is_gone(read(disk, SUPERBLOCK_OFFSETS[2]).bytes().await)
                && has_had_one(&disk)
                && self.members.fatal_to_a_set(DiskSet::only(disk)).is_none()
            {
                self.drop_member(disk, "it has been emptied or overwritten".to_owned()).await;
            }
        }
    }

    /// Has the superblocks written again if a copy on `disk` is damaged.
    pub async fn scrub_superblocks(&self, disk: DiskId) -> Result<()> {
        if !self.layout.with_superblocks().contains(disk) {
            return Ok(());
        }
        let mut copies = Vec::new();
        for offset in SUPERBLOCK_OFFSETS {
            copies.push(self.read_at(disk, offset, SUPERBLOCK_BYTES, WakeCause::Repair.into()).bytes().await);
        }
        let (sound, damaged) = match Found::from_copies([0, 1, 2].map(|copy| copies[copy].as_deref())) {
            Found::Member(_, sound, damaged) => (sound, damaged),
            _ => (0, copies.len()),
        };
        if damaged > 0 && !self.members.has_failed(disk) {
            self.members.settled().await?;
            self.members.rewrite_around(disk, sound);
            if damaged < copies.len() {
                self.members.note_repaired(disk, damaged as u64);
            }
        }
        Ok(())
    }

    pub async fn run_superblock_writer(self: Rc<Self>, log_facts: impl Fn() -> LogFacts) {
        let mut told_healthy = self.members.healthy();
        loop {
            self.members.next_change().await;
            if self.base.phase() != Phase::Opening {
                self.drop_wiped(self.members.present()).await;
            }
            let mut revision = self.members.revise(log_facts());
            self.write_superblocks(&mut revision).await;
            self.members.note_recorded(revision);
            if told_healthy != self.members.healthy() {
                told_healthy = self.members.healthy();
                self.base.post(Event::HealthChanged);
            }
        }
    }

    async fn write_superblocks(&self, Revision { superblock, members, .. }: &mut Revision) {
        let why = Why::urgent(WakeCause::Membership);
        for is_second in [false, true] {
            if is_second {
                superblock.floor = superblock.generation;
            }
            superblock.generation += 1;
            if self.members.is_halted() {
                continue;
            }
            let mut writes = Vec::new();
            for disk in *members & self.layout.with_superblocks() {
                let bytes = Slice::from(superblock.encode(disk));
                let sound = self.members.assembly().members[disk.index()].sound_copy;
                for (copy, offset) in SUPERBLOCK_OFFSETS.into_iter().enumerate() {
                    if (copy == sound) == is_second {
                        writes.push(self.write_at(disk, offset, bytes.clone(), true, why));
                    }
                }
            }
            all(writes).await;
        }
    }
}
