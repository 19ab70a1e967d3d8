//! `serve` and the administration commands, run as an operator runs them, on arrays of real files.

mod administration;
mod alerts;
mod caching;
mod client;
mod crashes;
mod creating;
mod crowds;
mod damage;
mod growth;
mod hangups;
mod identity;
mod jobs;
mod large_writes;
mod lifecycle;
mod losses;
mod lost_writes;
mod members;
mod occupied;
mod plain;
mod protocol;
mod reloading;
mod repair;
mod returns;
mod rig;
mod tools;
mod turns;
