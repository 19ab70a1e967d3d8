//! The command-line arguments of every subcommand that takes traces.

use std::path::PathBuf;

use super::TraceSet;
use super::clock::TimeUnit;
use super::formats::Format;
use crate::error::Result;
use crate::output;

#[derive(Debug, Clone, clap::Args)]
pub struct TraceArgs {
    /// Block traces, plain, gzip or zstd; `-` is standard input. Several play together, on separate volumes
    #[arg(required = true, value_name = "TRACE")]
    pub traces: Vec<PathBuf>,

    /// The traces' format [default: detected]
    #[arg(long, value_enum, ignore_case = true)]
    pub format: Option<Format>,

    /// The unit of the traces' timestamps [default: the format's own]
    #[arg(long, value_enum, ignore_case = true, value_name = "UNIT")]
    pub time_unit: Option<TimeUnit>,
}

impl TraceArgs {
    /// Checks the traces from end to end, and tells the user of anything doubtful in them.
    pub fn open(&self) -> Result<TraceSet> {
        let set = TraceSet::open(&self.traces, self.format, self.time_unit)?;
        set.notes().iter().for_each(output::note);
        Ok(set)
    }
}
