//! How Spindown reads what people write: text files, TOML tables, sizes and durations.
//!
//! Array files, model files, meter files and traces all come through here, so they follow the same rules.

#![forbid(unsafe_code)]

#[cfg(feature = "files")]
mod decode;
#[cfg(feature = "files")]
mod error;
#[cfg(feature = "files")]
pub mod toml;
pub mod units;

#[cfg(feature = "stream")]
pub use decode::decoding;
#[cfg(feature = "files")]
pub use decode::{NOT_TEXT, decode, read, read_bytes};
#[cfg(feature = "files")]
pub use error::{FileError, Place, nearest};
