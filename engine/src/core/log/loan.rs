//! Lending free slots of a disk, for blocks that must be durable somewhere before their homes are overwritten.
//!
//! A slot that is lent keeps its label, so recovery may still look there for records that have died. Nothing may be
//! written to it until a later area has been opened, whose label says that they have.

use std::rc::Rc;

use spindown_policies::{BLOCK_BYTES, DiskId};

use super::Log;
use super::area::Slots;
use crate::format::{LABEL_BYTES, Places};

/// A loan takes at most this part of the slots that writes may use.
const PART_LENT: usize = 4;

fn slot_blocks(places: &Places) -> u64 {
    (places.slot_bytes - LABEL_BYTES) / BLOCK_BYTES
}

/// Room for blocks, which are numbered from 0. The log has it back when this is dropped.
pub struct Loan {
    disk: DiskId,
    places: Places,
    lent: Vec<u16>,
    slots: Rc<Slots>,
}

impl Loan {
    /// This many blocks lie next to each other.
    pub fn slot_blocks(&self) -> u64 {
        slot_blocks(&self.places)
    }

    pub fn blocks(&self) -> u64 {
        self.lent.len() as u64 * self.slot_blocks()
    }

    pub fn offset(&self, block: u64) -> u64 {
        let slot = self.lent[(block / self.slot_blocks()) as usize];
        self.places.slot_offset(slot.into()) + LABEL_BYTES + block % self.slot_blocks() * BLOCK_BYTES
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.slots.give_back(self.lent.iter().map(|&slot| (self.disk, slot)));
    }
}

impl Log {
    /// No loan of `disk` has more blocks.
    pub fn most_lent_blocks(&self, disk: DiskId) -> u64 {
        (self.slots.usable(disk) / PART_LENT) as u64 * slot_blocks(self.layout.places(disk))
    }

    /// Up to about `bytes` of `disk`, and perhaps nothing.
    pub fn lend(&self, disk: DiskId, bytes: u64) -> Loan {
        let (places, slots) = (*self.layout.places(disk), self.slots.clone());
        let spare =
            slots.free(disk).saturating_sub(slots.reserve(disk) + 1).min(slots.usable(disk) / PART_LENT);
        let lent = slots.take_highest(
            disk,
            places.slots as u16,
            spare.min(bytes.div_ceil(places.slot_bytes) as usize),
        );
        Loan { disk, places, lent, slots }
    }
}
