//! A simulated array that checks what it reads, and the loads that the tests put on it.

use std::collections::HashMap;
use std::time::Duration;

use spindown::config::ArrayConfig;
use spindown::policies::AccessKind;

use spindown::faults::Mishap;
use spindown::{Buffer, OpenOptions, Request, Shelf, Simulator, Status};

pub const BLOCK: u64 = 4096;
pub const READ: AccessKind = AccessKind::Read;
pub const WRITE: AccessKind = AccessKind::Write;

/// A request for one block: its time in seconds, its kind and its offset.
pub type Io = (f64, AccessKind, u64);

/// The example array `name`, with the `key=value` settings that `changes` lists between spaces.
pub fn config(name: &str, changes: &str) -> ArrayConfig {
    let pairs = changes.split_whitespace().map(|pair| pair.split_once('=').unwrap());
    let overrides = Vec::from_iter(pairs.map(|(key, value)| (key.to_owned(), value.to_owned())));
    let path = format!("{}/../fixtures/arrays/{name}.toml", env!("CARGO_MANIFEST_DIR"));
    ArrayConfig::load_with(path, &overrides).unwrap()
}

/// A seeded source of numbers below a bound.
pub fn dice(mut state: u64) -> impl FnMut(u64) -> u64 {
    move |bound| {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        (state >> 8) % bound
    }
}

/// `rate` requests a second for `seconds`, on the first `blocks`, of which `writes` in a hundred write.
pub fn steady(seconds: u64, rate: u64, blocks: u64, writes: u64) -> Vec<Io> {
    let mut roll = dice(0x9e37_79b9 + seconds);
    let io = |index| {
        (index as f64 / rate as f64, if roll(100) < writes { WRITE } else { READ }, roll(blocks) * BLOCK)
    };
    (0..seconds * rate).map(io).collect()
}

pub struct Rig {
    pub sim: Simulator,
    /// The byte that fills each written block, unless overlapping requests leave it in doubt.
    contents: HashMap<u64, Option<u8>>,
    /// Each open request's offset, arrival, and the byte that it writes.
    open: HashMap<u64, (u64, Duration, Option<u8>)>,
    submitted: u64,
    waited: Duration,
}

impl Drop for Rig {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || self.sim.status().counters.policy_failures == 0);
    }
}

impl Rig {
    pub fn new(name: &str, changes: &str) -> Self {
        Self::knowing(name, changes, &[])
    }

    pub fn knowing(name: &str, changes: &str, future: &[Io]) -> Self {
        let future = future
            .iter()
            .map(|&(time, kind, offset)| (Duration::from_secs_f64(time), kind, offset..offset + BLOCK));
        let sim =
            Simulator::with_future(&config(name, changes), OpenOptions::new().full(true), future).unwrap();
        Self { sim, contents: HashMap::new(), open: HashMap::new(), submitted: 0, waited: Duration::ZERO }
    }

    /// A fresh array after `load` and a drain.
    pub fn after(name: &str, changes: &str, load: &[Io]) -> Self {
        let mut rig = Self::knowing(name, changes, load);
        rig.play(load).sim.drain().unwrap();
        rig
    }

    /// Closes the array, and opens it with these settings.
    pub fn reopen(&mut self, name: &str, changes: &str) -> &mut Self {
        self.restart(name, changes, |sim| sim.close().unwrap())
    }

    /// Cuts the power, loses some disks, and opens the array with these settings.
    pub fn crash(&mut self, name: &str, changes: &str, lost: &[usize]) -> &mut Self {
        self.restart(name, changes, |sim| {
            let mut shelf = sim.abandon();
            shelf.seed_faults(1);
            shelf.cut_power();
            lost.iter().for_each(|&disk| shelf.inject(disk, Mishap::Die(0)));
            shelf
        })
    }

    fn restart(&mut self, name: &str, changes: &str, stop: impl FnOnce(Simulator) -> Shelf) -> &mut Self {
        let (config, options) = (config(name, changes), || OpenOptions::new().full(true));
        let stand_in = Simulator::new(&config, options()).unwrap();
        let shelf = stop(std::mem::replace(&mut self.sim, stand_in));
        self.sim = Simulator::open(&config, shelf, options()).unwrap();
        self
    }

    /// Plays `load` from now, and waits for its answers.
    pub fn play(&mut self, load: &[Io]) -> &mut Self {
        let start = self.sim.now();
        for &(time, kind, offset) in load {
            self.run_until(start + Duration::from_secs_f64(time));
            self.submit(kind, offset);
        }
        while !self.open.is_empty() {
            self.collect(None);
        }
        self
    }

    pub fn idle(&mut self, seconds: u64) -> &mut Self {
        self.run_until(self.sim.now() + Duration::from_secs(seconds));
        self
    }

    /// Reads back every block that was written, one at a time.
    pub fn verify(&mut self) {
        let mut offsets = Vec::from_iter(self.contents.keys().copied());
        offsets.sort_unstable();
        offsets.into_iter().for_each(|offset| _ = self.play(&[(0.0, READ, offset)]));
    }

    fn submit(&mut self, kind: AccessKind, offset: u64) {
        self.submitted += 1;
        let (mut buffer, byte) =
            (Buffer::new(BLOCK as usize), (kind == WRITE).then_some(self.submitted as u8));
        if let Some(byte) = byte {
            buffer.fill(byte);
            // Requests in flight together take effect in any order.
            let is_alone = self.open.values().all(|open| open.0 != offset);
            self.contents.insert(offset, Some(byte).filter(|_| is_alone));
        } else if self.open.values().any(|open| open.0 == offset && open.2.is_some()) {
            self.contents.insert(offset, None);
        }
        let request = if kind == WRITE {
            Request::Write { offset, buffer, fua: true }
        } else {
            Request::Read { offset, buffer }
        };
        self.open.insert(self.submitted, (offset, self.sim.now(), byte));
        self.sim.submit(self.submitted, request);
    }

    fn run_until(&mut self, time: Duration) {
        while self.sim.now() < time {
            self.collect(Some(time));
        }
    }

    fn collect(&mut self, deadline: Option<Duration>) {
        let mut answers = Vec::new();
        self.sim.wait(deadline, &mut answers);
        for answer in answers {
            let (offset, arrived, _) = self.open.remove(&answer.tag).unwrap();
            self.waited += self.sim.now() - arrived;
            answer.result.unwrap();
            if let Some(byte) = self.contents.get(&offset).copied().unwrap_or(Some(0)) {
                assert!(answer.buffer.unwrap().iter().all(|&found| found == byte), "wrong bytes at {offset}");
            }
        }
    }

    pub fn status(&self) -> Status {
        self.sim.status()
    }

    pub fn joules(&self) -> f64 {
        self.status().joules().0
    }

    pub fn stalls(&self) -> u64 {
        self.status().counters.stalled_requests
    }

    pub fn spin_ups(&self) -> u64 {
        self.status().disks.iter().map(|disk| disk.spin_ups).sum()
    }

    pub fn mean_latency(&self) -> Duration {
        self.waited / self.submitted as u32
    }

    /// The positions of the disks in standby.
    pub fn asleep(&self) -> Vec<usize> {
        let disks = self.status().disks.into_iter().enumerate();
        disks.filter(|(_, disk)| disk.power == "standby").map(|(index, _)| index).collect()
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.status().policy_counters.iter().find(|counter| counter.0 == name).expect(name).1
    }
}
