//! The laboratory: fio jobs, trace replay, comparisons of policies, and measurements of drives. Nothing here
//! uses administration.

mod account;
mod bytes;
mod calibration;
mod checkup;
mod commands;
mod compare;
mod drive;
mod driver;
mod interrupt;
mod job;
mod lines;
mod metering;
mod replay;
mod scratch;
mod target;
mod trace;

pub use commands::Command;
pub use job::respell;
