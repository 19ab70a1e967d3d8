//! Spindown's engine.
