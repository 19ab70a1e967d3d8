//! The read path: from RAM at once if it can be, and otherwise in steps through [`Reads::fetch`].

use std::ops::Range;

use smallvec::SmallVec;
use spindown_policies::{BlockId, DiskSet, Event, Purpose, WakeCause};

use super::plan::Tier;
use super::straight::disks_of;
use super::{Copies, How, Reads, Want};
use crate::core::base::{Block, Notice};
use crate::format::BLOCK;
use crate::{Buffer, Culprit, Error, Request, Result};

/// Reads hold at most this many blocks in flight, all told, and a long one goes in steps.
pub(super) const MOST_BLOCKS_IN_FLIGHT: usize = 8192;
const STEP_BYTES: u64 = 2 << 20;
/// Cached blocks are looked up this many in a row, so that the processor waits for memory once for several.
pub const LOOKUPS: usize = 32;

/// Takes the bytes of a read.
pub trait Sink {
    /// Whom they are for.
    fn client(&self) -> u64;
    /// Whether anybody still waits for them.
    fn is_wanted(&self) -> bool;
    /// Their buffer, if it is still there and `suits`. [`Sink::give_back`] must follow.
    fn take(&self, suits: impl FnOnce(&Buffer) -> bool) -> Option<Buffer>;
    fn give_back(&self, buffer: Buffer);
}

impl Reads {
    /// Looks up the first block of each read in `requests`, so that the processor has it at hand later.
    pub fn foresee<'a>(&self, requests: impl Iterator<Item = &'a Request>) {
        let mut blocks = SmallVec::<[_; LOOKUPS]>::new();
        for request in requests {
            if let Request::Read { offset, .. } = *request
                && offset < self.layout.capacity()
            {
                blocks.push(self.layout.locate(offset).0);
            }
        }
        // The loop is short, so that the processor waits for many of its loads at once.
        let ram = self.caches.ram();
        blocks.into_iter().filter_map(|block| ram.get(block)).for_each(Block::prefetch_handle);
    }

    /// Serves a read at once if RAM has all of it.
    pub fn read_from_cache(&self, range: Range<u64>) -> Option<Copies> {
        let (cache, pending, mut hits) = (self.caches.ram(), self.store.pending(), 0);
        let mut copies = Copies::default();
        for portion in self.layout.portions(range) {
            let is_all = |bytes: &&Block| {
                !pending.touches(portion.block)
                    && !self.members.is_unfolded(portion.block)
                    && !self.store.has_filler(portion.block, bytes, &portion.bytes)
            };
            copies.push(cache.get(portion.block).filter(is_all)?.clone(), portion.bytes);
            hits += 1;
        }
        self.base.count(|counters| counters.cache_hits += hits);
        Some(copies)
    }

    /// Counts hits and misses, and tells the policy of a read that needs the disks.
    async fn classify(&self, range: &Range<u64>, wants: &[Want], request: Culprit) {
        let mut missed = DiskSet::EMPTY;
        if self.caches.uses_flash() {
            self.caches.note_read(wants.iter().map(|want| want.block));
        }
        for Want { block, bytes, .. } in wants {
            let hidden = bytes.as_ref().is_some_and(|bytes| self.store.pending().covers(*block, bytes));
            let tier = if hidden {
                Tier::Log
            } else if self.store.hides_unfolded(*block) {
                Tier::Disks
            } else {
                self.tier(*block)
            };
            let is_hit = self.caches.ram().get(*block).is_some();
            self.base.count(|counters| {
                counters.cache_hits += u64::from(is_hit);
                counters.cache_misses += u64::from(!is_hit);
                counters.flash_hits += u64::from(tier == Tier::Flash);
            });
            if tier == Tier::Disks {
                missed |= self.layout.with_mirrors(block.disk());
            }
            self.propagate_on_demand(*block);
        }
        self.report_miss(range, missed, request).await;
    }

    async fn report_miss(&self, range: &Range<u64>, disks: DiskSet, request: Culprit) {
        if !disks.is_empty() {
            self.base.suspect(WakeCause::Read, request);
            self.base.tell(Event::Missed(range.clone(), disks)).await;
        }
    }

    fn propagate_on_demand(&self, block: BlockId) {
        if self.base.setup().propagate_on_demand
            && self.power.handy().contains(block.disk())
            && self.store.is_stale_home(block)
        {
            self.base.notice(Notice::Rewrite(block));
        }
    }

    /// Whether `bytes`, which begin with `range` as its homes have it, are free of fillers.
    fn check_straight(&self, range: &Range<u64>, bytes: &[u8]) -> bool {
        let mut blocks = self.layout.portions(range.clone()).zip(bytes.chunks(BLOCK));
        !self.store.has_fillers() && !self.store.has_losses()
            || blocks.all(|(portion, bytes)| {
                !self.store.is_lost(portion.block)
                    && self.store.fillers_in(portion.block, bytes).next().is_none()
            })
    }

    /// Fills the buffer of `out`, but for what it gives.
    pub async fn read(&self, range: Range<u64>, out: &impl Sink) -> Result<Copies> {
        let request = Culprit { offset: range.start, len: range.end - range.start, client: out.client() };
        let mut at = range.start;
        while at < range.end {
            let step = at..range.end.min((at + STEP_BYTES) / BLOCK as u64 * BLOCK as u64);
            let blocks = step.end.div_ceil(BLOCK as u64) - step.start / BLOCK as u64;
            let _room = self.room.acquire(blocks as usize).await;
            if !out.is_wanted() {
                return Err(Error::Cancelled);
            }
            let mut is_classified = false;
            if let Some(chunks) = self.straight_chunks(&step)
                && let Some(buffer) = out.take(|buffer| {
                    buffer.is_divisible() && at.abs_diff(range.start).is_multiple_of(BLOCK as u64)
                })
            {
                self.base.count(|counters| counters.cache_misses += blocks);
                self.report_miss(&step, disks_of(&chunks), request).await;
                let mut divided = buffer.divide((at - range.start) as usize);
                let is_sound = self.read_straight(&chunks, &mut divided).await;
                let buffer = divided.rejoin();
                let is_sound = is_sound && self.check_straight(&step, &buffer[(at - range.start) as usize..]);
                out.give_back(buffer);
                if is_sound {
                    at = step.end;
                    continue;
                }
                is_classified = true;
            }
            let portions = self.layout.portions(step.clone());
            let mut wants = SmallVec::<[_; 2]>::with_capacity(blocks as usize);
            wants.extend(portions.map(|portion| Want {
                block: portion.block,
                bytes: Some(portion.bytes),
                is_for_client: true,
            }));
            if !is_classified {
                self.classify(&step, &wants, request).await;
            }
            let fetched = self.fetch(&wants, How::new(Purpose::Read, WakeCause::Read)).await;
            let mut copies = Copies::with_capacity(wants.len());
            let mut unreadable = None;
            for (Want { block, bytes: wanted, .. }, found) in wants.into_iter().zip(fetched.blocks) {
                let wanted = wanted.unwrap_or_default();
                let len = wanted.len();
                if let Some(bytes) = found.ok().filter(|bytes| !self.store.has_filler(block, bytes, &wanted))
                {
                    if len == BLOCK {
                        self.store.find_block(block);
                    }
                    copies.push(bytes, wanted);
                } else {
                    self.store.lose(block);
                    unreadable.get_or_insert(Error::Unreadable { offset: at });
                }
                at += len as u64;
            }
            unreadable.map_or(Ok(()), Err)?;
            if at == range.end {
                return Ok(copies);
            } else if let Some(mut buffer) = out.take(|_| true) {
                // They would hold their memory for as long as the read goes on.
                copies.carry_out(&mut buffer, (at - range.start) as usize);
                out.give_back(buffer);
            }
        }
        Ok(Copies::default())
    }
}
