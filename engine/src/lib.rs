//! A RAID engine that lets disks sleep.

#[doc(hidden)]
pub mod coding;
pub mod config;
pub mod reliability;

mod buffer;
mod error;
mod request;

pub use buffer::Buffer;
pub use error::{Error, Result};
pub use request::{Completion, Request};
