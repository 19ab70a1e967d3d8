//! Plain disks: their size, and the room that their annexes take on flash.

use spindown_policies::units::format_bytes;
use spindown_policies::{BLOCK_BYTES, DiskId, DiskSet, Role};

use super::{DiskShape, Extent, Layout, Shape};
use crate::Result;
use crate::config::ArrayConfig;
use crate::format::{HEADER_BYTES, Places};

impl Shape {
    /// Gives each disk its shape, and each new data disk an extent. `old` are the shapes that they have had.
    pub(super) fn size_plain(
        &mut self,
        config: &ArrayConfig,
        old: &[Option<DiskShape>],
        sizes: &[u64],
    ) -> Result<()> {
        let data = self.groups[0].data_disks();
        let whole_blocks = |position: usize| sizes[position] / BLOCK_BYTES * BLOCK_BYTES;
        let most = (data..sizes.len()).map(whole_blocks).min().unwrap_or(0);
        // A disk that has been replaced by a larger one grows, as far as parity can cover it.
        let data_size = |position: usize| {
            old[position]
                .map_or(whole_blocks(position), |old| old.bytes.max(whole_blocks(position).min(most)))
        };
        let largest = (0..data).map(data_size).max().unwrap_or(0);
        let size = |position: usize| match old[position] {
            _ if position < data => data_size(position),
            Some(old) if old.bytes >= largest => old.bytes,
            _ => whole_blocks(position),
        };
        if let Some(small) = (data..sizes.len()).map(size).find(|&bytes| bytes < largest) {
            let cause = format!(
                "a parity disk has {small} bytes, and needs as many as the largest data disk, which has {largest}. \
                 The parity disks are those that are listed last"
            );
            return Err(config.error_at("group.0.disks", cause).into());
        }
        // Annexes go down from the end of the flash. A parity gets all its rows, for the data disks that may come.
        let end = old.iter().flatten().filter_map(|disk| disk.annex).min().unwrap_or(self.flash_bytes);
        let (end, mut taken) = (end.min(self.flash_bytes) / BLOCK_BYTES * BLOCK_BYTES, 0);
        for (position, old) in old.iter().enumerate() {
            let shape = old.filter(|old| old.bytes == size(position)).unwrap_or_else(|| {
                taken += Places::disk(self, &DiskShape::plain(size(position), 0)).annex_bytes;
                DiskShape::plain(size(position), end.saturating_sub(taken))
            });
            if old.is_some_and(|old| old.zone_rows != shape.zone_rows) {
                return Err(config.error_at("group.0.disks", "a plain disk cannot grow by so much").into());
            }
            self.disks.push(shape);
        }
        let extent = |position| Extent {
            disks: DiskSet::only(DiskId::new(position)),
            rows: 0..size(position) / BLOCK_BYTES,
        };
        self.extents = (0..data).map(extent).collect();
        self.groups[0].main_rows = largest / BLOCK_BYTES;
        let log_end = HEADER_BYTES + self.wanted_slots() * self.slot_bytes;
        if log_end + taken > end {
            let checksums = self.flash_bytes - end + taken;
            // The log's default is at most a quarter of the flash.
            let enough =
                if config.log.bytes.is_some() { log_end + checksums } else { 2 * (log_end + checksums) };
            let cause = format!(
                "each flash device has {}, and must hold the log and {} of checksums. {} would do",
                format_bytes(self.flash_bytes),
                format_bytes(checksums),
                format_bytes(enough.next_multiple_of(1 << 20)),
            );
            return Err(config.error_at("flash.disks", cause).into());
        }
        Ok(())
    }
}

impl Layout {
    pub fn is_plain(&self) -> bool {
        self.groups[0].shape.is_plain
    }

    pub fn with_superblocks(&self) -> DiskSet {
        if self.is_plain() { self.with_role(Role::Flash) } else { self.all() }
    }

    /// The disks that must be whole by themselves, and so really hold their zeros.
    pub fn plain_data_disks(&self) -> DiskSet {
        if self.is_plain() { self.data_disks(&self.sets[0]) } else { DiskSet::EMPTY }
    }
}
