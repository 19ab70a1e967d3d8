//! A RAID engine that lets disks sleep.

#[doc(hidden)]
pub mod coding;
pub mod config;
