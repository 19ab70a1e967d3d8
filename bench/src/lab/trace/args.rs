//! The command-line arguments of every subcommand that takes traces.

use std::path::PathBuf;

use super::TraceSet;
use super::clock::TimeUnit;
use super::formats::{Columns, Format};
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

/// What the user says of the traces.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct Hints {
    /// The traces' format [default: detected]
    #[arg(long, value_enum, ignore_case = true)]
    pub format: Option<Format>,

    /// The columns of any other table, in order, such as time:ms,volume,op,offset:sectors,size:bytes. `-` skips one,
    /// and op:read=0:write=1 names the operations
    #[arg(long, value_name = "LIST", conflicts_with = "format", allow_hyphen_values = true)]
    pub columns: Option<Columns>,

    /// The unit of the traces' timestamps [default: the format's own]
    #[arg(long, value_enum, ignore_case = true, value_name = "UNIT")]
    pub time_unit: Option<TimeUnit>,

    /// Play only the volume with this name, as `inspect` prints it. May be repeated
    #[arg(long = "volume", value_name = "NAME")]
    pub volumes: Vec<String>,
}

impl TraceArgs {
    /// Checks the traces from end to end, and tells the user of anything doubtful in them.
    pub fn open(&self) -> Result<TraceSet> {
        let set = TraceSet::open(&self.traces, &self.hints)?;
        set.notes().iter().for_each(output::note);
        Ok(set)
    }
}
