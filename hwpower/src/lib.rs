//! Spindown's hwpower.
