//! Members in memory with nothing on top of them, for the tests of this part and the next few.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{DiskId, DiskSet, Purpose, Setup, Way};

use super::{Demand, Gates};
use crate::core::base::{Action, Base, Fault, Notice, Op, Settings, Top};
use crate::core::io::Io;
use crate::core::members::{Assembly, LogFacts, Member, Members};
use crate::format::{ArrayId, Lanes, Superblock};
use crate::layout::Shape;
use crate::listed::describe;

/// Stands in for the top.
struct Idler;

impl Top for Idler {
    fn pass_on_notices(&self) {}

    fn policy_memory(&self) -> Option<crate::format::Memory> {
        None
    }

    fn choose(&self, _: Purpose, ways: &[Way]) -> usize {
        Way::cheapest(ways)
    }
}

impl Demand for Idler {
    fn needs_awake(&self, _: DiskId) -> bool {
        false
    }

    fn is_working(&self) -> bool {
        false
    }
}

/// A RAID-5 of three disks, whose operations take no time.
pub struct Rig {
    pub base: Rc<Base>,
    pub members: Rc<Members>,
    pub io: Rc<Io>,
    pub power: Rc<Gates>,
    /// The sectors that have been written, by disk and offset.
    pub sectors: BTreeMap<(DiskId, u64), Vec<u8>>,
    /// These fail every transfer.
    pub broken: DiskSet,
    done: Vec<(DiskId, &'static str)>,
    _top: Rc<Idler>,
}

impl Rig {
    pub fn new() -> Self {
        let config = "[[group]]\nlayout = 'raid5'\ndisks = 3\ndisk_size = '64MiB'".parse().unwrap();
        let superblock = Superblock::first(ArrayId(1), Shape::new(&config, &[64 << 20; 3]).unwrap());
        let settings = Settings {
            log: config.log,
            checksum_cache_bytes: config.checksum_cache_bytes,
            stream_bytes: 1 << 20,
            full: false,
            discard_log: false,
            read_only: false,
            alone: DiskSet::EMPTY,
            started: Duration::ZERO,
            utc_offset_s: 0,
            polled: DiskSet::EMPTY,
            deadline: Duration::ZERO,
            opened: Duration::ZERO,
            trusts_data: false,
        };
        let top = Rc::new(Idler);
        let weak = Rc::downgrade(&top);
        let base = Base::new(&superblock, describe(&config).unwrap(), settings, Setup::default(), weak);
        let members = Members::new(&base, Assembly { superblock, members: vec![Member::default(); 3] });
        let io = Io::new(&base, &members);
        let power = Gates::new(&base, &members, &io);
        for disk in base.layout.all() {
            base.exec.spawn(power.clone().run_gate(disk, top.clone()));
        }
        let facts = || LogFacts {
            losses: Default::default(),
            exposures: Vec::new(),
            tail: Lanes::default(),
            durable: Lanes::default(),
            absences: Vec::new(),
        };
        base.exec.spawn(io.clone().run_superblock_writer(facts));
        Self {
            base,
            members,
            io,
            power,
            sectors: BTreeMap::new(),
            broken: DiskSet::EMPTY,
            done: Vec::new(),
            _top: top,
        }
    }

    /// Runs `task`, and everything else that can run at this moment.
    pub fn run<T: 'static>(&mut self, task: impl Future<Output = T> + 'static) -> T {
        let outcome = Rc::new(RefCell::new(None));
        let slot = outcome.clone();
        self.base.exec.spawn(async move { *slot.borrow_mut() = Some(task.await) });
        loop {
            let mut ops = Vec::new();
            self.base.exec.run(|| {});
            self.io.take_ops(&mut ops);
            if ops.is_empty() {
                return outcome.take().expect("the task waits for ever");
            }
            for mut op in ops {
                let result = self.perform(&mut op);
                self.io.complete(op, result);
            }
        }
    }

    /// What `disk` has been asked to do since the last call.
    pub fn take_actions(&mut self, disk: DiskId) -> Vec<&'static str> {
        self.done.extract_if(.., |done| done.0 == disk).map(|done| done.1).collect()
    }

    pub fn take_notices(&self) -> Vec<Notice> {
        std::iter::from_fn(|| self.base.take_notice()).collect()
    }

    fn perform(&mut self, op: &mut Op) -> Result<(), Fault> {
        let (disk, len) = (op.disk, op.len());
        let name = match &mut op.action {
            Action::Read { offset, parts } => {
                for (at, out) in
                    (*offset..).step_by(512).zip(Op::unread(parts, 0).flat_map(|part| part.chunks_mut(512)))
                {
                    out.copy_from_slice(self.sectors.get(&(disk, at)).map_or(&[0; 512], |sector| sector));
                }
                "read"
            }
            Action::Write { offset, parts, .. } => {
                let sectors = Op::unwritten(parts, 0).flat_map(|part| part.chunks(512));
                self.sectors.extend(
                    (*offset..).step_by(512).zip(sectors).map(|(at, bytes)| ((disk, at), bytes.to_vec())),
                );
                "write"
            }
            Action::Flush => "flush",
            Action::Enter { .. } => "sleep",
            Action::Wake { .. } | Action::Poll { .. } => "wake",
        };
        self.done.push((disk, name));
        if len > 0 && self.broken.contains(disk) {
            return Err(Fault::Medium(std::io::Error::other("it is broken")));
        }
        op.advance(len)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.base.exec.clear();
    }
}
