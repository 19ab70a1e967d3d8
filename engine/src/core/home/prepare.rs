//! Making a device ready to be a member, or a member ready for its array's new shape.

use std::ops::Range;

use spindown_policies::{DiskId, DiskSet, Role, WakeCause};

use super::Homes;
use super::sums::Sums;
use crate::Buffer;
use crate::core::members::Preparation;
use crate::format::{BLOCK, NOTE_OFFSETS, Places, SUPERBLOCK_OFFSETS, Superblock, ZoneMap, blank_header};

const BATCH_BYTES: u64 = 1 << 20;

impl Homes {
    /// Makes the device in the place of `disk` hold nothing, whatever it held. It gets no superblock.
    pub async fn format(&self, disk: DiskId) {
        let role = self.layout.role(disk);
        self.forget(disk);
        let header = blank_header(self.base.array, self.layout.id(disk), role, &ZoneMap::new(false));
        self.io.write_at(disk, 0, header.into(), true, WakeCause::Repair.into()).await;
        if role == Role::Data {
            self.start_sums(disk);
            self.fill_table(disk, 0..0).await;
            self.reaffirm(disk).await;
        }
    }

    /// Its notes go on from the mark of the device before it.
    fn start_sums(&self, disk: DiskId) {
        self.sums.borrow_mut()[disk.index()] =
            Sums::new(self.layout.places(disk).pages(), self.members.mark(disk));
    }

    /// Fills the table's room with the bytes at `from`, and then with zeros.
    async fn fill_table(&self, disk: DiskId, from: Range<u64>) {
        if !self.members.has_table(disk) {
            return;
        }
        let (places, why) = (self.layout.places(disk), WakeCause::Repair.into());
        for done in (0..places.sums_room).step_by(BATCH_BYTES as usize) {
            let mut bytes = Buffer::new(BATCH_BYTES.min(places.sums_room - done) as usize);
            let len = (from.end.saturating_sub(from.start + done) as usize).min(bytes.len());
            if len > 0 {
                bytes[..len].copy_from_slice(&self.io.salvage(disk, from.start + done, len, BLOCK).await);
            }
            self.io.write_at(disk, places.sums_offset + done, bytes.into(), false, why).await;
        }
        self.io.flush(DiskSet::only(disk), why).await;
    }

    /// Believes the pages of `disk` as they are. Its zone map must be in memory.
    pub async fn sum_afresh(&self, disk: DiskId) {
        let why = WakeCause::Repair.into();
        self.io.write_at(disk, NOTE_OFFSETS[0], Buffer::new(4 * BLOCK).into(), true, why).await;
        self.forget_sums(disk, self.members.mark(disk));
        if self.members.has_table(disk) {
            self.make_table(disk).await;
        }
        self.reaffirm(disk).await;
    }

    /// None of this changes the array that the members' superblocks describe.
    pub async fn prepare(&self, disk: DiskId, preparation: Preparation) {
        match preparation {
            Preparation::Format => {
                self.format(disk).await;
                // With no floor it loses to every real superblock, and is current once one of those counts on it.
                let bytes =
                    Superblock { floor: 0, ..self.members.assembly().superblock.clone() }.encode(disk);
                if self.layout.role(disk) == Role::Flash {
                    self.io.copy_annexes(disk).await;
                }
                for offset in
                    SUPERBLOCK_OFFSETS.into_iter().filter(|_| self.layout.with_superblocks().contains(disk))
                {
                    self.io
                        .write_at(disk, offset, bytes.clone().into(), true, WakeCause::Repair.into())
                        .await;
                }
            }
            Preparation::MoveAnnex(old) => {
                let (old, new) = (Places::disk(&self.layout.shape, &old), self.layout.places(disk));
                let (Some(from), Some(to)) = (old.annex, new.annex) else { return };
                self.fill_table(disk, 0..0).await;
                self.io.move_within_flash(from..from + old.zone_offset(0), to).await;
                self.io
                    .move_within_flash(
                        from + old.zone_offset(0)..from + old.annex_bytes,
                        to + new.zone_offset(0),
                    )
                    .await;
            }
            Preparation::MoveSums(from) => self.fill_table(disk, from).await,
        }
    }
}
