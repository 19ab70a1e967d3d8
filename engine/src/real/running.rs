//! An open array's threads: starting them, changing a member under them, and stopping them.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use spindown_policies::{ArrayInfo, DiskId, DiskSet, Role};

use super::device::call;
use super::hub::Hub;
use super::inlet::Inlet;
use super::lent::LentRing;
use super::mailbox::Mailbox;
use super::member::{Access, Opened, outlast_lock};
use super::path_of;
use super::port::SHARE;
use super::power::Control;
use super::ring::Duty;
use super::worker::Worker;
use crate::config::{ArrayConfig, PowerConfig};
use crate::core::{Assembly, Candidate, Command, Reply, Token, describe_array, status_of_closed};
use crate::format::{ArrayId, Found};
use crate::layout::Layout;
use crate::listed::{Listed, listed, listed_with};
use crate::{Error, ErrorKind, OpenOptions, ReplaceOptions, Result, Status};

pub(super) struct Running {
    pub hub: Arc<Hub>,
    pub capacity: u64,
    pub uses_rings: bool,
    pub notes: Mutex<Vec<String>>,
    config: ArrayConfig,
    array: ArrayId,
    info: ArrayInfo,
    /// Held for the whole of a replacement, and of stopping.
    workers: Mutex<Vec<Option<Worker>>>,
    /// Those of the timer and of the shared ring, until the array is stopped.
    threads: Mutex<Vec<JoinHandle<()>>>,
}

fn power_of(listed: &Listed<'_>) -> PowerConfig {
    listed.devices.map(|devices| devices.power).unwrap_or_default()
}

fn identity(metadata: std::io::Result<std::fs::Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

/// A member that cannot be opened is only missing, unless the fault is ours or the user's to mend.
fn candidate(
    config: &ArrayConfig,
    listed: &Listed<'_>,
    access: Access,
) -> Result<(Candidate, Option<Opened>)> {
    let (named, is_own) =
        (|contents| Candidate { name: listed.name.clone(), contents }, listed.own.is_some());
    match Opened::listed(config, listed, access).and_then(|file| Ok((file.superblocks()?, file))) {
        Ok((found, file)) => Ok((named(Ok((found, file.bytes))), Some(file))),
        Err(Error::Device { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => {
            Ok((named(Err("it is missing".to_owned())), None))
        }
        Err(Error::Device { source, .. })
            if is_own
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

fn assemble(config: &ArrayConfig, candidates: &[Candidate]) -> Result<(Assembly, Layout, ArrayInfo)> {
    let assembly = Assembly::new(config, candidates)?;
    let layout = Layout::new(assembly.superblock.shape.clone());
    let info = describe_array(config, &layout, assembly.members.iter().map(|member| member.name.clone()));
    Ok((assembly, layout, info))
}

/// The listed devices, opened only to be read.
fn look(config: &ArrayConfig) -> Result<(Vec<Candidate>, Vec<Option<Opened>>)> {
    // A stopped drive fails reads, and would pass for a dead one. Looking needs no power control beyond that.
    drop(open_controls(config, &listed(config)?, &mut Vec::new()));
    listed(config)?.iter().map(|each| candidate(config, each, Access::Look)).collect()
}

pub(super) fn inspect(config: &ArrayConfig) -> Result<Status> {
    let (assembly, layout, info) = assemble(config, &look(config)?.0)?;
    Ok(status_of_closed(&assembly, &layout, &info))
}

pub(super) fn holds_data(config: &ArrayConfig) -> Result<bool> {
    let (candidates, files) = look(config)?;
    let (assembly, _, info) = assemble(config, &candidates)?;
    Ok(info.data_disks().iter().any(|disk| {
        let member = &assembly.members[disk.index()];
        let file = files[member.candidate].as_ref().filter(|_| member.problem.is_none());
        file.is_some_and(|file| file.has_written_zones(assembly.superblock.array, disk))
    }))
}

/// Drives that have been stopped are started together, up to the cap on wakes.
fn open_controls(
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
            outlast_lock(|| Control::open(path, &each.name, power_of(each), &mut notes))?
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

impl Running {
    pub fn start(config: &ArrayConfig, options: OpenOptions) -> Result<Self> {
        let (listed, mut notes) = (listed_with(config, &options.devices)?, Vec::new());
        let (mut candidates, mut devices) = (Vec::new(), Vec::new());
        for (each, control) in listed.iter().zip(open_controls(config, &listed, &mut notes)?) {
            let access = Access::Use { direct: config.io.direct && each.role != Role::Nvram };
            let (candidate, file) = candidate(config, each, access)?;
            candidates.push(candidate);
            devices.push(file.map(|file| (file, control)));
        }
        let (assembly, layout, mut info) = assemble(config, &candidates)?;
        let (mut members, mut polled) = (Vec::new(), DiskSet::EMPTY);
        for (disk, member) in layout.all().iter().zip(&assembly.members) {
            let (device, power) = (
                devices[member.candidate].take().filter(|_| member.problem.is_none()),
                power_of(&listed[disk.index()]),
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
        notes.iter().for_each(|note| tracing::warn!("{note}"));
        let (array, started) =
            (assembly.superblock.array, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        let hub = Hub::new(
            options.into_engine(config, (assembly, info.clone()), None, started, polled)?,
            Instant::now(),
        )
        .map_err(|error| Error::device("the array", "start its threads", error))?;
        let mut running = Self {
            hub,
            capacity: layout.capacity(),
            uses_rings: true,
            notes: Mutex::new(notes),
            config: config.clone(),
            array,
            info,
            workers: Mutex::new(members.iter().map(|_| None).collect()),
            threads: Mutex::default(),
        };
        running.launch(members).inspect_err(|_| running.stop())?;
        Ok(running)
    }

    fn launch(&mut self, members: Vec<Option<(Opened, Control)>>) -> Result<()> {
        let timer = self
            .hub
            .spawn("timer", Hub::run_timer)
            .map_err(|error| Error::device("the array", "start its timer", error))?;
        self.threads.get_mut().push(timer);
        for (index, (file, control)) in
            members.into_iter().enumerate().filter_map(|(index, member)| Some((index, member?)))
        {
            let worker = self.attach(DiskId::new(index), file, control)?;
            self.uses_rings &= worker.uses_ring || self.info.disks[index].role == Role::Nvram;
            self.workers.get_mut()[index] = Some(worker);
        }
        self.share_a_ring();
        self.command(Command::Open).completion.result
    }

    /// It only saves time, so it is quietly done without where the system refuses it.
    fn share_a_ring(&mut self) {
        let workers = self.workers.get_mut();
        let has_several = workers.iter().flatten().filter(|worker| worker.uses_ring).count() > 1;
        let (duty, sqpoll) = (Duty::Shared(SHARE * workers.len()), self.config.io.sqpoll);
        if has_several
            && let Ok((inlet, thread)) = Inlet::with_thread(&self.hub, duty, sqpoll, &mut Vec::new())
        {
            self.hub.set_shared_ring(inlet);
            self.threads.get_mut().push(thread);
        }
    }

    /// A ring for a caller's thread, unless the system refuses one.
    pub fn lend_a_ring(&self) -> Option<LentRing> {
        self.uses_rings.then(|| LentRing::new(&self.hub, SHARE * self.info.disks.len()).ok())?
    }

    fn attach(&self, disk: DiskId, file: Opened, control: Control) -> Result<Worker> {
        let mut notes = Vec::from_iter(file.note.clone());
        let (worker, port) = Worker::start(
            &self.hub,
            &self.info.disks[disk.index()],
            (file, control),
            self.config.io,
            &mut notes,
        )?;
        self.hub.set_port(disk, Some(port));
        let mut known = self.notes.lock();
        for note in notes {
            if !known.contains(&note) {
                tracing::warn!("{note}");
                known.push(note);
            }
        }
        Ok(worker)
    }

    pub fn command(&self, command: Command) -> Reply {
        let mailbox = Arc::<Mailbox>::default();
        let client = self.hub.register(mailbox.clone(), true);
        self.hub.step(|core| core.order(Token { client, tag: 0 }, command));
        mailbox.take_one()
    }

    fn find(&self, name: &str) -> Result<DiskId> {
        let names: Vec<_> =
            self.hub.step(|core| core.layout().all().iter().map(|disk| core.name(disk)).collect());
        let relative = self.config.member_name(Path::new(name));
        let found = names
            .iter()
            .position(|known| known == name)
            .or_else(|| names.iter().position(|known| *known == relative));
        found.map(DiskId::new).ok_or_else(|| Error::not_a_member(name, &names))
    }

    /// Opens a device that is to become a member, if it is large enough and holds nothing of value.
    fn claim(&self, disk: DiskId, path: &Path, options: &ReplaceOptions) -> Result<(Opened, Control)> {
        let (role, name) = (self.info.disks[disk.index()].role, &self.config.member_name(path));
        let needed = self.hub.step(|core| core.layout().places(disk).bytes);
        let (mut file, control) = if let Some(device) = &options.device {
            (Opened::own(device.clone(), name)?, Control::Own(device.clone()))
        } else {
            let power = power_of(&listed(&self.config)?[disk.index()]);
            let control = if role == Role::Nvram {
                Control::Tracked
            } else {
                Control::open(path, name, power, &mut self.notes.lock())?
            };
            if path.symlink_metadata().is_err() {
                Opened::create_empty(path, name)?;
            }
            let access = Access::Use { direct: self.config.io.direct && role != Role::Nvram };
            (Opened::open(path, name, access)?, control)
        };
        if !options.overwrite
            && !matches!(file.superblocks()?, Found::Member(own, ..) if own.array == self.array)
        {
            file.check_blank()?;
        }
        file.grow(needed, role)?;
        if file.bytes < needed {
            let what = format!("{name} has {} bytes, and needs {needed}", file.bytes);
            return Err(Error::refused(ErrorKind::TooSmall, what));
        }
        Ok((file, control))
    }

    pub fn replace(&self, old: &str, path: &Path, options: ReplaceOptions) -> Result<()> {
        let (disk, name) = (self.find(old)?, self.config.member_name(path));
        let mut workers = self.workers.lock();
        let is_new_device = |worker: &Worker| match (&options.device, &worker.file) {
            (Some(device), _) => Arc::ptr_eq(device, &worker.device),
            (None, Some(file)) => identity(file.metadata()) == identity(path.metadata()),
            (None, None) => false,
        };
        let holder = workers.iter().position(|worker| worker.as_ref().is_some_and(is_new_device));
        let claimed = match holder {
            // In its own place, it can be claimed only once it has been let go.
            Some(index) if index == disk.index() => None,
            Some(_) => return Err(Error::Locked(name)),
            None => Some(self.claim(disk, path, &options)?),
        };
        self.command(Command::Retire(disk)).completion.result?;
        self.hub.set_port(disk, None);
        if let Some(worker) = workers[disk.index()].take() {
            worker.stop();
        }
        let (file, control) = match claimed {
            Some(claimed) => claimed,
            None => self.claim(disk, path, &options.overwrite(true))?,
        };
        workers[disk.index()] = Some(self.attach(disk, file, control)?);
        self.command(Command::Adopt(disk, name)).completion.result
    }

    pub fn close(&self) -> Result<()> {
        let mut workers = self.workers.lock();
        if self.threads.lock().is_empty() {
            return Ok(());
        }
        let result = self.command(Command::Close).completion.result;
        self.stop_with(&mut workers);
        result
    }

    fn stop(&self) {
        self.stop_with(&mut self.workers.lock());
    }

    fn stop_with(&self, workers: &mut [Option<Worker>]) {
        self.hub.stop();
        for worker in workers.iter_mut().filter_map(Option::take) {
            worker.stop();
        }
        for thread in self.threads.lock().drain(..) {
            thread.join().ok();
        }
        self.hub.finish_logging();
    }
}
