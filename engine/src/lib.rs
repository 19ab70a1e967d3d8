//! A RAID engine that lets disks sleep.

pub mod config;
