//! The members: their queues, their power and their superblocks.
//!
//! It owns every operation between its start and its end, each disk's gate and wear, and the record of
//! who is a member. It promises that:
//!
//! - no transfer reaches a disk that is not awake, and no disk sleeps with writes in its cache;
//! - no budget of spin-ups or unloads is overrun;
//! - an operation ends by its deadline, unless so many members are stuck that only waiting can help;
//! - a member that fails a write is dropped, or else the array halts, before the write's ticket ends.
//!   [`Disks::membership_settled`] then waits until the superblocks say so.

mod assemble;
mod deadline;
mod device;
mod energy;
mod gate;
mod members;
mod reliance;
mod report;
mod reshape;
#[cfg(test)]
pub mod rig;
mod stamp;
mod succession;
mod superblocks;
mod ticket;
mod transfer;
mod wear;

use std::rc::Rc;

use super::base::Base;
use crate::layout::Layout;
pub use assemble::{Assembly, Candidate, Member};
pub use gate::Demand;
pub use reliance::Reliance;
pub use reshape::{Preparation, as_it_is};
pub use succession::Succession;
pub use superblocks::LogFacts;
pub use ticket::{Ticket, Why, all};

pub struct Disks {
    base: Rc<Base>,
    layout: Rc<Layout>,
    tickets: ticket::Tickets,
    devices: device::Devices,
    deadlines: deadline::Deadlines,
    gates: gate::Gates,
    members: members::Members,
    superblocks: superblocks::Superblocks,
    reliances: Rc<reliance::Reliances>,
}

impl Disks {
    pub fn new(base: &Rc<Base>, assembly: Assembly) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            tickets: ticket::Tickets::new(&base.exec),
            devices: device::Devices::new(base),
            deadlines: deadline::Deadlines::new(base),
            gates: gate::Gates::new(base),
            superblocks: superblocks::Superblocks::new(base, &assembly),
            members: members::Members::new(assembly),
            reliances: Rc::default(),
        })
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
        let disks = rig.disks.clone();
        rig.run(async move {
            disks
                .write_at(disk, 1 << 20, Buffer::new(4096).into(), false, WakeCause::Write.into())
                .await
                .is_some()
        })
    }

    #[test]
    fn a_disk_is_flushed_before_it_sleeps_and_woken_before_it_is_used() {
        let mut rig = Rig::new();
        let standby = rig.base.info.model(DISK).deepest().unwrap();
        rig.disks.set_ladder(DISK, vec![Step::new(Duration::from_secs(5), standby)]);
        assert!(write(&mut rig, DISK));
        rig.base.exec.advance(Duration::from_secs(5));
        rig.run(async {});
        assert!(!rig.disks.awake().contains(DISK));
        assert!(write(&mut rig, DISK));
        assert_eq!(rig.take_actions(DISK), ["write", "flush", "sleep", "wake", "write"]);
        assert_eq!(rig.take_notices(), [Notice::Awake, Notice::StampWanted(DISK)]);
    }

    #[test]
    fn a_write_that_fails_twice_drops_its_member_and_the_others_record_that() {
        let mut rig = Rig::new();
        rig.broken.insert(DISK);
        assert!(!write(&mut rig, DISK));
        assert_eq!(rig.take_actions(DISK), ["write", "wake", "write"]);
        assert_eq!((rig.disks.failed(), rig.disks.is_halted()), (DiskSet::only(DISK), false));
        assert_eq!(rig.take_notices(), [Notice::Awake, Notice::Dropped(DISK)]);
        assert_eq!(rig.take_actions(DiskId::new(0)), ["write"; 3]);
    }

    #[test]
    fn the_array_halts_rather_than_drop_what_is_relied_on() {
        let mut rig = Rig::new();
        drop(rig.disks.rely_on(DiskSet::only(DiskId::new(0)), 1));
        assert_eq!(rig.disks.fatal_losses(DiskSet::only(DiskId::new(0))), None);
        let _reliance = rig.disks.rely_on(DiskSet::only(DISK), 1);
        rig.broken.insert(DISK);
        assert!(!write(&mut rig, DISK));
        assert_eq!((rig.disks.failed(), rig.disks.is_halted()), (DiskSet::EMPTY, true));
    }
}
