//! The `spindown` command: parses the command line, runs one subcommand and turns its result into an
//! exit status. Nothing else in the binary ends the process.

mod array;
mod cli;
mod commands;
mod error;
mod job;
mod output;
mod progress;
mod target;
mod text;
mod trace;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let cli = cli::Cli::parse();
    match cli.command.run(&output::Output::new(cli.output_format)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::diagnose("error", &error);
            error.exit_code()
        }
    }
}
