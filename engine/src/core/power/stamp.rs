//! The stamp that a disk gets while it is awake anyway, for the state that has no place in the log.

use spindown_policies::{DiskId, WakeCause};

use super::Gates;
use crate::Buffer;
use crate::format::{BLOCK, Lanes, Memory, STAMP_OFFSET, Stamp};

impl Gates {
    /// Notes on an awake disk how worn it is, how far the log is `durable`, and what the policy has learned.
    pub async fn write_stamp(&self, disk: DiskId, durable: Lanes<u64>) {
        if self.members.is_halted() || self.base.is_closed() {
            return;
        }
        let (wear, spin_ups) = self.gate(disk, |gate| (gate.wear.by_hour(), gate.wear.lifetime_spin_ups()));
        let stamp = Stamp { durable, wear, spin_ups };
        let mut bytes = Buffer::scratch(BLOCK);
        stamp.encode(self.base.array, &mut bytes);
        if let Some(memory) = self.base.policy_memory() {
            memory.encode(self.base.array, &mut bytes);
        }
        self.io.write_at(disk, STAMP_OFFSET, bytes.into(), true, WakeCause::Destage.into()).await;
    }

    /// Takes in a disk's wear, and gives how far it has seen the log reach, and a policy's memory. The read starts at once.
    pub fn load_stamp(&self, disk: DiskId) -> impl Future<Output = (Lanes<u64>, Option<Memory>)> {
        let read = self.io.read_at(disk, STAMP_OFFSET, BLOCK, WakeCause::Operator.into());
        async move {
            let Some(bytes) = read.bytes().await else { return (Lanes::default(), None) };
            let stamp = Stamp::decode(self.base.array, &bytes).unwrap_or_default();
            self.gate(disk, |gate| gate.wear.restore(self.base.wall_time(), &stamp.wear, stamp.spin_ups));
            (stamp.durable, Memory::decode(self.base.array, &bytes))
        }
    }
}
