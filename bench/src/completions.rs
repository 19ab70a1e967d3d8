//! `spindown completions`: a completion script generated from the command line's own definition.

use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::json;

use crate::cli::Cli;
use crate::common::error::Result;
use crate::common::output::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The shell that will load the script
    #[arg(value_enum, ignore_case = true)]
    shell: Shell,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    // The generator panics when a write fails, so it gets memory and not the pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "spindown", &mut script);
    let script = String::from_utf8_lossy(&script);
    output.result(&json!({ "shell": args.shell.to_string(), "script": script }), || script.to_string())
}
