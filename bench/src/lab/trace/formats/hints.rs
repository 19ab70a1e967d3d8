//! The options that say how to read a trace.

use super::columns::Columns;
use super::format::Format;
use crate::lab::trace::time_unit::TimeUnit;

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
