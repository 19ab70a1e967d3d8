//! Block traces, read from end to end in bounded memory.
//!
//! [`TraceArgs::open`] reads every trace once, to refuse a bad one and to sum it up. The [`TraceSet`] that it
//! returns can then be played any number of times. On its way a request passes through `files`,
//! `archive` and `input` (the files), `identify` and `formats` (their syntax), `stream` (once each, in time order)
//! and `set` (all traces on one clock).

mod archive;
mod args;
mod clock;
mod event;
mod files;
mod formats;
mod identify;
mod input;
mod merge;
mod names;
mod number;
pub mod profile;
mod record;
mod reorder;
mod set;
mod stream;
pub mod summary;
mod survey;
#[cfg(test)]
mod tests;
mod time_unit;
mod volumes;

pub use args::TraceArgs;
pub use formats::{Hints, iolog};
pub use record::{Kind, Record};
pub use set::TraceSet;
