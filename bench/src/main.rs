//! The `spindown` command: parses the command line, runs one subcommand and turns its result into an
//! exit status. Nothing else in the binary ends the process.

mod admin;
mod cli;
mod common;
mod completions;
mod lab;
mod manual;

use std::process::ExitCode;

fn main() -> ExitCode {
    match cli::Cli::read().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            common::output::diagnose("error", &error);
            error.exit_code()
        }
    }
}
