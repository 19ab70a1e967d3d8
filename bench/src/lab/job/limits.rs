//! The limits on jobs. Going past one is refused before anything runs.

/// Lines of one job file, with all that it includes.
pub const MAX_LINES: u64 = 100_000;
pub const MAX_INCLUDE_DEPTH: usize = 16;
/// Jobs in one run, clones included.
pub const MAX_JOBS: u64 = 4096;
/// Requests in flight for one job.
pub const MAX_DEPTH: u64 = 4096;
/// Depth times request size, summed over the jobs that run together.
pub const MAX_BYTES_IN_FLIGHT: u64 = 4 << 30;
/// Entries of one `bssplit` or one list of zones.
pub const MAX_SPLIT_ENTRIES: usize = 256;
pub const MAX_PERCENTILES: usize = 20;
/// Files of all the jobs together.
pub const MAX_FILES: u64 = 1 << 20;
pub const MAX_FLOW_WEIGHT: u64 = 1000;
/// Samples in the window of `steadystate`.
pub const MAX_STEADY_SAMPLES: u64 = 20_000;
