//! What can go wrong with one simulated device.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use spindown_policies::BLOCK_BYTES;

use super::cache::WriteCache;
use super::shelf::Device;
use super::store::Store;
use crate::core::{Action, Fault, Op, Slice, Slices};
use crate::format::{Places, SECTOR};

/// A part of a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The superblocks, the stamp and the zone maps.
    Header,
    /// The log's slots.
    Log,
    /// The checksum pages.
    Checksums,
    /// Data and parity, or the flash cache.
    Blocks,
}

/// Something that happens to a device, at once or at its next chance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// After this many more operations it loses its write cache and fails everything.
    Die(u32),
    /// It works again, with what it held when it died, and nothing else is about to happen to it.
    Recover,
    /// A bit flips, or a sector turns to zeros or noise, in a block that has been written.
    Rot(Part),
    /// A sector that has been written cannot be read until it is written again.
    Unreadable(Part),
    /// After this many more writes, one is acknowledged and dropped.
    LoseWrite(u32),
    /// After this many more writes of blocks or checksums, this many of those are acknowledged and dropped.
    LoseHomeWrites(u32, u32),
    /// After this many more writes, one lands in the wrong place.
    MisdirectWrite(u32),
    /// After this many more reads and writes, one fails. Trying it again works.
    Hiccup(u32),
    /// From now on, some transfers stop part of the way.
    ShortTransfers,
    /// Its next flush fails, and loses what it was to write.
    FailFlush,
    /// After this many more writes, the filesystem under it is full.
    FillUp(u32),
    /// From now on, each spin-up takes this much longer.
    SlowWakes(Duration),
    /// This many of its next spin-ups fail.
    FailWakes(u32),
    /// After this many more operations, one takes this much longer, and holds up those behind it.
    Hang(u32, Duration),
    /// All that it holds turns to zeros.
    Wipe,
    /// Another program wakes it.
    ForeignWake,
}

/// What is about to happen.
#[derive(Clone, Default)]
struct Omens {
    death: Option<u32>,
    lost_write: Option<u32>,
    lost_home_writes: (u32, u32),
    misdirected_write: Option<u32>,
    hiccup: Option<u32>,
    full: Option<u32>,
    hang: Option<u32>,
    hang_time: Duration,
    short_transfers: bool,
    failed_flush: bool,
    failed_wakes: u32,
    wake_delay: Duration,
}

/// Counts down, and says whether the moment has come. It comes once.
fn strikes(countdown: &mut Option<u32>) -> bool {
    let is_due = *countdown == Some(0);
    *countdown = countdown.and_then(|left| left.checked_sub(1));
    is_due
}

/// The state that only a device in a fault simulation has.
#[derive(Clone)]
pub(super) struct Frailty {
    pub random: Rng,
    pub cache: WriteCache,
    pub is_dead: bool,
    /// How often each kind of fault has taken effect.
    pub tally: BTreeMap<&'static str, u64>,
    is_full: bool,
    /// By offset.
    unreadable: BTreeSet<u64>,
    omens: Omens,
}

fn medium(what: &'static str) -> Fault {
    Fault::Medium(io::Error::other(what))
}

/// The `len` bytes of `parts` from the byte `done` on.
fn next_bytes(parts: &[Slice], done: usize, len: usize) -> Slices {
    let (mut start, mut next) = (0, Slices::new());
    for Slice { buffer, range } in parts {
        let [from, to] = [done, done + len].map(|at| range.start + at.saturating_sub(start).min(range.len()));
        if from < to {
            next.push(Slice { buffer: buffer.clone(), range: from..to });
        }
        start += range.len();
    }
    next
}

fn part_at(places: &Places, offset: u64) -> Part {
    match offset {
        _ if offset < places.slot_offset(0) => Part::Header,
        _ if offset < places.slot_offset(places.slots) => Part::Log,
        _ if places.page_at(offset).is_some() || offset < places.zone_offset(0) && places.rows > 0 => {
            Part::Checksums
        }
        _ => Part::Blocks,
    }
}

impl Frailty {
    pub fn new(random: Rng) -> Self {
        Self {
            random,
            cache: WriteCache::default(),
            is_dead: false,
            tally: BTreeMap::new(),
            is_full: false,
            unreadable: BTreeSet::new(),
            omens: Omens::default(),
        }
    }

    fn count(&mut self, what: &'static str, times: u64) {
        *self.tally.entry(what).or_default() += times;
    }

    pub fn can_read(&self, bytes: Range<u64>) -> bool {
        self.unreadable.range(bytes).next().is_none()
    }

    pub fn lose_cache(&mut self, store: &mut Store) {
        let losses = self.cache.lose(store, &mut self.random);
        self.count("fault: unflushed write dropped", losses.dropped);
        self.count("fault: unflushed write torn", losses.torn);
        self.count("fault: unflushed write reordered", losses.reordered);
    }

    fn die(&mut self, store: &mut Store) {
        self.lose_cache(store);
        self.count("fault: dead device", u64::from(!self.is_dead));
        self.is_dead = true;
    }

    /// The offset of a sector in `part`, in a block that holds something.
    fn victim(&mut self, store: &Store, places: &Places, part: Part) -> Option<u64> {
        let mut blocks: Vec<_> = store.written().filter(|&offset| part_at(places, offset) == part).collect();
        blocks.sort_unstable();
        // Most metadata lies in the first sector of its block.
        let sector = if self.random.bool() { 0 } else { self.random.u64(..BLOCK_BYTES / SECTOR as u64) };
        Some(self.random.choice(blocks)? + sector * SECTOR as u64)
    }

    fn rot(&mut self, store: &mut Store, offset: u64) {
        let mut sector = [0; SECTOR];
        match self.random.u8(..4) {
            0 => {}
            1 => self.random.fill(&mut sector),
            _ => {
                store.read(offset, &mut sector);
                sector[self.random.usize(..SECTOR)] ^= 1 << self.random.u8(..8);
            }
        }
        store.write(offset, &sector);
        self.count("fault: rot", 1);
    }

    /// How much longer than usual `op` takes.
    pub fn delay(&mut self, op: &Op) -> Duration {
        match op.action {
            _ if strikes(&mut self.omens.hang) => {
                self.count("fault: hung device", 1);
                self.omens.hang_time
            }
            Action::Wake { from: Some(_) } if !self.omens.wake_delay.is_zero() => {
                self.count("fault: slow spin-up", 1);
                self.omens.wake_delay
            }
            // A stall now and then lets other devices get far ahead.
            _ if self.random.u8(..64) == 0 => Duration::from_micros(self.random.u64(..100_000)),
            _ => Duration::ZERO,
        }
    }

    /// Takes `len` more bytes of a write into the cache.
    pub fn accept(&mut self, store: &mut Store, op: &Op, len: usize, may_force: bool) {
        let Action::Write { offset, parts, fua } = &op.action else { return };
        self.put(store, offset + op.done as u64, next_bytes(parts, op.done, len), *fua && may_force);
    }

    fn put(&mut self, store: &mut Store, offset: u64, parts: Slices, is_forced: bool) {
        let bytes = offset..offset + parts.iter().map(|part| part.range.len() as u64).sum::<u64>();
        self.unreadable.retain(|sector| !bytes.contains(sector));
        self.cache.write(store, bytes, parts, is_forced);
    }

    fn write(&mut self, store: &mut Store, places: &Places, op: &Op, len: usize) -> Result<(), Fault> {
        self.is_full |= strikes(&mut self.omens.full);
        if self.is_full {
            let fitted = self.random.usize(..len.div_ceil(SECTOR)) * SECTOR;
            self.accept(store, op, fitted, false);
            self.count("fault: full filesystem", 1);
            return Err(Fault::Full);
        }
        let (after, count) = &mut self.omens.lost_home_writes;
        let is_home = matches!(op.action, Action::Write { offset, .. } if places.rows > 0 && offset >= places.zone_offset(0));
        if is_home && *count > 0 && std::mem::replace(after, after.saturating_sub(1)) == 0 {
            *count -= 1;
            self.count("fault: lost block or page", 1);
        } else if strikes(&mut self.omens.lost_write) {
            self.count("fault: lost write", 1);
        } else if strikes(&mut self.omens.misdirected_write)
            && let Action::Write { parts, .. } = &op.action
        {
            let part = [Part::Log, Part::Checksums, Part::Blocks][self.random.usize(..3)];
            let astray = self.victim(store, places, part).unwrap_or(places.slot_offset(0));
            let astray = (astray / BLOCK_BYTES * BLOCK_BYTES).min(places.bytes - len as u64);
            self.put(store, astray, next_bytes(parts, op.done, len), true);
            self.count("fault: misdirected write", 1);
        } else {
            self.accept(store, op, len, true);
        }
        Ok(())
    }
}

impl Device {
    pub(super) fn inject(&mut self, mishap: Mishap) {
        let (store, places) = (&mut self.store, &self.places);
        let frailty = self.frailty.as_mut().expect("the shelf's faults are seeded first");
        match mishap {
            Mishap::Die(0) => frailty.die(store),
            Mishap::Die(after) => frailty.omens.death = Some(after),
            Mishap::Recover => (frailty.is_dead, frailty.is_full, frailty.omens) = Default::default(),
            Mishap::Rot(part) => {
                if let Some(offset) = frailty.victim(store, places, part) {
                    frailty.rot(store, offset);
                }
            }
            Mishap::Unreadable(part) => {
                let victim = frailty.victim(store, places, part);
                frailty.unreadable.extend(victim);
            }
            Mishap::LoseWrite(after) => frailty.omens.lost_write = Some(after),
            Mishap::LoseHomeWrites(after, count) => frailty.omens.lost_home_writes = (after, count),
            Mishap::MisdirectWrite(after) => frailty.omens.misdirected_write = Some(after),
            Mishap::Hiccup(after) => frailty.omens.hiccup = Some(after),
            Mishap::ShortTransfers => frailty.omens.short_transfers = true,
            Mishap::FailFlush => frailty.omens.failed_flush = true,
            Mishap::FillUp(after) => frailty.omens.full = Some(after),
            Mishap::SlowWakes(delay) => frailty.omens.wake_delay = delay,
            Mishap::FailWakes(count) => frailty.omens.failed_wakes = count,
            Mishap::Hang(after, time) => (frailty.omens.hang, frailty.omens.hang_time) = (Some(after), time),
            Mishap::Wipe => {
                frailty.lose_cache(store);
                *store = Store::default();
            }
            Mishap::ForeignWake => self.is_asleep = false,
        }
    }

    /// Does `op`, or fails it, unless that is best left to a sound device.
    pub(super) fn falter(&mut self, op: &mut Op) -> Option<Result<(), Fault>> {
        let (frailty, store) = (self.frailty.as_mut()?, &mut self.store);
        if strikes(&mut frailty.omens.death) {
            frailty.die(store);
        }
        if matches!(op.action, Action::Flush) {
            let fails = std::mem::take(&mut frailty.omens.failed_flush);
            frailty.cache.end_flush(!fails && !frailty.is_dead && !self.is_asleep);
            if fails {
                frailty.lose_cache(store);
                frailty.count("fault: failed flush", 1);
                return Some(Err(medium("the cache could not be written")));
            }
        }
        let (start, mut len) = match op.action {
            // Some dead devices vanish, and others stay and fail.
            _ if frailty.is_dead && frailty.random.bool() => {
                return Some(Err(Fault::Gone(io::Error::other("the device has died"))));
            }
            _ if frailty.is_dead => return Some(Err(medium("the device has died"))),
            Action::Wake { .. } if frailty.omens.failed_wakes > 0 => {
                frailty.omens.failed_wakes -= 1;
                frailty.count("fault: failed spin-up", 1);
                return Some(Err(medium("the disk did not spin up")));
            }
            Action::Read { offset, .. } | Action::Write { offset, .. }
                if !self.is_asleep && offset + op.len() as u64 <= self.bytes =>
            {
                (offset + op.done as u64, op.len() - op.done)
            }
            _ => return None,
        };
        if strikes(&mut frailty.omens.hiccup) {
            frailty.count("fault: passing error", 1);
            return Some(Err(medium("the link was reset")));
        }
        if frailty.omens.short_transfers && len > SECTOR && frailty.random.u8(..8) == 0 {
            len = frailty.random.usize(1..len.div_ceil(SECTOR)) * SECTOR;
            frailty.count("fault: short transfer", 1);
        }
        let outcome = match &mut op.action {
            Action::Read { .. } if !frailty.can_read(start..start + len as u64) => {
                frailty.count("fault: unreadable sector", 1);
                Err(medium("a sector cannot be read"))
            }
            Action::Read { parts, .. } => {
                store.read_parts(start, len, parts, op.done);
                Ok(())
            }
            _ => frailty.write(store, &self.places, op, len),
        };
        Some(outcome.and_then(|()| op.advance(len)))
    }
}
