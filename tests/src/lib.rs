//! Spindown's tests.

pub mod crash;
pub mod rig;
