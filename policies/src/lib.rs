//! Spindown's policies.
