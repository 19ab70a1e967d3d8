//! The command-line arguments of every subcommand that takes traces.

use std::path::PathBuf;

use super::formats::Hints;
use super::set::TraceSet;
use crate::common::error::Result;
use crate::common::output;

#[derive(Debug, Clone, clap::Args)]
pub struct TraceArgs {
    /// Block traces or tar archives of them, plain or compressed; `-` is standard input. Several play together, on
    /// separate volumes
    #[arg(required = true, value_name = "TRACE")]
    pub traces: Vec<PathBuf>,

    #[command(flatten)]
    pub hints: Hints,
}

impl TraceArgs {
    /// Checks the traces from end to end, and tells the user of anything doubtful in them.
    pub fn open(&self) -> Result<TraceSet> {
        let set = TraceSet::open(&self.traces, &self.hints)?;
        set.notes().iter().for_each(output::note);
        Ok(set)
    }
}
