//! The simulated devices of one array. They outlive the engine that runs on them.

use std::io;

use spindown_policies::{DiskId, Role};

use super::store::{Prefilled, Store};
use crate::Result;
use crate::config::ArrayConfig;
use crate::core::{Action, Candidate, Fault, Op};
use crate::format::{
    ArrayId, Found, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS, Salt, Superblock, ZoneMap, new_header,
};
use crate::layout::Layout;
use crate::options::{listed, shape_for};

#[derive(Clone)]
pub(super) struct Device {
    pub name: String,
    pub bytes: u64,
    store: Store,
    /// The device's own view, which does not depend on the engine's.
    is_asleep: bool,
}

/// The devices of a simulated array, between one [`Simulator`](crate::Simulator) and the next.
#[derive(Clone)]
pub struct Shelf {
    pub(super) devices: Vec<Device>,
    /// The time since the array was created, at the end of the last simulation.
    pub(super) age: std::time::Duration,
}

impl Shelf {
    /// The devices of a new array. With `full`, every zone counts as written long ago, with zeros.
    ///
    /// # Errors
    /// If the description is wrong, or lacks a size.
    pub fn create(config: &ArrayConfig, full: bool) -> Result<Self> {
        let listed = listed(config)?;
        let sizes =
            listed.iter().map(|each| crate::real::planned_size(config, each)).collect::<Result<Vec<_>>>()?;
        let superblock =
            Superblock::first(ArrayId(0x5D1D_0000_0000_0000_0000_0000_5EED), shape_for(config, &sizes)?);
        let (layout, zones) = (Layout::new(superblock.shape.clone()), ZoneMap::new(full));
        let device = |(disk, each): (DiskId, crate::options::Listed<'_>)| {
            let (mut store, places) = (Store::default(), *layout.places(disk));
            store.write(0, &new_header(&superblock, disk, each.role, &zones));
            store.prefilled = (full && each.role == Role::Data).then_some(Prefilled {
                disk,
                places,
                salt: Salt::new(superblock.array),
            });
            Device { name: each.name, bytes: places.bytes, store, is_asleep: false }
        };
        Ok(Self {
            devices: layout.all().iter().zip(listed).map(device).collect(),
            age: std::time::Duration::ZERO,
        })
    }
}

impl Device {
    /// Powers the device on, and reads its superblocks.
    pub fn probe(&mut self) -> Candidate {
        self.is_asleep = false;
        let copies = SUPERBLOCK_OFFSETS.map(|offset| {
            let mut copy = vec![0; SUPERBLOCK_BYTES];
            self.store.read(offset, &mut copy);
            copy
        });
        let found = Found::from_copies(copies.each_ref().map(|copy| Some(&copy[..])));
        Candidate { name: self.name.clone(), contents: Ok((found, self.bytes)) }
    }

    /// Does `op`, whose time has passed.
    pub fn perform(&mut self, op: &mut Op) -> Result<(), Fault> {
        let (done, len) = (op.done, op.len());
        match &mut op.action {
            Action::Enter { .. } => self.is_asleep = true,
            Action::Wake { .. } => self.is_asleep = false,
            Action::Poll { spinning, .. } => *spinning = !self.is_asleep,
            _ if self.is_asleep => return Err(Fault::Medium(io::Error::other("the disk is asleep"))),
            Action::Flush => {}
            Action::Read { offset, .. } | Action::Write { offset, .. }
                if *offset + len as u64 > self.bytes =>
            {
                return Err(Fault::Medium(io::Error::other("past the end of the device")));
            }
            Action::Read { offset, buffer } => self.store.read(*offset + done as u64, &mut buffer[done..]),
            Action::Write { offset, parts, .. } => {
                let mut at = *offset + done as u64;
                for part in Op::unwritten(parts, done) {
                    self.store.write(at, part);
                    at += part.len() as u64;
                }
            }
        }
        op.advance(len - done)
    }
}
