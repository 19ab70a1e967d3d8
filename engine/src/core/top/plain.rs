//! Requests for plain disks.

use std::ops::Range;

use spindown_policies::DiskId;

use super::Core;
use crate::{Error, ErrorKind, Request, Result};

impl Core {
    pub fn check_may_return(&self, disk: DiskId) -> Result<()> {
        self.upkeep.missed_by_plain(disk).map(drop)
    }

    /// Turns the offsets of a request for one disk into those of the volume, which change when another disk leaves.
    pub(super) fn place_on_disk(&self, request: &mut Request) -> Result<()> {
        let (number, inner) = match request {
            Request::Metadata(inner) => return self.place_on_disk(inner),
            Request::Disk(number, inner) => (*number, inner),
            _ => return Ok(()),
        };
        let has_it = |disk| self.layout.is_plain() && self.members.plain(disk).number == number;
        let Some(placed) = self.layout.extents.iter().find(|it| it.extent.disks.iter().any(has_it)) else {
            return Err(Error::refused(ErrorKind::NotServed, format_args!("there is no disk{number}")));
        };
        move_into(inner, &placed.volume)
    }

    pub(super) fn check_served(&self, range: &Range<u64>, request: &Request) -> Result<()> {
        if !self.layout.is_plain() {
            return Ok(());
        }
        let touched = self
            .layout
            .extents
            .iter()
            .filter(|it| it.volume.start < range.end && range.start < it.volume.end);
        touched
            .flat_map(|it| it.extent.disks)
            .try_for_each(|disk| self.members.check_served(disk, is_write(request)))
    }
}

fn is_write(request: &Request) -> bool {
    match request {
        Request::Metadata(inner) | Request::Disk(_, inner) => is_write(inner),
        _ => matches!(request, Request::Write { .. } | Request::Discard { .. }),
    }
}

fn move_into(request: &mut Request, disk: &Range<u64>) -> Result<()> {
    let (offset, len) = match request {
        Request::Read { offset, buffer } | Request::Write { offset, buffer, .. } => {
            (offset, buffer.len() as u64)
        }
        Request::Discard { offset, len }
        | Request::Warm { offset, len }
        | Request::Pin { offset, len }
        | Request::Unpin { offset, len } => (offset, *len),
        Request::Metadata(inner) => return move_into(inner, disk),
        Request::Disk(..) => {
            return Err(Error::refused(ErrorKind::NotServed, "a disk has no disks of its own"));
        }
        Request::Flush => return Ok(()),
    };
    let capacity = disk.end - disk.start;
    if offset.checked_add(len).is_none_or(|end| end > capacity) {
        return Err(Error::OutOfRange { offset: *offset, len, capacity });
    }
    *offset += disk.start;
    Ok(())
}
