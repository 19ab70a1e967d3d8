//! An open array's threads: starting them, and stopping them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spindown_policies::{ArrayInfo, DiskId, Role};

use super::device::OwnDevices;
use super::hub::Hub;
use super::inlet::Inlet;
use super::lent::LentRing;
use super::mailbox::Mailbox;
use super::member::Opened;
use super::opening::{Opening, Tuned};
use super::port::SHARE;
use super::power::{Control, PATIENT_DEADLINE};
use super::ring::Duty;
use super::worker::Worker;
use crate::config::{ArrayConfig, IoConfig};
use crate::core::{Command, Reply, Token};
use crate::format::ArrayId;
use crate::{Error, OpenOptions, Result, ScrubProgress};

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
    pub tuned: Mutex<Tuned>,
    /// Those of the timer and of the shared ring, until the array is stopped.
    threads: Mutex<Vec<JoinHandle<()>>>,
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
    pub fn set_deadline(&self, new: Option<Duration>) {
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
