//! From an array's description to a core that is ready to open, with its members locked.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use spindown_policies::{ArrayInfo, DiskId, DiskSet, Role};

use super::device::OwnDevices;
use super::look::{candidate, lay_out, open_controls};
use super::member::{Access, Opened};
use super::power::Control;
use crate::config::ArrayConfig;
use crate::core::Engine;
use crate::listed::listed_with;
use crate::options::check_for_real;
use crate::{OpenOptions, Result};

/// The description that a policy was built from.
pub(super) struct Tuned {
    pub config: ArrayConfig,
    /// The caller has brought the policy, so it cannot be built again.
    pub is_own: bool,
}

/// A core that is yet to open, and its members' devices.
pub(super) struct Opening {
    pub engine: Engine,
    pub members: Vec<Option<(Opened, Control)>>,
    pub notes: Vec<String>,
    pub info: ArrayInfo,
    pub tuned: Tuned,
    pub own_devices: OwnDevices,
}

impl Opening {
    pub fn new(config: &ArrayConfig, mut options: OpenOptions) -> Result<Self> {
        let (listed, mut notes) = (listed_with(config, &options.devices)?, Vec::new());
        let (mut candidates, mut devices) = (Vec::new(), Vec::new());
        for (each, control) in listed.iter().zip(open_controls(config, &listed, &mut notes)?) {
            let direct = config.io.direct && each.role != Role::Nvram;
            let (candidate, mut file) = candidate(
                config,
                each,
                if options.read_only { Access::Read } else { Access::Use { direct } },
            )?;
            // A mapping would have to be writable.
            file.iter_mut()
                .filter(|_| options.read_only && each.role == Role::Nvram)
                .for_each(|it| it.file = None);
            candidates.push(candidate);
            devices.push(file.map(|file| (file, control)));
        }
        let assembly = options.assemble(config, &candidates)?;
        let (layout, mut info) = lay_out(config, &assembly);
        notes.extend(config.log.unused_size(layout.shape.log_bytes).map(|why| format!("log.size: {why}")));
        let (mut members, mut polled) = (Vec::new(), DiskSet::EMPTY);
        for (disk, member) in layout.all().iter().zip(&assembly.members) {
            let (device, power) = (
                devices[member.candidate].take().filter(|_| {
                    member.problem.is_none()
                        || member.is_accepted
                        || options.read_only && member.stale.is_some()
                }),
                listed[disk.index()].power(),
            );
            if let Some((_, control)) = &device {
                control.adjust(&mut info.disks[disk.index()].model, power.detect_modes);
                if power.poll && matches!(control, Control::Drive(_)) {
                    polled.insert(disk);
                }
            }
            members.push(device);
        }
        drop(devices);
        options.alone = alone_on_their_filesystems(&members);
        let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(options.opened);
        let (tuned, own_devices) =
            (Tuned { config: config.clone(), is_own: options.has_policy() }, options.devices.clone());
        options.utc_offset_s = utc_offset_s(started + options.opened);
        options.stream_bytes = Some(crate::options::stream_memory_bytes());
        let policy = options.take_policy(config, &info, None)?;
        check_for_real(config, &*policy)?;
        let (options, array) = (options.policy(move |_| policy), (assembly, info.clone()));
        let engine = options.into_engine(config, array, None, started, polled, config.io.deadline)?;
        Ok(Self { engine, members, notes, info, tuned, own_devices })
    }
}

fn alone_on_their_filesystems(members: &[Option<(Opened, Control)>]) -> DiskSet {
    let filesystem = |member: &Option<(Opened, Control)>| {
        let (opened, _) = member.as_ref().filter(|(opened, _)| opened.is_file)?;
        Some(opened.file.as_ref()?.metadata().ok()?.dev())
    };
    let all = Vec::from_iter(members.iter().map(filesystem));
    let is_alone =
        |&index: &usize| all[index].is_some() && all.iter().filter(|it| **it == all[index]).count() == 1;
    (0..all.len()).filter(is_alone).map(DiskId::new).collect()
}

/// How many seconds local time is ahead of UTC at `time` since 1970.
fn utc_offset_s(time: Duration) -> i64 {
    let time = jiff::Timestamp::from_second(time.as_secs() as i64).unwrap_or_default();
    jiff::tz::TimeZone::system().to_offset(time).seconds().into()
}
