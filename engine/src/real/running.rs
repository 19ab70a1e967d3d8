//! An open array's threads: starting them, and stopping them.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use spindown_policies::{ArrayInfo, DiskId, DiskSet, Role};

use super::device::{OwnDevices, call};
use super::hub::Hub;
use super::inlet::Inlet;
use super::lent::LentRing;
use super::mailbox::Mailbox;
use super::member::{Access, Opened, outlast_lock};
use super::path_of;
use super::port::SHARE;
use super::power::{Control, PATIENT_DEADLINE};
use super::ring::Duty;
use super::worker::Worker;
use crate::config::{ArrayConfig, IoConfig, LogConfig, PowerConfig};
use crate::core::{
    Assembly, Candidate, Command, Engine, Reply, Token, Tuning, cache_blocks, describe_array,
    status_of_closed,
};
use crate::format::{ArrayId, Found};
use crate::layout::Layout;
use crate::listed::{Listed, listed, listed_with};
use crate::options::{build_policy, check_for_real};
use crate::{Error, ErrorKind, OpenOptions, Result, ScrubProgress, Status};

const MOST_LOOKS: usize = 100;

pub(super) struct Running {
    pub hub: Arc<Hub>,
    pub capacity: AtomicU64,
    pub uses_rings: AtomicBool,
    /// A member has been a drive that may retry one sector for minutes.
    has_had_slow_drive: AtomicBool,
    /// The deadline that the description gives.
    deadline: Mutex<Duration>,
    pub notes: Mutex<Vec<String>>,
    pub array: ArrayId,
    pub is_full: bool,
    is_read_only: bool,
    /// The description and the array, as the present core was opened.
    opened: Mutex<(Arc<ArrayConfig>, Arc<ArrayInfo>)>,
    /// The operations that a ring which members share has room for.
    ring_depth: usize,
    /// Held while the array takes another shape.
    pub reshaping: Mutex<()>,
    /// By bay. Held while a member's device is changed, and for the whole of stopping.
    pub workers: Mutex<Vec<Option<Worker>>>,
    /// Where to look for the members that are on devices of the caller's own, if they return.
    pub own_devices: Mutex<OwnDevices>,
    /// The description that the policy was last built from.
    tuned: Mutex<Tuned>,
    /// Those of the timer and of the shared ring, until the array is stopped.
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct Tuned {
    config: ArrayConfig,
    /// The caller has brought the policy, so it cannot be built again.
    is_own: bool,
}

pub(super) fn power_of(listed: &Listed<'_>) -> PowerConfig {
    listed.devices.map(|devices| devices.power).unwrap_or_default()
}

/// A member that cannot be opened is only missing, unless the fault is ours or the user's to mend.
pub(super) fn candidate(
    config: &ArrayConfig,
    listed: &Listed<'_>,
    access: Access,
) -> Result<(Candidate, Option<Opened>)> {
    let (named, is_own) =
        (|contents| Candidate { name: listed.name.clone(), contents }, listed.own.is_some());
    match Opened::listed(config, listed, access)
        .and_then(|file| Ok((file.superblocks_within(config.io.deadline)?, file)))
    {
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

fn lay_out(config: &ArrayConfig, assembly: &Assembly) -> (Layout, ArrayInfo) {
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
        for (candidate, file) in candidates.iter_mut().zip(&files) {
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
    Ok(info.data_disks().iter().any(|disk| {
        let member = &assembly.members[disk.index()];
        let file = files[member.candidate].as_ref().filter(|_| member.problem.is_none());
        file.is_some_and(|file| {
            file.has_written_zones(assembly.superblock.array, assembly.superblock.shape.ids[disk.index()])
        })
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

/// A core that is yet to open, and its members' devices.
pub(super) struct Opening {
    engine: Engine,
    members: Vec<Option<(Opened, Control)>>,
    notes: Vec<String>,
    info: ArrayInfo,
    tuned: Tuned,
    own_devices: OwnDevices,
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
        let (mut members, mut polled) = (Vec::new(), DiskSet::EMPTY);
        for (disk, member) in layout.all().iter().zip(&assembly.members) {
            let (device, power) = (
                devices[member.candidate].take().filter(|_| {
                    member.problem.is_none()
                        || member.is_accepted
                        || options.read_only && member.stale.is_some()
                }),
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
        options.alone = alone_on_their_filesystems(&members);
        let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(options.opened);
        let (tuned, own_devices) =
            (Tuned { config: config.clone(), is_own: options.has_policy() }, options.devices.clone());
        options.utc_offset_s = utc_offset_s(started + options.opened);
        options.stream_bytes = Some(crate::stream_memory_bytes());
        let policy = options.take_policy(config, &info, None)?;
        check_for_real(config, &*policy)?;
        let (options, array) = (options.policy(move |_| policy), (assembly, info.clone()));
        let engine = options.into_engine(config, array, None, started, polled, config.io.deadline)?;
        Ok(Self { engine, members, notes, info, tuned, own_devices })
    }
}

fn alone_on_their_filesystems(members: &[Option<(Opened, Control)>]) -> DiskSet {
    let filesystem = |member: &Option<(Opened, Control)>| {
        let (opened, _) = member.as_ref().filter(|(opened, _)| opened.is_plain)?;
        Some(opened.file.as_ref()?.metadata().ok()?.dev())
    };
    let all = Vec::from_iter(members.iter().map(filesystem));
    let is_alone =
        |&index: &usize| all[index].is_some() && all.iter().filter(|it| **it == all[index]).count() == 1;
    (0..all.len()).filter(is_alone).map(DiskId::new).collect()
}

/// How many seconds local time is ahead of UTC at `time` since 1970.
fn utc_offset_s(time: Duration) -> i64 {
    let time = time.as_secs() as libc::time_t;
    // SAFETY: a `tm` is plain numbers and a pointer that may be null, and both arguments outlive the call.
    unsafe {
        let mut local = std::mem::zeroed::<libc::tm>();
        libc::localtime_r(&raw const time, &raw mut local);
        local.tm_gmtoff
    }
}

impl Running {
    pub fn start(config: &ArrayConfig, options: OpenOptions) -> Result<Self> {
        let (is_full, is_read_only) = (options.full, options.read_only);
        let Opening { engine, members, notes, info, tuned, own_devices } = Opening::new(config, options)?;
        let running = Self {
            capacity: engine.layout().capacity().into(),
            array: engine.array(),
            hub: Hub::new(engine, Instant::now())
                .map_err(|error| Error::device("the array", "start its threads", error))?,
            uses_rings: true.into(),
            has_had_slow_drive: false.into(),
            deadline: Mutex::new(config.io.deadline),
            notes: Mutex::default(),
            is_full,
            is_read_only,
            opened: Mutex::new((Arc::new(config.clone()), Arc::new(info))),
            ring_depth: SHARE * members.len(),
            workers: Mutex::default(),
            reshaping: Mutex::default(),
            tuned: Mutex::new(tuned),
            own_devices: Mutex::new(own_devices),
            threads: Mutex::default(),
        };
        running.add_notes(notes);
        running.launch(members).inspect_err(|_| running.stop())?;
        Ok(running)
    }

    fn launch(&self, members: Vec<Option<(Opened, Control)>>) -> Result<()> {
        let timer = self
            .hub
            .spawn("timer", Hub::run_timer)
            .map_err(|error| Error::device("the array", "start its timer", error))?;
        self.threads.lock().push(timer);
        let mut workers = self.workers.lock();
        self.attach_all(&mut workers, members)?;
        self.share_a_ring(&workers);
        self.command(Command::Open).finish().result
    }

    /// Opens another core in the place of one whose members have been let go. It parks what arrives.
    pub fn take_over(&self, workers: &mut Vec<Option<Worker>>, opening: Opening) -> Result<()> {
        let Opening { engine, members, notes, info, tuned, own_devices } = opening;
        let capacity = engine.layout().capacity();
        self.hub.change_engine(engine);
        self.set_deadline(Some(tuned.config.io.deadline));
        self.add_notes(notes);
        *self.opened.lock() = (Arc::new(tuned.config.clone()), Arc::new(info));
        (*self.tuned.lock(), *self.own_devices.lock()) = (tuned, own_devices);
        self.attach_all(workers, members)?;
        self.command(Command::Open).finish().result?;
        self.capacity.store(capacity, Ordering::Relaxed);
        Ok(())
    }

    fn attach_all(
        &self,
        workers: &mut Vec<Option<Worker>>,
        members: Vec<Option<(Opened, Control)>>,
    ) -> Result<()> {
        *workers = (0..2 * members.len()).map(|_| None).collect();
        for (index, (file, control)) in
            members.into_iter().enumerate().filter_map(|(index, member)| Some((index, member?)))
        {
            let worker = self.attach(index, file, control)?;
            let is_ringed = worker.uses_ring || self.info().disks[index].role == Role::Nvram;
            self.uses_rings.fetch_and(is_ringed, Ordering::Relaxed);
            workers[index] = Some(worker);
        }
        Ok(())
    }

    /// Refuses to touch a device for an array that is only read.
    pub fn check_changeable(&self) -> Result<()> {
        if self.is_read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// The description as the present core was opened.
    pub fn config(&self) -> Arc<ArrayConfig> {
        self.opened.lock().0.clone()
    }

    pub fn info(&self) -> Arc<ArrayInfo> {
        self.opened.lock().1.clone()
    }

    /// The description as it was last reloaded.
    pub fn tuned_config(&self) -> ArrayConfig {
        self.tuned.lock().config.clone()
    }

    pub fn has_own_policy(&self) -> bool {
        self.tuned.lock().is_own
    }

    /// It only saves time, so it is quietly done without where the system refuses it.
    fn share_a_ring(&self, workers: &[Option<Worker>]) {
        let has_several = workers.iter().flatten().filter(|worker| worker.uses_ring).count() > 1;
        let (duty, sqpoll) = (Duty::Shared(self.ring_depth), self.config().io.sqpoll);
        if has_several
            && let Ok((inlet, thread)) = Inlet::with_thread(&self.hub, duty, sqpoll, &mut Vec::new())
        {
            self.hub.set_shared_ring(inlet);
            self.threads.lock().push(thread);
        }
    }

    /// A ring for a caller's thread, unless the system refuses one.
    pub fn lend_a_ring(&self) -> Option<LentRing> {
        self.uses_rings.load(Ordering::Relaxed).then(|| LentRing::new(&self.hub, self.ring_depth).ok())?
    }

    /// Starts the threads for the device in `bay`.
    pub fn attach(&self, bay: usize, file: Opened, mut control: Control) -> Result<Worker> {
        let info = self.info();
        let (disk, mut notes) = (DiskId::new(bay % info.disks.len()), Vec::from_iter(file.note.clone()));
        let place = (bay, &info.disks[disk.index()], self.hub.step(|core| core.layout().places(disk).bytes));
        let is_covered = info.set_of(disk).is_some_and(|set| set.redundancy > 0);
        let is_slow = control.bound_retries(&file.name, is_covered, &mut notes);
        self.has_had_slow_drive.fetch_or(is_slow, Ordering::Relaxed);
        self.set_deadline(None);
        let (worker, mut port) =
            Worker::start(&self.hub, place, (file, control), self.config().io, &mut notes)?;
        port.share = SHARE.min(self.ring_depth / info.disks.len());
        self.hub.set_port(bay, Some(port));
        self.add_notes(notes);
        Ok(worker)
    }

    /// Gives the core its deadline, after taking in a `new` one. Only the default grows for a slow drive.
    fn set_deadline(&self, new: Option<Duration>) {
        let mut given = self.deadline.lock();
        *given = new.unwrap_or(*given);
        let is_patient =
            *given == IoConfig::default().deadline && self.has_had_slow_drive.load(Ordering::Relaxed);
        self.hub.step(|core| core.set_deadline(if is_patient { PATIENT_DEADLINE } else { *given }));
    }

    fn add_notes(&self, notes: Vec<String>) {
        let mut known = self.notes.lock();
        for note in notes {
            if !known.contains(&note) {
                tracing::warn!("{note}");
                known.push(note);
            }
        }
    }

    pub fn command(&self, command: Command) -> Reply {
        self.start_command(command).take_one()
    }

    /// A change of shape would end a scrub that began in its middle, and refuses to begin under one.
    pub fn scrub(&self, from: ScrubProgress) -> Reply {
        let reshaping = self.reshaping.lock();
        let mailbox = self.start_command(Command::Scrub(from));
        drop(reshaping);
        mailbox.take_one()
    }

    fn start_command(&self, command: Command) -> Arc<Mailbox> {
        let mailbox = Arc::<Mailbox>::default();
        let client = self.hub.register(mailbox.clone(), true);
        self.hub.step(|core| core.order(Token { client, tag: 0 }, command));
        mailbox
    }

    /// Ends the threads of the device in `bay`, and waits for them unless it has hung.
    pub fn detach(&self, workers: &mut [Option<Worker>], bay: usize) {
        self.hub.set_port(bay, None);
        if let Some(worker) = workers[bay].take()
            && !self.hub.step(|core| core.is_hung(bay))
        {
            worker.stop();
        }
    }

    pub fn reload(&self, new: &ArrayConfig) -> Result<()> {
        let _growth = self.reshaping.lock();
        let mut tuned = self.tuned.lock();
        new.validate()?;
        let (old, shape) = (&tuned.config, self.hub.step(|core| core.layout().shape.clone()));
        shape.check(new)?;
        let policy =
            |config: &ArrayConfig| (config.policy.clone(), config.policy_params.get(&config.policy).cloned());
        let is_new_policy = policy(old) != policy(new);
        let is_retuned = is_new_policy || (old.limits, old.cache_bytes) != (new.limits, new.cache_bytes);
        let fixed = match fixed_difference(old, new) {
            _ if new.id.is_some_and(|id| id != self.array) => Some("array.id"),
            None if is_retuned && tuned.is_own && !is_new_policy => {
                Some("what the program's own policy was built for")
            }
            found => found,
        };
        if let Some(what) = fixed {
            return Err(Error::refused(ErrorKind::NeedsReopening, format_args!("{what} has changed")));
        }
        if is_retuned {
            let mut info = ArrayInfo::clone(&self.info());
            (info.limits, info.cache_blocks) = (new.limits, cache_blocks(new));
            let policy = build_policy(new, &info, None)?;
            check_for_real(new, &*policy)?;
            let tuning = Tuning { policy, limits: info.limits, cache_blocks: info.cache_blocks };
            self.command(Command::Retune(tuning.into())).finish().result?;
            tuned.is_own = false;
        }
        self.set_deadline(Some(new.io.deadline));
        tuned.config = new.clone();
        Ok(())
    }

    pub fn close(&self) -> Result<()> {
        let mut workers = self.workers.lock();
        if self.threads.lock().is_empty() {
            return Ok(());
        }
        let result = self.command(Command::Close).finish().result;
        self.stop_with(&mut workers);
        result
    }

    fn stop(&self) {
        self.stop_with(&mut self.workers.lock());
    }

    fn stop_with(&self, workers: &mut [Option<Worker>]) {
        self.hub.stop();
        let has_hung = self.hub.step(|core| (0..workers.len()).any(|bay| core.is_hung(bay)));
        for bay in 0..workers.len() {
            self.detach(workers, bay);
        }
        // The shared ring may have some of what has hung.
        for thread in self.threads.lock().drain(..).filter(|_| !has_hung) {
            thread.join().ok();
        }
        self.hub.finish_logging();
    }
}

/// What `new` says otherwise than `old`, and only an open takes in. Paths change as members are replaced.
fn fixed_difference(old: &ArrayConfig, new: &ArrayConfig) -> Option<&'static str> {
    let devices = |config: &ArrayConfig| {
        let tables = config.groups.iter().map(|group| &group.devices).chain(&config.flash);
        Vec::from_iter(tables.map(|devices| (devices.model.clone(), devices.power)))
    };
    let log = |LogConfig { parity, survives_only, every_write, .. }| (parity, survives_only, every_write);
    let io = |IoConfig { io_uring, direct, sqpoll, .. }| (io_uring, direct, sqpoll);
    let differences = [
        (devices(old) != devices(new), "a disk model or a power method"),
        (old.checksum_cache_bytes != new.checksum_cache_bytes, "array.checksum_cache"),
        (log(old.log) != log(new.log), "[log]"),
        (io(old.io) != io(new.io), "io_uring, direct or sqpoll under [io]"),
    ];
    differences.into_iter().find_map(|(differs, what)| differs.then_some(what))
}
