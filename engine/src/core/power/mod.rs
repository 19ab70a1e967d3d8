//! Sleeping and waking: each disk's gate, its ladder and its wear.
//!
//! It promises that no disk sleeps with writes in its cache, and that no budget of spin-ups or unloads is overrun.

mod gate;
mod report;
#[cfg(test)]
pub mod rig;
mod stamp;
mod wear;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{DiskId, DiskSet, Power, Step, WakeCause};

use super::base::{Base, STALL, Signal};
use super::io::Io;
use super::members::Members;
use crate::layout::Layout;
pub use gate::Demand;
use wear::Wear;

/// After this many failed power commands in a row, a disk is left spinning.
const MOST_FAILURES: u32 = 3;

#[derive(Default)]
struct Gate {
    wear: Wear,
    wakes: BTreeMap<WakeCause, u64>,
    ladder: Vec<Step>,
    /// Go to the last rung without waiting.
    hurried: bool,
    failures: u32,
}

pub struct Gates {
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    io: Rc<Io>,
    each: RefCell<Vec<Gate>>,
    /// Some gate has finished a step.
    moved: Signal,
    waking: Cell<usize>,
    spared: Cell<DiskSet>,
    /// Disks that [`Demand::needs_awake`] is keeping up.
    held: Cell<DiskSet>,
    /// Disks that are waking, or are still working off what their wake held up or set off.
    disturbed: Cell<DiskSet>,
    calm_since: Cell<Duration>,
    last_woke: Cell<Duration>,
}

impl Gates {
    pub fn new(base: &Rc<Base>, members: &Rc<Members>, io: &Rc<Io>) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            io: io.clone(),
            each: RefCell::new(base.layout.all().iter().map(|_| Gate::default()).collect()),
            moved: base.signal(),
            waking: Cell::new(0),
            spared: Cell::default(),
            held: Cell::default(),
            disturbed: Cell::default(),
            calm_since: Cell::default(),
            last_woke: Cell::default(),
        })
    }

    fn gate<T>(&self, disk: DiskId, with: impl FnOnce(&mut Gate) -> T) -> T {
        with(&mut self.each.borrow_mut()[disk.index()])
    }

    /// Another device has taken the place of `disk`.
    pub fn renew(&self, disk: DiskId) {
        self.gate(disk, |gate| (gate.wear, gate.failures) = (Wear::default(), 0));
    }

    /// The disks that the policy means to sleep, whether or not they do.
    pub fn spared(&self) -> DiskSet {
        self.spared.get()
    }

    pub fn set_spared(&self, disks: DiskSet) {
        self.spared.set(disks & self.layout.all());
    }

    /// The disks that are awake and meant to be.
    pub fn handy(&self) -> DiskSet {
        self.io.awake() - self.spared()
    }

    /// The longest that I/O for `disk` may have to wait for its wake.
    pub fn wake_delay(&self, disk: DiskId) -> Duration {
        let modes = &self.base.info.model(disk).modes;
        match self.io.state(disk).power {
            Power::Entering(mode) => modes[mode.0].enter + modes[mode.0].wake,
            Power::Asleep(mode) | Power::Waking(mode) => modes[mode.0].wake,
            _ => Duration::ZERO,
        }
    }

    pub fn stir_held(&self) {
        for disk in self.held.take() {
            self.io.stir_gate(disk);
        }
    }

    pub fn stir_disturbed(&self) {
        for disk in self.disturbed.get() {
            self.io.stir_gate(disk);
        }
    }

    pub fn set_ladder(&self, disk: DiskId, mut ladder: Vec<Step>) {
        ladder.retain(|step| step.mode.0 < self.base.info.model(disk).modes.len());
        if self.gate(disk, |gate| gate.ladder != ladder) {
            self.gate(disk, |gate| gate.ladder = ladder);
            self.io.stir_gate(disk);
        }
    }

    pub async fn wake_all(&self, disks: DiskSet, cause: WakeCause) {
        for disk in disks - self.members.failed() {
            self.io.ask_to_wake(disk, cause);
        }
        self.moved.until(|| !disks.iter().any(|disk| self.io.is_coming(disk))).await;
    }

    /// Takes every disk as far down its ladder as it may go, as soon as it is idle.
    pub async fn sleep_all(&self) {
        for disk in self.layout.all().iter().filter(|&disk| !self.base.info.model(disk).modes.is_empty()) {
            self.gate(disk, |gate| gate.hurried = true);
            self.io.stir_gate(disk);
        }
        self.moved.until(|| self.each.borrow().iter().all(|gate| !gate.hurried)).await;
    }

    /// Whether a request that arrived at `arrived`, and is answered now, was stalled by a wake. A stream keeps its own
    /// disks busy from their wake to its end, so only the wake itself counts for one.
    pub fn was_stalled(&self, arrived: Duration, is_stream: bool) -> bool {
        let disturbed = !self.disturbed.get().is_empty() || self.calm_since.get() > arrived;
        disturbed && (!is_stream || self.last_woke.get() > arrived) && self.base.now() - arrived >= STALL
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use spindown_policies::{DiskId, DiskSet, Step, WakeCause};

    use super::rig::Rig;
    use crate::Buffer;
    use crate::core::base::Notice;

    const DISK: DiskId = DiskId::new(1);

    fn write(rig: &mut Rig, disk: DiskId) -> bool {
        let io = rig.io.clone();
        rig.run(async move {
            io.write_at(disk, 1 << 20, Buffer::new(4096).into(), false, WakeCause::Write.into())
                .await
                .is_some()
        })
    }

    #[test]
    fn a_disk_is_flushed_before_it_sleeps_and_woken_before_it_is_used() {
        let mut rig = Rig::new();
        let standby = rig.base.info.model(DISK).deepest().unwrap();
        rig.power.set_ladder(DISK, vec![Step::new(Duration::from_secs(5), standby)]);
        assert!(write(&mut rig, DISK));
        rig.base.exec.advance(Duration::from_secs(5));
        rig.run(async {});
        assert!(!rig.io.awake().contains(DISK));
        assert!(write(&mut rig, DISK));
        assert_eq!(rig.take_actions(DISK), ["write", "flush", "sleep", "wake", "write"]);
        assert!(matches!(rig.take_notices()[..], [Notice::Awake, Notice::StampWanted(DISK)]));
    }

    #[test]
    fn a_write_that_fails_twice_drops_its_member_and_the_others_record_that() {
        let mut rig = Rig::new();
        rig.broken.insert(DISK);
        assert!(!write(&mut rig, DISK));
        assert_eq!(rig.take_actions(DISK), ["write", "wake", "write"]);
        assert_eq!((rig.members.failed(), rig.members.is_halted()), (DiskSet::only(DISK), false));
        assert!(matches!(rig.take_notices()[..], [Notice::Awake, Notice::Dropped(DISK)]));
        assert_eq!(rig.take_actions(DiskId::new(0)), ["write"; 3]);
    }

    #[test]
    fn the_array_halts_rather_than_drop_what_is_relied_on() {
        let mut rig = Rig::new();
        drop(rig.members.rely_on(DiskSet::only(DiskId::new(0)), 1));
        assert_eq!(rig.members.fatal_losses(DiskSet::only(DiskId::new(0))), None);
        let _reliance = rig.members.rely_on(DiskSet::only(DISK), 1);
        rig.broken.insert(DISK);
        assert!(!write(&mut rig, DISK));
        assert_eq!((rig.members.failed(), rig.members.is_halted()), (DiskSet::EMPTY, true));
    }
}
