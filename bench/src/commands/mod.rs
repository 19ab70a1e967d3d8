//! The subcommands. Each is one file with its own `Args` and a `run` function.

mod completions;
mod inspect;
mod run;

use crate::error::Result;
use crate::output::Output;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Run fio jobs on an array
    Run(run::Args),
    /// Print a trace's format and statistics
    Inspect(inspect::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    pub fn run(self, output: &Output) -> Result<()> {
        match self {
            Self::Run(args) => run::run(&args, output),
            Self::Inspect(args) => inspect::run(&args, output),
            Self::Completions(args) => completions::run(&args, output),
        }
    }
}
