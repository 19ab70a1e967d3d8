//! A device in memory, with a write cache, that can dawdle, fail, hang and die.

use std::collections::{BTreeSet, HashSet};
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard, RwLock};
use spindown::Device;
use spindown::policies::Mode;

const BYTES: usize = 16 << 20;
const SECTOR: usize = 512;

#[derive(Default)]
pub struct State {
    random: Rng,
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// The offsets of the sectors in which those two may differ.
    dirty: BTreeSet<usize>,
    is_asleep: bool,
    /// Where transfers have ended that it has failed. It fails none twice, so that it stays a member.
    failed_ends: HashSet<usize>,
    pub is_flaky: bool,
    pub is_dead: bool,
    pub panics: bool,
    pub sleeps: usize,
    pub faults: usize,
    /// What the engine has done that it promises not to.
    pub abuses: Vec<&'static str>,
    /// The addresses of the memory that it has been given to write.
    pub sources: Vec<usize>,
}

pub struct Frail {
    state: Mutex<State>,
    /// Transfers wait while this is held.
    pub hang: RwLock<()>,
}

impl Frail {
    pub fn new(seed: u64) -> Arc<Self> {
        Self::holding(vec![0; BYTES], Rng::with_seed(seed))
    }

    fn holding(bytes: Vec<u8>, random: Rng) -> Arc<Self> {
        let state = State { random, cached: bytes.clone(), durable: bytes, ..State::default() };
        Arc::new(Self { state: Mutex::new(state), hang: RwLock::new(()) })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// What a power cut at this moment would leave of `devices`.
    pub fn after_power_cut(devices: &[Arc<Self>]) -> Vec<Arc<Self>> {
        let mut states = Vec::from_iter(devices.iter().map(|device| device.state()));
        let remains = |state: &mut State| {
            let mut bytes = state.durable.clone();
            for &at in &state.dirty {
                if state.random.bool() {
                    bytes[at..at + SECTOR].copy_from_slice(&state.cached[at..at + SECTOR]);
                }
            }
            let device = Self::holding(bytes, state.random.fork());
            device.state().is_dead = state.is_dead;
            device
        };
        states.iter_mut().map(|state| remains(state)).collect()
    }

    /// Takes its time, and gives the part of a transfer that it will do.
    fn begin(&self, offset: u64, len: usize) -> io::Result<(MutexGuard<'_, State>, Range<usize>)> {
        drop(self.hang.read());
        let mut state = self.state();
        let (luck, mut bytes) = (
            if state.is_flaky { state.random.u8(..100) } else { u8::MAX },
            offset as usize..offset as usize + len,
        );
        if luck < 20 {
            let delay = Duration::from_micros(state.random.u64(..14).pow(3));
            MutexGuard::unlocked(&mut state, || std::thread::sleep(delay));
        }
        assert!(!state.panics, "the transport has a bug");
        if state.is_asleep {
            state.abuses.push("a transfer while it slept");
        }
        state.faults += usize::from((20..26).contains(&luck));
        match luck {
            _ if state.is_dead => return Err(ErrorKind::NotConnected.into()),
            20 | 21 if len > 0 && state.failed_ends.insert(bytes.end) => {
                return Err(io::Error::other("a hiccup"));
            }
            22 | 23 => return Err(ErrorKind::Interrupted.into()),
            24 | 25 if len > 0 => bytes.end = bytes.start + SECTOR * state.random.usize(1..=len / SECTOR),
            _ => {}
        }
        Ok((state, bytes))
    }
}

impl Device for Frail {
    fn size(&self) -> io::Result<u64> {
        Ok(BYTES as u64)
    }

    fn read_bytes(&self, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let (state, bytes) = self.begin(offset, out.len())?;
        out[..bytes.len()].copy_from_slice(&state.cached[bytes.clone()]);
        Ok(bytes.len())
    }

    fn write_parts(&self, offset: u64, parts: &[IoSlice<'_>], fua: bool) -> io::Result<usize> {
        let (mut state, bytes) = self.begin(offset, parts.iter().map(|part| part.len()).sum())?;
        state.sources.push(parts[0].as_ptr().addr());
        for (at, sector) in
            bytes.clone().step_by(SECTOR).zip(parts.iter().flat_map(|part| part.chunks(SECTOR)))
        {
            state.cached[at..at + SECTOR].copy_from_slice(sector);
            if fua {
                state.durable[at..at + SECTOR].copy_from_slice(sector);
            } else {
                state.dirty.insert(at);
            }
        }
        Ok(bytes.len())
    }

    fn flush_cache(&self) -> io::Result<()> {
        let state = &mut *self.begin(0, 0)?.0;
        for at in std::mem::take(&mut state.dirty) {
            state.durable[at..at + SECTOR].copy_from_slice(&state.cached[at..at + SECTOR]);
        }
        Ok(())
    }

    fn sleep(&self, _: &Mode) -> io::Result<()> {
        let mut state = self.state();
        if !state.dirty.is_empty() {
            state.abuses.push("a sleep with writes in its cache");
        }
        state.is_asleep = true;
        state.sleeps += 1;
        Ok(())
    }

    fn wake(&self) -> io::Result<()> {
        self.state().is_asleep = false;
        Ok(())
    }
}
