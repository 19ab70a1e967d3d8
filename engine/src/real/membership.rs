//! Changing the device under a member of an open array: for another one, or for the same one again.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use spindown_policies::{DiskId, DiskSet, Role};

use super::contents::Occupied;
use super::member::{Access, Opened};
use super::power::Control;
use super::running::Running;
use super::successor::find_member;
use super::worker::Worker;
use crate::core::Command;
use crate::format::{DeviceLabel, Found, Superblock};
use crate::listed::listed;
use crate::{Device, Error, ErrorKind, Health, ReplaceOptions, Result};

fn identity(metadata: std::io::Result<std::fs::Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

/// The bay of the worker that has `own`, or else the device at `path`.
fn holder(workers: &[Option<Worker>], path: &Path, own: Option<&Arc<dyn Device>>) -> Option<usize> {
    let has_it = |worker: &Worker| match (own, &worker.file) {
        (Some(device), _) => Arc::ptr_eq(device, &worker.device),
        (None, Some(file)) => identity(file.metadata()) == identity(path.metadata()),
        (None, None) => false,
    };
    workers.iter().position(|worker| worker.as_ref().is_some_and(has_it))
}

fn busy(name: &str, reason: &str) -> Error {
    Error::refused(ErrorKind::Busy, format_args!("{name} {reason}"))
}

impl Running {
    fn find(&self, name: &str) -> Result<DiskId> {
        let names: Vec<_> =
            self.hub.step(|core| core.layout().all().iter().map(|disk| core.name(disk)).collect());
        find_member(&self.config(), &names, name)
    }

    /// The bay of `disk` and its other one, unless it is being copied.
    fn bays(&self, workers: &[Option<Worker>], disk: DiskId) -> Result<(usize, usize)> {
        let (name, bay, other) =
            self.hub.step(|core| (core.name(disk), core.bay(disk), core.other_bay(disk)));
        if workers[other].is_some() { Err(busy(&name, "is being copied")) } else { Ok((bay, other)) }
    }

    /// A late write to a device must not land on what it is given next.
    fn check_answers(&self, bay: usize, name: &str) -> Result<()> {
        if self.hub.step(|core| core.is_hung(bay)) { Err(busy(name, "has yet to answer")) } else { Ok(()) }
    }

    /// Opens `own`, or else the device at `path`, to serve as `disk`.
    fn open_as(&self, disk: DiskId, path: &Path, own: Option<&Arc<dyn Device>>) -> Result<(Opened, Control)> {
        let (role, name) = (self.info().disks[disk.index()].role, &self.config().member_name(path));
        if let Some(device) = own {
            return Ok((Opened::own(device.clone(), name)?, Control::Own(device.clone())));
        }
        let power = listed(&self.config())?[disk.index()].power();
        let control = match role {
            Role::Nvram => Control::Tracked,
            _ => Control::open(path, name, power, &mut self.notes.lock())?,
        };
        let access = Access::Use { direct: self.config().io.direct && role != Role::Nvram };
        Ok((Opened::open(path, name, access)?.with_true_flushes(path, power), control))
    }

    fn needed_bytes(&self, disk: DiskId) -> u64 {
        self.hub.step(|core| core.layout().places(disk).bytes)
    }

    /// Whether a device of this array, with the superblock `own`, may be overwritten to serve as `disk`: it has been
    /// that member, or has left the array. A copy of another member may be the last one that is sound.
    fn is_spent(&self, workers: &[Option<Worker>], disk: DiskId, own: &Superblock) -> Result<bool> {
        if self.hub.step(|core| core.layout().shape.find(own.shape.ids[own.member.index()])) == Some(disk) {
            return Ok(true);
        }
        self.command(Command::Wake).finish().result?;
        let bays = self.hub.step(|core| {
            let disks = core.layout().all().iter().zip(core.status().disks);
            Vec::from_iter(
                disks.filter(|(_, it)| it.health != Health::Failed).map(|(disk, _)| core.bay(disk)),
            )
        });
        let current = bays.into_iter().filter_map(|bay| workers[bay].as_ref()).find_map(|worker| {
            self.superblock_of(&Opened::own(worker.device.clone(), "a member").ok()?).ok()
        });
        Ok(current.is_some_and(|(current, _)| current.has_replaced(own)))
    }

    /// Opens a device that is to become a member, if it is large enough and holds nothing of value.
    fn claim(
        &self,
        workers: &[Option<Worker>],
        disk: DiskId,
        path: &Path,
        options: &ReplaceOptions,
    ) -> Result<(Opened, Control)> {
        if options.device.is_none() {
            Opened::make_if_missing(path, &self.config().member_name(path))?;
        }
        let (mut file, control) = self.open_as(disk, path, options.device.as_ref())?;
        let may_hold_data = match file.superblocks_within(self.config().io.deadline)? {
            _ if options.overwrite => true,
            Found::Member(own, ..) => own.array == self.array && self.is_spent(workers, disk, &own)?,
            _ => false,
        };
        file.claim(self.needed_bytes(disk), self.info().disks[disk.index()].role, may_hold_data)?;
        Ok((file, control))
    }

    /// Only a forced replacement can have brought a device with the labels of others.
    fn erase_if_foreign(&self, file: &Opened, options: &ReplaceOptions) -> Result<()> {
        if options.overwrite && !file.was_formatted_for(self.array)? {
            file.erase_signatures()
        } else {
            Ok(())
        }
    }

    fn install(
        &self,
        workers: &mut [Option<Worker>],
        bay: usize,
        file: Opened,
        control: Control,
    ) -> Result<()> {
        match &control {
            Control::Own(device) => self.own_devices.lock().0.insert(file.name.clone(), device.clone()),
            _ => self.own_devices.lock().0.remove(&file.name),
        };
        workers[bay] = Some(self.attach(bay, file, control)?);
        Ok(())
    }

    pub fn replace(&self, old: &str, path: &Path, options: ReplaceOptions) -> Result<()> {
        self.check_changeable()?;
        let mut workers = self.workers.lock();
        let (disk, name) = (self.find(old)?, self.config().member_name(path));
        let (bay, other_bay) = self.bays(&workers, disk)?;
        let is_changed = self
            .hub
            .step(|core| core.status().disks.swap_remove(disk.index()))
            .plain
            .is_some_and(|it| it.changed_outside);
        if is_changed && !options.overwrite && self.hub.step(|core| core.name(disk)) == name {
            // In its own place it would be overwritten without a look.
            if let Some(occupied) = Occupied::at(path) {
                return Err(Error::HoldsData { occupied: vec![Occupied { name, ..occupied }] });
            }
        }
        let mut claimed = match holder(&workers, path, options.device.as_ref()) {
            // In its own place, it can be claimed only once it has been let go.
            Some(holder) if holder == bay => None,
            Some(_) => return Err(Error::Locked(name)),
            None => Some(self.claim(&workers, disk, path, &options)?),
        };
        let can_be_copied = || self.hub.step(|core| core.can_be_copied(disk));
        if let Some((file, control)) = claimed.take_if(|_| can_be_copied()) {
            self.erase_if_foreign(&file, &options)?;
            let label = file.label();
            self.install(&mut workers, other_bay, file, control)?;
            let copy = || self.command(Command::Copy(disk, name.clone(), label)).finish().result;
            let copied = parking_lot::MutexGuard::unlocked(&mut workers, copy);
            let (left_bay, successor_has_hung) =
                self.hub.step(|core| (core.other_bay(disk), core.is_hung(other_bay)));
            self.detach(&mut workers, left_bay);
            // If the old disk has failed on the way, the others must fill the new one.
            if left_bay == bay
                || can_be_copied()
                || successor_has_hung
                || matches!(copied, Err(Error::Cancelled | Error::Closed))
            {
                return copied;
            }
            claimed = Some(self.claim(&workers, disk, path, &options)?);
        }
        self.command(Command::Retire(disk)).finish().result?;
        if claimed.is_none() {
            self.check_answers(bay, &name)?;
        }
        self.detach(&mut workers, bay);
        let (file, control) = match claimed {
            Some(claimed) => claimed,
            None => self.claim(&workers, disk, path, &options.clone().overwrite(true))?,
        };
        self.erase_if_foreign(&file, &options)?;
        let label = file.label();
        self.install(&mut workers, bay, file, control)?;
        self.command(Command::Adopt(disk, name, label)).finish().result
    }

    fn is_plain(&self, disk: DiskId) -> bool {
        self.hub.step(|core| !core.layout().with_superblocks().contains(disk))
    }

    fn health(&self, disk: DiskId) -> Health {
        self.hub.step(|core| core.status().disks[disk.index()].health)
    }

    /// Opens afresh what is now at the path of the retired plain disk `disk`, and gives its label.
    fn reopen_plain(&self, workers: &mut [Option<Worker>], disk: DiskId) -> Result<DeviceLabel> {
        let (name, (bay, _)) = (self.hub.step(|core| core.name(disk)), self.bays(workers, disk)?);
        self.check_answers(bay, &name)?;
        self.detach(workers, bay);
        let own_device = self.own_devices.lock().0.get(&name).cloned();
        let (file, control) = self.open_as(disk, &self.path_of_member(&name), own_device.as_ref())?;
        file.check_size(self.needed_bytes(disk))?;
        let label = file.label();
        self.install(workers, bay, file, control).map(|()| label)
    }

    pub fn resync(&self, names: &[&str]) -> Result<()> {
        self.check_changeable()?;
        let mut workers = self.workers.lock();
        let disks = names.iter().map(|name| self.find(name)).collect::<Result<DiskSet>>()?;
        for name in disks.iter().map(|disk| self.hub.step(|core| core.name(disk))) {
            if !self.own_devices.lock().0.contains_key(&name) {
                Opened::open(&self.path_of_member(&name), &name, Access::Look)?;
            }
        }
        self.command(Command::RetireToResync(disks)).finish().result?;
        let labels = disks.iter().map(|disk| Ok((disk, self.reopen_plain(&mut workers, disk)?)));
        self.command(Command::Resync(labels.collect::<Result<_>>()?)).finish().result
    }

    pub fn release(&self, name: &str) -> Result<()> {
        self.check_changeable()?;
        self.command(Command::Release(self.find(name)?)).finish().result
    }

    fn superblock_of(&self, file: &Opened) -> Result<(Box<Superblock>, usize)> {
        match file.superblocks_within(self.config().io.deadline)? {
            Found::Member(own, sound_copy, _) => Ok((own, sound_copy)),
            _ => {
                Err(Error::refused(ErrorKind::NotReturning, format_args!("{} has no superblock", file.name)))
            }
        }
    }

    pub(super) fn path_of_member(&self, name: &str) -> PathBuf {
        self.config().file().and_then(Path::parent).unwrap_or(Path::new("")).join(name)
    }

    pub fn readmit(&self, member: &str) -> Result<bool> {
        self.check_changeable()?;
        let (mut workers, listed_as) = (self.workers.lock(), self.find(member)?);
        let (name, health) =
            self.hub.step(|core| (core.name(listed_as), core.status().disks[listed_as.index()].health));
        if health != Health::Failed {
            return Ok(false);
        }
        self.check_answers(self.bays(&workers, listed_as)?.0, &name)?;
        let (path, own_device) = (self.path_of_member(&name), self.own_devices.lock().0.get(&name).cloned());
        let look = match &own_device {
            Some(device) => Opened::own(device.clone(), &name)?,
            None => {
                // A stopped drive fails reads.
                Control::start(&path, &name, listed(&self.config())?[listed_as.index()].power());
                Opened::open(&path, &name, Access::Look)?
            }
        };
        if self.is_plain(listed_as) {
            drop(look);
            self.hub.step(|core| core.check_may_return(listed_as))?;
            self.command(Command::Retire(listed_as)).finish().result?;
            let label = self.reopen_plain(&mut workers, listed_as)?;
            let returned = self.command(Command::Return(listed_as, name, label)).finish().result;
            // Its owner may want to mount it.
            if returned.is_err() && self.health(listed_as) == Health::Failed {
                let (bay, _) = self.bays(&workers, listed_as)?;
                self.detach(&mut workers, bay);
            }
            return returned.map(|()| true);
        }
        let (own, _) = self.superblock_of(&look)?;
        let disk = self.hub.step(|core| core.recognise(&name, &own))?;
        look.check_size(self.needed_bytes(disk))?;
        drop(look);

        let (bay, _) = self.bays(&workers, disk)?;
        self.command(Command::Retire(disk)).finish().result?;
        self.check_answers(bay, &name)?;
        self.detach(&mut workers, bay);
        let (file, control) = self.open_as(disk, &path, own_device.as_ref())?;
        // Until it was locked, anything might have happened to it.
        let (locked, sound_copy) = self.superblock_of(&file)?;
        if locked != own {
            return Err(busy(&name, "is being changed by another program"));
        }
        self.install(&mut workers, bay, file, control)?;
        self.command(Command::Readmit(name, own, sound_copy)).finish().result.map(|()| true)
    }
}
