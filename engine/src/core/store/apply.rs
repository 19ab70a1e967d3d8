//! Making a record count, as it is written or as it is replayed.

use std::collections::BTreeSet;

use spindown_policies::{BlockId, DiskId, DiskSet, Role};

use super::{Image, Piece, Store, Stored};
use crate::core::base::END_ROW;
use crate::format::{BLOCK, Content, Entry, Lane, Record};
use crate::layout::Band;
use crate::{Error, Result};

impl Store {
    pub fn apply_data(&self, record: &Record) {
        let (mut pending, log) = (self.pending.borrow_mut(), &*self.log);
        for entry in &record.entries {
            match entry {
                Entry::Piece { block, bytes, digest, at } => {
                    let lsn = record.payload + u64::from(*at);
                    pending.write(log, *block, Piece::new(lsn, *digest, bytes.clone()));
                    if self.layout.is_plain() {
                        self.members.note_recent(*block);
                    }
                    if self.has_losses() && pending.covers(*block, &(0..BLOCK)) {
                        self.find(block.disk(), block.row()..block.row() + 1, record.lsns.end);
                    }
                    if bytes.len() == BLOCK {
                        self.caches.fill_logged(*block, lsn, || log.recall(Lane::Data, lsn, BLOCK, *digest));
                    }
                }
                Entry::Zero(band) => {
                    for disk in band.disks {
                        pending.discard(log, disk, band.rows.clone(), record.lsns.start);
                        self.find(disk, band.rows.clone(), record.lsns.end);
                    }
                }
                Entry::Cancel(band, below) => {
                    for disk in band.disks {
                        pending.remove(log, disk, band.rows.clone(), *below);
                    }
                }
                _ => {}
            }
        }
    }

    pub fn apply_journal(&self, record: &Record) {
        let tail = self.log.tail().data;
        for entry in &record.entries {
            match *entry {
                // Its bytes were freed, which they are only once they are at home.
                Entry::Image { block, content: Content::Data(lsn), .. } if lsn < tail => {
                    self.forget(&Band::only(block));
                }
                // They have gone with the end of a log that is given up. Any older write is outdated all the same.
                Entry::Image { block, digest, content: Content::Data(lsn) }
                    if lsn >= self.log.head().data =>
                {
                    let rows = block.row()..block.row() + 1;
                    self.pending.borrow_mut().remove(&*self.log, block.disk(), rows, lsn);
                    self.set_image(block, Image { digest, stored: Stored::Home, lsn: record.lsns.start });
                }
                Entry::Image { block, digest, content } => {
                    let stored = match content {
                        Content::None => Stored::Nowhere,
                        Content::Data(lsn) => Stored::Log(Lane::Data, lsn),
                        Content::Payload(at) => Stored::Log(Lane::Journal, record.payload + u64::from(at)),
                        Content::Home => Stored::Home,
                    };
                    self.set_image(block, Image { digest, stored, lsn: record.lsns.start });
                }
                Entry::Forget(ref band) => self.forget(band),
                Entry::Homes(first, ref digests) => {
                    for (row, &digest) in (first.row()..).zip(digests) {
                        let image = Image { digest, stored: Stored::Home, lsn: record.lsns.start };
                        self.set_image(BlockId::new(first.disk(), row), image);
                    }
                }
                Entry::Intent(ref intent) => self.set_intent(intent, record.lsns.start),
                Entry::Windows(ref bands) => self.set_windows(bands.clone()),
                Entry::Offloaded(block) => {
                    self.images.borrow_mut().remove(&*self.log, block);
                    self.gears.borrow_mut().offloaded(block);
                }
                Entry::Gears(ref state) => self.set_gear_state(state),
                Entry::Marks(ref marks) => self.members.raise_marks(marks),
                Entry::Missed(ref runs) => {
                    for &(first, len) in runs {
                        self.note_missed(first.disk(), first.row()..first.row() + len);
                    }
                }
                Entry::Piece { .. } | Entry::Zero(_) | Entry::Cancel(..) => {}
            }
        }
    }

    fn set_image(&self, block: BlockId, image: Image) {
        if !self.members.is_usable(block) && !self.base.settings.read_only {
            if !self.keeps_all_images() {
                return self.forget(&Band::only(block));
            }
            self.note_missed(block.disk(), block.row()..block.row() + 1);
        }
        self.images.borrow_mut().insert(&*self.log, block, image);
        self.outdate_replicas(block.disk(), block.row()..block.row() + 1);
    }

    /// Whether the images of failed disks stay, since too few disks may be left to compute their blocks.
    pub(super) fn keeps_all_images(&self) -> bool {
        self.base.settings.read_only
            || self.members.assembly().members.iter().any(|member| member.is_accepted)
    }

    /// The rows of `disk`, in order, in which another failed disk of its set has an image, and that no intent has named.
    pub fn rows_beside_failed_images(&self, disk: DiskId) -> Vec<u64> {
        let (set, images) = (self.layout.set_of(disk).disks, self.images());
        let others = (set & self.members.failed()) - DiskSet::only(disk);
        let is_intended = |row| set.iter().any(|disk| self.is_intended(BlockId::new(disk, row)));
        let rows = others.iter().flat_map(|other| images.within(other, 0..END_ROW).map(|(row, _)| row));
        Vec::from_iter(BTreeSet::from_iter(rows.filter(|&row| !is_intended(row))))
    }

    /// Drops the images of the disks that are still failed once a loss has been accepted.
    pub fn forget_failed_images(&self) {
        for disk in self.members.failed() & self.base.info.data_disks() {
            self.images.borrow_mut().remove_rows(&*self.log, disk, 0..END_ROW);
        }
    }

    /// The band's base has changed, and its home is the place to find it.
    pub(super) fn forget(&self, band: &Band) {
        for disk in band.disks {
            self.images.borrow_mut().remove_rows(&*self.log, disk, band.rows.clone());
            self.outdate_replicas(disk, band.rows.clone());
            self.note_missed(disk, band.rows.clone());
        }
    }

    /// Replays a record that recovery found, unless it names something that this array does not have.
    pub fn apply_recovered(&self, lane: Lane, record: &Record) -> Result<()> {
        let head = self.log.head().data;
        for entry in &record.entries {
            let last_named = match entry {
                Entry::Image { content: Content::Data(lsn), .. } => Some(*lsn),
                Entry::Intent(intent) => intent.lsns().max(),
                _ => None,
            };
            if let Some(lsn) = last_named.filter(|&lsn| lsn >= head) {
                self.log.note_early_end(lsn - head)?;
            }
            if !self.fits_array(entry) {
                let lsn = record.lsns.start;
                return Err(Error::LogLost(format!("the record at LSN {lsn} is not of this array")));
            }
        }
        match lane {
            Lane::Data => self.apply_data(record),
            Lane::Journal => self.apply_journal(record),
        }
        Ok(())
    }

    /// Drops the images that say that bytes are at home on `disk`, since it is another device now.
    pub fn forget_homes(&self, disk: DiskId) {
        let images = Vec::from_iter(self.images().within(disk, 0..END_ROW));
        for (row, _) in images.into_iter().filter(|(_, image)| image.stored == Stored::Home) {
            self.images.borrow_mut().remove(&*self.log, BlockId::new(disk, row));
        }
    }

    /// Undoes the replay.
    pub fn forget_recovered(&self) {
        self.set_intent(&Default::default(), 0);
        for disk in self.base.info.data_disks() {
            self.pending.borrow_mut().remove(&*self.log, disk, 0..END_ROW, u64::MAX);
            self.images.borrow_mut().remove_rows(&*self.log, disk, 0..END_ROW);
        }
    }

    fn fits_array(&self, entry: &Entry) -> bool {
        let layout = &self.layout;
        let in_volume = |band: &Band| {
            let fits = |disk: DiskId| {
                let last = BlockId::new(disk, band.rows.end - 1);
                band.rows.end <= layout.group_of(disk).shape.main_rows
                    && layout.holds(last)
                    && layout.stripe(last).is_some()
            };
            !band.disks.is_empty()
                && (band.disks - layout.with_role(Role::Data)).is_empty()
                && band.disks.iter().all(fits)
        };
        match entry {
            Entry::Piece { block, .. } => in_volume(&Band::only(*block)),
            Entry::Image { block, .. } => layout.holds(*block),
            Entry::Offloaded(block) => layout.holds(*block) && layout.has_gears(),
            Entry::Zero(band) | Entry::Cancel(band, _) => in_volume(band),
            Entry::Forget(band) => {
                band.disks.iter().all(|disk| layout.holds(BlockId::new(disk, band.rows.end - 1)))
            }
            Entry::Homes(first, digests) => {
                layout.holds(*first) && first.row() + digests.len() as u64 <= layout.places(first.disk()).rows
            }
            Entry::Intent(intent) => {
                let is_stripes = |band: &Band| {
                    (band.disks - layout.with_role(Role::Data)).is_empty()
                        && band
                            .disks
                            .iter()
                            .all(|disk| band.rows.end <= layout.group_of(disk).shape.main_rows)
                };
                intent.stripes.iter().all(is_stripes)
                    && intent.blocks.iter().all(|each| layout.holds(each.block))
            }
            Entry::Windows(bands) => bands.iter().all(in_volume),
            Entry::Gears(state) => state.rotations.len() == layout.groups.len(),
            Entry::Marks(_) => true,
            Entry::Missed(runs) => runs.iter().all(|run| run.0.disk().index() < layout.shape.disks.len()),
        }
    }
}
