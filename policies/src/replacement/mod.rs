//! Cache replacement: which block gives way.

mod lru;
mod recency;

pub(crate) use lru::Lru;
