//! An array's shape, as each version of the superblock has it.

use spindown_policies::{DiskId, DiskSet, Layout as Kind};

use super::{Reader, Writer};
use crate::layout::{DiskShape, Extent, GroupShape, Shape, adjacent};

/// By their codes.
const LAYOUTS: [Kind; 8] =
    [Kind::Jbod, Kind::Raid0, Kind::Raid1, Kind::Raid10, Kind::Raid5, Kind::Raid6, Kind::Erasure, Kind::Span];

/// It has this code in place of that of a `span`.
const PLAIN: usize = LAYOUTS.len();

pub(super) fn write(shape: &Shape, out: &mut Writer) {
    out.u64(shape.log_bytes).u64(shape.slot_bytes);
    out.small(shape.flash_disks).u64(shape.flash_bytes).u64(shape.flash_slots);
    out.u64(shape.nvram_bytes).u64(shape.nvram_slot_bytes).small(shape.groups.len());
    for group in &shape.groups {
        let code =
            LAYOUTS.iter().position(|&layout| layout == group.layout).expect("every layout has a code");
        out.small(if group.is_plain { PLAIN } else { code })
            .small(group.disks)
            .small(group.set_size)
            .small(group.redundancy)
            .u64(group.chunk_rows);
        out.u64(group.main_rows).small(group.gears.len());
        for &gear in &group.gears {
            out.small(gear);
        }
    }
    for disk in &shape.disks {
        if let Some(annex) = disk.annex {
            out.u64(disk.bytes).u64(annex);
            continue;
        }
        out.u64(disk.bytes)
            .u64(disk.log_room)
            .u64(disk.zones_offset)
            .u32(disk.zone_rows as u32)
            .u64(disk.sums_offset);
    }
    for &id in shape.ids.iter().chain([&shape.next_id]) {
        out.u16(id);
    }
    out.u16(shape.extents.len() as u16);
    for extent in &shape.extents {
        out.disks(extent.disks).rows(&extent.rows);
    }
}

/// Only a shape without a flaw is taken.
pub(super) fn read(version: u32, body: &mut Reader<'_>) -> Option<Shape> {
    let mut shape = Shape {
        log_bytes: body.u64()?,
        slot_bytes: body.u64()?,
        flash_disks: body.small()?,
        flash_bytes: body.u64()?,
        flash_slots: body.u64()?,
        nvram_bytes: body.u64()?,
        nvram_slot_bytes: body.u64()?,
        groups: Vec::new(),
        disks: Vec::new(),
        extents: Vec::new(),
        ids: Vec::new(),
        next_id: 0,
    };
    for _ in 0..body.small()? {
        let (code, disks, set_size, redundancy) =
            (body.small()?, body.small()?, body.small()?, body.small()?);
        let is_plain = code == PLAIN && version > 2;
        let layout = if is_plain { Kind::Span } else { *LAYOUTS.get(code)? };
        let chunk_rows = body.u64()?;
        if version == 1 {
            let disk = DiskShape::without_sums(body.u64()?, body.u64()?.checked_mul(shape.slot_bytes)?);
            shape.disks.extend(std::iter::repeat_n(disk, disks));
        }
        let (main_rows, count) = (body.u64()?, body.small()?);
        let gears = body.list(count, Reader::small)?;
        shape.groups.push(GroupShape {
            layout,
            disks,
            set_size,
            redundancy,
            chunk_rows,
            main_rows,
            gears,
            is_plain,
        });
    }
    let disks =
        Some(shape.groups.iter().map(|group| group.disks).sum()).filter(|&disks| disks <= DiskId::LIMIT)?;
    if version == 1 {
        imply_the_rest(&mut shape);
    } else {
        shape.disks = body.list(disks, |disk| {
            if shape.is_plain() {
                return Some(DiskShape::plain(disk.u64().filter(|&bytes| bytes <= 1 << 50)?, disk.u64()?));
            }
            Some(DiskShape {
                annex: None,
                bytes: disk.u64()?,
                log_room: disk.u64()?,
                zones_offset: disk.u64()?,
                zone_rows: disk.u32()?.into(),
                sums_offset: disk.u64()?,
            })
        })?;
        (shape.ids, shape.next_id) = (body.list(shape.member_count(), Reader::u16)?, body.u16()?);
        let count = body.u16()?.into();
        shape.extents =
            body.list(count, |extent| Some(Extent { disks: extent.disks()?, rows: extent.rows()? }))?;
    }
    shape.flaw().is_none().then_some(())?;
    if version == 1 {
        shape.make_room_for_sums();
    }
    Some(shape)
}

/// In format 1 a member's id is its position, and the groups lie end to end.
fn imply_the_rest(shape: &mut Shape) {
    shape.next_id = shape.member_count() as u16;
    shape.ids = (0..shape.next_id).collect();
    for (number, group) in shape.groups.iter().enumerate() {
        let all = adjacent(shape.positions(number).start, group.disks);
        let extent = |disks| Extent { disks, rows: 0..group.main_rows };
        if group.is_striped() {
            shape.extents.push(extent(all));
        } else {
            let data = group.disks.saturating_sub(group.redundancy);
            shape.extents.extend(all.iter().take(data).map(DiskSet::only).map(extent));
        }
    }
}
