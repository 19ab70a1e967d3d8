//! The read path: from RAM at once if it can be, and otherwise in steps through [`Reads::fetch`].

use std::ops::Range;

use smallvec::SmallVec;
use spindown_policies::{BlockId, DiskSet, Event, Purpose, WakeCause};

use super::plan::Tier;
use super::{How, Reads, Want};
use crate::buffer::Whereabouts;
use crate::core::base::Notice;
use crate::format::BLOCK;
use crate::{Culprit, Error, Request, Result};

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
    /// These lie `at` bytes into the read.
    fn put(&self, at: usize, bytes: &[u8]);
}

impl Reads {
    /// Where the cache has the first block of `request`, if that is a read.
    pub fn foresee(&self, request: &Request) -> Option<Whereabouts> {
        let Request::Read { offset, .. } = *request else { return None };
        let block = (offset < self.layout.capacity()).then(|| self.layout.locate(offset).0)?;
        self.caches.ram().get(block).map(|bytes| Whereabouts::of(bytes))
    }

    /// Serves a read at once if RAM has all of it. Otherwise it may leave anything in `out`.
    pub fn read_from_cache(&self, range: Range<u64>, mut out: &mut [u8]) -> bool {
        let (cache, pending, mut hits) = (self.caches.ram(), self.store.pending(), 0);
        let (mut spans, mut found) = (self.layout.spans(range), SmallVec::<[&[u8]; LOOKUPS]>::new());
        while !out.is_empty() {
            for span in spans.by_ref().take(LOOKUPS) {
                let Some(bytes) = cache.get(span.block).filter(|_| !pending.touches(span.block)) else {
                    return false;
                };
                found.push(&bytes[span.bytes]);
            }
            for bytes in &found {
                let part;
                (part, out) = out.split_at_mut(bytes.len());
                part.copy_from_slice(bytes);
            }
            hits += found.len() as u64;
            found.clear();
        }
        self.base.count(|counters| counters.cache_hits += hits);
        true
    }

    /// Counts hits and misses, and tells the policy of a read that needs the disks.
    fn classify(&self, range: &Range<u64>, wants: &[Want], request: Culprit) {
        let mut missed = DiskSet::EMPTY;
        if self.caches.uses_flash() {
            self.caches.note_read(wants.iter().map(|want| want.block));
        }
        for Want { block, bytes } in wants {
            let hidden = bytes.as_ref().is_some_and(|bytes| self.store.pending().covers(*block, bytes));
            let tier = if hidden { Tier::Log } else { self.tier(*block) };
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
        if !missed.is_empty() {
            self.base.suspect(WakeCause::Read, request);
            self.base.tell(&Event::Missed(range.clone(), missed));
        }
    }

    fn propagate_on_demand(&self, block: BlockId) {
        if self.base.setup().propagate_on_demand
            && self.disks.handy().contains(block.disk())
            && self.store.gears().is_stale_home(block)
        {
            self.base.notice(Notice::Rewrite(block));
        }
    }

    pub async fn read(&self, range: Range<u64>, out: &impl Sink) -> Result<()> {
        let mut at = range.start;
        while at < range.end {
            let step = at..range.end.min((at + STEP_BYTES) / BLOCK as u64 * BLOCK as u64);
            let spans = self.layout.spans(step.clone());
            let wants: SmallVec<[_; 2]> =
                spans.map(|span| Want { block: span.block, bytes: Some(span.bytes) }).collect();
            let _room = self.room.acquire(wants.len()).await;
            if !out.is_wanted() {
                return Err(Error::Cancelled);
            }
            self.classify(
                &step,
                &wants,
                Culprit { offset: range.start, len: range.end - range.start, client: out.client() },
            );
            let fetched = self.fetch(&wants, How::new(Purpose::Read, WakeCause::Read)).await;
            for (want, block) in wants.into_iter().zip(fetched.blocks) {
                let (Some(bytes), Ok(block)) = (want.bytes, block) else {
                    self.base.note_lost(want.block.disk(), 1);
                    return Err(Error::Unreadable { offset: at });
                };
                out.put((at - range.start) as usize, &block[bytes.clone()]);
                at += bytes.len() as u64;
            }
        }
        Ok(())
    }
}
