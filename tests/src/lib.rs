//! Spindown's tests.

pub mod rig;
