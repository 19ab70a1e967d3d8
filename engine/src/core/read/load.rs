//! Reading blocks from wherever a plan found them, in as few operations as possible, and verifying each.

use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskId};

use super::Reads;
use crate::core::base::{Block, Generation};
use crate::core::cache::AwaitedDigest;
use crate::core::home::Page;
use crate::core::io::{Ticket, Why};
use crate::core::log::Excerpt;
use crate::format::{BLOCK, Lane, ROWS_PER_PAGE, ZERO_DIGEST};

pub(super) const MOST_RUN_BYTES: u64 = 1 << 20;
/// Background work reads across a gap of up to this size, which is cheaper than another operation.
const GAP_BYTES: u64 = 32 << 10;
/// It starts no run with gaps once one load holds this much in them.
const MOST_GAP_BYTES: u64 = 4 << 20;

/// A place that holds a block, or a piece of one. Places that are near each other sort together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Source {
    /// Without a digest, its checksum page has it.
    Home {
        block: BlockId,
        digest: Option<u32>,
    },
    /// The home of a block that is not folded in. If its digest says zeros, it is whatever the disk holds.
    Unfolded {
        block: BlockId,
    },
    /// Without a digest, the saved index has it.
    Flash {
        disk: DiskId,
        offset: u64,
        digest: Option<u32>,
    },
    Log {
        lane: Lane,
        lsn: u64,
        len: u16,
        digest: u32,
    },
}

/// What the offset of a source counts in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Space {
    Device(DiskId),
    Log(Lane),
}

/// The gaps that one load may still read across.
struct Gaps {
    widest: u64,
    bytes_left: u64,
}

/// Where the digests come from that the sources of a run do not have themselves.
#[derive(Default)]
struct Checks {
    pages: SmallVec<[Rc<Page>; 1]>,
    /// One for each such source on flash.
    saved: Vec<AwaitedDigest>,
}

enum Run<'a> {
    Device { read: Ticket<'a>, checks: Checks, _reader: Option<Rc<Generation>> },
    Log(Excerpt<'a>),
}

impl Reads {
    fn place_of(&self, source: &Source) -> (Space, Range<u64>) {
        let (space, start, len) = match *source {
            Source::Home { block, .. } | Source::Unfolded { block } => {
                let offset = self.layout.places(block.disk()).row_offset(block.row());
                (Space::Device(block.disk()), offset, BLOCK_BYTES)
            }
            Source::Flash { disk, offset, .. } => (Space::Device(disk), offset, BLOCK_BYTES),
            Source::Log { lane, lsn, len, .. } => (Space::Log(lane), lsn, len.into()),
        };
        (space, start..start + len)
    }

    /// If not all the gaps between `sources` fit, the narrowest save the most operations for their bytes.
    fn gaps_for(&self, sources: &[Source], why: Why) -> Gaps {
        let mut widest = if why.urgent { 0 } else { GAP_BYTES };
        if sources.len() as u64 * widest > MOST_GAP_BYTES {
            let (mut bytes_by_blocks, mut last) = ([0; 1 + GAP_BYTES as usize / BLOCK], None);
            for (space, bytes) in sources.iter().map(|source| self.place_of(source)) {
                let before = last.replace((space, bytes.end));
                if let Some((_, end)) = before.filter(|before| before.0 == space)
                    && let gap @ ..=GAP_BYTES = bytes.start.saturating_sub(end)
                {
                    bytes_by_blocks[gap.div_ceil(BLOCK_BYTES) as usize] += gap;
                }
            }
            let fits = |&blocks: &usize| bytes_by_blocks[..=blocks].iter().sum::<u64>() <= MOST_GAP_BYTES;
            widest = (1..bytes_by_blocks.len()).rfind(fits).unwrap_or(1) as u64 * BLOCK_BYTES;
        }
        Gaps { widest, bytes_left: MOST_GAP_BYTES }
    }

    /// Starts one read for as many of the first `sources` as lie together, and says how many those are.
    fn start_run(&self, sources: &[Source], gaps: &mut Gaps, why: Why) -> (usize, Run<'_>) {
        let (space, Range { start, mut end }) = self.place_of(&sources[0]);
        let gap = if gaps.bytes_left == 0 { 0 } else { gaps.widest };
        let (gap, limit) = match space {
            Space::Log(lane) => (gap.max(BLOCK_BYTES), self.log.segment_end(lane, start)),
            Space::Device(_) => (gap, u64::MAX),
        };
        let (mut count, mut last, limit) = (1, start, limit.min(start + MOST_RUN_BYTES));
        while let Some((other, next)) = sources.get(count).map(|source| self.place_of(source))
            && (other == space && last <= next.start && next.start <= end + gap && next.end <= limit)
        {
            gaps.bytes_left = gaps.bytes_left.saturating_sub(next.start.saturating_sub(end));
            (count, last, end) = (count + 1, next.start, end.max(next.end));
        }
        let disk = match space {
            Space::Log(lane) => return (count, Run::Log(self.log.read(lane, start..end, why))),
            Space::Device(disk) => disk,
        };
        let mut checks = Checks::default();
        for source in &sources[..count] {
            match *source {
                Source::Home { block, digest: None } | Source::Unfolded { block }
                    if checks
                        .pages
                        .last()
                        .is_none_or(|page| block.row() >= page.first().row() + ROWS_PER_PAGE) =>
                {
                    checks.pages.push(self.homes.page(block, why));
                }
                Source::Flash { disk, offset, digest: None } => {
                    checks.saved.push(self.caches.ask_for_digest(disk, offset, why));
                }
                _ => {}
            }
        }
        let reader = match sources[0] {
            Source::Home { .. } | Source::Unfolded { .. } => Some(self.homes.begin_reading(disk)),
            _ => None,
        };
        (
            count,
            Run::Device { read: self.io.read_blocks(disk, start, end - start, why), checks, _reader: reader },
        )
    }

    /// The verified bytes of each of `sources`, which are sorted. All reads start before the first wait,
    /// so the caller's plan is still current when they do.
    pub(super) async fn load(&self, sources: &[Source], why: Why) -> SmallVec<[Option<Block>; 2]> {
        let (mut runs, mut rest, mut gaps) =
            (SmallVec::<[_; 1]>::new(), sources, self.gaps_for(sources, why));
        while !rest.is_empty() {
            let (count, run) = self.start_run(rest, &mut gaps, why);
            if runs.len() == runs.capacity() {
                runs.reserve(rest.len().min(1024));
            }
            runs.push((&rest[..count], run));
            rest = &rest[count..];
        }
        let mut blocks = SmallVec::with_capacity(sources.len());
        for (sources, run) in runs {
            match run {
                Run::Log(mut excerpt) => {
                    for source in sources {
                        let Source::Log { lsn, len, digest, .. } = *source else { continue };
                        let bytes = excerpt.verified(lsn, len.into(), digest).await;
                        blocks.push(bytes.map(|bytes| Block::verified(&bytes, digest)));
                    }
                }
                Run::Device { read, checks, _reader } => {
                    let (raw, mut saved) = (read.blocks().await, checks.saved.iter());
                    for page in &checks.pages {
                        page.loaded().await;
                    }
                    let start = self.place_of(&sources[0]).1.start;
                    for source in sources {
                        let expected = match *source {
                            Source::Home { block, digest: None } | Source::Unfolded { block } => {
                                let page =
                                    checks.pages.iter().rfind(|page| page.first().row() <= block.row());
                                page.and_then(|page| page.digest(block))
                            }
                            Source::Flash { digest: None, .. } => {
                                saved.next().expect("it was asked for").get().await
                            }
                            Source::Home { digest, .. } | Source::Flash { digest, .. } => digest,
                            Source::Log { digest, .. } => Some(digest),
                        };
                        let (is_zero, is_unfolded) =
                            (expected == Some(ZERO_DIGEST), matches!(source, Source::Unfolded { .. }));
                        let is_exact =
                            || matches!(source, Source::Home { block, .. } if self.members.is_exact(*block));
                        let found = match &raw {
                            // Nothing is stored for zeros.
                            _ if is_zero && !is_unfolded && !is_exact() => Some((Block::Zero, ZERO_DIGEST)),
                            Some(raw) => Some(
                                raw.get(((self.place_of(source).1.start - start) / BLOCK_BYTES) as usize),
                            ),
                            None if sources.len() > 1 => self.load_alone(source, why).await,
                            None => None,
                        };
                        blocks.push(
                            found
                                .filter(|found| Some(found.1) == expected || is_zero && is_unfolded)
                                .map(|found| found.0),
                        );
                    }
                }
            }
        }
        blocks
    }

    /// One bad sector fails a whole run, so each of its blocks gets a read of its own.
    async fn load_alone(&self, source: &Source, why: Why) -> Option<(Block, u32)> {
        let (Space::Device(disk), Range { start: offset, .. }) = self.place_of(source) else { return None };
        self.io.read_blocks(disk, offset, BLOCK_BYTES, why).blocks().await.map(|raw| raw.get(0))
    }
}
