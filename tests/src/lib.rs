//! Spindown's tests.
