//! The handle that users hold.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use super::hub::{Hub, IS_ENGINE_THREAD};
use super::lent::LentRing;
use super::mailbox::Mailbox;
use super::plain_disk::PlainDisk;
use super::queue::{Pending, Queue};
use super::running::Running;
use crate::config::ArrayConfig;
use crate::core::{Command, Token};
use crate::{
    Buffer, CreateOptions, Event, GrowOptions, JobControl, OpenOptions, ReplaceOptions, Request, Result,
    ScrubProgress, ScrubReport, Space, Status,
};

/// An open array, as one range of bytes. Clones share it, and any thread may use one.
///
/// A write is durable once it has completed with FUA, or once a later flush has completed. Dropping the
/// last handle closes the array as [`Volume::close`] does, after the requests in flight.
///
/// # Backpressure
/// A volume takes 4096 requests at a time, and no more once they carry 256 MiB. Beyond that, a call that
/// submits waits until one has completed, which may take a spin-up. [`Volume::try_submit`] and
/// [`Queue::try_submit`] give the request back instead.
///
/// # Panics
/// If the policy panics, `always-on` takes its place and [`EventKind::PolicyFailed`](crate::EventKind::PolicyFailed)
/// says so. A panic inside the engine aborts the process. To the array that is a crash like any other.
#[derive(Clone)]
pub struct Volume(Arc<Owner>);

struct Owner(Arc<Running>);

impl Drop for Owner {
    fn drop(&mut self) {
        let running = self.0.clone();
        let close = move || {
            if let Err(error) = running.close() {
                tracing::error!(%error, "the array was not closed cleanly");
            }
        };
        // A waker may own the last handle, and closing waits for the thread that runs the waker.
        if IS_ENGINE_THREAD.get() { drop(std::thread::spawn(close)) } else { close() }
    }
}

impl Volume {
    /// Formats the members of `config`, and makes the files that do not exist. It takes the same time
    /// whatever their size.
    ///
    /// # Errors
    /// If the description is wrong or has an [identity](ArrayConfig::id), or a device is in use, or holds data
    /// that may not be overwritten. No device has then been changed.
    pub fn create_with(config: &ArrayConfig, options: CreateOptions) -> Result<()> {
        super::create::create(config, &options)
    }

    /// Opens an array, and recovers it if it was not closed cleanly. It goes on without members that
    /// are missing or stale, as long as its redundancy allows; they must then be replaced, or
    /// [readmitted](Volume::readmit).
    ///
    /// # Errors
    /// If the description or its policy does not suit the array, a member is in use, or too much is gone.
    pub fn open(config: &ArrayConfig) -> Result<Self> {
        Self::open_with(config, OpenOptions::new())
    }

    /// As [`Volume::open`], with choices.
    ///
    /// # Errors
    /// As [`Volume::open`].
    pub fn open_with(config: &ArrayConfig, options: OpenOptions) -> Result<Self> {
        Ok(Self(Arc::new(Owner(Arc::new(Running::start(config, options)?)))))
    }

    /// Opens an array that has lost more disks than it survives, with the device at `new` in the place of the lost disk
    /// `old`. All that is left stays, and the rest is [listed as lost](Volume::lost). A job then makes the array redundant
    /// again, once its other failed members have been replaced. From now on, the description must list `new`.
    ///
    /// # Errors
    /// If `old` is no such disk, or `new` is too small or holds data that may not be overwritten. With
    /// [`Error::TooManyFailures`](crate::Error::TooManyFailures), `new` has taken its place, and the array needs this for
    /// another disk too.
    pub fn accept_loss(config: &ArrayConfig, old: &str, new: &Path, options: ReplaceOptions) -> Result<Self> {
        Ok(Self(Arc::new(Owner(Arc::new(super::accept::accept_loss(config, old, new, &options)?)))))
    }

    /// What the superblocks of an array say. It neither locks nor changes the members.
    ///
    /// # Errors
    /// If the listed devices do not make up the array that is described.
    pub fn inspect(config: &ArrayConfig) -> Result<Status> {
        super::look::inspect(config)
    }

    /// Whether an array's disks have been written to. It neither locks nor changes the members, and so does
    /// not see writes that a crash has left in the log; [`Volume::is_blank`] does.
    ///
    /// # Errors
    /// As [`Volume::inspect`].
    pub fn holds_data(config: &ArrayConfig) -> Result<bool> {
        super::look::holds_data(config)
    }

    pub(super) fn hub(&self) -> &Hub {
        &self.0.0.hub
    }

    pub(super) fn lend_a_ring(&self) -> Option<LentRing> {
        self.0.0.lend_a_ring()
    }

    fn command(&self, command: Command) -> Result<()> {
        self.0.0.command(command).finish().result
    }

    /// The size of the volume in bytes. It changes when the array [grows](Volume::grow).
    pub fn capacity(&self) -> u64 {
        self.0.0.capacity.load(Ordering::Relaxed)
    }

    /// Starts a request, once there [is room](Volume#backpressure).
    pub fn submit(&self, request: Request) -> Pending {
        let mailbox = Arc::<Mailbox>::default();
        let client = self.hub().register(mailbox.clone(), true);
        self.hub().step_with_room(|core| core.submit(Token { client, tag: 0 }, request));
        Pending(mailbox)
    }

    /// As [`Volume::submit`], but never waits.
    ///
    /// # Errors
    /// Gives the request back if there is no room for it.
    pub fn try_submit(&self, request: Request) -> Result<Pending, Request> {
        let mailbox = Arc::<Mailbox>::default();
        let client = self.hub().register(mailbox.clone(), true);
        if let Err(request) = self.hub().step(|core| core.try_submit(Token { client, tag: 0 }, request)) {
            self.hub().unregister(client);
            return Err(request);
        }
        Ok(Pending(mailbox))
    }

    /// A new queue, for many requests at once.
    pub fn queue(&self) -> Queue {
        Queue::new(self.clone())
    }

    /// Fills `bytes` from `offset`.
    ///
    /// # Errors
    /// If the range is past the end, or is damaged beyond repair.
    pub fn read_at(&self, bytes: &mut [u8], offset: u64) -> Result<()> {
        let done = self.submit(Request::Read { offset, buffer: Buffer::scratch(bytes.len()) }).wait();
        done.copy_to(bytes)
    }

    /// Writes `bytes` at `offset`.
    ///
    /// # Errors
    /// If the range is past the end, or the array has failed.
    pub fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.submit(Request::Write { offset, buffer: bytes.into(), fua: false }).wait().result
    }

    /// Writes `bytes` at `offset` with FUA.
    ///
    /// # Errors
    /// As [`Volume::write_at`].
    pub fn write_durably_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.submit(Request::Write { offset, buffer: bytes.into(), fua: true }).wait().result
    }

    /// Makes every write and discard that has completed durable.
    ///
    /// # Errors
    /// If the array has failed.
    pub fn flush(&self) -> Result<()> {
        self.submit(Request::Flush).wait().result
    }

    /// Makes `len` bytes at `offset` read as zeros.
    ///
    /// # Errors
    /// As [`Volume::write_at`].
    pub fn discard(&self, offset: u64, len: u64) -> Result<()> {
        self.submit(Request::Discard { offset, len }).wait().result
    }

    /// The array at this moment, from memory.
    pub fn status(&self) -> Status {
        self.hub().step(|core| core.status())
    }

    /// The parts of the volume that are known to be unreadable, from the byte `from` on and in order. There are at most
    /// `most`, so go on from the end of the last until there is none. It touches no disk.
    ///
    /// A block stays listed, also across restarts, until it is overwritten or discarded or can be read again. Only a
    /// [scrub](Volume::scrub) finds all the damage that no read has met.
    pub fn lost(&self, from: u64, most: usize) -> Vec<Range<u64>> {
        self.hub().step(|core| core.lost(from, most))
    }

    /// Whether the volume has never held anything but zeros.
    pub fn is_blank(&self) -> bool {
        self.hub().step(|core| core.is_unwritten())
    }

    /// The moment from which [`Event::time`] and [`Status::uptime`] count.
    pub fn origin(&self) -> Instant {
        self.hub().origin
    }

    /// `io_uring`, or `threads` if that was refused or not asked for.
    pub fn backend(&self) -> &'static str {
        if self.0.0.uses_rings.load(Ordering::Relaxed) { "io_uring" } else { "threads" }
    }

    /// What the system has refused, and what is done instead.
    pub fn notes(&self) -> Vec<String> {
        self.0.0.notes.lock().clone()
    }

    /// The events from now until the array is closed. A listener that falls far behind misses some.
    pub fn events(&self) -> mpsc::Receiver<Event> {
        self.hub().listen(false)
    }

    /// As [`Volume::events`], with every change of a power state too, starting with the present states.
    pub fn timeline(&self) -> mpsc::Receiver<Event> {
        self.hub().listen(true)
    }

    /// Takes every deferred write home, and wakes the disks that takes.
    ///
    /// # Errors
    /// If the array has failed.
    pub fn drain(&self) -> Result<()> {
        self.command(Command::Drain)
    }

    /// Goes to the deepest state that the policy and the budgets allow.
    ///
    /// # Errors
    /// If the array has failed.
    pub fn sleep(&self) -> Result<()> {
        self.command(Command::Sleep)
    }

    /// Wakes every disk.
    ///
    /// # Errors
    /// If the volume is closed.
    pub fn wake(&self) -> Result<()> {
        self.command(Command::Wake)
    }

    /// Verifies everything that was ever written, and repairs what it can. Requests go on meanwhile.
    ///
    /// # Errors
    /// If the array fails or is closed meanwhile, or the job is cancelled.
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.resume_scrub(ScrubProgress::default())
    }

    /// Goes on with a scrub of this array from where its [`Job::scrub`](crate::Job::scrub) was, also in an
    /// earlier process. The report is for the whole.
    ///
    /// # Errors
    /// As [`Volume::scrub`].
    pub fn resume_scrub(&self, progress: ScrubProgress) -> Result<ScrubReport> {
        let reply = self.0.0.scrub(progress);
        let report = reply.scrub.as_deref().copied().unwrap_or_default();
        reply.finish().result.map(|()| report)
    }

    /// Puts the device at `new` in the place of the member called `old`. A file that does not exist is made.
    /// Once this has returned, the array's description must list `new`.
    ///
    /// A group's disk that works is copied, and serves until the copy is whole. The call waits for that. Any
    /// other member is dropped first, as is one that is replaced by itself. The call then returns as soon as the
    /// rebuild has begun.
    ///
    /// # Errors
    /// If the array cannot do without an `old` that is to be dropped, or `new` is too small, fails, or holds
    /// data that may not be overwritten.
    pub fn replace_with(&self, old: &str, new: &Path, options: ReplaceOptions) -> Result<()> {
        self.0.0.replace(old, new, options)
    }

    /// Takes back the failed member called `name`, whose device has returned, and starts to bring it up to date.
    /// It gets only what it has missed, as far as that is known. This gives `false`, and does nothing, if the member has not failed.
    ///
    /// # Errors
    /// If the device is not there, still hangs, is not that member, or has been used without the others.
    pub fn readmit(&self, name: &str) -> Result<bool> {
        self.0.0.readmit(name)
    }

    /// Takes the plain disks with these `names` as they now are, after a change outside the array. They are served at
    /// once. Parity is then made again, and until that is done it protects no disk.
    ///
    /// # Errors
    /// If one of them is a member that works, or a data disk that is not named has failed.
    pub fn resync(&self, names: &[&str]) -> Result<()> {
        self.0.0.resync(names)
    }

    /// Takes the plain data disk called `name` out of the parity, and leaves it whole by itself. It takes no request from
    /// the start of this, and [growing](Volume::grow) into a description without it then lets it go.
    ///
    /// # Errors
    /// If it is the last data disk, a job is under way, or another disk has failed. It is then folded in again.
    pub fn release(&self, name: &str) -> Result<()> {
        self.0.0.release(name)
    }

    /// The plain disk that is served as `export`, such as `disk1`.
    pub fn disk(&self, export: &str) -> Option<PlainDisk> {
        let plain =
            self.status().disks.into_iter().filter_map(|disk| disk.plain).find(|it| it.export == export)?;
        Some(PlainDisk::new(self.clone(), &plain))
    }

    /// Whether a range is known to read as zeros, because it and what lies near it on the disks were never written, or
    /// have been discarded. It touches no disk.
    pub fn is_unwritten(&self, offset: u64, len: u64) -> bool {
        self.hub().step(|core| core.is_range_unwritten(offset..offset.saturating_add(len)))
    }

    /// Copies a range to the flash cache, so that reading it wakes no disk. It stays until other reads need the room.
    ///
    /// # Errors
    /// If there is no flash cache, the range is more than half of it, or some of it cannot be read.
    pub fn warm(&self, offset: u64, len: u64) -> Result<()> {
        self.submit(Request::Warm { offset, len }).wait().result
    }

    /// As [`Volume::warm`], but the range stays there and current, also across restarts. Its writes never skip the log.
    ///
    /// # Errors
    /// As [`Volume::warm`], or if more than half of the cache would be pinned.
    pub fn pin(&self, offset: u64, len: u64) -> Result<()> {
        self.submit(Request::Pin { offset, len }).wait().result
    }

    /// Lets what is pinned in a range leave the cache again. Pins are kept by the 64 KiB.
    ///
    /// # Errors
    /// If the range is not in the volume.
    pub fn unpin(&self, offset: u64, len: u64) -> Result<()> {
        self.submit(Request::Unpin { offset, len }).wait().result
    }

    /// Pauses, resumes or cancels one of [`Status::jobs`].
    ///
    /// # Errors
    /// If there is no such job.
    pub fn control_job(&self, id: u64, control: JobControl) -> Result<()> {
        self.hub().step(|core| core.control_job(id, control))
    }

    /// Applies the policy, cache, limits and deadline of `config`, while requests go on. If any but the last has
    /// changed, the disks are woken and the policy starts afresh.
    ///
    /// # Errors
    /// If `config` is wrong, or changes what only an open takes in. Nothing has then changed.
    pub fn reload(&self, config: &ArrayConfig) -> Result<()> {
        self.0.0.reload(config)
    }

    /// Makes the array what `config` describes, and takes in all the room that its devices have. `config` may
    /// add groups, data disks of a `jbod` or a `span`, parities of a `span`, and flash. It may leave out flash and
    /// gears. Files that do not exist are made. From now on, the array opens only with `config`.
    ///
    /// No address moves. Requests go on while the log goes home, and then wait for a moment. The policy, the
    /// counters and the modelled energy start afresh. A new parity is filled afterwards, as a job.
    ///
    /// # Errors
    /// If a job is under way, the array cannot become that, or a new device is too small, is in
    /// use, or holds data that may not be overwritten. The array then serves on as it was.
    pub fn grow(&self, config: &ArrayConfig, options: GrowOptions) -> Result<()> {
        self.0.0.grow(config, &options)
    }

    /// What [`Volume::grow`] would make of the array. It neither locks nor changes any device.
    ///
    /// # Errors
    /// If the array cannot become what `config` describes.
    pub fn plan_growth(config: &ArrayConfig) -> Result<Space> {
        super::reshape::plan_growth(config)
    }

    /// Waits until the array has all that the newest format gives. Opening an older array converts it, so that earlier
    /// releases no longer open it, and leaves the long part of that to a job. Gives `false` if it had the newest format
    /// already.
    ///
    /// # Errors
    /// If the job is cancelled, or the array fails.
    pub fn upgrade(&self) -> Result<bool> {
        self.0.0.upgrade()
    }

    /// Waits for the rebuilds that are under way.
    ///
    /// # Errors
    /// If one of them does not finish.
    pub fn wait_for_rebuild(&self) -> Result<()> {
        self.command(Command::WaitForRebuild)
    }

    /// Finishes the requests in flight, takes every deferred write home, marks the array clean and
    /// unlocks its members. Later requests through any handle fail.
    ///
    /// # Errors
    /// If the array has failed. It is closed all the same, and is recovered when it is next opened.
    pub fn close(&self) -> Result<()> {
        self.0.0.close()
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volume").field("capacity", &self.capacity()).finish_non_exhaustive()
    }
}
