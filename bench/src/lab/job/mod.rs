//! fio jobs: read, checked, run on a [`Target`](crate::lab::target::Target) and reported as fio reports them.
//!
//! `parse` turns files and flags into options, and `plan` turns those into jobs. Once the volume's size is
//! known, `placement` gives each job its region. `runner` then drives one `worker` for each job, all from
//! one thread. A worker takes its requests from `workload`, has `verify` fill and check their data, and
//! keeps `stats` and `logs`, which `report` prints. `control` steers or stops it by its results.

mod backlog;
mod control;
mod limits;
mod logs;
mod parse;
mod placement;
mod plan;
mod queue;
mod report;
mod runner;
mod stats;
#[cfg(test)]
mod tests;
mod usage;
mod verify;
mod worker;
mod workload;

pub use parse::flags::{Flags, respell};
pub use plan::Plan;
pub use report::ReportArgs;
pub use runner::run;
