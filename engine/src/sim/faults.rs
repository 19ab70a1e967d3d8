//! Crashes and faults, for Spindown's own tests. None of this is covered by any promise of stability.
//!
//! A device is named by its position in the array's description.

use std::collections::BTreeMap;

use fastrand::Rng;
use spindown_policies::DiskId;

use super::mishap::Frailty;
pub use super::mishap::{Mishap, Part};
use super::{ANSWER_TIME, CHORES, COPIES, RETIREMENTS, Shelf, Simulator, Swap};
use crate::config::ArrayConfig;
use crate::core::{Command, Token, Tuning};
use crate::format::{ArrayId, SECTOR};
use crate::{Completion, Error, OpenOptions, Result, ScrubReport};

/// An operator's command that runs while requests do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    /// As [`Simulator::drain`].
    Drain,
    /// As [`Simulator::scrub`].
    Scrub,
    /// As [`Simulator::sleep`].
    Sleep,
    /// As [`Simulator::wake`].
    Wake,
    /// As [`Simulator::replace`].
    Replace {
        /// The member.
        disk: usize,
        /// Take the same device in again, with all that it holds.
        in_place: bool,
    },
    /// As [`Simulator::readmit`].
    Readmit(usize),
    /// As [`Simulator::replace_by_copying`].
    Copy(usize),
    /// As [`Simulator::wait_for_rebuild`].
    WaitForRebuild,
    /// Clears the rows that growth would bring into the volume.
    ClearUnused,
    /// As [`Simulator::close`], which [`Simulator::abandon`] then completes.
    Close,
}

#[doc(hidden)]
impl Shelf {
    /// The devices of another array of the same description.
    pub fn create_another(config: &ArrayConfig) -> Result<Self> {
        Self::format(config, false, ArrayId(0x07E4))
    }

    /// Puts a device of `bytes` at `position`. It holds noise, as a used one would.
    pub fn insert_device(&mut self, position: usize, bytes: u64) {
        let mut device = self.devices[0].clone();
        device.renew(false);
        device.frailty.iter_mut().for_each(|frailty| frailty.tally.clear());
        device.bytes = bytes;
        device.serial = (self.devices.iter().map(|it| it.serial >> 32).max().unwrap_or(0) + 1) << 32;
        for offset in (0..bytes)
            .step_by((bytes / 64).next_multiple_of(4096) as usize)
            .chain((0..128).map(|block| block * 4096))
        {
            device.store.write(offset, &[0xA5; 512]);
        }
        self.devices.insert(position, device);
    }

    /// Puts a blank device in the place of another.
    pub fn renew_device(&mut self, position: usize) {
        self.devices[position].renew(false);
    }

    /// Takes a device away.
    pub fn remove_device(&mut self, position: usize) {
        self.devices.remove(position);
    }

    /// Makes a device larger.
    pub fn enlarge_device(&mut self, position: usize, more_bytes: u64) {
        self.devices[position].bytes += more_bytes;
    }

    /// Gives every device a volatile write cache and uneven timing, and lets computing take time. All chance follows
    /// from `seed`.
    pub fn seed_faults(&mut self, seed: u64) {
        let mut random = Rng::with_seed(seed);
        self.devices.iter_mut().for_each(|device| device.frailty = Some(Frailty::new(random.fork()).into()));
        self.random = Some(random);
    }

    /// Makes something happen to a device.
    pub fn inject(&mut self, device: usize, mishap: Mishap) {
        self.devices[device].inject(mishap);
    }

    /// Makes the simulator stand still after this many more operations.
    pub fn crash_after(&mut self, operations: u64) {
        self.fuse = operations;
    }

    /// Whether those operations are used up.
    pub fn has_crashed(&self) -> bool {
        self.fuse == 0
    }

    /// Drops, reorders and tears the writes that were not flushed.
    pub fn cut_power(&mut self) {
        for device in &mut self.devices {
            device.frailty.iter_mut().for_each(|frailty| frailty.lose_cache(&mut device.store));
        }
    }

    /// Puts a copy of the device at `from` on `other` in the place of `device`: an old image of it,
    /// another member, or a stranger.
    pub fn copy_device(&mut self, device: usize, other: &Self, from: usize) {
        let name = std::mem::take(&mut self.devices[device].name);
        self.devices[device] = other.devices[from].clone();
        self.devices[device].name = name;
    }

    /// Changes `len` bytes of a device behind the engine's back.
    pub fn edit(&mut self, device: usize, offset: u64, len: usize, edit: impl FnOnce(&mut [u8])) {
        let (store, mut bytes) = (&mut self.devices[device].store, vec![0; len]);
        store.read(offset, &mut bytes);
        edit(&mut bytes);
        store.write(offset, &bytes);
    }

    /// How often each kind of fault has taken effect.
    pub fn tally(&self) -> BTreeMap<&'static str, u64> {
        let mut tally = BTreeMap::new();
        for (what, times) in
            self.devices.iter().flat_map(|device| &device.frailty).flat_map(|each| &each.tally)
        {
            *tally.entry(*what).or_default() += times;
        }
        tally
    }
}

#[doc(hidden)]
impl OpenOptions {
    /// Gives a closed array the shape of its description as it opens.
    pub fn growing(mut self) -> Self {
        self.grows = true;
        self
    }

    /// As [`Volume::accept_loss`](crate::Volume::accept_loss), for the blank device called `name`.
    pub fn accepting(mut self, name: &str) -> Self {
        self.accepted = Some(name.to_owned());
        self
    }
}

#[doc(hidden)]
impl Simulator {
    /// The array as its policy sees it.
    pub fn info(&self) -> &spindown_policies::ArrayInfo {
        &self.info
    }

    /// As [`Simulator::open`], but a refusal or a crash gives the devices back.
    pub fn try_open(
        config: &ArrayConfig,
        shelf: Shelf,
        options: OpenOptions,
    ) -> Result<Self, (Error, Box<Shelf>)> {
        let mut simulator = Self::build(config, shelf, options, None::<std::iter::Empty<_>>)?;
        match simulator.command(Command::Open) {
            Ok(_) => Ok(simulator),
            Err(error) => Err((error, simulator.abandon().into())),
        }
    }

    /// The disks that have the byte at `offset` of the volume as it is: its own, and its mirrors.
    pub fn homes_of(&self, offset: u64) -> spindown_policies::DiskSet {
        let layout = self.engine.layout();
        layout.with_mirrors(layout.locate(offset).0.disk())
    }

    /// The devices, while they run.
    pub fn shelf(&mut self) -> &mut Shelf {
        &mut self.shelf
    }

    /// Starts a command, which completes as a request does. Only one may be a replacement at a time.
    pub fn begin(&mut self, tag: u64, chore: Chore) {
        let (client, command) = match chore {
            Chore::Drain => (CHORES, Command::Drain),
            Chore::Scrub => (CHORES, Command::Scrub(Default::default())),
            Chore::Sleep => (CHORES, Command::Sleep),
            Chore::Wake => (CHORES, Command::Wake),
            Chore::WaitForRebuild => (CHORES, Command::WaitForRebuild),
            Chore::ClearUnused => (tag, Command::ClearUnused),
            Chore::Close => (CHORES, Command::Close),
            Chore::Replace { disk, in_place } => {
                self.retiring = (DiskId::new(disk), if in_place { Swap::InPlace } else { Swap::Blank });
                (RETIREMENTS, Command::Retire(DiskId::new(disk)))
            }
            Chore::Readmit(disk) => {
                self.retiring = (DiskId::new(disk), Swap::Return);
                (RETIREMENTS, Command::Retire(DiskId::new(disk)))
            }
            Chore::Copy(disk) => match self.begin_copy(DiskId::new(disk)) {
                Ok(command) => (COPIES, command),
                Err(error) => {
                    return self
                        .answers
                        .push_back((self.now + ANSWER_TIME, Completion::new(tag, Err(error), None)));
                }
            },
        };
        self.engine.order(Token { client, tag }, command);
        self.settle();
    }

    /// Starts to put the policy of `options`, or else of `config`, in charge. It completes as a request does.
    pub fn begin_reload(&mut self, tag: u64, config: &ArrayConfig, mut options: OpenOptions) -> Result<()> {
        let policy = options.take_policy(config, &self.info, None)?;
        let tuning = Tuning { policy, limits: self.info.limits, cache_blocks: self.info.cache_blocks };
        self.engine.order(Token { client: CHORES, tag }, Command::Retune(tuning.into()));
        self.settle();
        Ok(())
    }

    /// What the last [`Chore::Scrub`] to finish found.
    pub fn last_scrub(&self) -> ScrubReport {
        self.last_scrub
    }
}

impl Simulator {
    /// Each write in flight reaches its device's cache in whole, in part or not at all.
    pub(super) fn interrupt_writes(&mut self) {
        for bay in &mut self.bays {
            let Some(device) = bay.device.map(|device| &mut self.shelf.devices[device]) else { continue };
            let Some(frailty) = &mut device.frailty else { continue };
            frailty.cache.forget_flushes();
            let works = !frailty.is_dead && !device.is_asleep;
            for op in bay.serving.iter().chain(bay.timing.queued()).filter(|_| works) {
                let left = op.len() - op.done;
                let part = frailty.random.usize(..=left / SECTOR) * SECTOR;
                let len = [0, part, left, left][frailty.random.usize(..4)];
                frailty.accept(&mut device.store, op, len, false);
            }
        }
    }
}
