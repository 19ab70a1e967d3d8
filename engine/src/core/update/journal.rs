//! The journal: every change of a base is written here, whole stripes at a time.
//!
//! Each area of the journal begins with the state that has no other place in the log (the
//! gears, what absent members have missed, and the windows of an older format), so that the areas before it can be freed.

use spindown_policies::{BlockId, DiskId, DiskSet, WakeCause};

use super::{Journal, Mutator, Reservation};
use crate::Result;
use crate::core::base::Block;
use crate::core::io::Why;
use crate::core::log::{Appender, Claim};
use crate::format::{
    BLOCK, Content, Entry, GearState, Header, Intent, LOST_DIGEST, RecordBuilder, ZERO_DIGEST,
};
use crate::layout::Band;

const MOST_RECORD_BYTES: usize = 4 << 20;
const MARKS_BYTES: usize = 2 + 4 * DiskId::LIMIT;

/// A block's new base.
pub enum Bytes {
    /// These. If they are in the data lane already, also their LSN there and their digest.
    New(Block, Option<(u64, u32)>),
    /// The same as the image before, of which this is a mirror.
    Same,
    /// Those with this digest, which are at home already.
    Home(u32),
    Discarded,
    Lost,
}

pub enum Item {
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
                MARKS_BYTES
                    + 256
                    + (state.stale_homes.len() + state.stale_replicas.len()) * GearState::RUN_BYTES
            }
            Self::Entry(Entry::Homes(_, digests)) => Entry::BAND_ENTRY_BYTES + 4 * digests.len(),
            Self::Entry(Entry::Intent(intent)) => {
                MARKS_BYTES + (1 + intent.stripes.len() + intent.blocks.len()) * Intent::ITEM_BYTES
            }
            Self::Image(..) | Self::Entry(_) => Entry::BAND_ENTRY_BYTES,
            Self::Absorbed(..) | Self::Refreshed(_) | Self::End => 0,
        }
    }
}

impl Mutator<'_> {
    /// Makes `items` durable, and then makes them count.
    pub async fn journal(&self, items: &[Item], cause: WakeCause) -> Result<()> {
        self.record(items, &[&self.stripes], cause).await
    }
}

impl Journal<'_> {
    /// Ends the journal's open area, if there is one.
    pub async fn close_area(&self, why: Why) -> Result<()> {
        self.hold_journal().await.close_area(why).await
    }

    /// Room for a record of `need` bytes. If there is none, write-back makes it.
    pub async fn journal_room(&self, need: usize, hint: DiskSet, why: Why) -> Result<usize> {
        let appender = self.hold_journal().await;
        let mut room = appender.room_at_hand(need, Claim::Journal, hint);
        loop {
            self.members.check_writable()?;
            if let Some(room) = room {
                return Ok(room);
            }
            self.bound_stale_homes(why.cause).await?;
            if appender.open_area(Claim::Journal, hint, why).await?.is_none() {
                let had_images = self.store.images().total() > 0;
                self.write_all_back(WakeCause::LogFull).await?;
                if !had_images {
                    // Only reads of dead areas are in the way.
                    self.log.wait_for_space().await;
                }
            } else if self.log.journal_has_state() {
                let mut record = RecordBuilder::default();
                self.store.journal_state().for_each(|entry| record.entry(entry));
                appender.append(record, true, why).await?;
            }
            // A new area is kept wherever it lies. If it took a last slot, another place may only seem to be next.
            room = appender.room_left(need);
        }
    }

    /// Takes every image home. No more can come meanwhile.
    pub async fn write_all_back(&self, cause: WakeCause) -> Result<()> {
        let _journal = self.hold_journal().await;
        let work = self.orders.hasten(self.base.info.data_disks(), || self.store.images().total() == 0, None);
        self.orders.forced(cause, work).await;
        self.members.check_writable()
    }

    /// Makes `items`, which change only `stripes`, durable. Then it makes them count.
    pub async fn record(&self, items: &[Item], stripes: &[&Reservation], cause: WakeCause) -> Result<()> {
        if items.is_empty() {
            return Ok(());
        }
        let is_reserved = |item: &Item| match item {
            Item::Image(block, _) | Item::Entry(Entry::Homes(block, _)) => {
                stripes.iter().any(|stripes| stripes.has(&self.layout, *block))
            }
            _ => true,
        };
        assert!(items.iter().all(is_reserved), "a base is changed by whoever has its stripe");
        let (appender, why) = (self.hold_journal().await, Why::urgent(cause));
        let changed = |item: &Item| if let Item::Image(block, _) = item { Some(block.disk()) } else { None };
        // A stream would wait for the journal while a disk wakes.
        let hinted =
            if self.store.streaming().is_empty() { self.orders.book().write_back() } else { DiskSet::EMPTY };
        let hint = items.iter().filter_map(changed).collect::<DiskSet>() & hinted;
        let units = items.split_inclusive(|item| matches!(item, Item::End));
        let mut units =
            units.map(|unit| (unit.len(), unit.iter().map(Item::most_bytes).sum::<usize>())).peekable();
        let mut rest = items;
        while let Some((mut count, bytes)) = units.next() {
            let mut size = Header::BYTES + bytes;
            let room = self.journal_room(size, hint, why).await?.min(MOST_RECORD_BYTES);
            while let Some((more, bytes)) = units.next_if(|unit| size + unit.1 <= room) {
                count += more;
                size += bytes;
            }
            let batch;
            (batch, rest) = rest.split_at(count);
            let record = self.encode(batch);
            if !record.is_empty() {
                self.store.apply_journal(&appender.append(record, true, why).await?);
            }
            self.follow_up(&appender, batch);
            self.orders.dispatch();
            self.base.deliver().await;
        }
        Ok(())
    }

    fn encode<'a>(&self, items: &'a [Item]) -> RecordBuilder<'a> {
        let is_entry = |item: &&Item| matches!(item, Item::Image(..) | Item::Entry(_));
        let mut record = RecordBuilder::with_capacity(items.iter().filter(is_entry).count());
        let (mut last, durable) = ((LOST_DIGEST, Content::None), self.log.durable().data);
        let is_stored = |digest| digest != ZERO_DIGEST || self.homes.stores_zeros();
        for item in items {
            match item {
                Item::Image(block, bytes) => {
                    last = match bytes {
                        Bytes::New(_, Some((lsn, digest))) => {
                            assert!(*lsn < durable, "an image names only bytes that are durable");
                            (*digest, if is_stored(*digest) { Content::Data(*lsn) } else { Content::None })
                        }
                        Bytes::New(bytes, None) => match bytes.digest() {
                            digest if is_stored(digest) => (digest, Content::Payload(record.payload(bytes))),
                            digest => (digest, Content::None),
                        },
                        Bytes::Same => last,
                        Bytes::Home(digest) => (*digest, Content::Home),
                        Bytes::Discarded => (ZERO_DIGEST, Content::None),
                        Bytes::Lost => (LOST_DIGEST, Content::None),
                    };
                    if self.members.is_usable(*block) {
                        record.entry(Entry::Image { block: *block, digest: last.0, content: last.1 });
                    } else {
                        // An older image must never be replayed onto the disk that takes this one's place.
                        record.entry(Entry::Forget(Band::only(*block)));
                    }
                }
                Item::Entry(Entry::Homes(first, digests))
                    if !self.members.healthy().contains(first.disk()) =>
                {
                    let rows = first.row()..first.row() + digests.len() as u64;
                    record.entry(Entry::Forget(Band { disks: DiskSet::only(first.disk()), rows }));
                }
                Item::Entry(entry) => {
                    // These say that blocks have gone home.
                    if matches!(entry, Entry::Intent(_) | Entry::Gears(_)) {
                        record.entry(Entry::Marks(self.members.marks()));
                    }
                    record.entry(entry.clone());
                }
                Item::Absorbed(..) | Item::Refreshed(_) | Item::End => {}
            }
        }
        record
    }

    /// What a durable record means for the state that is not replayed from it.
    fn follow_up(&self, appender: &Appender<'_>, items: &[Item]) {
        let mut last = None;
        for item in items {
            match *item {
                Item::Image(block, ref bytes) => {
                    last = match bytes {
                        Bytes::New(bytes, _) => Some(bytes),
                        Bytes::Same => last,
                        Bytes::Home(_) | Bytes::Discarded | Bytes::Lost => None,
                    };
                    self.caches.base_changed(block, last);
                    let is_whole = |new: &Block| !self.store.has_filler(block, new, &(0..BLOCK));
                    if matches!(bytes, Bytes::Discarded) || last.is_some_and(is_whole) {
                        self.store.find(block.disk(), block.row()..block.row() + 1, 0);
                    }
                    if let Some(bytes) = last
                        && self.orders.book().is_bound_for_home(block.disk())
                    {
                        self.store.stage(block, bytes);
                    }
                }
                Item::Entry(Entry::Homes(first, ref digests)) => {
                    let rows = first.row()..first.row() + digests.len() as u64;
                    self.caches.bases_changed(first.disk(), rows.clone());
                    self.store.find(first.disk(), rows, 0);
                }
                Item::Absorbed(block, below) => self.store.absorb(appender, block, below),
                Item::Refreshed(block) => self.store.refreshed(block.disk(), block.row()..block.row() + 1),
                Item::Entry(_) | Item::End => {}
            }
        }
    }
}
