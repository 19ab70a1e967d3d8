//! Meters, through the public API, against mocks that speak each protocol.

mod command;
mod csv;
mod exports;
mod file;
mod hwmon;
mod integration;
mod plugs;
mod sampler;
mod scpi;
mod support;
