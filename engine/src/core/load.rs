//! Reading blocks from wherever a plan found them, in as few operations as possible, and verifying each.

use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskId};

use super::Core;
use super::block::Block;
use super::device::{Ticket, Why};
use super::exec::Generation;
use super::log::Stretch;
use super::op::Action;
use super::pages::Page;
use crate::Buffer;
use crate::format::{BLOCK, ROWS_PER_PAGE, Stream, ZERO_DIGEST};

const MOST_RUN_BYTES: u64 = 1 << 20;
/// Background work reads across a gap of up to this size, which is cheaper than another operation.
const GAP_BYTES: u64 = 32 << 10;
/// It stops doing so once one load holds this much in gaps.
const MOST_GAP_BYTES: u64 = 4 << 20;

/// A place that holds a block, or a piece of one. Places that are near each other sort together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Source {
    /// Without a digest, its checksum page has it.
    Home {
        block: BlockId,
        digest: Option<u32>,
    },
    Flash {
        disk: DiskId,
        offset: u64,
        digest: u32,
    },
    Log {
        stream: Stream,
        lsn: u64,
        len: u16,
        digest: u32,
    },
}

/// Blocks, as read from a device, with their digests.
pub(super) struct Raw {
    buffer: Arc<Buffer>,
    digests: SmallVec<[u32; 4]>,
}

impl Raw {
    pub fn get(&self, index: usize) -> (Block, u32) {
        (Block::within(&self.buffer, index * BLOCK), self.digests[index])
    }
}

enum Run<'a> {
    Device { read: Ticket<'a>, pages: SmallVec<[Rc<Page>; 1]>, _reader: Option<Rc<Generation>> },
    Log(Stretch<'a>),
}

impl Core {
    fn device_place(&self, source: &Source) -> Option<(DiskId, u64)> {
        match *source {
            Source::Home { block, .. } => {
                Some((block.disk(), self.layout.places(block.disk()).row_offset(block.row())))
            }
            Source::Flash { disk, offset, .. } => Some((disk, offset)),
            Source::Log { .. } => None,
        }
    }

    pub(super) fn read_blocks(&self, disk: DiskId, offset: u64, bytes: u64, why: Why) -> Ticket<'_> {
        self.start(disk, Action::Read { offset, buffer: Buffer::scratch(bytes as usize) }, true, why)
    }

    pub(super) async fn raw(read: Ticket<'_>) -> Option<Raw> {
        let op = read.await?;
        let Action::Read { buffer, .. } = op.action else { return None };
        Some(Raw { buffer: Arc::new(buffer), digests: op.digests? })
    }

    /// Starts one read for as many of the first `sources` as lie together, and says how many those are.
    /// It adds the gaps between them to `gap_bytes`.
    fn start_run(&self, sources: &[Source], gap_bytes: &mut u64, why: Why) -> (usize, Run<'_>) {
        let gap = if why.urgent || *gap_bytes >= MOST_GAP_BYTES { 0 } else { GAP_BYTES };
        let mut extent = |start: u64, limit: u64, gap: u64, span: &dyn Fn(&Source) -> Option<(u64, u64)>| {
            let (mut count, mut end) = (0, start);
            while let Some((from, to)) = sources.get(count).and_then(span)
                && (count == 0 || from <= end + gap && to <= limit.min(start + MOST_RUN_BYTES))
            {
                *gap_bytes += from.saturating_sub(end);
                (count, end) = (count + 1, end.max(to));
            }
            (count, end)
        };
        if let Source::Log { stream, lsn, .. } = sources[0] {
            let (count, end) =
                extent(lsn, self.extent_end(stream, lsn), gap.max(BLOCK_BYTES), &|source| match *source {
                    Source::Log { stream: other, lsn, len, .. } if other == stream => {
                        Some((lsn, lsn + u64::from(len)))
                    }
                    _ => None,
                });
            return (count, Run::Log(self.read_log(stream, lsn..end, why)));
        }
        let (disk, start) = self.device_place(&sources[0]).expect("what is not in the log is on a device");
        let (count, end) = extent(start, u64::MAX, gap, &|source| {
            self.device_place(source).filter(|place| place.0 == disk).map(|(_, at)| (at, at + BLOCK_BYTES))
        });
        let mut pages = SmallVec::<[Rc<Page>; 1]>::new();
        for source in &sources[..count] {
            if let Source::Home { block, digest: None } = *source
                && pages.last().is_none_or(|page| block.row() >= page.first.row() + ROWS_PER_PAGE)
            {
                pages.push(self.page(block, why));
            }
        }
        let reader =
            matches!(sources[0], Source::Home { .. }).then(|| self.homes.readers[disk.index()].enter());
        (count, Run::Device { read: self.read_blocks(disk, start, end - start, why), pages, _reader: reader })
    }

    /// The verified bytes of each of `sources`, which are sorted. All reads start before the first wait,
    /// so the caller's plan is still current when they do.
    pub(super) async fn load(&self, sources: &[Source], why: Why) -> SmallVec<[Option<Block>; 2]> {
        let (mut runs, mut rest, mut gap_bytes) = (SmallVec::<[_; 1]>::new(), sources, 0);
        while !rest.is_empty() {
            let (count, run) = self.start_run(rest, &mut gap_bytes, why);
            runs.push((&rest[..count], run));
            rest = &rest[count..];
        }
        let mut blocks = SmallVec::with_capacity(sources.len());
        for (sources, run) in runs {
            match run {
                Run::Log(mut stretch) => {
                    for source in sources {
                        let Source::Log { lsn, len, digest, .. } = *source else { continue };
                        let bytes = stretch.verified(lsn, len.into(), digest).await;
                        blocks.push(bytes.map(|bytes| Block::verified(&bytes, digest)));
                    }
                }
                Run::Device { read, pages, _reader } => {
                    let raw = Self::raw(read).await;
                    for page in &pages {
                        page.bytes().await;
                    }
                    for source in sources {
                        blocks.push(match &raw {
                            Some(raw) => {
                                self.check(source, &pages, Some(raw.get(self.distance(&sources[0], source))))
                            }
                            None => self.load_alone(source, &pages, sources.len() > 1, why).await,
                        });
                    }
                }
            }
        }
        blocks
    }

    fn distance(&self, from: &Source, to: &Source) -> usize {
        let offset = |source| self.device_place(source).map_or(0, |place| place.1);
        ((offset(to) - offset(from)) / BLOCK_BYTES) as usize
    }

    /// One bad sector fails a whole run, so each of its blocks gets a read of its own.
    async fn load_alone(&self, source: &Source, pages: &[Rc<Page>], again: bool, why: Why) -> Option<Block> {
        let (disk, offset) = self.device_place(source)?;
        let raw =
            if again { Self::raw(self.read_blocks(disk, offset, BLOCK_BYTES, why)).await } else { None };
        self.check(source, pages, raw.map(|raw| raw.get(0)))
    }

    fn check(&self, source: &Source, pages: &[Rc<Page>], found: Option<(Block, u32)>) -> Option<Block> {
        let expected = match *source {
            Source::Home { block, digest: None } => {
                self.recorded_digest(pages.iter().rfind(|page| page.first.row() <= block.row())?, block)?
            }
            Source::Home { digest: Some(digest), .. }
            | Source::Flash { digest, .. }
            | Source::Log { digest, .. } => digest,
        };
        if expected == ZERO_DIGEST {
            return Some(Block::Zero);
        }
        found.filter(|found| found.1 == expected).map(|found| found.0)
    }
}
