//! Changing the device under a member of a simulated array.

use spindown_policies::{DiskId, DiskSet};

use super::Simulator;
use crate::core::Command;
use crate::format::Found;
use crate::{Error, ErrorKind, Result};

/// What is put in the place of a retired member.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Swap {
    #[default]
    Blank,
    /// The same device with all that it holds, which is taken for blank.
    InPlace,
    /// The same device, which is taken for what it is.
    Return,
}

impl Simulator {
    fn find(&self, name: &str) -> Result<DiskId> {
        let names = Vec::from_iter(self.engine.layout().all().iter().map(|disk| self.engine.name(disk)));
        names
            .iter()
            .position(|known| known == name)
            .map(DiskId::new)
            .ok_or_else(|| Error::not_a_member(name, &names))
    }

    /// Drops the member called `old`, puts a blank device in its place under the same name, and starts to
    /// rebuild it.
    ///
    /// # Errors
    /// If there is no such member, or the array cannot do without it.
    pub fn replace(&mut self, old: &str) -> Result<()> {
        self.retire_and_swap(self.find(old)?, Swap::Blank)
    }

    /// As [`Volume::readmit`](crate::Volume::readmit).
    ///
    /// # Errors
    /// If there is no such member, or its device cannot become that member again.
    pub fn readmit(&mut self, name: &str) -> Result<bool> {
        let disk = self.find(name)?;
        if self.status().disks[disk.index()].health != crate::Health::Failed {
            return Ok(false);
        }
        self.retire_and_swap(disk, Swap::Return).map(|()| true)
    }

    /// Copies the group's disk called `old` to a blank device, which then takes its place and its name.
    ///
    /// # Errors
    /// If there is no such disk, or it is not current.
    pub fn replace_by_copying(&mut self, old: &str) -> Result<()> {
        let command = self.begin_copy(self.find(old)?)?;
        let copied = self.command(command);
        self.end_copy();
        copied.map(drop)
    }

    /// As [`Volume::resync`](crate::Volume::resync).
    ///
    /// # Errors
    /// The same.
    pub fn resync(&mut self, names: &[&str]) -> Result<()> {
        let disks = names.iter().map(|name| self.find(name)).collect::<Result<DiskSet>>()?;
        self.command(Command::RetireToResync(disks))?;
        let labels =
            disks.iter().map(|disk| (disk, self.shelf.devices[self.device_of(disk)].label())).collect();
        self.command(Command::Resync(labels)).map(drop)
    }

    /// As [`Volume::release`](crate::Volume::release).
    ///
    /// # Errors
    /// The same.
    pub fn release(&mut self, name: &str) -> Result<()> {
        self.command(Command::Release(self.find(name)?)).map(drop)
    }

    fn retire_and_swap(&mut self, disk: DiskId, swap: Swap) -> Result<()> {
        self.command(Command::Retire(disk))?;
        let command = self.swap(disk, swap)?;
        self.command(command).map(drop)
    }

    fn device_of(&self, disk: DiskId) -> usize {
        self.bays[self.engine.bay(disk)].device.expect("a member's bay has a device")
    }

    /// Changes the device of a retired member, and gives the command that takes it in.
    pub(super) fn swap(&mut self, disk: DiskId, swap: Swap) -> Result<Command> {
        let (bay, position) = (self.engine.bay(disk), self.device_of(disk));
        let device = &mut self.shelf.devices[position];
        let name = device.name.clone();
        // Here a bay has one queue, so what has hung would reach the next device too.
        if self.engine.is_hung(bay) {
            return Err(Error::refused(ErrorKind::Busy, format_args!("{name} has yet to answer")));
        }
        if swap != Swap::Return {
            device.renew(swap == Swap::InPlace);
            return Ok(Command::Adopt(disk, name, device.label()));
        } else if !self.engine.layout().with_superblocks().contains(disk) && device.probe().contents.is_ok() {
            return Ok(Command::Return(disk, name, device.label()));
        }
        match device.probe().contents {
            Ok((Found::Member(own, sound_copy, _), _)) if self.engine.recognise(&name, &own)? == disk => {
                Ok(Command::Readmit(name, own, sound_copy))
            }
            _ => Err(Error::refused(ErrorKind::NotReturning, format_args!("{name} is not that member"))),
        }
    }

    /// Puts a blank device in the other bay of `disk`, and gives the command that copies to it.
    pub(super) fn begin_copy(&mut self, disk: DiskId) -> Result<Command> {
        let (name, other) = (self.engine.name(disk), self.engine.other_bay(disk));
        if !self.engine.can_be_copied(disk)
            || self.shelf.copied.is_some()
            || self.bays[other].serving.is_some()
        {
            return Err(Error::refused(ErrorKind::Busy, format_args!("{name} cannot be copied just now")));
        }
        self.bays[other].device = Some(self.shelf.add_successor(self.device_of(disk)));
        self.retiring.0 = disk;
        Ok(Command::Copy(disk, name, self.shelf.devices[self.shelf.devices.len() - 1].label()))
    }

    /// Takes away whichever device the copy has left over.
    pub(super) fn end_copy(&mut self) {
        let (disk, Some(position)) = (self.retiring.0, self.shelf.copied) else { return };
        // If the superblocks may not have it, the next open decides, as after a crash.
        if self.status().halted.is_none() && !self.shelf.has_crashed() {
            self.shelf.end_succession(self.device_of(disk) != position);
            self.bays[self.engine.bay(disk)].device = Some(position);
            self.bays[self.engine.other_bay(disk)].device = None;
        }
    }
}
