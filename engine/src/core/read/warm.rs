//! Copying to flash what the user asks for, and what the cache is to keep but has lost.

use std::ops::Range;
use std::rc::Rc;

use spindown_policies::units::format_bytes;
use spindown_policies::{BlockId, Event, Purpose, WakeCause};

use super::{How, Reads, Want};
use crate::core::cache::Class;
use crate::format::BLOCK;
use crate::{Error, ErrorKind, Result};

const STEP_BLOCKS: usize = 2048;

fn refusal<T>(what: impl std::fmt::Display) -> Result<T> {
    Err(Error::refused(ErrorKind::NoRoomInCache, what))
}

impl Reads {
    /// Copies those of `blocks` that flash lacks. Gives the position of one that cannot be read.
    async fn copy_to_flash(&self, blocks: &[BlockId], cause: WakeCause) -> Option<usize> {
        self.caches.wait_for_flash().await;
        let is_blank = |block| {
            !self.homes.stores_zeros()
                && !self.homes.has_pages(block)
                && self.store.is_at_home(block)
                && self.store.images().get(block).is_none()
        };
        let lacking = Vec::from_iter(
            (0..blocks.len()).filter(|&nth| !self.caches.flash_has(blocks[nth]) && !is_blank(blocks[nth])),
        );
        let wants = Vec::from_iter(lacking.iter().map(|&nth| Want::base(blocks[nth])));
        self.base.count(|counters| counters.prefetched_bytes += (wants.len() * BLOCK) as u64);
        let fetched = self.fetch(&wants, How::new(Purpose::Prefetch, cause)).await;
        fetched.blocks.iter().position(Result::is_err).map(|position| lacking[position])
    }

    fn check_room(&self, range: &Range<u64>, class: Class) -> Result<()> {
        let (most, len) = (self.caches.most_pinned_bytes(), range.end - range.start);
        let [most_text, len_text] = [most, len].map(format_bytes);
        let pinned = self.caches.bytes_of(Class::Pinned);
        let would_be_pinned = || {
            pinned
                + self.caches.unpinned_bytes(self.layout.portions(range.clone()).map(|portion| portion.block))
        };
        if !self.caches.uses_flash() {
            refusal("there is no flash cache: the array has no flash, or its policy does not use it")
        } else if (self.layout.with_role(spindown_policies::Role::Flash) & self.members.healthy()).is_empty()
        {
            refusal("every flash device has failed")
        } else if len > most {
            refusal(format_args!("{len_text} is more than half of the flash cache, which is {most_text}"))
        } else if class == Class::Pinned && would_be_pinned() > most {
            refusal(format_args!(
                "{} is pinned, and {len_text} more would pass the limit of {most_text}",
                format_bytes(pinned)
            ))
        } else {
            Ok(())
        }
    }

    /// Copies `range` to flash, where its lines get at least this class.
    pub async fn warm(&self, range: Range<u64>, class: Class) -> Result<()> {
        self.check_room(&range, class)?;
        self.base.tell(Event::Warming(range.clone())).await;
        let mut blocks = self.layout.portions(range.clone()).map(|portion| portion.block);
        for at in (range.start..).step_by(STEP_BLOCKS * BLOCK) {
            let step = Vec::from_iter(blocks.by_ref().take(STEP_BLOCKS));
            if step.is_empty() {
                break;
            } else if self.base.is_closing() {
                return Err(Error::Closed);
            } else if !self.caches.claim(step.iter().copied(), class) {
                return refusal("the flash cache has no more room");
            } else if let Some(nth) = self.copy_to_flash(&step, WakeCause::Operator).await {
                return Err(Error::Unreadable { offset: at + (nth * BLOCK) as u64 });
            }
        }
        self.caches.wait_until_written().await;
        self.caches.save_index(&|first| self.store.vouch_for_line(first)).await;
        Ok(())
    }

    pub async fn unpin(&self, range: Range<u64>) {
        let blocks = range.start / BLOCK as u64 * BLOCK as u64..range.end.next_multiple_of(BLOCK as u64);
        self.caches.unpin(&self.layout.bands(blocks));
        self.caches.save_index(&|first| self.store.vouch_for_line(first)).await;
    }

    /// As the array opens, while its disks are up anyway.
    pub(super) async fn refill_kept(self: Rc<Self>) {
        let is_data = |block: &BlockId| {
            self.layout.holds(*block)
                && self.layout.stripe(*block).is_some_and(|stripe| stripe.shard(block.disk()) < stripe.data)
        };
        let mut blocks =
            (0..).map_while(|number| self.caches.lacking(number)).flatten().filter(is_data).peekable();
        while blocks.peek().is_some() && !self.base.is_closing() {
            self.copy_to_flash(&Vec::from_iter(blocks.by_ref().take(STEP_BLOCKS)), WakeCause::Prefetch).await;
        }
    }
}
