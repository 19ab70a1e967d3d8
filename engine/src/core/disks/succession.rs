//! Copying a working member to a successor, byte for byte, and handing its place over.
//!
//! The member serves and counts until the hand-over, and its successor is no member until then. What is
//! written to the member meanwhile is copied again. Its changes are held back for the last of that.

use std::ops::Range;

use smallvec::smallvec;
use spindown_policies::{BLOCK_BYTES, DiskId, WakeCause};

use super::Disks;
use super::device::Admits;
use crate::coding::is_zero;
use crate::core::base::{Action, END_ROW, Op, Runs, Slice};
use crate::format::{BLOCK, MemberRecord, MemberState, STAMP_OFFSET, SUPERBLOCK_OFFSETS, Superblock};
use crate::{Buffer, Error, ErrorKind, Result};

const BATCH_BLOCKS: u64 = 1024;
const BATCH_RUNS: usize = 32;
/// It bounds the memory that scattered writes take. Beyond it, more is copied than has changed.
const MOST_RUNS: usize = 1 << 20;

fn blocks_of(bytes: Range<u64>) -> Range<u64> {
    bytes.start.max(STAMP_OFFSET) / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

/// Notes what an operation that has ended may have changed, even if it failed.
pub(super) fn note_change(uncopied: &mut Runs, op: &Op) {
    if let Action::Write { offset, .. } = op.action {
        uncopied.insert(blocks_of(offset..offset + op.len() as u64), ());
        if uncopied.run_count() > MOST_RUNS {
            uncopied.coarsen(MOST_RUNS / 2);
        }
    }
}

/// A copy that is under way. Dropping it leaves the member as it is.
pub struct Succession<'a> {
    disks: &'a Disks,
    disk: DiskId,
    bay: usize,
    name: String,
    /// The block from which the sweep over the device goes on.
    cursor: u64,
    has_swept: bool,
}

impl Disks {
    /// The bay of `disk` that the member is not in.
    pub fn other_bay(&self, disk: DiskId) -> usize {
        let count = self.layout.member_count();
        (self.bay(disk) + count) % (2 * count)
    }

    /// Begins to copy `extents` of `disk`, and all that is written to it from now on, to the device called
    /// `name` in its other bay.
    pub async fn begin_succession(
        &self,
        disk: DiskId,
        name: String,
        extents: Vec<Range<u64>>,
    ) -> Result<Succession<'_>> {
        let mut uncopied = Runs::default();
        for extent in extents {
            uncopied.insert(blocks_of(extent), ());
        }
        let earlier = self.device(disk, |device| device.uncopied.replace(uncopied));
        assert!(earlier.is_none(), "a member has one successor at a time");
        let bay = self.other_bay(disk);
        self.renew_bay(bay);
        let succession = Succession { disks: self, disk, bay, name, cursor: 0, has_swept: false };
        // This shows whose bytes the device holds, and loses to any real superblock.
        let mut mark = Superblock { generation: 0, floor: 0, ..self.assembly().superblock.clone() };
        mark.members[disk.index()] =
            MemberRecord { state: MemberState::Failed, has_table: false, ..MemberRecord::new(0) };
        succession.write_superblocks(&mark).await?;
        Ok(succession)
    }
}

impl Succession<'_> {
    fn uncopied<T>(&self, with: impl FnOnce(&mut Runs) -> T) -> T {
        self.disks.device(self.disk, |device| with(device.uncopied.as_mut().expect("it is being copied")))
    }

    pub fn blocks_left(&self) -> u64 {
        self.uncopied(|uncopied| uncopied.rows())
    }

    /// Whether what is left can be copied while writes wait.
    pub fn is_nearly_done(&self) -> bool {
        self.uncopied(|uncopied| uncopied.rows() <= BATCH_BLOCKS && uncopied.run_count() <= BATCH_RUNS)
    }

    fn check_member(&self) -> Result<()> {
        self.disks.check_writable()?;
        if self.disks.has_failed(self.disk) {
            let what = format!("{} failed while it was being copied", self.disks.name(self.disk));
            return Err(Error::refused(ErrorKind::Busy, what));
        }
        Ok(())
    }

    /// Has the successor do what `action` makes. It starts at once, and is tried twice.
    fn on_successor(&self, action: impl Fn() -> Action) -> impl Future<Output = Result<Op>> {
        let start = move |op: Op| {
            let (ticket, number) = self.disks.tickets.book(WakeCause::Repair.into());
            if self.disks.is_hung(self.bay) {
                self.disks.tickets.resolve(number, None);
            } else {
                self.disks.launch(Op { ticket: number, ..op }, self.bay);
            }
            ticket
        };
        let mut ticket = start(Op::new(self.disk, action(), 0));
        async move {
            // A failed flush may have dropped what it was to write.
            let mut may_retry = !matches!(action(), Action::Flush);
            loop {
                ticket = match ticket.await {
                    Some(op) if op.done < op.len() => start(op),
                    Some(op) => return Ok(op),
                    None if std::mem::take(&mut may_retry) => start(Op::new(self.disk, action(), 0)),
                    None => return Err(self.failure("it fails writes, or does not answer")),
                };
            }
        }
    }

    fn failure(&self, reason: &str) -> Error {
        let what = format!(
            "{} stays a member, as the copy to {} failed: {reason}",
            self.disks.name(self.disk),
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
        if self.uncopied(|uncopied| uncopied.first_in(self.cursor..END_ROW)).is_none() {
            (self.cursor, self.has_swept) = (0, true);
        }
        let (mut batch, mut room) = (Vec::new(), BATCH_BLOCKS);
        while room > 0
            && batch.len() < BATCH_RUNS
            && let Some((run, ())) = self.uncopied(|uncopied| uncopied.within(self.cursor..END_ROW).next())
        {
            let run = run.start..run.end.min(run.start + room);
            self.uncopied(|uncopied| uncopied.remove(run.clone()));
            (self.cursor, room) = (run.end, room - (run.end - run.start));
            batch.push(run);
        }
        batch
    }

    /// Gives the offsets of the blocks that could not be read. On the successor, no checksum accepts them.
    async fn copy_batch(&mut self) -> Result<Vec<u64>> {
        let (batch, disks, disk) = (self.take_batch(), self.disks, self.disk);
        let place = |run: &Range<u64>| (run.start * BLOCK_BYTES, (run.end - run.start) as usize * BLOCK);
        let start = |(offset, len)| (offset, len, disks.read_at(disk, offset, len, WakeCause::Repair.into()));
        let (mut writes, mut unreadable) = (Vec::new(), Vec::new());
        for (offset, len, read) in Vec::from_iter(batch.iter().map(place).map(start)) {
            let bytes = match read.bytes().await {
                Some(bytes) => bytes,
                None => {
                    let bytes = disks.salvage(disk, offset, len, BLOCK).await;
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
        self.disks.admit(self.disk, Admits::Nothing).await;
        self.disks.admit(self.disk, Admits::NoChanges).await;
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
            self.disks.admit(self.disk, Admits::All).await;
        }
        Ok(())
    }

    /// Copies the rest, and makes the successor the member.
    pub async fn hand_over(mut self, unreadable: &mut Vec<u64>) -> Result<()> {
        let disks = self.disks;
        // Most of the flush is done before any write waits for it.
        self.on_successor(|| Action::Flush).await?;
        disks.wake_all(spindown_policies::DiskSet::only(self.disk), WakeCause::Repair).await;
        self.copy_down_to(0, unreadable).await?;
        self.on_successor(|| Action::Flush).await?;
        let mark = self.read(SUPERBLOCK_OFFSETS[0], BLOCK).await;
        if mark.is_none_or(|mark| is_zero(&mark)) {
            return Err(self.failure("it does not keep what is written to it"));
        }
        let outcome = self.take_the_place().await;
        // If that failed, this makes the successor's superblock stale before the member changes again.
        disks.admit(self.disk, Admits::NoChanges).await;
        disks.record_change();
        disks.membership_settled().await.and(outcome)
    }

    /// The successor gets its superblocks first. Until the others have theirs, the two devices are the same,
    /// and the array opens with either.
    async fn take_the_place(&self) -> Result<()> {
        let (disks, disk) = (self.disks, self.disk);
        loop {
            disks.membership_settled().await?;
            self.check_member()?;
            let mut superblock = disks.assembly().superblock.clone();
            let (generation, incarnation) = (superblock.generation, superblock.generation + 1);
            (superblock.generation, superblock.members[disk.index()].incarnation) =
                (generation + 1, incarnation);
            self.write_superblocks(&superblock).await?;
            disks.admit(disk, Admits::Nothing).await;
            self.check_member()?;
            let is_unchanged = disks.is_recorded() && disks.assembly().superblock.generation == generation;
            if is_unchanged && !disks.is_coming(disk) {
                assert_eq!(self.blocks_left(), 0, "a successor has all that its member has");
                disks.superblock(|superblock| superblock.members[disk.index()].incarnation = incarnation);
                disks.member(disk, |member| member.name.clone_from(&self.name));
                disks.device(disk, |device| (device.bay, device.errors, device.smart) = (self.bay, 0, None));
                disks.gate(disk, |gate| gate.renew());
                return Ok(());
            }
            disks.admit(disk, Admits::NoChanges).await;
        }
    }
}

impl Drop for Succession<'_> {
    fn drop(&mut self) {
        self.disks.device(self.disk, |device| device.uncopied = None);
        drop(self.disks.admit(self.disk, Admits::All));
    }
}
