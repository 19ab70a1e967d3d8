//! The trace formats. Each has a [`Reader`] that turns one file into events, in the file's own order.

mod binary;
mod biosnoop;
mod blkparse;
mod blktrace;
mod cells;
mod choice;
pub(super) mod columns;
mod detect;
mod format;
mod ftrace;
mod header;
mod hints;
pub mod iolog;
mod locale;
mod reader;
mod schema;
mod table;
mod vscsi;
mod xperf;

pub use detect::detect;
pub use format::Format;
pub use hints::Hints;
pub use reader::Reader;
