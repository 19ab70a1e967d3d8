//! TOML as people write it: keys in any letter case, quotes around numbers or not, and errors that name their line.
//!
//! ```
//! use spindown_text::toml::{Field, Node, count};
//! use spindown_text::units::parse_bytes;
//!
//! let root = Node::parse("[[Group]]\ndisks = '5'\nchunck = '64KiB'")?;
//! let root = Field::root(&root).section(&["group"])?;
//! let group = root.required("group")?.items().next().unwrap();
//! assert_eq!(group.get("disks").unwrap().parse(count::<u32>)?, 5);
//!
//! let chunk = group.section(&["disks", "chunk"]).and_then(|group| group.get("chunk", parse_bytes));
//! assert_eq!(
//!     chunk.unwrap_err().to_string(),
//!     "line 3: group.0.chunck: there is no such key; the keys here are disks, chunk; did you mean `chunk`?"
//! );
//! # Ok::<(), spindown_text::FileError>(())
//! ```

mod section;
mod syntax;
mod tree;

pub use section::{Field, Section, count, number, truth};
pub use syntax::document;
pub use tree::{Node, Table, Value, fold};

/// The largest TOML file.
pub const MAX_FILE_BYTES: u64 = 1 << 20;
