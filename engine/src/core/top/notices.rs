//! Passing each notice on to the parts that care.

use spindown_policies::{AccessKind, Purpose, WakeCause, Way};

use super::Core;
use crate::core::base::{Notice, Top};
use crate::format::Memory;

impl Top for Core {
    fn pass_on_notices(&self) {
        while let Some(notice) = self.base.take_notice() {
            self.pass_on(notice);
        }
    }

    fn policy_memory(&self) -> Option<Memory> {
        self.memory()
    }

    fn choose(&self, purpose: Purpose, ways: &[Way]) -> usize {
        self.ask(purpose, ways)
    }
}

impl Core {
    fn pass_on(&self, notice: Notice) {
        match notice {
            Notice::Halted => {
                self.store.stir();
                self.streams.stir();
                self.upkeep.stir_jobs();
                self.orders.dispatch();
            }
            Notice::Dropped(disk) => {
                self.store.forget_member(disk);
                self.upkeep.stir_jobs();
                self.log.mark_weak();
                self.orders.dispatch();
            }
            Notice::Awake => self.orders.stir(),
            Notice::StampWanted(disk) => self.spawn(|core| async move { core.log.stamp(disk).await }),
            Notice::Rewrite(block) => self.upkeep.queue_repair(block),
            Notice::LogSuspect => self.upkeep.suspect_log(),
            Notice::WriteBack(disk) => self.base.exec.spawn(self.destage.clone().run_write_back(disk)),
            Notice::Progress => self.writes.nudge_reclaim(),
            Notice::Told(event) => self.tell(&event),
            Notice::Accessed(access) => self.report_access(access),
            Notice::Written(range) => self.report_accesses(range, AccessKind::Write),
            Notice::Ordered(order) => self.carry_out(order, WakeCause::Policy),
        }
    }
}
