//! Growing an open array: one core closes, and another opens in the new shape.
//!
//! Requests that arrive in between are parked, and go to the new core. The long work comes first, while
//! the array still serves.

use std::path::Path;

use spindown_policies::{DiskId, Role};

use super::arrange::{arranged, with_paths};
use super::contents::Occupied;
use super::device::OwnDevices;
use super::look::{look, look_at};
use super::member::{Access, Opened};
use super::opening::Opening;
use super::running::Running;
use super::worker::Worker;
use crate::config::ArrayConfig;
use crate::core::{Assembly, Candidate, Command, Preparation, as_it_is, describe_array};
use crate::format::Found;
use crate::layout::Layout;
use crate::listed::{Listed, listed, listed_with};
use crate::options::{build_policy, check_for_real};
use crate::{Error, ErrorKind, GrowOptions, JobKind, OpenOptions, Result, Space};

/// Lets files that are yet to be made stand there with the sizes that they will get.
fn with_planned_files(mut candidates: Vec<Candidate>, listed: &[Listed<'_>]) -> Vec<Candidate> {
    for (candidate, each) in candidates.iter_mut().zip(listed).filter(|(_, each)| each.own.is_none()) {
        let is_unmade = each.path.is_some_and(|path| match path.metadata() {
            Ok(found) => found.is_file() && found.len() == 0,
            Err(_) => !path.starts_with("/dev") || path.starts_with("/dev/shm"),
        });
        if let Some(bytes) = each.bytes.filter(|_| is_unmade) {
            candidate.contents = Ok((Found::Nothing, bytes));
        }
    }
    candidates
}

fn size_of(candidate: &Candidate) -> u64 {
    candidate.contents.as_ref().map_or(0, |contents| contents.1)
}

/// `config` with each member listed in its own group, or as flash or NVRAM. It differs only if devices have
/// changed names across those. No device is locked or changed.
pub fn arrange(config: &ArrayConfig) -> Result<ArrayConfig> {
    Ok(arranged(config, &look(config)?.0))
}

pub(super) fn plan_growth(config: &ArrayConfig) -> Result<Space> {
    let config = &arrange(config)?;
    let candidates = with_planned_files(look(config)?.0, &listed(config)?);
    let Assembly { superblock, members } = Assembly::grown(config, &candidates)?;
    // The rows of gears that are given up come in a second step.
    let sizes = Vec::from_iter(members.iter().map(|member| size_of(&candidates[member.candidate])));
    let layout = Layout::new(superblock.shape.refitted(config, &sizes)?);
    Ok(Space::of(&layout, members.into_iter().map(|member| member.name).zip(sizes)))
}

/// Every new device of `config` that growing would have to destroy. None is locked or changed.
pub fn occupied_by_growth(config: &ArrayConfig) -> Result<Vec<Occupied>> {
    let config = &arrange(config)?;
    let (listed, (candidates, files)) = (listed(config)?, look(config)?);
    let Assembly { superblock, members } = Assembly::grown(config, &with_planned_files(candidates, &listed))?;
    let is_foreign = |file: &Opened| !file.was_formatted_for(superblock.array).unwrap_or(false);
    let new = members.iter().filter(|member| member.preparation == Some(Preparation::Format));
    let foreign = new.filter(|member| files[member.candidate].as_ref().is_some_and(is_foreign));
    Ok(foreign.filter_map(|member| Occupied::listed(&listed[member.candidate])).collect())
}

/// Checks that the device at `path` could take the place of a disk, and makes it if it is a missing file.
pub fn prepare_spare(config: &ArrayConfig, path: &Path) -> Result<()> {
    let (name, assembly) = (config.member_name(path), Assembly::new(config, &look(config)?.0)?);
    let sizes = || assembly.superblock.shape.disks.iter().map(|disk| disk.bytes);
    let is_unmade = Opened::make_if_missing(path, &name)?;
    let mut file = Opened::open(path, &name, Access::Use { direct: true })?;
    Occupied::refuse_any([&file])?;
    if is_unmade {
        file.grow(sizes().max().unwrap_or(0), Role::Data)?;
    }
    match sizes().min() {
        Some(needed) if file.bytes < needed => Err(Error::refused(
            ErrorKind::TooSmall,
            format_args!("{name} has {} bytes, and no disk needs less than {needed}", file.bytes),
        )),
        _ => Ok(()),
    }
}

/// `config` without what only growing would bring in, so that the array can be opened for that.
pub fn describe_as_it_is(config: &ArrayConfig) -> Result<ArrayConfig> {
    let config = &arrange(config)?;
    as_it_is(config, &look(config)?.0)
}

impl Running {
    pub fn upgrade(&self) -> Result<bool> {
        self.command(Command::WaitForConversion).finish().result?;
        Ok(self.hub.step(|core| core.has_converted()))
    }

    pub fn grow(&self, config: &ArrayConfig, options: &GrowOptions) -> Result<()> {
        self.check_changeable()?;
        let (_reshaping, mut workers) = (self.reshaping.lock(), self.workers.lock());
        let mut devices = self.own_devices.lock().clone();
        devices.0.extend(options.devices.0.clone());
        let names = Vec::from_iter(listed(config)?.into_iter().map(|each| each.name));
        devices.0.retain(|name, _| names.contains(name));
        self.check_may_reshape(&workers)?;
        let config = &arranged(config, &look_at(config, &listed_with(config, &devices)?)?.0);
        // Giving up gears takes two turns, as their rows are cleared in between.
        let had_gears = self.hub.step(|core| core.layout().has_gears());
        for _ in 0..1 + usize::from(had_gears) {
            if self.prepare_growth(config, &devices, options.overwrite)? {
                self.command(Command::ClearUnused).finish().result?;
                self.hand_over(&mut workers, config, devices.clone())?;
            }
        }
        Ok(())
    }

    fn check_may_reshape(&self, workers: &[Option<Worker>]) -> Result<()> {
        let (status, has_hung) =
            self.hub.step(|core| (core.status(), (0..workers.len()).any(|bay| core.is_hung(bay))));
        if self.has_own_policy() {
            Err(Error::refused(
                ErrorKind::NeedsReopening,
                "the program's own policy was built for the array as it is",
            ))
        } else if let Some(job) = status.jobs.iter().find(|job| job.kind != JobKind::Salvage) {
            Err(Error::refused(
                ErrorKind::Busy,
                format_args!("a {} is under way, and must end or be cancelled first", job.kind.name()),
            ))
        } else if has_hung {
            Err(Error::refused(ErrorKind::Busy, "a member has yet to answer"))
        } else {
            self.command(Command::Wake).finish().result
        }
    }

    /// Checks all that can be checked, and then makes the new files. Says whether anything would change.
    fn prepare_growth(&self, config: &ArrayConfig, devices: &OwnDevices, overwrite: bool) -> Result<bool> {
        let listed = listed_with(config, devices)?;
        let candidates = with_planned_files(look_at(config, &listed)?.0, &listed);
        let assembly = Assembly::grown(config, &candidates)?;
        if assembly.superblock.array != self.array {
            return Err(Error::mismatch(
                ErrorKind::MixedArrays,
                "the description is of another array than the open one",
            ));
        }
        let layout = Layout::new(assembly.superblock.shape.clone());
        assembly.check_disks(&layout)?;
        let info = describe_array(config, &layout, assembly.members.iter().map(|member| member.name.clone()));
        check_for_real(config, &*build_policy(config, &info, None)?)?;
        let new = assembly.members.iter().filter(|member| member.preparation == Some(Preparation::Format));
        let new = Vec::from_iter(
            new.map(|member| (&listed[member.candidate], size_of(&candidates[member.candidate]))),
        );
        let is_unmade = |each: &Listed<'_>| {
            each.own.is_none() && each.path.is_some_and(|path| path.symlink_metadata().is_err())
        };
        let mut foreign = Vec::new();
        for (each, _) in new.iter().filter(|(each, _)| !is_unmade(each)) {
            let file = Opened::listed(config, each, Access::Use { direct: true })?;
            if each.is_adopted {
                file.check_adoptable()?;
            } else if !file.was_formatted_for(self.array)? {
                foreign.push(file);
            }
        }
        if !overwrite {
            Occupied::refuse_any(&foreign)?;
        }
        foreign.into_iter().filter(|_| overwrite).try_for_each(|file| file.erase_signatures())?;
        for (each, bytes) in new.into_iter().filter(|(each, bytes)| {
            !each.is_adopted
                || each
                    .path
                    .is_some_and(|path| path.metadata().map_or(true, |it| it.is_file() && it.len() < *bytes))
        }) {
            if let Some(path) = each.path.filter(|_| each.own.is_none()) {
                Opened::make_if_missing(path, &each.name)?;
            }
            Opened::listed(config, each, Access::Use { direct: true })?.grow(bytes, each.role)?;
        }
        Ok(self.hub.step(|core| core.layout().shape != layout.shape))
    }

    /// The description that holds now, with the members where they now are.
    fn present_config(&self) -> ArrayConfig {
        let paths =
            (0..).map(|index| self.path_of_member(&self.hub.step(|core| core.name(DiskId::new(index)))));
        with_paths(self.tuned_config(), paths)
    }

    fn hand_over(
        &self,
        workers: &mut Vec<Option<Worker>>,
        new: &ArrayConfig,
        devices: OwnDevices,
    ) -> Result<()> {
        let (old, old_devices) = (self.present_config(), self.own_devices.lock().clone());
        self.command(Command::Drain).finish().result?;
        self.hub.step(|core| core.park(Vec::new()));
        let closed = self.command(Command::Close).finish().result;
        let mut reopen = |config: &ArrayConfig, devices: &OwnDevices, grows| {
            for bay in 0..workers.len() {
                self.detach(workers, bay);
            }
            let mut options = OpenOptions::new().full(self.is_full);
            (options.devices, options.grows, options.opened) =
                (devices.clone(), grows, self.hub.origin.elapsed());
            self.take_over(workers, Opening::new(config, options)?)
        };
        let outcome = closed.and_then(|()| reopen(new, &devices, true));
        // Some superblocks may have the new shape already.
        if outcome.is_err()
            && reopen(&old, &old_devices, false).or_else(|_| reopen(new, &devices, false)).is_err()
        {
            self.hub.step(|core| core.give_up());
        }
        self.hub.step(|core| core.unpark());
        outcome
    }
}
