//! Each paper's policy on the simulated engine, with real bytes and small versions of its own array.

mod cache;
mod catalogue;
mod paraid;
mod reraid;
mod rig;
mod rimac;
mod ssd_cache;
mod writes;
