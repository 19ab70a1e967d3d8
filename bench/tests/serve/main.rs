//! `serve` and the administration commands, run as an operator runs them, on arrays of real files.

mod client;
mod crashes;
mod creating;
mod lifecycle;
mod members;
mod protocol;
mod repair;
mod rig;
mod tools;
