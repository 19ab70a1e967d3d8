//! `spindown jobs`: the server's scrubs, rebuilds, catch-ups and copies.

use serde_json::json;
use spindown::JobControl;
use spindown_server::Action;

use crate::admin::array::ArrayArgs;
use crate::admin::status_text;
use crate::common::error::Result;
use crate::common::output::Output;
use crate::common::table::printable;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,
    #[arg(value_enum, ignore_case = true, requires = "id")]
    verb: Option<Verb>,
    /// The job's number, as the list has it
    id: Option<u64>,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Verb {
    /// Stop it until it is resumed
    Pause,
    /// Let it go on
    Resume,
    /// End it. A member that it was filling is dropped
    Cancel,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let action = match args.verb.zip(args.id) {
        Some((Verb::Pause, id)) => Action::Job(id, JobControl::Pause),
        Some((Verb::Resume, id)) => Action::Job(id, JobControl::Resume),
        Some((Verb::Cancel, id)) => Action::Job(id, JobControl::Cancel),
        None => Action::Status,
    };
    let status = args.array.perform(&action)?.status;
    output.result(&json!({ "serving": status.serving, "jobs": status.jobs }), || match &status.jobs[..] {
        [] if status.serving => "no jobs".to_owned(),
        [] => "no server is running, so there are no jobs".to_owned(),
        jobs => jobs.iter().map(|job| printable(&status_text::job(job)) + "\n").collect(),
    })
}
