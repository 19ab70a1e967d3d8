//! Reading what an array's devices say, with no core.

use spindown_policies::{ArrayInfo, Role};

use super::device::call;
use super::member::{Access, Opened, outlast_lock};
use super::path_of;
use super::power::Control;
use crate::config::ArrayConfig;
use crate::core::{Assembly, Candidate, describe_array, status_of_closed};
use crate::format::{DeviceLabel, Found};
use crate::layout::Layout;
use crate::listed::{Listed, listed};
use crate::{Error, Result, Status};

const MOST_LOOKS: usize = 100;

/// A member that cannot be opened is only missing, unless the fault is ours or the user's to mend.
pub(super) fn candidate(
    config: &ArrayConfig,
    listed: &Listed<'_>,
    access: Access,
) -> Result<(Candidate, Option<Opened>)> {
    let (named, is_own) = (
        |contents| Candidate { name: listed.name.clone(), contents, label: DeviceLabel::default() },
        listed.own.is_some(),
    );
    match Opened::listed(config, listed, access)
        .and_then(|file| Ok((file.superblocks_within(config.io.deadline)?, file)))
    {
        // Whatever a plain disk holds is its owner's, even if that looks like a member.
        Ok((_, file)) if listed.is_plain => {
            Ok((Candidate { label: file.label(), ..named(Ok((Found::Nothing, file.bytes))) }, Some(file)))
        }
        Ok((found, file)) => Ok((named(Ok((found, file.bytes))), Some(file))),
        Err(Error::Device { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => {
            Ok((named(Err("it is missing".to_owned())), None))
        }
        Err(Error::Device { source, .. })
            if is_own
                || source.kind() == std::io::ErrorKind::TimedOut
                || matches!(
                    source.raw_os_error(),
                    Some(libc::EIO | libc::ENXIO | libc::ENODEV | libc::ENOMEDIUM)
                ) =>
        {
            Ok((named(Err(format!("it cannot be read: {source}"))), None))
        }
        Err(error) => Err(error),
    }
}

pub(super) fn lay_out(config: &ArrayConfig, assembly: &Assembly) -> (Layout, ArrayInfo) {
    let layout = Layout::new(assembly.superblock.shape.clone());
    let info = describe_array(config, &layout, assembly.members.iter().map(|member| member.name.clone()));
    (layout, info)
}

/// The listed devices, opened only to be read.
pub(super) fn look(config: &ArrayConfig) -> Result<(Vec<Candidate>, Vec<Option<Opened>>)> {
    // A stopped drive fails reads, and would pass for a dead one. Looking needs no power control beyond that.
    drop(open_controls(config, &listed(config)?, &mut Vec::new()));
    look_at(config, &listed(config)?)
}

/// The superblocks of `listed`, as they all were at one moment. An open array rewrites them as they are read, and
/// one that was read early would seem stale beside the rest. So they are read until none has changed.
pub(super) fn look_at(
    config: &ArrayConfig,
    listed: &[Listed<'_>],
) -> Result<(Vec<Candidate>, Vec<Option<Opened>>)> {
    let (mut candidates, files): (Vec<_>, Vec<_>) =
        listed.iter().map(|each| candidate(config, each, Access::Look)).collect::<Result<_>>()?;
    let generation =
        |found: &Found| if let Found::Member(own, ..) = found { Some(own.generation) } else { None };
    for _ in 0..MOST_LOOKS {
        let mut has_changed = false;
        for ((candidate, file), _) in
            candidates.iter_mut().zip(&files).zip(listed).filter(|it| !it.1.is_plain)
        {
            if let (Ok((before, _)), Some(file)) = (&mut candidate.contents, file)
                && let Ok(now) = file.superblocks_within(config.io.deadline)
            {
                has_changed |= generation(before) != generation(&now);
                *before = now;
            }
        }
        if !has_changed {
            break;
        }
    }
    Ok((candidates, files))
}

pub(super) fn inspect(config: &ArrayConfig) -> Result<Status> {
    let assembly = Assembly::new(config, &look(config)?.0)?;
    let (layout, info) = lay_out(config, &assembly);
    Ok(status_of_closed(&assembly, &layout, &info))
}

pub(super) fn holds_data(config: &ArrayConfig) -> Result<bool> {
    let (candidates, files) = look(config)?;
    let assembly = Assembly::new(config, &candidates)?;
    let (_, info) = lay_out(config, &assembly);
    Ok(assembly.superblock.shape.is_plain()
        || info.data_disks().iter().any(|disk| {
            let member = &assembly.members[disk.index()];
            let file = files[member.candidate].as_ref().filter(|_| member.problem.is_none());
            file.is_some_and(|file| {
                file.has_written_zones(assembly.superblock.array, assembly.superblock.shape.ids[disk.index()])
            })
        }))
}

/// Drives that have been stopped are started together, up to the cap on wakes.
pub(super) fn open_controls(
    config: &ArrayConfig,
    listed: &[Listed<'_>],
    notes: &mut Vec<String>,
) -> Result<Vec<Control>> {
    let open = |each: &Listed<'_>| {
        if let Some(device) = &each.own {
            // If it will not wake, reading its superblock fails next, and says so.
            call(|| device.wake()).ok();
            return Ok((Control::Own(device.clone()), Vec::new()));
        }
        let (mut notes, path) = (Vec::new(), path_of(config, each)?);
        let control = if each.role == Role::Nvram {
            Control::Tracked
        } else {
            outlast_lock(|| Control::open(path, &each.name, each.power(), &mut notes))?
        };
        Ok((control, notes))
    };
    let mut controls = Vec::new();
    for together in listed.chunks(config.limits.parallel_wakes.max(1)) {
        let opened: Vec<Result<_>> = std::thread::scope(|scope| {
            let threads: Vec<_> = together.iter().map(|each| scope.spawn(|| open(each))).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        });
        for each in opened {
            let (control, more) = each?;
            controls.push(control);
            notes.extend(more);
        }
    }
    Ok(controls)
}
