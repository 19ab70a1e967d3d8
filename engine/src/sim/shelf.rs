//! The simulated devices of one array. They outlive the engine that runs on them.

use std::io;

use spindown_policies::{DiskId, Role};

use super::mishap::Frailty;
use super::store::{Prefilled, Store};
use crate::Result;
use crate::config::ArrayConfig;
use crate::core::{Action, Assembly, Candidate, Fault, Op};
use crate::format::{
    ArrayId, DeviceLabel, Found, Places, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS, Salt, Superblock, ZoneMap,
    new_annexes, new_header,
};
use crate::layout::{Layout, Shape};
use crate::listed::listed;

const FIRST_ARRAY: ArrayId = ArrayId(0x5D1D_0000_0000_0000_0000_0000_5EED);

fn label_of(serial: u64) -> DeviceLabel {
    DeviceLabel::new(&serial.to_le_bytes(), true)
}

#[derive(Clone)]
pub(super) struct Device {
    /// Its size, which may be more than the array uses.
    pub bytes: u64,
    pub name: String,
    /// Another device has another.
    pub serial: u64,
    pub places: Places,
    pub store: Store,
    /// The device's own view, which does not depend on the engine's.
    pub is_asleep: bool,
    pub frailty: Option<Box<Frailty>>,
}

/// The devices of a simulated array, between one [`Simulator`](crate::Simulator) and the next.
#[derive(Clone)]
pub struct Shelf {
    /// The listed devices, and then the successor of one that is `copied`.
    pub(super) devices: Vec<Device>,
    /// The position of the device that is being copied.
    pub(super) copied: Option<usize>,
    /// The time since the array was created, at the end of the last simulation.
    pub(super) age: std::time::Duration,
    /// The operations that are left before a crash.
    pub(super) fuse: u64,
    /// The chance that belongs to no device, once faults are drawn.
    pub(super) random: Option<fastrand::Rng>,
}

impl Shelf {
    /// The devices of a new array. With `full`, every zone counts as written long ago, with zeros.
    ///
    /// # Errors
    /// If the description is wrong, or lacks a size.
    pub fn create(config: &ArrayConfig, full: bool) -> Result<Self> {
        Self::format(config, full, config.id.unwrap_or(FIRST_ARRAY))
    }

    pub(super) fn format(config: &ArrayConfig, full: bool, array: ArrayId) -> Result<Self> {
        let listed = listed(config)?;
        let sizes =
            listed.iter().map(|each| crate::real::planned_size(config, each)).collect::<Result<Vec<_>>>()?;
        let mut superblock = Superblock::first(array, Shape::new(config, &sizes)?);
        if full {
            superblock.members.iter_mut().for_each(|member| member.plain.folded = u64::MAX);
        }
        for (position, member) in (0..).zip(&mut superblock.members).filter(|_| config.groups[0].plain) {
            member.plain.label = label_of(position << 32);
        }
        let (layout, zones) = (Layout::new(superblock.shape.clone()), ZoneMap::new(full));
        let device = |(disk, each): (DiskId, crate::listed::Listed<'_>)| {
            let (mut store, places) = (Store::default(), layout.places(disk).on_device());
            if layout.with_superblocks().contains(disk) {
                store.write(0, &new_header(&superblock, disk, each.role, &zones));
                new_annexes(&superblock).for_each(|(offset, bytes)| store.write(offset, &bytes));
            }
            store.prefilled = (full && each.role == Role::Data && !layout.is_plain())
                .then_some(Prefilled { places, salt: Salt::new(superblock.array, layout.id(disk)) });
            Device {
                name: each.name,
                serial: (disk.index() as u64) << 32,
                bytes: sizes[disk.index()],
                places,
                store,
                is_asleep: false,
                frailty: None,
            }
        };
        Ok(Self {
            devices: layout.all().iter().zip(listed).map(device).collect(),
            copied: None,
            age: std::time::Duration::ZERO,
            fuse: u64::MAX,
            random: None,
        })
    }
}

impl Shelf {
    /// Adds a blank device that the one at `position` is to be copied to, and gives its own position.
    pub(super) fn add_successor(&mut self, position: usize) -> usize {
        let mut successor = self.devices[position].clone();
        successor.renew(false);
        successor.frailty.iter_mut().for_each(|frailty| frailty.tally.clear());
        self.devices.push(successor);
        assert!(self.copied.replace(position).is_none(), "one device is copied at a time");
        self.devices.len() - 1
    }

    /// Takes away the successor or, if it `has_succeeded`, the device whose place it takes.
    pub(super) fn end_succession(&mut self, has_succeeded: bool) {
        let Some(position) = self.copied.take() else { return };
        if has_succeeded {
            let tally =
                self.devices[position].frailty.as_mut().map(|frailty| std::mem::take(&mut frailty.tally));
            self.devices.swap_remove(position);
            self.devices[position]
                .frailty
                .iter_mut()
                .zip(tally)
                .for_each(|(frailty, tally)| frailty.tally = tally);
        } else {
            self.devices.pop();
        }
    }

    /// After a crash during a copy, lists the successor if the array would count on it, as a server does.
    pub(super) fn settle_succession(&mut self, config: &ArrayConfig) {
        let Some(position) = self.copied else { return };
        if let Some(frailty) = self.devices.last_mut().and_then(|successor| successor.frailty.as_mut()) {
            frailty.cache.begin_flush();
            frailty.cache.end_flush(true);
        }
        let mut candidates = Vec::from_iter(self.devices.iter_mut().map(Device::probe));
        candidates.swap_remove(position);
        let counts = |assembly: Assembly| {
            assembly.members.iter().any(|it| it.candidate == position && it.problem.is_none())
        };
        self.end_succession(Assembly::new(config, &candidates).is_ok_and(counts));
    }
}

impl Device {
    pub fn label(&self) -> DeviceLabel {
        label_of(self.serial)
    }

    /// Powers the device on, and reads its superblocks.
    pub fn probe(&mut self) -> Candidate {
        self.is_asleep = false;
        if self.frailty.as_ref().is_some_and(|frailty| frailty.is_dead) {
            return Candidate {
                name: self.name.clone(),
                contents: Err("it is missing".to_owned()),
                label: DeviceLabel::default(),
            };
        }
        let copies = SUPERBLOCK_OFFSETS.map(|offset| {
            let mut copy = vec![0; SUPERBLOCK_BYTES];
            self.store.read(offset, &mut copy);
            let bytes = offset..offset + SUPERBLOCK_BYTES as u64;
            self.frailty.as_ref().is_none_or(|frailty| frailty.can_read(bytes)).then_some(copy)
        });
        let found = Found::from_copies(copies.each_ref().map(Option::as_deref));
        Candidate { name: self.name.clone(), contents: Ok((found, self.bytes)), label: self.label() }
    }

    /// Becomes a device that works: a new one, or with `in_place` the same one with all that it holds.
    pub fn renew(&mut self, in_place: bool) {
        self.is_asleep = false;
        if let Some(frailty) = &mut self.frailty {
            frailty.lose_cache(&mut self.store);
            let tally = std::mem::take(&mut frailty.tally);
            **frailty = Frailty::new(frailty.random.fork());
            frailty.tally = tally;
        }
        if !in_place {
            (self.store, self.serial) = (Store::default(), self.serial + 1);
        }
    }

    /// Does `op`, whose time has passed.
    pub fn perform(&mut self, op: &mut Op) -> Result<(), Fault> {
        if self.frailty.is_some()
            && let Some(outcome) = self.falter(op)
        {
            return outcome;
        }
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
            Action::Read { offset, parts } => self.store.read_parts(*offset + done as u64, len, parts, done),
            Action::Write { offset, parts, .. } => {
                self.store.write_parts(*offset + done as u64, Op::unwritten(parts, done));
            }
        }
        op.advance(len - done)
    }
}
