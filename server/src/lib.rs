//! Exports a [`spindown::Volume`] to other programs, and administers it while it serves.
//!
//! A [`Server`] runs on threads of its own, until it is stopped:
//!
//! ```
//! use spindown::Volume;
//! use spindown::config::ArrayConfig;
//! use spindown_server::{Action, Client, Export, Server, ServerOptions};
//!
//! # let directory = tempfile::tempdir()?;
//! # let (array_file, socket) = (directory.path().join("a.toml"), directory.path().join("nbd.sock"));
//! # std::fs::write(&array_file, "[[group]]\nlayout = 'raid1'\ndisks = ['d0', 'd1']\ndisk_size = '16MiB'")?;
//! # Volume::create_with(&ArrayConfig::load(&array_file)?, spindown::CreateOptions::new())?;
//! spindown_server::settle_replacement(&array_file)?;
//! let array = ArrayConfig::load(&array_file)?;
//! let volume = Volume::open(&array)?;
//! let options = ServerOptions::new().export(Export::nbd_unix(&socket)).control(&array_file).supervise(array);
//! let server = Server::start(volume, options)?;
//!
//! // Any process of the same user can do this, and `spindown status` does.
//! let client = Client::connect(&array_file)?.ok_or("no server is running")?;
//! assert_eq!(client.perform(&Action::Status, |_| ())?.status.health, "ok");
//!
//! server.stop()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! An [`Action`] is carried out by the same code wherever the array is open:
//!
//! | The array is open | Call |
//! |---|---|
//! | In this process | [`Server::perform`] |
//! | In another process | [`Client::perform`] |
//! | Nowhere | [`perform_offline`] |
//!
//! The crate logs through `tracing`. It handles no signals, and needs no async runtime.

mod admin;
mod alerts;
mod error;
mod events;
mod export;
mod history;
mod listener;
mod local_users;
mod metrics;
mod nbd;
pub mod report;
mod server;
mod service;
mod share;
mod shield;
mod supervisor;
mod systemd;
mod ublk;
mod udev;
pub mod usage;

pub use admin::cache::Caching;
pub use admin::control::Client;
pub use admin::growth::Growth;
pub use admin::lock::ArrayLock;
pub use admin::replace::{Replacement, SettledReplacement, settle_replacement};
pub use admin::resync::Resync;
pub use admin::{Action, Outcome, Update, perform_offline};
pub use alerts::alert_failed_start;
pub use error::{Error, Result};
pub use export::{Address, Export};
pub use server::{Server, ServerOptions};
pub use shield::{hold_memory, shield_from_memory_pressure};
pub use supervisor::wait_for_members;
pub use systemd::announce_readiness;
pub use ublk::{detach, detach_all};
