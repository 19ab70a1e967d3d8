//! All of an array's state and procedures, with no clock, thread or system call.
//!
//! Requests, finished operations and the time go in; operations, replies and the next deadline come
//! out. Both drivers run this same code. `docs/architecture.md` has a map, and follows a read and a
//! write through it.
//!
//! The core is made of *parts*. Each is a folder with one struct, whose fields are private. A part may
//! use only the parts that are declared before it below, and `tests/parts.rs` holds it to that. News
//! for a later part is queued as a [`base::Notice`], which the top passes on between tasks.
//!
//! Every part relies on these rules:
//!
//! - A block has up to three layers. Its *home* is on its disk. An *image* in the log overrides the
//!   home and is what parity covers; together they give the block's *base*. *Pending* pieces in the
//!   log lie over the base.
//! - A base changes only through the journal, and only for whoever has reserved its stripe: an
//!   [`update::Mutator`], or a *stream*, which is a write that skips the log.
//! - Readers take no lock. They plan in one step, and a home is not overwritten until the readers that
//!   planned to read it are done.

// The executor, counters, events and notices.
mod base;
// Who is a member, and the superblock.
mod members;
// Queues and deadlines.
mod io;
// Sleeping, waking and wear.
mod power;
// Areas, records and the lanes' locks.
mod log;
// Copies in RAM and on flash.
mod cache;
// Blocks at home, and their checksums.
mod home;
// Where each version of a block lies.
mod store;
// Getting a block by the way that the policy prefers.
mod read;
// What the policy has ordered.
mod orders;
// The right to change a stripe.
mod update;
// Taking logged writes home.
mod destage;
// Large writes that skip the log.
mod stream;
// Taking writes in, and keeping room for them.
mod write;
// Repair, scrub and rebuild.
mod upkeep;
// Requests, the policy, opening and closing.
mod top;

pub(crate) use base::{Action, Computation, Fault, Op, Remark, Settings, Slice, Slices};
pub(crate) use members::{Assembly, Candidate, Member, Preparation, as_it_is};
pub(crate) use top::{
    Command, Core, Engine, Reply, Tagged, Token, Tuning, cache_blocks, describe_array, status_of_closed,
};
