//! Copying a working member to a successor, byte for byte, and handing its place over.
//!
//! The member serves and counts until the hand-over, and its successor is no member until then. What is
//! written to the member meanwhile is copied again. Its changes are held back for the last of that.

use std::ops::Range;

use smallvec::smallvec;
use spindown_policies::{BLOCK_BYTES, DiskId, DiskSet, WakeCause};

use super::Upkeep;
use crate::coding::is_zero;
use crate::core::base::{Action, END_ROW, Op, Slice};
use crate::core::io::{Admits, Successor};
use crate::format::{BLOCK, DeviceLabel, MemberRecord, MemberState, SUPERBLOCK_OFFSETS, Superblock};
use crate::{Buffer, Error, ErrorKind, Result};

const BATCH_BLOCKS: u64 = 1024;
const BATCH_RUNS: usize = 32;

/// A copy that is under way. Dropping it leaves the member as it is.
pub(super) struct Succession<'a> {
    part: &'a Upkeep,
    successor: Successor<'a>,
    disk: DiskId,
    name: String,
    /// The block from which the sweep over the device goes on.
    cursor: u64,
    has_swept: bool,
}

impl Upkeep {
    /// Begins to copy `extents` of `disk`, and all that is written to it from now on, to the device called
    /// `name` in its other bay.
    pub(super) async fn begin_succession(
        &self,
        disk: DiskId,
        name: String,
        extents: Vec<Range<u64>>,
    ) -> Result<Succession<'_>> {
        let successor = self.io.successor(disk, extents);
        let succession = Succession { part: self, successor, disk, name, cursor: 0, has_swept: false };
        if self.layout.is_plain() {
            return Ok(succession);
        }
        // This shows whose bytes the device holds, and loses to any real superblock.
        let mut placeholder =
            Superblock { generation: 0, floor: 0, ..self.members.assembly().superblock.clone() };
        placeholder.members[disk.index()] =
            MemberRecord { state: MemberState::Failed, has_table: false, ..MemberRecord::new(0) };
        succession.write_superblocks(&placeholder).await?;
        Ok(succession)
    }
}

impl Succession<'_> {
    pub fn blocks_left(&self) -> u64 {
        self.successor.uncopied(|uncopied| uncopied.rows())
    }

    /// Whether what is left can be copied while writes wait.
    pub fn is_nearly_done(&self) -> bool {
        self.successor
            .uncopied(|uncopied| uncopied.rows() <= BATCH_BLOCKS && uncopied.run_count() <= BATCH_RUNS)
    }

    fn check_member(&self) -> Result<()> {
        self.part.members.check_writable()?;
        if self.part.members.has_failed(self.disk) {
            let what = format!("{} failed while it was being copied", self.part.members.name(self.disk));
            return Err(Error::refused(ErrorKind::Busy, what));
        }
        Ok(())
    }

    fn on_successor(&self, action: impl Fn() -> Action) -> impl Future<Output = Result<Op>> {
        let started = self.successor.perform(action);
        async move { started.await.ok_or_else(|| self.failure("it fails writes, or does not answer")) }
    }

    fn failure(&self, reason: &str) -> Error {
        let what = format!(
            "{} stays a member, as the copy to {} failed: {reason}",
            self.part.members.name(self.disk),
            self.name
        );
        Error::refused(ErrorKind::RebuildFailed, what)
    }

    fn write(&self, offset: u64, bytes: Slice, fua: bool) -> impl Future<Output = Result<Op>> {
        self.on_successor(move || Action::Write { offset, parts: smallvec![bytes.clone()], fua })
    }

    async fn read(&self, offset: u64, len: usize) -> Option<Buffer> {
        self.on_successor(|| Action::read(offset, len)).await.ok()?.action.into_bytes()
    }

    async fn write_superblocks(&self, superblock: &Superblock) -> Result<()> {
        let bytes = Slice::from(superblock.encode(self.disk));
        for offset in SUPERBLOCK_OFFSETS {
            self.write(offset, bytes.clone(), true).await?;
        }
        Ok(())
    }

    /// Takes the next runs of the sweep off what is uncopied. A write that ends from now on puts its own back.
    fn take_batch(&mut self) -> Vec<Range<u64>> {
        if self.successor.uncopied(|uncopied| uncopied.first_in(self.cursor..END_ROW)).is_none() {
            (self.cursor, self.has_swept) = (0, true);
        }
        let (mut batch, mut room) = (Vec::new(), BATCH_BLOCKS);
        while room > 0
            && batch.len() < BATCH_RUNS
            && let Some((run, ())) =
                self.successor.uncopied(|uncopied| uncopied.within(self.cursor..END_ROW).next())
        {
            let run = run.start..run.end.min(run.start + room);
            self.successor.uncopied(|uncopied| uncopied.remove(run.clone()));
            (self.cursor, room) = (run.end, room - (run.end - run.start));
            batch.push(run);
        }
        batch
    }

    /// Gives the offsets of the blocks that could not be read. On the successor, no checksum accepts them.
    async fn copy_batch(&mut self) -> Result<Vec<u64>> {
        let (batch, part, disk) = (self.take_batch(), self.part, self.disk);
        let annex_bytes = part.layout.places(disk).annex_bytes;
        let place = |run: &Range<u64>| (run.start * BLOCK_BYTES, (run.end - run.start) as usize * BLOCK);
        let start = |(offset, len)| {
            (offset, len, part.io.read_at(disk, annex_bytes + offset, len, WakeCause::Repair.into()))
        };
        let (mut writes, mut unreadable) = (Vec::new(), Vec::new());
        for (offset, len, read) in Vec::from_iter(batch.iter().map(place).map(start)) {
            let bytes = match read.bytes().await {
                Some(bytes) => bytes,
                None => {
                    let bytes = part.io.salvage(disk, annex_bytes + offset, len, BLOCK).await;
                    let blocks = (offset..).step_by(BLOCK).zip(bytes.chunks(BLOCK));
                    unreadable
                        .extend(blocks.filter(|(_, block)| *block == [u8::MAX; BLOCK]).map(|(at, _)| at));
                    bytes
                }
            };
            self.check_member()?;
            // A sparse file stays sparse.
            if !is_zero(&bytes) || !self.read(offset, len).await.is_some_and(|there| is_zero(&there)) {
                writes.push(self.write(offset, bytes.into(), false));
            }
        }
        for write in writes {
            write.await?;
        }
        Ok(unreadable)
    }

    /// Copies until at most `blocks` are left, while the member's changes wait. They still do afterwards.
    async fn copy_down_to(&mut self, blocks: u64, unreadable: &mut Vec<u64>) -> Result<()> {
        self.successor.admit(Admits::Nothing).await;
        self.successor.admit(Admits::NoChanges).await;
        while self.blocks_left() > blocks {
            unreadable.extend(self.copy_batch().await?);
        }
        Ok(())
    }

    /// Copies some more, and adds the offsets that could not be read to `unreadable`. Once the whole device
    /// has been gone over, each step leaves less than the one before, however fast the member is written.
    pub async fn step(&mut self, unreadable: &mut Vec<u64>, left_before: u64) -> Result<()> {
        unreadable.extend(self.copy_batch().await?);
        let most = left_before.saturating_sub(BATCH_RUNS as u64);
        if self.has_swept && self.blocks_left() > most {
            self.copy_down_to(most, unreadable).await?;
            self.successor.admit(Admits::All).await;
        }
        Ok(())
    }

    /// Copies the rest, and makes the successor the member.
    pub async fn hand_over(mut self, label: DeviceLabel, unreadable: &mut Vec<u64>) -> Result<()> {
        let part = self.part;
        // Most of the flush is done before any write waits for it.
        self.on_successor(|| Action::Flush).await?;
        part.power.wake_all(DiskSet::only(self.disk), WakeCause::Repair).await;
        self.copy_down_to(0, unreadable).await?;
        self.on_successor(|| Action::Flush).await?;
        if !self.keeps_writes().await {
            return Err(self.failure("it does not keep what is written to it"));
        }
        let outcome = self.take_the_place(label).await;
        // If that failed, this makes the successor's superblock stale before the member changes again.
        self.successor.admit(Admits::NoChanges).await;
        part.members.record_change();
        part.members.settled().await.and(outcome)
    }

    /// Whether its first block is what it has been given: a superblock, or that of a plain disk.
    async fn keeps_writes(&self) -> bool {
        let (Some(found), layout) = (self.read(0, BLOCK).await, &self.part.layout) else { return false };
        if !layout.is_plain() {
            return !is_zero(&found);
        }
        let own = self.part.io.read_at(
            self.disk,
            layout.places(self.disk).row_offset(0),
            BLOCK,
            WakeCause::Repair.into(),
        );
        own.bytes().await.is_none_or(|own| own[..] == found[..])
    }

    /// The successor gets its superblocks first. Until the others have theirs, the two devices are the same,
    /// and the array opens with either.
    async fn take_the_place(&self, label: DeviceLabel) -> Result<()> {
        let (part, disk) = (self.part, self.disk);
        loop {
            part.members.settled().await?;
            self.check_member()?;
            let mut superblock = part.members.assembly().superblock.clone();
            let (generation, incarnation) = (superblock.generation, superblock.generation + 1);
            (superblock.generation, superblock.members[disk.index()].incarnation) =
                (generation + 1, incarnation);
            if !part.layout.is_plain() {
                self.write_superblocks(&superblock).await?;
            }
            self.successor.admit(Admits::Nothing).await;
            self.check_member()?;
            let is_unchanged =
                part.members.is_recorded() && part.members.assembly().superblock.generation == generation;
            if is_unchanged && !part.io.is_coming(disk) {
                self.successor.take_over();
                part.members.hand_over(disk, &self.name, incarnation);
                part.members.amend_plain(disk, |plain| plain.succeed(label));
                part.power.renew(disk);
                return Ok(());
            }
            self.successor.admit(Admits::NoChanges).await;
        }
    }
}
