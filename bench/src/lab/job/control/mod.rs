//! What steers a job by its own results, or by those of other jobs. Nothing here does I/O or reads a clock.

mod depth;
mod floor;
mod flow;
mod steady;

pub use depth::{DepthSearch, Step};
pub use floor::Floor;
pub use flow::Flows;
pub use steady::{Criterion, Steadiness, Watch};
