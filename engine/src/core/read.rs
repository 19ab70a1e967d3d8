//! The read path: from RAM at once if it can be, and otherwise in steps through [`Core::fetch`].

use std::ops::Range;

use smallvec::SmallVec;
use spindown_policies::{DiskSet, Event, Purpose, WakeCause};

use super::Core;
use super::fetch::{How, Want};
use super::plan::Tier;
use crate::buffer::Whereabouts;
use crate::format::BLOCK;
use crate::{Error, EventKind, Request, Result};

/// Reads hold at most this many blocks in flight, all told, and a long one goes in steps.
pub(super) const MOST_BLOCKS_IN_FLIGHT: usize = 8192;
const STEP_BYTES: u64 = 2 << 20;
/// Cached blocks are looked up this many in a row, so that the processor waits for memory once for several.
pub(super) const LOOKUPS: usize = 32;

impl Core {
    /// Where the cache has the first block of `request`, if that is a read.
    pub(super) fn foresee(&self, request: &Request) -> Option<Whereabouts> {
        let Request::Read { offset, .. } = *request else { return None };
        let block = (offset < self.layout.capacity()).then(|| self.layout.locate(offset).0)?;
        self.cache.borrow().get(block).map(|bytes| Whereabouts::of(bytes))
    }

    /// Serves a read at once if RAM has all of it. Otherwise it may leave anything in `out`.
    pub(super) fn read_from_cache(&self, range: Range<u64>, mut out: &mut [u8]) -> bool {
        let (cache, pending, mut hits) = (self.cache.borrow(), self.pending.borrow(), 0);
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
        self.count(|counters| counters.cache_hits += hits);
        true
    }

    /// Counts hits and misses, and tells the policy of a read that needs the disks.
    fn classify(&self, range: &Range<u64>, wants: &[Want]) {
        let mut missed = DiskSet::EMPTY;
        for Want { block, bytes } in wants {
            let hidden = bytes.as_ref().is_some_and(|bytes| self.pending.borrow().covers(*block, bytes));
            let tier = if hidden { Tier::Log } else { self.tier(*block) };
            let is_hit = self.cache.borrow().get(*block).is_some();
            self.count(|counters| {
                counters.cache_hits += u64::from(is_hit);
                counters.cache_misses += u64::from(!is_hit);
                counters.flash_hits += u64::from(tier == Tier::Flash);
            });
            if tier == Tier::Disks {
                missed |= self.own_disks(*block);
            }
            self.propagate_on_demand(*block);
        }
        if !missed.is_empty() {
            self.tell(&Event::Missed(range.clone(), missed));
        }
    }

    pub(super) async fn read(&self, range: Range<u64>, mut out: &mut [u8]) -> Result<()> {
        let mut at = range.start;
        while at < range.end {
            let step = at..range.end.min((at + STEP_BYTES) / BLOCK as u64 * BLOCK as u64);
            let wants: SmallVec<[_; 2]> = self
                .layout
                .spans(step.clone())
                .map(|span| Want { block: span.block, bytes: Some(span.bytes) })
                .collect();
            let _room = self.reading.acquire(wants.len()).await;
            self.classify(&step, &wants);
            let fetched = self.fetch(&wants, How::new(Purpose::Read, WakeCause::Read)).await;
            for (want, block) in wants.into_iter().zip(fetched.blocks) {
                let (Some(bytes), Ok(block)) = (want.bytes, block) else {
                    self.count(|counters| counters.lost_blocks += 1);
                    self.emit(want.block.disk(), EventKind::Lost(1));
                    return Err(Error::Unreadable { offset: at });
                };
                let (part, rest) = out.split_at_mut(bytes.len());
                at += bytes.len() as u64;
                part.copy_from_slice(&block[bytes]);
                out = rest;
            }
        }
        Ok(())
    }
}
