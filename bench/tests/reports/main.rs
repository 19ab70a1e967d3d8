//! The commands that drive an array or a meter and report on it, run as a user runs them.

mod accounting;
mod comparing;
mod drives;
mod meters;
mod real;
mod support;
