//! Administration: the commands that make, serve, inspect and change an array. Nothing here uses the laboratory.

mod array;
mod bill;
mod calendar;
mod commands;
mod files;
mod identity;
mod losses;
mod plain;
mod ranges;
mod space_text;
mod status_text;
mod udev;

pub use commands::Command;
