//! The journal: every change of a base is written here, whole stripes at a time, before any home changes.
//!
//! Each area of the journal begins with the state that has no other place in the log (the windows and
//! the gears), so that the areas before it can be freed.

use spindown_policies::{BlockId, DiskId, DiskSet, Role, WakeCause};

use super::Core;
use super::block::Block;
use super::device::Why;
use super::images::{Image, Stored};
use super::log::Claim;
use crate::format::{
    BLOCK, Content, Entry, GearState, Header, LOST_DIGEST, Record, RecordBuilder, Stream, ZERO_DIGEST,
};
use crate::layout::Band;
use crate::{Error, Result};

const MOST_RECORD_BYTES: usize = 4 << 20;

/// A block's new base.
pub(super) enum Bytes {
    /// These. If they are in the data stream already, also their LSN there and their digest.
    New(Block, Option<(u64, u32)>),
    /// The same as the image before, of which this is a mirror.
    Same,
    /// These, which are at home already.
    Home(Block),
    Discarded,
    Lost,
}

pub(super) enum Item {
    Image(BlockId, Bytes),
    Entry(Entry),
    /// What was pending for the block before this LSN is now part of its base.
    Absorbed(BlockId, u64),
    /// The block's replica is now current.
    Refreshed(BlockId),
    /// The items since the last such mark must share a record.
    End,
}

impl Item {
    fn most_bytes(&self) -> usize {
        match self {
            Self::Image(_, Bytes::New(_, None)) => Entry::BAND_ENTRY_BYTES + BLOCK,
            Self::Entry(Entry::Windows(bands)) => (1 + bands.len()) * Entry::BAND_ENTRY_BYTES,
            Self::Entry(Entry::Gears(state)) => {
                256 + (state.stale_homes.len() + state.stale_replicas.len()) * GearState::RUN_BYTES
            }
            Self::Entry(Entry::Image { .. }) => Entry::BLOCK_ENTRY_BYTES,
            Self::Image(..) | Self::Entry(_) => Entry::BAND_ENTRY_BYTES,
            Self::Absorbed(..) | Self::Refreshed(_) | Self::End => 0,
        }
    }
}

fn only(block: BlockId) -> Band {
    Band { disks: DiskSet::only(block.disk()), rows: block.row()..block.row() + 1 }
}

impl Core {
    /// Whether the journal holds state that must outlive its images.
    pub(super) fn journal_has_state(&self) -> bool {
        self.layout.has_gears() || !self.direct.windows.borrow().logged.is_empty()
    }

    /// Room for a record of `need` bytes. If there is none, write-back makes it.
    pub(super) async fn journal_room(&self, need: usize, hint: DiskSet, why: Why) -> Result<usize> {
        loop {
            self.check_writable()?;
            if let Some(room) = self.room_at_hand(Stream::Journal, need, Claim::Journal, hint) {
                return Ok(room);
            }
            self.bound_stale_homes(why.cause).await?;
            if self.open_area(Stream::Journal, Claim::Journal, hint, why).await?.is_none() {
                let had_images = self.images.borrow().total() > 0;
                self.write_all_back(WakeCause::LogFull).await?;
                if !had_images {
                    // Only reads of dead areas are in the way.
                    self.log.space.next().await;
                }
            } else if self.journal_has_state() {
                let mut record = RecordBuilder::default();
                record.entry(Entry::Windows(self.direct.windows.borrow().logged.clone()));
                self.layout
                    .has_gears()
                    .then(|| record.entry(Entry::Gears(self.gear_state_for_journal().into())));
                self.append(Stream::Journal, record, true, why).await?;
            }
        }
    }

    /// Makes `items` durable, and then makes them count. The caller holds the mutator lock.
    pub(super) async fn journal(&self, items: &[Item], cause: WakeCause) -> Result<()> {
        let why = Why::urgent(cause);
        let hint = items
            .iter()
            .filter_map(|item| if let Item::Image(block, _) = item { Some(block.disk()) } else { None });
        let hint = hint.collect::<DiskSet>() & self.write_back_orders();
        let units = items.split_inclusive(|item| matches!(item, Item::End));
        let mut units =
            units.map(|unit| (unit.len(), unit.iter().map(Item::most_bytes).sum::<usize>())).peekable();
        let mut rest = items;
        while let Some((mut count, bytes)) = units.next() {
            let mut size = Header::BYTES + bytes;
            let room = self.journal_room(size, hint, why).await?.min(MOST_RECORD_BYTES);
            while let Some((more, bytes)) = units.next_if(|unit| size + unit.1 <= room) {
                (count, size) = (count + more, size + bytes);
            }
            let batch;
            (batch, rest) = rest.split_at(count);
            let record = self.encode(batch);
            if !record.is_empty() {
                self.apply_journal(&self.append(Stream::Journal, record, true, why).await?);
            }
            self.follow_up(batch);
            self.dispatch();
        }
        Ok(())
    }

    fn encode<'a>(&self, items: &'a [Item]) -> RecordBuilder<'a> {
        let is_entry = |item: &&Item| matches!(item, Item::Image(..) | Item::Entry(_));
        let mut record = RecordBuilder::with_capacity(items.iter().filter(is_entry).count());
        let mut last = (LOST_DIGEST, Content::None);
        for item in items {
            match item {
                Item::Image(block, bytes) => {
                    last = match bytes {
                        Bytes::New(bytes, origin) => {
                            match (origin.map_or_else(|| bytes.digest(), |origin| origin.1), origin) {
                                (ZERO_DIGEST, _) if !self.settings.full => (ZERO_DIGEST, Content::None),
                                (digest, Some((lsn, _))) => (digest, Content::Data(*lsn)),
                                (digest, None) => (digest, Content::Payload(record.payload(bytes))),
                            }
                        }
                        Bytes::Same => last,
                        Bytes::Home(bytes) => (bytes.digest(), Content::Home),
                        Bytes::Discarded => (ZERO_DIGEST, Content::None),
                        Bytes::Lost => (LOST_DIGEST, Content::None),
                    };
                    // An older image must never be replayed onto the disk that takes this one's place.
                    record.entry(match self.is_usable(*block) {
                        true => Entry::Image { block: *block, digest: last.0, content: last.1 },
                        false => Entry::Forget(only(*block)),
                    });
                }
                Item::Entry(entry) => record.entry(entry.clone()),
                Item::Absorbed(..) | Item::Refreshed(_) | Item::End => {}
            }
        }
        record
    }

    /// What a durable record means for the state that is not replayed from it.
    fn follow_up(&self, items: &[Item]) {
        let mut last = None;
        for item in items {
            match *item {
                Item::Image(block, ref bytes) => {
                    last = match bytes {
                        Bytes::New(bytes, _) | Bytes::Home(bytes) => Some(bytes),
                        Bytes::Same => last,
                        Bytes::Discarded | Bytes::Lost => None,
                    };
                    self.base_changed(block, last);
                    if let Some(bytes) = last.filter(|_| self.is_bound_for_home(block.disk())) {
                        self.images.borrow_mut().stage(block, bytes);
                    }
                }
                Item::Absorbed(block, below) => {
                    let queue = &mut self.log.queues.borrow_mut().data;
                    self.pending.borrow_mut().remove(queue, block.disk(), only(block).rows, below);
                }
                Item::Refreshed(block) => self.gears.borrow_mut().refreshed(block.disk(), only(block).rows),
                Item::Entry(_) | Item::End => {}
            }
        }
    }

    /// Keeps the caches in step with a block's base.
    pub(super) fn base_changed(&self, block: BlockId, bytes: Option<&Block>) {
        if self.layout.first_copy(block) == block {
            self.cache.borrow_mut().change(block, bytes);
            self.change_in_flash(block, bytes);
        }
    }

    pub(super) fn set_image(&self, block: BlockId, image: Image) {
        if !self.is_usable(block) {
            return self.forget(&only(block));
        }
        self.images.borrow_mut().insert(&mut self.log.queues.borrow_mut(), block, image);
        self.outdate_replicas(block.disk(), only(block).rows);
    }

    /// The band's base has changed, and its home is the place to find it.
    fn forget(&self, band: &Band) {
        for disk in band.disks {
            self.images.borrow_mut().remove_rows(&mut self.log.queues.borrow_mut(), disk, band.rows.clone());
            self.outdate_replicas(disk, band.rows.clone());
        }
    }

    fn apply_journal(&self, record: &Record) {
        let tail = self.log.tail().data;
        for entry in &record.entries {
            match *entry {
                // Its bytes were freed, which they are only once they are at home.
                Entry::Image { block, content: Content::Data(lsn), .. } if lsn < tail => {
                    self.forget(&only(block))
                }
                Entry::Image { block, digest, content } => {
                    let stored = match content {
                        Content::None => Stored::Nowhere,
                        Content::Data(lsn) => Stored::Log(Stream::Data, lsn),
                        Content::Payload(at) => Stored::Log(Stream::Journal, record.payload + u64::from(at)),
                        Content::Home => Stored::Home,
                    };
                    self.set_image(block, Image { digest, stored, lsn: record.span.start });
                }
                Entry::Forget(ref band) => self.forget(band),
                Entry::Windows(ref bands) => self.direct.windows.borrow_mut().logged.clone_from(bands),
                Entry::Offloaded(block) => {
                    self.images.borrow_mut().remove(&mut self.log.queues.borrow_mut(), block);
                    self.gears.borrow_mut().offloaded(block);
                }
                Entry::Gears(ref state) => self.set_gear_state(state),
                Entry::Piece { .. } | Entry::Zero(_) | Entry::Cancel(..) => {}
            }
        }
    }

    /// Replays a record that recovery found, unless it names something that this array does not have.
    pub(super) fn apply_recovered(&self, stream: Stream, record: &Record) -> Result<()> {
        let head = self.log.head().data;
        let in_volume = |band: &Band| {
            let fits = |disk: DiskId| band.rows.end <= self.layout.group_of(disk).shape.main_rows;
            !band.disks.is_empty()
                && (band.disks - self.layout.with_role(Role::Data)).is_empty()
                && band.disks.iter().all(fits)
        };
        let on_disks = |band: &Band| {
            band.disks.iter().all(|disk| self.layout.holds(BlockId::new(disk, band.rows.end - 1)))
        };
        for entry in &record.entries {
            let is_sound = match entry {
                Entry::Image { content: Content::Data(lsn), .. } if *lsn >= head => {
                    return Err(self.log_ends_early(lsn - head));
                }
                Entry::Piece { block, .. } => in_volume(&only(*block)),
                Entry::Image { block, .. } => self.layout.holds(*block),
                Entry::Offloaded(block) => self.layout.holds(*block) && self.layout.has_gears(),
                Entry::Zero(band) | Entry::Cancel(band, _) => in_volume(band),
                Entry::Forget(band) => on_disks(band),
                Entry::Windows(bands) => bands.iter().all(in_volume),
                Entry::Gears(state) => state.rotations.len() == self.layout.groups.len(),
            };
            if !is_sound {
                return Err(Error::LogLost(format!(
                    "the record at LSN {} is not of this array",
                    record.span.start
                )));
            }
        }
        match stream {
            Stream::Data => self.apply_data(record),
            Stream::Journal => self.apply_journal(record),
        }
        Ok(())
    }
}
