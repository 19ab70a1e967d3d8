//! From blocks back to the volume.

use std::ops::Range;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId};

use super::{Layout, Placed, place_among};

fn overlap(one: &Range<u64>, other: &Range<u64>) -> Range<u64> {
    one.start.max(other.start)..one.end.min(other.end)
}

impl Layout {
    /// Where `block` lies in the volume, if it is data. Of mirrors, only the first copy is.
    pub fn offset_of(&self, block: BlockId) -> Option<u64> {
        let has_it =
            |it: &&Placed| it.extent.disks.contains(block.disk()) && it.extent.rows.contains(&block.row());
        let Placed { volume, extent, group, tier } = self.extents.iter().find(has_it)?;
        let (group, row) = (&self.groups[*group], block.row() - extent.rows.start);
        if !group.shape.is_striped() {
            return Some(volume.start + row * BLOCK_BYTES);
        }
        let (tier, chunk_rows) = (&group.tiers[*tier], group.shape.chunk_rows);
        let set = place_among(&tier.disks, block.disk())? / tier.width;
        let shard = group.stripe(tier, set, block.row()).shard(block.disk());
        let chunk = row / chunk_rows * tier.across + (set * tier.data + shard) as u64;
        (shard < tier.data).then_some(volume.start + (chunk * chunk_rows + row % chunk_rows) * BLOCK_BYTES)
    }

    /// The parts of the volume, in order, that `rows` of `disk` hold within `placed`.
    pub fn ranges_of(
        &self,
        placed: &Placed,
        disk: DiskId,
        rows: Range<u64>,
    ) -> impl Iterator<Item = Range<u64>> {
        let (shape, rows) = (&self.groups[placed.group].shape, overlap(&rows, &placed.extent.rows));
        let unit = if shape.is_striped() { shape.chunk_rows } else { u64::MAX };
        let end = if placed.extent.disks.contains(disk) { rows.end } else { 0 };
        let chunk = move |start: u64| {
            (start < end).then(|| start..(start - start % unit).saturating_add(unit).min(end))
        };
        std::iter::successors(chunk(rows.start), move |last| chunk(last.end)).filter_map(move |rows| {
            let start = self.offset_of(BlockId::new(disk, rows.start))?;
            Some(start..start + (rows.end - rows.start) * BLOCK_BYTES)
        })
    }

    /// How many bytes of the volume `rows` of `disk` hold.
    pub fn bytes_of(&self, disk: DiskId, rows: Range<u64>) -> u64 {
        let within = |placed: &Placed| {
            let (group, rows) = (&self.groups[placed.group], overlap(&rows, &placed.extent.rows));
            let bytes =
                |rows| self.ranges_of(placed, disk, rows).map(|range| range.end - range.start).sum::<u64>();
            // The parity comes round once in this many rows.
            let period = group.tiers[placed.tier].width as u64 * group.shape.chunk_rows;
            match rows.end.saturating_sub(rows.start) / period {
                0 => bytes(rows),
                turns => {
                    turns * bytes(rows.start..rows.start + period)
                        + bytes(rows.start + turns * period..rows.end)
                }
            }
        };
        self.extents.iter().filter(|placed| placed.extent.disks.contains(disk)).map(within).sum()
    }
}
