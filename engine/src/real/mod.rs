//! The real driver: the core on files and block devices, with a thread and an io_uring for each, and
//! rings that they share for small transfers.

mod accept;
mod arrange;
mod bell;
mod contents;
mod create;
mod device;
mod examine;
mod flushes;
mod hub;
mod inlet;
mod lent;
mod look;
mod mailbox;
mod member;
mod membership;
mod opening;
mod plain_disk;
mod port;
mod power;
mod queue;
mod reload;
mod reshape;
mod ring;
mod running;
mod scribe;
mod successor;
mod threads;
mod volume;
mod worker;

use std::path::Path;

use crate::Result;
use crate::config::ArrayConfig;
use crate::listed::Listed;
pub use contents::Occupied;
pub use device::Device;
pub(crate) use device::OwnDevices;
pub use examine::{Examination, Examined, Membership};
pub(crate) use member::planned_size;
pub use plain_disk::PlainDisk;
pub use queue::{Pending, Queue};
pub use reshape::{arrange, describe_as_it_is, occupied_by_growth, prepare_spare};
pub use successor::{ReplacementPlan, plan_replacement};
pub use volume::Volume;

fn path_of<'a>(config: &ArrayConfig, listed: &Listed<'a>) -> Result<&'a Path> {
    let key = if listed.role == spindown_policies::Role::Flash { "flash.disks" } else { "group.0.disks" };
    let cause = "a count of disks can only be simulated; list files or block devices";
    listed.path.ok_or_else(|| config.error_at(key, cause).into())
}
