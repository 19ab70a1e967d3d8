//! The decisions of the Spindown RAID engine: who sleeps, where writes wait and what stays cached.
//!
//! The engine owns every mechanism. A [`Policy`] watches what happens, picks among the [`Way`]s that
//! the engine offers and gives [`Order`]s. So a bad policy can waste energy and time, but it cannot
//! lose or corrupt data. Nothing here does I/O or reads a clock.
//!
//! This policy sends each disk to its deepest mode after a minute of silence:
//!
//! ```
//! use std::time::Duration;
//! use spindown_policies::{ArrayInfo, Context, Event, Order, Policy, Step};
//!
//! struct Nap(ArrayInfo);
//!
//! impl Policy for Nap {
//!     fn name(&self) -> &str {
//!         "nap"
//!     }
//!
//!     fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
//!         match event {
//!             Event::Started => {
//!                 for disk in self.0.data_disks() {
//!                     let deepest = self.0.model(disk).deepest();
//!                     let ladder = deepest.map(|mode| Step::new(Duration::from_secs(60), mode));
//!                     cx.order(Order::Rest(disk, ladder.into_iter().collect()));
//!                 }
//!             }
//!             Event::Logged => cx.destage(self.0.data_disks()),
//!             _ => {}
//!         }
//!     }
//! }
//!
//! assert_eq!(Nap(ArrayInfo::default()).name(), "nap");
//! ```

#![forbid(unsafe_code)]

mod array;
mod auto;
mod baseline;
mod block_map;
mod catalogue;
mod context;
mod dpm;
mod hours;
mod ids;
mod model;
mod paraid;
mod params;
mod policy;
mod power_aware;
mod replacement;
mod reraid;
mod rimac;
mod rotation;
mod ssd_cache;
mod standby;
#[cfg(test)]
mod testing;
mod write_through;

pub use array::{ArrayInfo, DiskInfo, ExtentInfo, GroupInfo, Layout, Limits, Role, SetInfo};
#[doc(hidden)]
pub use block_map::BlockMap;
pub use catalogue::{FutureAccess, NAMES, build, cycles_per_day, knows_the_future};
pub use context::{Context, DiskView, LogView, Order, Power, Step, View};
pub use hours::DailyHours;
pub use ids::{BlockId, DiskId, DiskSet, Disks};
pub use model::{DiskModel, Joules, Mechanics, Mode, ModeId, Watts};
pub use params::{Params, PolicyError};
pub use policy::{
    Access, AccessKind, DestageOrder, Event, LogPlace, MEMORY_BYTES, Policy, Purpose, Setup, WakeCause, Way,
    WayKind,
};
pub use spindown_text::units;

/// The unit of caching, checksums and parity.
pub const BLOCK_BYTES: u64 = 4096;
