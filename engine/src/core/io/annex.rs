//! A plain disk's annex: its header, sums and checksum pages, which lie on every flash device.
//!
//! Later parts address them as if the disk had them before its rows. A write there is durable on all copies when it ends.

use std::ops::Range;

use spindown_policies::{DiskId, DiskSet, Role, WakeCause};

use super::{Io, Why, all};
use crate::Buffer;
use crate::core::base::{Action, Op, Phase, pieces};
use crate::format::BLOCK;

pub(super) const MOST_WRITES: usize = 256;
const COPY_BYTES: u64 = 1 << 20;

impl Io {
    /// The flash that has current annexes.
    fn annex_holders(&self) -> DiskSet {
        let is_ready = |flash: &DiskId| {
            self.base.phase() > Phase::Opening
                || self.members.assembly().members[flash.index()].preparation.is_none()
        };
        (self.layout.with_role(Role::Flash) & self.members.healthy()).iter().filter(is_ready).collect()
    }

    pub(super) fn start_in_annex(&self, mut op: Op, why: Why) {
        let io = self.me.upgrade().expect("a part lives in an `Rc`");
        self.base.exec.spawn(async move {
            let annex = io.layout.places(op.disk).annex.expect("only a plain disk has offsets there");
            let has_succeeded = match op.action {
                _ if io.members.has_failed(op.disk) => false,
                Action::Write { offset, ref parts, .. } => {
                    let _turn = io.annexes.acquire(1).await;
                    let write = |flash| {
                        let action =
                            Action::Write { offset: annex + offset, parts: parts.clone(), fua: true };
                        io.start(flash, action, None, why)
                    };
                    // A device on which it fails is dropped, or else the array halts.
                    all((io.layout.with_role(Role::Flash) - io.members.failed()).iter().map(write)).await
                        || !io.members.is_halted()
                }
                Action::Read { offset, .. } => {
                    let read = io.read_any_copy(annex + offset, op.len(), why).await;
                    read.map(|read| op.action = read.action).is_some()
                }
                _ => unreachable!("only transfers have offsets"),
            };
            io.tickets.resolve(op.ticket, has_succeeded.then_some(op));
        });
    }

    async fn read_any_copy(&self, offset: u64, len: usize, why: Why) -> Option<Op> {
        for flash in self.annex_holders() {
            if let Some(read) = self.read_at(flash, offset, len, why).await {
                return Some(read);
            }
        }
        None
    }

    /// As [`Io::salvage`], from each copy that `disk` has of what lies before its rows. There is at least one.
    pub async fn salvage_copies(&self, disk: DiskId, offset: u64, len: usize) -> Vec<Buffer> {
        let Some(annex) = self.layout.places(disk).annex else {
            return vec![self.salvage(disk, offset, len, BLOCK).await];
        };
        let mut copies = Vec::new();
        for flash in self.annex_holders() {
            copies.push((flash, self.salvage(flash, annex + offset, len, BLOCK).await));
        }
        copies.sort_by_key(|copy| self.members.has_failed(copy.0));
        copies.truncate(self.annex_holders().len().max(1));
        copies.into_iter().map(|copy| copy.1).collect()
    }

    /// Has each flash device copy its `bytes` to the offset `to`. No annex may be written meanwhile.
    pub async fn move_within_flash(&self, bytes: Range<u64>, to: u64) {
        let why = WakeCause::Repair.into();
        for flash in self.annex_holders() {
            for part in pieces(bytes.clone(), COPY_BYTES) {
                let copy = self.salvage(flash, part.start, (part.end - part.start) as usize, BLOCK).await;
                self.write_at(flash, to + part.start - bytes.start, copy.into(), false, why).await;
            }
        }
        self.flush(self.annex_holders(), why).await;
    }

    /// Gives the annexes to `flash`, which is attached and is no member yet.
    pub async fn copy_annexes(&self, flash: DiskId) {
        let why = WakeCause::Repair.into();
        for bytes in self.layout.shape.annexes().into_iter().flat_map(|annex| pieces(annex, COPY_BYTES)) {
            let (_turn, len) = (self.annexes.acquire(MOST_WRITES).await, (bytes.end - bytes.start) as usize);
            let copy =
                match self.read_any_copy(bytes.start, len, why).await.and_then(|op| op.action.into_bytes()) {
                    Some(copy) => copy,
                    None => {
                        self.salvage(self.annex_holders().first().unwrap_or(flash), bytes.start, len, BLOCK)
                            .await
                    }
                };
            if self.write_at(flash, bytes.start, copy.into(), false, why).await.is_none() {
                return;
            }
        }
        self.flush(DiskSet::only(flash), why).await;
    }
}
